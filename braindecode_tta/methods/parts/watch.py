"""What the input alone says about a stream: outliers, breaks, and how varied it has been."""

from math import hypot, log, sqrt

import numpy as np

from ..._stateful import Stateful

# Windows remembered: a few sleep cycles, so that no single stage fills the memory.
HORIZON = 500
# No change of state moves the amplitude tenfold; an artefact does.
_OUTLIER = log(10)
# A lasting threefold change is a new device, once it has built up this much evidence.
# A window adds at most 1.
_BREAK, _BREAK_EVIDENCE = log(3), 8
# Slow swings of the spectrum's shape, in log amplitude: within one state, and across several.
_ONE_STATE, _SEVERAL_STATES = 0.11, 0.15
# Scatter of that shape from window to window within one state.
_SCATTER = 0.22
# Neighbours that correlate less than this do not come in runs.
_NO_RUNS = 0.1
# About one run of one class. Evidence counts half after this many windows.
_RUN = 40


class Averager:
    """Running means over one block, in which outliers have no weight."""

    def __init__(self, weight: float, ordinary: np.ndarray, decay: float) -> None:
        # Rather than shrink the past at each window, let the later windows count for more.
        growth = decay ** -ordinary.cumsum()
        self._past, self._weights = weight, (growth * ordinary)[:, None]
        self._totals = weight + self._weights.cumsum(0)
        self.counts = self._totals[:, 0] / growth

    def __call__(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Extend a running mean of shape (d,) by values of shape (n, d); one result per row."""
        weighted = self._weights * values
        if len(values) > 1:
            np.cumsum(weighted, axis=0, out=weighted)
        return (weighted + self._past * mean) / self._totals


class LevelWatch(Stateful):
    """Follows the amplitude, with a two-sided CUSUM test for a lasting change."""

    def __init__(self) -> None:
        self.level = self.rise = self.fall = 0.0
        self.count = 0

    def follow(self, log_amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag the windows that are not outliers, and those that begin a new stretch."""
        ordinary, begins = [], []
        level, rise, fall, count = self.level, self.rise, self.fall, self.count
        for value in log_amplitudes.tolist():
            deviation = value - level
            rise = max(0.0, rise + min(1.0, deviation - _BREAK))
            fall = max(0.0, fall + min(1.0, -deviation - _BREAK))
            # A stretch that began on an outlier is dropped at once.
            false_start = count == 1 and abs(deviation) > _OUTLIER
            begins.append(not count or false_start or max(rise, fall) >= _BREAK_EVIDENCE)
            ordinary.append(begins[-1] or abs(deviation) <= _OUTLIER)
            if begins[-1]:
                level, rise, fall, count = value, 0.0, 0.0, 1
            elif ordinary[-1]:
                count = min(count + 1, HORIZON)
                level += deviation / count
        self.level, self.rise, self.fall, self.count = level, rise, fall, count
        return np.array(ordinary), np.array(begins)


class Coverage(Stateful):
    """How far the stream has shown a mix of classes, from 0 (one state) to 1.

    Classes differ in the shape of their spectrum. In long runs, that shape swings slowly.
    Where classes are interleaved, neighbours are unrelated and scatter more than one class does.
    """

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        self.means = np.zeros(1)
        self.last: np.ndarray | None = None

    def follow(self, power: np.ndarray, ordinary: np.ndarray, average: Averager) -> np.ndarray:
        """Give the coverage after each window, from spectra of shape (n, n_chans, n_bins)."""
        octaves = [start for start in (0, 2, 4, 8, 16) if start < power.shape[-1]]
        n_bands = len(octaves)
        bands = 0.5 * np.log(np.add.reduceat(power.sum(1), octaves, axis=1) + 1e-60)
        shape = bands - bands.sum(1, keepdims=True) / n_bands
        history = np.concatenate([shape[:1] if self.last is None else self.last, shape[ordinary]])
        jump = shape - history[ordinary.cumsum() - ordinary]
        means = average(np.concatenate([shape, shape**2, jump**2 / 2], axis=1), self.means)
        self.means, self.last = means[-1], history[-1:]

        rows = means.reshape(-1, 3, n_bands).tolist()
        return np.array(list(map(_coverage, rows, average.counts.tolist())))


def _coverage(means: list[list[float]], count: float) -> float:
    """Judge the running means of each band's share, of its square and of half its squared jump."""
    # In plain floats: a live stream brings one window at a time, and NumPy is slow on five values.
    shares, squares, jumps = means
    total = max(sum(squares) - hypot(*shares) ** 2, 0) / len(shares) + 1e-12
    slow = max(total - sum(jumps) / len(shares), 0)
    interleaved = max(1 - slow / total / _NO_RUNS, 0)
    variety = sqrt(slow + interleaved * max(total - _SCATTER**2, 0))
    # The longer a stream, the less variety it takes to rule out a single state.
    variety *= (count / HORIZON) ** 0.25
    trust = min(max((variety - _ONE_STATE) / (_SEVERAL_STATES - _ONE_STATE), 0), 1)
    return trust * count / (count + _RUN)
