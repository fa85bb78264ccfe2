"""Operations on one channel that carry their state from window to window."""

from fractions import Fraction

import numpy as np
from scipy import signal

from ..utils.stateful import Stateful


class Operation(Stateful):
    """One operation on one channel of one recording."""

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return samples

    def length(self, n_times: int) -> int:
        return n_times


class Sections(Operation):
    """An IIR filter, in second-order sections."""

    def __init__(self, sections: np.ndarray) -> None:
        self._sections = sections
        self.memory: np.ndarray | None = None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if self.memory is None:  # as if the first value had always been there: no step response
            self.memory = signal.sosfilt_zi(self._sections) * samples[0]
        filtered, self.memory = signal.sosfilt(self._sections, samples, zi=self.memory)
        return filtered


class Resampler(Operation):
    """A polyphase resampler that keeps the samples which its filter still reaches."""

    def __init__(self, ratio: Fraction) -> None:
        self._up, self._down = ratio.numerator, ratio.denominator
        rate = max(self._up, self._down)
        self._taps = self._up * signal.firwin(20 * rate + 1, 1 / rate, window=("kaiser", 5.0))
        self._n_past = self._down * (len(self._taps) // (self._up * self._down) + 1)
        self.past: np.ndarray | None = None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        past = np.full(self._n_past, samples[0]) if self.past is None else self.past
        joined = np.concatenate([past, samples])
        self.past = joined[-self._n_past :]
        resampled = signal.upfirdn(self._taps, joined, self._up, self._down)
        return resampled[self.length(len(past)) : self.length(len(joined))]

    def length(self, n_times: int) -> int:
        if n_times % self._down:
            raise ValueError(
                f"A window of {n_times} samples does not resample to a whole number of them. "
                f"Use windows of a multiple of {self._down} samples."
            )
        return n_times * self._up // self._down


class Standardizer(Operation):
    """Z-scores by the mean and variance so far."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        gap, total = samples.mean() - self.mean, self.count + len(samples)
        self.squares += len(samples) * (samples.var() + gap**2 * self.count / total)
        self.mean += gap * len(samples) / total
        self.count = total
        return (samples - self.mean) / (np.sqrt(self.squares / total) or 1.0)
