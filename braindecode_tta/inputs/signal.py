"""A network's input, declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

# The scales that are measured on the signal, and so need no unit.
RECORDING_SCALES = ("recording", "robust", "sleep")
MEASURED_SCALES = ("window", *RECORDING_SCALES)


class Signal(BaseEstimator):
    """The channels, rate, window and preprocessing that a network was trained on.

    It applies to data that describe themselves: files, ``Raw``, ``Epochs``, braindecode datasets
    and live samples. A bare array is the network's input already. Channels are picked, bad
    windows are found, and the samples are then filtered, resampled, scaled and clipped, in that
    order. See :doc:`/own_network`.

    Parameters
    ----------
    channels : list of str, optional
        Names, in the network's order. An entry may be a list of names, of which the first that a
        recording has is used.
    sfreq : float, optional
        The network's sampling rate in Hz.
    window : float, optional
        The length of a window in seconds.
    band : tuple of (float or None, float or None), optional
        The edges of a band-pass in Hz, with the zero-phase FIR filter that MNE designs by default.
        Whatever the recording's rate, it closes by half of ``sfreq``.
    notch : float or list of float, optional
        Frequencies to remove, as ``mne.filter.notch_filter`` does by default.
    scale : {"window", "recording", "robust", "sleep"} or float, optional
        By default the network is given microvolts, and a number multiplies those. ``"window"``
        and ``"recording"`` bring each channel to zero mean and unit standard deviation over
        that span, and ``"robust"`` uses the recording's median and interquartile range.
        ``"sleep"`` takes those of its calm windows alone, so that hours of wake or of artefacts do
        not change it. Online, the recording is the part that has come so far.
    clip : float, optional
        A bound on the scaled values.
    bypass : dict of str to float, optional
        Channels that are only resampled, as MNE's filters leave EOG and EMG alone. Each name has
        the factor on its microvolts: 1e-6 gives volts.

    Examples
    --------
    >>> signal = Signal(channels=["C4-M1"], sfreq=100, window=30, band=(0.3, 35), scale="robust")
    """

    def __init__(
        self,
        channels: Sequence[str | Sequence[str]] | None = None,
        sfreq: float | None = None,
        window: float | None = None,
        band: tuple[float | None, float | None] | None = None,
        notch: float | Sequence[float] | None = None,
        scale: float | str | None = None,
        clip: float | None = None,
        bypass: Mapping[str, float] | None = None,
    ) -> None:
        self.channels = channels
        self.sfreq = sfreq
        self.window = window
        self.band = band
        self.notch = notch
        self.scale = scale
        self.clip = clip
        self.bypass = bypass


@dataclass(frozen=True)
class Steps:
    """The preprocessing of a :class:`Signal`, checked and in one form."""

    band: tuple[float | None, float | None] = (None, None)
    notch: tuple[float, ...] = ()
    scale: float | str | None = None
    clip: float | None = None
    # Each with its factor: by name or, once the channels are chosen, by row.
    bypass: tuple[tuple[Any, float], ...] = ()

    @classmethod
    def of(cls, signal: Signal) -> "Steps":
        """Refuse steps that make no sense on any recording."""
        band = (None, None) if signal.band is None else signal.band
        edges = "(low, high) in Hz with 0 < low < high, such as (0.3, 35); either may be None"
        require(_is_list(band) and len(band) == 2, "band", band, edges)
        low, high = None if band[0] == 0 else band[0], band[1]  # MNE too takes 0 for no edge
        are_edges = all(edge is None or is_positive(edge) for edge in (low, high))
        require(are_edges and (low or 0) < (high or inf), "band", band, edges)
        notch: Any = () if signal.notch is None else signal.notch
        notch = notch if _is_list(notch) else [notch]
        require(all(map(is_positive, notch)), "notch", signal.notch, "a frequency in Hz, or a list")
        scale: Any = signal.scale
        is_named = isinstance(scale, str) and scale in MEASURED_SCALES
        scales = f"a factor above 0 on microvolts, or one of {MEASURED_SCALES}"
        require(scale is None or is_named or is_positive(scale), "scale", scale, scales)
        clip = signal.clip
        require(clip is None or is_positive(clip), "clip", clip, "a number above 0")
        bypass = signal.bypass or {}
        are_factors = isinstance(bypass, Mapping) and all(map(is_positive, bypass.values()))
        require(are_factors, "bypass", bypass, "names with factors, such as {'EOG': 1e-6}")
        return cls(
            (low and float(low), high and float(high)),
            tuple(sorted(map(float, notch))),
            scale if is_named else scale and float(scale),
            clip and float(clip),
            tuple((str(name), float(factor)) for name, factor in bypass.items()),
        )

    def for_channels(self, names: Sequence[str]) -> "Steps":
        """Put the rows of the network's channels in place of the names that bypass the steps."""
        bypass = dict(self.bypass)
        require(set(bypass) <= set(names), "bypass", bypass, f"among the channels {list(names)}")
        return replace(self, bypass=tuple((names.index(name), bypass[name]) for name in bypass))

    @property
    def needs_unit(self) -> bool:
        """Whether the result depends on the unit of the recording."""
        return self.scale not in MEASURED_SCALES or bool(self.bypass)


def resolve_signal(signal: Any) -> Signal | None:
    """Check the adapter's ``signal`` argument."""
    if signal is None:
        return None
    if not isinstance(signal, Signal):
        raise TypeError(f"signal must be a braindecode_tta.Signal, got {signal!r:.80}.")
    for name, unit in (("sfreq", "Hz"), ("window", "seconds")):
        value = getattr(signal, name)
        require(value is None or is_positive(value), name, value, f"a number of {unit} above 0")
    channels_of(signal)
    Steps.of(signal)
    return signal


def channels_of(signal: Signal) -> tuple[str | tuple[str, ...], ...] | None:
    """Give the channels as a tuple, with a tuple for each entry that offers a choice."""
    given: Any = [signal.channels] if isinstance(signal.channels, str) else signal.channels
    if given is None:
        return None

    def is_name(name: Any) -> bool:
        return isinstance(name, str) and bool(name.strip())

    def is_entry(entry: Any) -> bool:
        return is_name(entry) or (_is_list(entry) and len(entry) > 0 and all(map(is_name, entry)))

    is_valid = _is_list(given) and len(given) > 0 and all(map(is_entry, given))
    require(is_valid, "channels", signal.channels, "a list of names, such as ['C4-M1']")
    return tuple(str(entry) if is_name(entry) else tuple(map(str, entry)) for entry in given)


def require(holds: bool, field: str, given: Any, wanted: str) -> None:
    """Refuse a field, with what was given and what would do."""
    if not holds:
        raise ValueError(f"Signal has {field}={given!r:.80}, but it must be {wanted}.")


def is_positive(value: Any) -> bool:
    """Tell a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < inf


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
