"""What a setting does to a window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.ndimage import maximum_filter1d, median_filter
from torch import Tensor

from ...network.corrections import InputCorrection, mirrored
from .bank import Bank
from .references import Gap, Reference
from .settings import GAIN_STEP, TILT_STEP, Knob

# Where a tilt begins, as a share of the highest frequency: 7.5 Hz at a rate of 100 Hz.
_CORNER = 0.15
# A bin that stands this far above those around it, in log amplitude, holds a hum.
_HUM = 0.7
# The gap to a profile, in log amplitude, that is normal between people in one band.
_BETWEEN_PEOPLE = 0.35
# No band is raised more than this above the others (twelvefold): a notch cannot be undone.
_LARGEST_BOOST = 2.5
# The knobs that change a spectrum.
_SHAPING = [Knob.GAIN, Knob.TILT, Knob.NOTCH, Knob.MATCH]


def beyond(excess: np.ndarray) -> np.ndarray:
    """Give the share of a deviation to undo, from its squared ratio to its allowance.

    None of it within the allowance, and nearly all from twice that: a clear shift must be
    removed whole, which subtracting the allowance would not do.
    """
    return 1 - 1 / np.maximum(excess, 1) ** 2


@dataclass(frozen=True, eq=False)
class Correction:
    """Subtract an offset, multiply by a gain, and filter with no phase shift; by channel."""

    offset: np.ndarray
    gain: np.ndarray
    # Shape (n_chans, n_bins), from zero to the highest frequency.
    log_response: np.ndarray

    def __call__(self, x: Tensor) -> Tensor:
        """Correct windows of shape (n, ..., n_chans, n_times), each by itself."""
        if self.offset.any():
            x = x - x.new_tensor(self.offset[:, None])
        if not self.log_response.any():
            return x * x.new_tensor(self.gain[:, None]) if (self.gain != 1).any() else x
        # The same as the exported convolution, and several times faster.
        n_times, n_taps = x.shape[-1], self._taps.shape[1]
        length = next_fast_len(n_times + n_taps - 1, real=True)
        response = torch.fft.rfft(x.new_tensor(self.gain[:, None] * self._taps), length)
        filtered = torch.fft.irfft(
            torch.fft.rfft(mirrored(x, n_taps // 2), length) * response, length
        )
        return filtered[..., n_taps - 1 : n_taps - 1 + n_times].contiguous()

    def equals(self, other: "Correction | None") -> bool:
        """Tell whether another does just the same."""
        return other is not None and all(map(np.array_equal, self.fields(), other.fields()))

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing."""
        return not (self.offset.any() or self.log_response.any() or (self.gain != 1).any())

    def fields(self) -> tuple[np.ndarray, ...]:
        """Give the arguments that make it again."""
        return self.offset, self.gain, self.log_response

    def on_spectra(self, power: np.ndarray) -> np.ndarray:
        """Give the spectra that corrected windows would have."""
        return power * self.gain[:, None] ** 2 * np.exp(2 * self.log_response)

    def as_module(self, like: Tensor) -> InputCorrection:
        """Give the correction as a module that can be exported."""
        offset, gain = (like.new_tensor(values[:, None]) for values in (self.offset, self.gain))
        taps = like.new_tensor(self._taps) if self.log_response.any() else None
        return InputCorrection(offset, gain, taps)

    @cached_property
    def _taps(self) -> np.ndarray:
        response = np.fft.irfft(np.exp(self.log_response))
        half = response.shape[1] // 2
        return response[:, np.arange(1 - half, half)] * np.hanning(2 * half + 1)[1:-1]


def _median(rows: np.ndarray) -> np.ndarray:
    """Give the median over the first axis. At a bank's size, sorting is several times faster."""
    ordered = np.sort(rows, axis=0)
    return (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2


class Findings:
    """What the bank shows at a glance, from which a setting becomes a correction."""

    def __init__(self, bank: Bank, reference: Reference) -> None:
        self._power, self._reference = bank.power, reference
        self._n_chans, self._n_bins = bank.power.shape[1:]
        self._gaps: dict[bytes, Gap | None] = {}
        self._can_filter = self._n_bins > 4
        self.means = _median(bank.means)
        self.amplitudes = np.sqrt(_median(bank.power.mean(2)))
        offsets = reference.offsets()
        self.knows_offsets = offsets is not None
        self._source_offsets = np.zeros(1) if offsets is None else offsets
        typical = 0.5 * np.log(_median(bank.power) + 1e-60)
        peaks = typical - median_filter(typical, (1, 9), mode="mirror")
        peaks[:, : self._n_bins // 4 + 1] = 0  # alpha and spindles are no hum
        self._notch = -3 * maximum_filter1d(peaks * (peaks > _HUM), 3, axis=1)
        self._match = np.zeros_like(typical)
        if (excess := reference.excess(bank.power)) is not None:
            excess = np.nan_to_num(excess)
            level = np.median(excess[:, : self._n_bins // 4 + 1], axis=1, keepdims=True)
            match = -(excess - level) * beyond(((excess - level) / _BETWEEN_PEOPLE) ** 2)
            self._match = match.clip(max=_LARGEST_BOOST)

    def switches(self, setting: np.ndarray) -> list[Knob]:
        """List the switches of the input that are on, or that would change anything."""
        has_offset = (np.abs(self.means - self._source_offsets) > self.amplitudes).any()
        filters = {Knob.NOTCH: self._notch.any(), Knob.MATCH: self._match.any()}
        found = {Knob.OFFSET: has_offset, **(filters if self._can_filter else {})}
        return [knob for knob, is_found in found.items() if is_found or setting[0, knob]]

    def correction(self, setting: np.ndarray) -> Correction:
        """Work out what a setting does."""
        knobs = np.broadcast_to(setting, (self._n_chans, len(Knob)))
        gain = np.exp(GAIN_STEP * knobs[:, Knob.GAIN]) * (1 - 2 * knobs[:, Knob.FLIP])
        shelf = np.log(np.hypot(1, np.linspace(0, 1, self._n_bins) / _CORNER))
        log_response = TILT_STEP * knobs[:, [Knob.TILT]] * shelf
        log_response += knobs[:, [Knob.NOTCH]] * self._notch + knobs[:, [Knob.MATCH]] * self._match
        offset = knobs[:, Knob.OFFSET] * (self.means - self._source_offsets / gain)
        return Correction(offset, gain, log_response * self._can_filter)

    def gap(self, setting: np.ndarray) -> Gap | None:
        """Give the distance from the source's spectrum that a setting leaves, if it is known."""
        # A gain on all channels only moves the level, so few settings need measuring.
        shaping, steps = np.zeros_like(setting), setting[0, Knob.GAIN]
        shaping[:, _SHAPING] = setting[:, _SHAPING]
        shaping[:, Knob.GAIN] -= steps
        if (key := shaping.tobytes()) not in self._gaps:
            power = (
                self.correction(shaping).on_spectra(self._power) if shaping.any() else self._power
            )
            self._gaps[key] = self._reference.gap(power)
        gap = self._gaps[key]
        return gap and gap.amplified(float(GAIN_STEP * steps))

    def stray_offset(self, setting: np.ndarray) -> float:
        """Give the offset that a setting leaves, over the amplitude."""
        correction = self.correction(setting)
        left = self.means - correction.offset - self._source_offsets / correction.gain
        return float(np.sqrt(np.mean(left**2) / (np.mean(self.amplitudes**2) + 1e-60)))
