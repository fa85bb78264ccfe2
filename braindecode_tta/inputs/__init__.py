"""From every kind of ``X`` to recordings that are read a block at a time."""

from typing import TYPE_CHECKING, Any

from .arrays import as_array, per_window
from .layout import Layout
from .recordings import split_recordings
from .sequences import Sequences
from .signal import Signal
from .windows import Windows

if TYPE_CHECKING:
    from .kinds import as_windows

__all__ = [
    "Layout",
    "Sequences",
    "Signal",
    "Windows",
    "as_array",
    "as_windows",
    "per_window",
    "split_recordings",
]


def __getattr__(name: str) -> Any:
    """Leave the datasets of torch and skorch unloaded for those who only read files."""
    if name == "as_windows":
        from .kinds import as_windows

        return as_windows
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
