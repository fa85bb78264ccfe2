"""Whether a recording's predictions can be trusted, going by what they explain."""

import numpy as np

from .constants import CONSTANTS as C


def can_judge(n_windows: int, coverage: float) -> bool:
    """Tell whether a signal is long and varied enough for the share explained to mean anything."""
    return n_windows >= C.fewest_for_verdict and coverage >= C.brief / 2


def least_sound(n_classes: int) -> float:
    """Give the share that predictions explain if they follow the states."""
    # K classes can account for K - 1 directions at most.
    return C.sound * min(np.log(n_classes) / np.log(5), 1)


def verdict(probabilities: np.ndarray, coverage: float, explained: float, frozen: float) -> str:
    """Judge a recording by what the method's predictions explain, and the frozen network's."""
    n_windows, n_classes = probabilities.shape
    if not can_judge(n_windows, coverage):
        return "unknown"
    least = least_sound(n_classes)
    if frozen >= least and frozen - explained > C.worse:
        return "harmed"
    # Where a shift has moved each stage to its neighbour's name, the last name goes unused.
    if explained * n_in_use(probabilities) / n_classes >= least:
        return "sound"
    return "doubtful" if coverage > 1 - C.brief else "unknown"


def n_in_use(probabilities: np.ndarray) -> int:
    """Count the classes that have more than an even share of the probability in some window."""
    return int((probabilities > 1 / probabilities.shape[1]).any(0).sum())
