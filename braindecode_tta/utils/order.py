"""The order of the classes: interleaved as BCI trials are, or in runs as sleep stages are.

Statistics of recent windows stand for all classes in the first case, and for one in the second.
Only the caller's word is a fact. Labels of the source may have been shuffled or sorted, and both a
night and a drive may have gaps. So without that word, the recording itself must show its order.
"""

from typing import Literal

import numpy as np

OrderName = Literal["interleaved", "runs"]
INTERLEAVED: OrderName = "interleaved"
RUNS: OrderName = "runs"
ORDERS = (None, INTERLEAVED, RUNS)

# Neighbours that correlate this much show classes that come in runs.
_RUNS = 0.2
# Fewer pairs of labelled neighbours than this cannot show that there are no runs.
_FEWEST_PAIRS = 48
# With no more channels than this, a network that meets one sleep stage spreads its answers too.
FEW_CHANNELS = 3


def order_of_labels(transition_counts: np.ndarray) -> OrderName | None:
    """Tell the order from how often each class followed each; None if they cannot show it."""
    n_pairs = transition_counts.sum()
    if n_pairs < _FEWEST_PAIRS:
        return None
    observed = transition_counts.trace() / n_pairs
    by_chance = transition_counts.sum(0) @ transition_counts.sum(1) / n_pairs**2
    if by_chance > 1 - _RUNS / 4:  # nearly all are of one class
        return None
    kappa = (observed - by_chance) / (1 - by_chance)
    return RUNS if kappa > _beyond_chance(n_pairs) else INTERLEAVED


def is_sorted_by_class(transition_counts: np.ndarray) -> bool:
    """Tell labels that change class, and never change back."""
    changes = (transition_counts > 0) & ~np.eye(len(transition_counts), dtype=bool)
    return bool(changes.any() and not (changes & changes.T).any())


def has_runs(
    known: OrderName | None, classes: np.ndarray, follows: np.ndarray, bands: np.ndarray
) -> bool:
    """Tell whether a window's neighbours say something of its class.

    Parameters
    ----------
    known : {"interleaved", "runs"} or None
        The order, if it is known. Otherwise neighbours must share their predicted class or, if
        nearly all windows have one class, their bands.
    classes : ndarray of int, shape (n,)
        The predicted classes.
    follows : ndarray of bool, shape (n,)
        Whether each window comes straight after the one before it.
    bands : ndarray, shape (n, n_bands)
        Log amplitudes.
    """
    if follows[1:].sum() <= len(classes) / 2:
        return False
    if known is not None:
        return known == RUNS
    is_stuck = np.bincount(classes).max() > (1 - _RUNS / 4) * len(classes)
    values = bands if is_stuck else np.eye(classes.max() + 1)[classes]
    values = values - values.mean(0)
    shared = (values[1:] * values[:-1]).sum(1)[follows[1:]].mean()
    return bool(shared > _beyond_chance(len(classes)) * np.square(values).sum(1).mean() + 1e-12)


def is_interleaved(
    known: OrderName | None, classes: np.ndarray, bands: np.ndarray, n_chans: int
) -> bool:
    """Tell whether labels are of interleaved trials, from one predicted class for each trial.

    Gaps say nothing here. Nor do a few windows of a few channels, with which any night begins.
    """
    if known is not None:
        return known == INTERLEAVED
    if n_chans <= FEW_CHANNELS and len(classes) < _FEWEST_PAIRS:
        return False
    return not has_runs(None, classes, np.ones(len(classes), bool), bands)


def in_words(share: float) -> str:
    """Name what is assumed, from how far the classes count as interleaved."""
    return RUNS if share <= 0 else INTERLEAVED if share >= 1 else "partly interleaved"


def _beyond_chance(n_pairs: float) -> float:
    """Give the correlation between neighbours from which on they are taken to come in runs."""
    return max(_RUNS, 2.5 / np.sqrt(n_pairs))
