"""The last steps of a ``Signal``: scale each channel, and clip."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..utils.stateful import Stateful
from ..utils.usable import LARGEST, usable, usable_channels
from .preparation import Prepared
from .recordings import split_recordings
from .signal import RECORDING_SCALES, Steps
from .windows import Part, Windows

# The evenly spaced samples of each channel that quartiles are taken from: online, and offline.
_N_KEPT = (2**14, 2**18)
# The windows that are read at once to measure a scale.
_BLOCK = 128
# A window is calm if its fast activity is within this factor of the recording's calmest twentieth.
# That holds for nearly all sleep, and not for active wake, movement or a loose electrode.
_CALM, _CALMEST = 2, 0.05


class Scaler(Stateful):
    """The scale of one recording so far, in memory that does not grow.

    It is saved with a stream but never rolled back, so its arrays are changed in place.
    """

    def __init__(self, steps: Steps, n_chans: int, offline: bool = False) -> None:
        self._steps = steps
        # For each channel: the number of samples, their mean, and their summed squared deviation.
        self.moments = np.zeros((3, n_chans))
        # A row of samples for each channel. The scale "sleep" has as many further rows, with the
        # fast activity of the window that each sample is from.
        n_kept = _N_KEPT[offline] if steps.scale in ("robust", "sleep") else 0
        self.kept = np.zeros((2 * n_chans if steps.scale == "sleep" else n_chans, n_kept))

    def running(self, x: np.ndarray) -> np.ndarray:
        """Scale the next windows, (n, n_chans, n_times), each by the recording up to its end."""
        return self.apply(x, self.learn(x, each=True))

    def learn(self, x: np.ndarray, each: bool = False) -> np.ndarray:
        """Take in the next windows. With ``each``, give :meth:`present` after each of them."""
        scales = np.zeros((len(x), 2, x.shape[1]))
        if self._steps.scale in RECORDING_SCALES and len(x):
            tensor = torch.from_numpy(x)
            counts = usable_channels(tensor) & usable(tensor)[:, None]
            for row, window in enumerate(x):
                for channel in np.flatnonzero(counts[row]).tolist():
                    self._add(channel, window[channel])
                scales[row] = self.present() if each else 0
        return scales

    def present(self) -> np.ndarray:
        """Give each channel's centre and spread, of shape (2, n_chans); NaN before any signal."""
        count, mean, squares = self.moments
        scale = np.array([mean, np.sqrt(squares / np.where(count, count, np.nan))])
        for channel in np.flatnonzero(count) if self.kept.size else ():
            kept, *fast = self.kept[channel :: len(count), : self._n_kept(count[channel])]
            if fast:
                kept = kept[fast[0] <= _CALM * np.quantile(fast[0], _CALMEST)]
            kept = np.sort(kept)
            places = np.arange(len(kept))
            low, middle, high = np.interp(np.array([0.25, 0.5, 0.75]) * places[-1], places, kept)
            # A channel that mostly holds one value has no interquartile range.
            scale[:, channel] = middle, (high - low) or scale[1, channel]
        return scale

    def apply(self, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Scale and clip windows, given a centre and a spread for each: (n, 2, n_chans)."""
        scale, clip = self._steps.scale, self._steps.clip
        if not len(x):
            return x
        is_live = usable_channels(torch.from_numpy(x))[..., None]
        with np.errstate(all="ignore"):  # channels that are not live are put right below
            if scale == "window":
                scales = np.stack([x.mean(2), x.std(2)], axis=1)
            if isinstance(scale, str):
                scaled = (x - scales[:, 0, :, None]) / scales[:, 1, :, None]
            else:
                scaled = x * (scale or 1)
        scaled = scaled if clip is None else scaled.clip(-clip, clip)
        for row, factor in self._steps.bypass:
            scaled[:, row] = factor * x[:, row]
        if is_live.all():
            return scaled
        is_finite = np.abs(x).max(2, keepdims=True) < LARGEST
        return np.where(is_live, scaled, np.where(is_finite, 0, np.nan))

    def _add(self, channel: int, samples: np.ndarray) -> None:
        count, mean, squares = self.moments[:, channel]
        total, shift = count + len(samples), samples.mean() - mean
        squares += len(samples) * (samples.var() + shift**2 * count / total)
        self.moments[:, channel] = total, mean + shift * len(samples) / total, squares
        if not self.kept.size:
            return
        spacing, rows = self._spacing(total), self.kept[channel :: self.moments.shape[1]]
        old = rows[:, : self._n_kept(count) : spacing // self._spacing(count)]
        new, n_old = samples[-int(count) % spacing :: spacing], old.shape[1]
        rows[:, :n_old], rows[0, n_old : n_old + len(new)] = old, new
        if self._steps.scale == "sleep":
            rows[1, n_old : n_old + len(new)] = np.linalg.norm(np.diff(samples, 2))

    def _spacing(self, count: float) -> int:
        """Give the power of two at which this many samples fit."""
        return 1 << (max(int(count) - 1, 0) // self.kept.shape[1]).bit_length()

    def _n_kept(self, count: float) -> int:
        return -(-int(count) // self._spacing(count))


class _Scaled:
    """The windows of one recording, scaled when they are read, in any order."""

    def __init__(self, windows: Windows, steps: Steps, offline: bool) -> None:
        self._windows, self._steps, self._offline = windows, steps, offline
        self._scales = np.zeros((len(windows), 2, windows.window_shape[0]))
        self._scaler: Scaler | None = None
        self._n_learnt = 0 if steps.scale in RECORDING_SCALES else len(windows)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        x = self._windows.gather(rows)
        if np.array_equal(rows, self._n_learnt + np.arange(len(rows))):
            self._learn(x)  # the usual case, which then needs no second reading
        while self._n_learnt < (len(self._windows) if self._offline else rows.max() + 1):
            self._learn(self._windows.read(self._n_learnt, self._n_learnt + _BLOCK))
        return Scaler(self._steps, 0).apply(x, self._scales[rows])

    def _learn(self, x: np.ndarray) -> None:
        scaler = self._scaler = self._scaler or Scaler(self._steps, x.shape[1], self._offline)
        first, self._n_learnt = self._n_learnt, self._n_learnt + len(x)
        self._scales[first : self._n_learnt] = scaler.learn(x, each=not self._offline)
        if self._n_learnt == len(self._windows):
            self._scaler = None
            if self._offline:
                self._scales[:] = scaler.present()


def scaled(windows: Windows, groups: Any, offline: bool) -> Windows:
    """Finish the preparation, for each recording by itself. Arrays are left as they are."""
    steps = [part.layout.steps for part in windows.parts]
    if not any(steps) or not len(windows):
        return windows
    owners, recordings = windows.owners(), split_recordings(windows, groups).values()
    if groups is not None:
        _keep_apart(windows, list(recordings))
    parts: list[Part] = []
    new_owners, new_rows = np.zeros((2, len(windows)), int)
    for rows in recordings:
        for own in dict.fromkeys(steps[owner] for owner in np.unique(owners[rows])):
            alike = rows[np.array([other == own for other in steps])[owners[rows]]]
            part = windows.take(alike)
            is_idle = own is None or not (own.scale or own.clip or own.bypass)
            read = part.gather if own is None or is_idle else _Scaled(part, own, offline)
            new_owners[alike], new_rows[alike] = len(parts), np.arange(len(alike))
            parts.append(Part(read, len(alike), replace(part.layout, steps=own)))
    return windows.with_values(Windows(parts, new_owners, new_rows))


def _keep_apart(windows: Windows, recordings: list[np.ndarray]) -> None:
    """Let no filter run from one recording into another that adjoins it."""
    for rows in recordings:
        for part, own in windows.take(rows).rows_by_part():
            if isinstance(prepared := part.data, Prepared):
                later = np.setdiff1d(own + 1, own)
                edges = np.r_[np.setdiff1d(own, own + 1), later[later < part.n_rows]]
                steps = np.diff(prepared.begins, prepend=-np.inf)[edges]
                edges = edges[steps > 0.999 * prepared.preparation.duration]
                prepared.breaks = np.union1d(prepared.breaks, prepared.begins[edges])
