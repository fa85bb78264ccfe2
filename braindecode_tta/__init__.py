"""Test-time adaptation of EEG networks for braindecode, MNE and scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import methods, smoothing
    from .adapter import TestTimeAdapter
    from .inputs import Sequences, Signal
    from .profile import SourceProfile
    from .stream import Stream
    from .supervised.review import Review

__all__ = [
    "Review",
    "Sequences",
    "Signal",
    "SourceProfile",
    "Stream",
    "TestTimeAdapter",
    "methods",
    "smoothing",
]

# Nothing is imported until it is asked for, so that the command's --help needs no torch.
_CLASSES = {
    "Review": "supervised.review",
    "Sequences": "inputs",
    "Signal": "inputs",
    "SourceProfile": "profile",
    "Stream": "stream",
    "TestTimeAdapter": "adapter",
}
_MODULES = (
    *("datasets", "evaluation", "methods", "models", "network", "preprocessing", "report"),
    *("smoothing", "training", "viz"),
)


def __getattr__(name: str) -> Any:
    if name in _CLASSES:
        return getattr(import_module(f".{_CLASSES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_CLASSES, *_MODULES})
