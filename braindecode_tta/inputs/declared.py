"""What a braindecode model says of its input."""

from numbers import Real

from torch import nn

from ..network.shapes import declared, entrance, expected_channels, stated
from .layout import Layout, meaningful
from .sequences import Sequences


def declared_layout(module: nn.Module, sequence: Sequences | None = None) -> Layout:
    """Read its channels, its rate and the length of a window."""
    first = entrance(module)
    channels, sfreq = stated(first, "chs_info"), stated(first, "sfreq")
    names = None
    if isinstance(channels, list | tuple) and all(isinstance(c, dict) for c in channels):
        names = meaningful([str(channel.get("ch_name", 0)) for channel in channels])
    rate = float(sfreq) if isinstance(sfreq, Real) else None
    n_times = declared(first, "n_times")
    if n_times and sequence and getattr(first, "joins_windows", False):
        n_times //= sequence.n_windows
    return Layout(names, rate, n_times, expected_channels(module))
