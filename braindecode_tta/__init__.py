"""Test-time adaptation of EEG networks for braindecode, MNE and scikit-learn."""

from importlib import import_module
from types import ModuleType

from . import methods, smoothing
from .adapter import TestTimeAdapter
from .inputs import Sequences
from .profile import SourceProfile
from .stream import Stream

__version__ = "0.1.0"
__all__ = ["Sequences", "SourceProfile", "Stream", "TestTimeAdapter", "methods", "smoothing"]

_ON_DEMAND = ("datasets", "evaluation", "models", "preprocessing", "training", "viz")


def __getattr__(name: str) -> ModuleType:
    # Prediction needs none of these, and some are slow to import.
    if name in _ON_DEMAND:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
