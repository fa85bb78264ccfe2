"""Filter and resample windows, each with the samples on either side of it."""

from fractions import Fraction
from math import ceil

import mne
import numpy as np
from scipy.signal import fftconvolve, firwin, freqz, resample_poly

from ..utils.usable import LARGEST, RAIL_SAMPLES
from .screening import is_flat
from .signal import Steps, require


class Filter:
    """The filters of a ``Signal`` and the resampler, for samples at one rate.

    A window's result depends only on the samples within ``margin`` of it, so it is the same
    however the recording was cut into chunks.
    """

    def __init__(
        self, rate: float, n_samples: int, n_times: int, steps: Steps | None, sfreq: float
    ) -> None:
        self._rate, self._n_samples, self._n_times, self._steps = rate, n_samples, n_times, steps
        self.is_declared = steps is not None
        self._taps = np.ones(1) if steps is None else _design(steps, rate, sfreq)
        self._up, self._down = Fraction(n_times, n_samples).as_integer_ratio()
        self._antialias = None if n_times == n_samples else antialias(self._up, self._down)
        self._reach = 0 if self._antialias is None else ceil(len(self._antialias) / 2 / self._up)
        # The samples that are wanted on either side of a window.
        self.margin = 0 if steps is None else len(self._taps) // 2 + self._reach

    def gain(self, hertz: float) -> float:
        """Give the share of a sine's amplitude that gets through, folded or not."""
        gain = abs(freqz(self._taps, worN=[hertz], fs=self._rate)[1][0])
        if self._antialias is None:
            return gain
        return gain * abs(freqz(self._antialias, worN=[hertz], fs=self._rate * self._up)[1][0])

    def __call__(self, rows: np.ndarray, is_bypassed: np.ndarray) -> np.ndarray:
        """Map (n, margin + n_samples + margin), with NaN where there is no signal, to windows."""
        if self._antialias is None and len(self._taps) == 1:
            return rows
        recorded = rows[:, self.margin : self.margin + self._n_samples]
        is_missing = ~(np.abs(recorded).max(1) < LARGEST)
        if self._steps is None:
            rows = np.pad(rows, ((0, 0), (self._reach,) * 2), "symmetric")
        else:
            rows = self._with_edges(rows)
        rows[is_missing] = 0
        if half := len(self._taps) // 2:
            unfiltered = rows[is_bypassed, half:-half]
            rows = fftconvolve(rows, self._taps[None], "valid", axes=1)
            rows[is_bypassed] = unfiltered
        if self._antialias is not None:
            rows = self._resampled(rows)
        # A filter's ripple must not make a flat or railed channel look alive.
        is_dead, has_high_pass = is_flat(recorded), self._steps and self._steps.band[0]
        rows[is_dead] = 0 if has_high_pass else recorded[is_dead, :1]
        rows[is_missing] = np.nan
        return rows

    def _with_edges(self, rows: np.ndarray) -> np.ndarray:
        """Stop each window's context where the signal does, and reflect it there as MNE does."""
        margin, n_samples = self.margin, self._n_samples
        sides = rows[:, margin - 1 :: -1], rows[:, margin + n_samples :]
        lengths = np.stack([_signal_length(side, n_samples) for side in sides], axis=1)
        padded, is_short = rows.copy(), (lengths < margin).any(1)
        for before, after in np.unique(lengths[is_short], axis=0):
            alike = (lengths == (before, after)).all(1)
            signal = rows[alike, margin - before : margin + n_samples + after]
            widths = (0, 0), (margin - before, margin - after)
            with np.errstate(invalid="ignore"):  # such a window is dropped as missing
                padded[alike] = np.pad(signal, widths, "reflect", reflect_type="odd")
        return padded

    def _resampled(self, rows: np.ndarray) -> np.ndarray:
        # Zeros, which no tap reaches, bring the window's first sample onto the new grid.
        lead = ceil(self._reach / self._down) * self._down
        rows = np.pad(rows, ((0, 0), (lead - self._reach, 0)))
        first = lead // self._down * self._up
        rows = resample_poly(rows, self._up, self._down, axis=1, window=self._antialias)
        return rows[:, first : first + self._n_times]


def transitions(low: float | None, high: float | None) -> tuple[float, float]:
    """Give the widths in Hz that MNE gives to the two edges of a band, at a high rate."""
    return min(max((low or 0) / 4, 2), low or 0), max((high or 0) / 4, 2)


def _design(steps: Steps, rate: float, sfreq: float) -> np.ndarray:
    """Join the band-pass and the notches of MNE's defaults into one zero-phase filter."""
    taps, highest = np.ones(1), rate / 2
    limit = f"{highest:g} Hz, the highest frequency in a recording at {rate:g} Hz"
    if any(steps.band):
        require(max(filter(None, steps.band)) < highest, "band", steps.band, f"below {limit}")
        # The band must close as early as it did at the network's own rate, or line noise that it
        # has never met gets through from a faster recording.
        room = min(rate, sfreq) / 2 - (steps.band[1] or 0)
        width = room if 0 < room < transitions(*steps.band)[1] else "auto"
        options = {"h_trans_bandwidth": width, "verbose": "error"}
        taps = mne.filter.create_filter(None, rate, *steps.band, **options)
    for frequency in steps.notch:
        low, high = frequency + np.array([-1, 1]) * (frequency / 400 + 0.5)
        fits = low > 0.5 and high + 0.5 < highest
        require(fits, "notch", frequency, f"over 1 Hz away from 0 and below {limit}")
        notch = mne.filter.create_filter(None, rate, high, low, "auto", 0.5, 0.5, verbose="error")
        taps = fftconvolve(taps, notch)
    return taps


def antialias(up: int, down: int) -> np.ndarray:
    """Design SciPy's default filter, but with no ripple on an offset, which may be huge."""
    taps = firwin(20 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    phases = np.arange(len(taps)) % up
    return taps / (up * np.bincount(phases, taps))[phases]


def _signal_length(side: np.ndarray, n_samples: int) -> np.ndarray:
    """Count the samples, going away from a window, before a pause or a flat or railed window."""
    is_over = np.logical_or.accumulate(~(np.abs(side) < LARGEST), axis=1)
    lengths, side = (~is_over).sum(1), np.where(is_over, np.nan, side)
    for start in range(0, side.shape[1], n_samples):
        is_dead = is_flat(side[:, start : start + n_samples]) & (lengths - start >= RAIL_SAMPLES)
        lengths[is_dead] = start
    return lengths
