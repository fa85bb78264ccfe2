"""Match the channels and rate that were recorded to those that a network was trained on."""

from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Real

import mne
import numpy as np
import torch
from mne.io.constants import FIFF
from scipy.signal import resample_poly
from torch import nn

from .._channels import Derivation, find_channel
from .._screening import usable
from ..network.shapes import ShapeError, declared, entrance, expected_channels, stated
from .sequences import Sequences


@dataclass(frozen=True)
class Signal:
    """What is known of the windows that a network takes, or that ``X`` holds."""

    ch_names: tuple[str, ...] | None = None
    sfreq: float | None = None
    n_times: int | None = None
    n_chans: int | None = None

    @property
    def duration(self) -> float | None:
        """The length of a window in seconds."""
        return self.n_times / self.sfreq if self.n_times and self.sfreq else None

    def completed(self, other: "Signal") -> "Signal":
        """Fill in what is unknown from another description of the same windows."""
        return Signal(
            *(a or b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def declared_signal(module: nn.Module, sequence: Sequences | None = None) -> Signal:
    """Read what a braindecode model says of its input."""
    first = entrance(module)
    channels, sfreq = stated(first, "chs_info"), stated(first, "sfreq")
    names = None
    if isinstance(channels, list | tuple) and all(isinstance(c, dict) for c in channels):
        names = _meaningful([str(channel.get("ch_name", 0)) for channel in channels])
    rate = float(sfreq) if isinstance(sfreq, Real) else None
    n_times = declared(first, "n_times")
    if n_times and sequence and getattr(first, "joins_windows", False):
        n_times //= sequence.n_windows
    return Signal(names, rate, n_times, expected_channels(module))


def _meaningful(names: list[str]) -> tuple[str, ...] | None:
    """Keep names, unless they are only the numbers that MNE gives to nameless channels."""
    return None if all(name.isdecimal() for name in names) else tuple(names)


@dataclass
class Conversion:
    """Turns recorded windows into those that the network takes, each by itself."""

    # The recorded channels to read, and the weight of each in each channel of the network.
    picks: np.ndarray
    mixing: np.ndarray
    # The samples of a window as recorded, and what the result is.
    n_samples: int
    signal: Signal
    warnings: list[str] = field(default_factory=list)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Convert windows of shape (n, len(picks), n_samples)."""
        terms = [[(i, row[i]) for i in np.flatnonzero(row)] for row in self.mixing]
        # Not a matrix product, through which one channel's NaN would reach the others.
        x = np.stack([sum(weight * x[:, i] for i, weight in term) for term in terms], axis=1)
        if self.signal.n_times in (None, x.shape[-1]) or not len(x):
            return x
        ratio = Fraction(self.signal.n_times or 1, x.shape[-1])
        # The filter's ripple must not make a flat or railed channel look alive.
        is_dead = ~usable(torch.from_numpy(x.reshape(-1, 1, x.shape[-1]))).reshape(x.shape[:2])
        level = np.where(is_dead[..., None], x[..., :1], x.mean(-1, keepdims=True))
        x = np.where(is_dead[..., None], x - x, x - level)
        return level + resample_poly(x, ratio.numerator, ratio.denominator, -1, padtype="symmetric")


def conversion(
    info: mne.Info, n_samples: int | None, expected: Signal, *, in_volts: bool = True
) -> Conversion:
    """Plan how to get the expected windows from a recording; None for samples still to be cut."""
    derivations, names, warnings = _channels(info, expected, is_cut=n_samples is not None)
    picks = sorted({index for derivation in derivations for index, _ in derivation})
    mixing = np.zeros((len(derivations), len(picks)))
    for row, derivation in enumerate(derivations):
        for index, sign in derivation:
            scale = 1e6 if in_volts and _is_voltage(info["chs"][index]) else 1
            mixing[row, picks.index(index)] = sign * scale
    rate = float(info["sfreq"])
    if n_samples is None:
        if expected.duration is None:
            raise TypeError(
                "X is continuous data, and neither the network nor a profile gives the sampling "
                "rate and window length that are expected. Cut it into windows first, with "
                "datasets.read_night or mne.make_fixed_length_epochs. Or give a braindecode model "
                "its sfreq and n_times, or call fit on Epochs of the source data."
            )
        n_samples = round(expected.duration * rate)
    n_times = _length(n_samples, rate, expected)
    if expected.sfreq and rate < expected.sfreq / 2:
        warnings.append(
            f"The network expects {expected.sfreq:g} Hz, and X has {rate:g} Hz. It is resampled, "
            f"but holds nothing above {rate / 2:g} Hz. Use the recording at its full rate."
        )
    signal = Signal(names, expected.sfreq or rate, n_times, len(mixing))
    return Conversion(np.array(picks), mixing, n_samples, signal, warnings)


def _is_voltage(channel: dict) -> bool:
    return channel["unit"] == FIFF.FIFF_UNIT_V and channel["kind"] != FIFF.FIFFV_STIM_CH


def _channels(
    info: mne.Info, expected: Signal, is_cut: bool
) -> tuple[list[Derivation], tuple[str, ...] | None, list[str]]:
    """Choose channels by name or, failing that, by position; give their names and any warning."""
    labels, wanted = info["ch_names"], expected.ch_names
    found = [find_channel(name, labels) for name in wanted or ()]
    if wanted and None not in found:
        return [derivation for derivation in found if derivation], wanted, []
    everything = list(range(len(labels)))
    voltages = [index for index in everything if _is_voltage(info["chs"][index])]
    eeg = [index for index in voltages if info["chs"][index]["kind"] == FIFF.FIFFV_EEG_CH]
    count = len(wanted) if wanted else expected.n_chans
    choices = [everything, voltages, eeg] if is_cut else [voltages, eeg, everything]
    picks = next((c for c in choices if c and count in (None, len(c))), None)
    missing = [name for name, match in zip(wanted or (), found, strict=True) if match is None]
    if picks is None:
        named = f" {list(wanted)}, of which {missing} are missing" if wanted else ""
        raise ShapeError(
            f"The network expects {count} channels{named}. X has the {len(labels)} channels "
            f"{labels}. Pick or rename them, as with raw.pick and raw.rename_channels."
        )
    names, warnings = _meaningful([labels[index] for index in picks]), []
    if wanted and names:
        warnings.append(
            f"The network expects the channels {list(wanted)}, and X has {list(names)}: {missing} "
            "are missing, so the channels are taken by position. If they are only named "
            "otherwise, rename them."
        )
    return [((index, 1),) for index in picks], wanted or names, warnings


def _length(n_samples: int, rate: float, expected: Signal) -> int:
    """Give the number of samples that a window has at the expected rate."""
    if expected.sfreq is None or np.isclose(rate, expected.sfreq, rtol=1e-6):
        return n_samples
    n_times = n_samples * expected.sfreq / rate
    # MNE counts both ends of an epoch, and rates need not divide: allow a sample for either.
    if expected.n_times and abs(n_times - expected.n_times) > max(1, expected.sfreq / rate) + 1e-6:
        raise ShapeError(
            f"The network expects windows of {expected.duration:g} s ({expected.n_times} samples "
            f"at {expected.sfreq:g} Hz), got {n_samples / rate:g} s ({n_samples} samples at "
            f"{rate:g} Hz). Cut windows of {expected.duration:g} s, or pass the Raw itself."
        )
    return expected.n_times or round(n_times)
