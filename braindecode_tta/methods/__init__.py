"""The adaptation methods, and the table that gives them their names."""

from .auto import Auto
from .base import Context, Method, State
from .bn import BN
from .frozen import Frozen
from .gated_tent import GatedTent
from .tent import Tent

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "frozen": Frozen,
    "bn": BN,
    "tent": Tent,
    "gated_tent": GatedTent,
}

__all__ = ["METHODS", "Context", "Method", "State", "Auto", "BN", "Frozen", "GatedTent", "Tent"]
