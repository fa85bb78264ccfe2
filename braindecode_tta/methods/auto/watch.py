"""Outliers in amplitude, and the lasting changes that mean another device."""

from math import log

import numpy as np

from ..._stateful import Stateful

# Windows remembered: a few sleep cycles, so that no single stage fills the memory.
HORIZON = 512
# No change of state moves the amplitude tenfold; an artefact does.
_OUTLIER = log(10)
# A lasting fourfold change is a new device, once it has built up this much evidence.
# A window adds at most 1.
_BREAK, _BREAK_EVIDENCE = log(4), 8
# A smaller one outdates the evidence before it, if this many windows show it on either side.
_STEP, _SIDE = 0.75, 96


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


def since_step(log_amplitudes: np.ndarray) -> int:
    """Count the windows since a step too small to be seen at once; 0 if there was none."""
    sizes = {
        n_after: abs(np.median(log_amplitudes[-n_after:]) - np.median(log_amplitudes[:-n_after]))
        for n_after in range(_SIDE, len(log_amplitudes) - _SIDE, _SIDE // 3)
    }
    return next((n_after for n_after, size in sizes.items() if size > _STEP), 0)
