"""The adaptation methods, and the table that gives them their names."""

from .atta import ATTA
from .auto.method import Auto
from .base import Context, Method, State
from .bn import BN
from .cmmn import CMMN
from .cotta import CoTTA
from .eata import EATA
from .frozen import Frozen
from .gated_tent import GatedTent
from .note import NOTE
from .otta import OTTA
from .parts.blocks import GradientMethod, GradientState
from .prototype import Prototype
from .rotta import RoTTA
from .sar import SAR
from .t3a import T3A
from .tent import Tent
from .ttime import TTIME

#: The class behind each name that ``TestTimeAdapter(method=...)`` takes.
METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "frozen": Frozen,
    "bn": BN,
    "tent": Tent,
    "gated_tent": GatedTent,
    "atta": ATTA,
    "prototype": Prototype,
    "t3a": T3A,
    "eata": EATA,
    "sar": SAR,
    "cotta": CoTTA,
    "note": NOTE,
    "rotta": RoTTA,
    "otta": OTTA,
    "ttime": TTIME,
    "cmmn": CMMN,
}

__all__ = ["METHODS", "Context", "GradientMethod", "GradientState", "Method", "State"]
__all__ += [method.__name__ for method in METHODS.values()]
