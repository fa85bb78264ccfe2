"""What a live stream needs of its input: windows cut from samples, and gaps between pushes."""

from collections.abc import Iterator
from math import inf
from typing import Any

import mne
import numpy as np

from .._checks import NonNegativeCount, check_value
from .._stateful import Stateful
from .arrays import as_array
from .kinds import window_starts
from .signal import Signal, conversion
from .windows import Windows, is_gap

# The most windows that are cut and converted at once.
_AT_ONCE = 64


class Clock(Stateful):
    """Finds the gaps between one push and the next, where windows state their time."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.least_step = inf

    def gaps(self, windows: Windows) -> np.ndarray:
        """Flag the windows of a push that follow a gap."""
        gaps, onsets = windows.gaps(), windows.onsets()
        if onsets is None or not len(onsets):
            return gaps
        # A push whose clock has gone back counts from its own start, which says nothing.
        steps = np.diff(onsets, prepend=onsets[0] if self.last is None else self.last)
        self.least_step = float(steps[steps > 0].min(initial=self.least_step))
        self.last = float(onsets[-1])
        return gaps | is_gap(steps, max(windows.signal.duration or 0, self.least_step))


class Cutter(Stateful):
    """Cuts samples into windows where ``predict`` would cut a ``Raw``."""

    def __init__(self, info: mne.Info, expected: Signal) -> None:
        if not isinstance(info, mne.Info):
            raise TypeError(f"info must be an mne.Info, such as raw.info, got {info!r:.80}.")
        self._convert = conversion(info, None, expected)
        self._names, self._rate = list(info["ch_names"]), float(info["sfreq"])
        self._types = tuple(info.get_channel_types())
        self._duration = expected.duration or 0.0
        # The samples from the start of the next window on, and that window's number.
        self.samples = np.zeros((len(self._convert.picks), 0))
        self.n_windows = 0
        # The windows, by number, that are the first to follow lost samples.
        self.after_loss: tuple[int, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the match of channels and rate."""
        return self._convert.warnings

    @property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of the windows that come out."""
        return len(self._convert.mixing), self._convert.signal.n_times or 0

    def identity(self) -> dict[str, Any]:
        """Describe the samples, so that a stream is resumed on the same channels."""
        return {"ch_names": tuple(self._names), "types": self._types, "sfreq": self._rate}

    def cut(self, chunk: Any, n_lost: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Add samples, after some that were lost; yield whole windows with their gap flags."""
        chunk = as_array(chunk)
        check_value("n_lost", n_lost, NonNegativeCount)
        if chunk.ndim != 2 or len(chunk) != len(self._names):
            is_swapped = chunk.shape[1:] == (len(self._names),)
            raise ValueError(
                f"Expected samples of shape ({len(self._names)}, n_samples), a row for each "
                f"channel of info, got {chunk.shape}.{' Pass chunk.T.' * is_swapped}"
            )
        if n_lost:
            end = self._start(self.n_windows) + self.samples.shape[1] + n_lost
            number = int(np.ceil(end / self._rate / self._duration - 1e-9))
            self.after_loss = (*self.after_loss, number)
        piece = _AT_ONCE * self._convert.n_samples
        for start in range(0, n_lost, piece):
            yield from self._add(np.full((len(self.samples), min(piece, n_lost - start)), np.nan))
        for start in range(0, chunk.shape[1], piece):
            yield from self._add(chunk[self._convert.picks, start : start + piece])

    def _start(self, numbers: Any) -> Any:
        return window_starts(np.asarray(numbers), self._duration, self._rate)

    def _add(self, samples: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        samples, length = np.concatenate([self.samples, samples], axis=1), self._convert.n_samples
        numbers = self.n_windows + np.arange(samples.shape[1] // max(length - 1, 1) + 2)
        starts = self._start(numbers) - self._start(self.n_windows)
        # A window is cut once the next one can begin, which at odd rates is a sample later.
        n_whole = int((np.maximum(starts[:-1] + length, starts[1:]) <= samples.shape[1]).sum())
        gaps = np.isin(numbers[:n_whole], self.after_loss)
        self.samples, self.n_windows = samples[:, starts[n_whole] :].copy(), int(numbers[n_whole])
        self.after_loss = tuple(number for number in self.after_loss if number >= self.n_windows)
        if n_whole:
            windows = np.stack([samples[:, start : start + length] for start in starts[:n_whole]])
            yield self._convert(windows), gaps
