"""The order of the classes: interleaved as BCI trials are, or in runs as sleep stages are.

Statistics of recent windows stand for all classes in the first case, and for one in the second.
Every part that depends on the difference asks here.
"""

from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np
from scipy.special import entr

OrderName = Literal["interleaved", "runs"]
INTERLEAVED: OrderName = "interleaved"
RUNS: OrderName = "runs"
ORDERS = (None, INTERLEAVED, RUNS)

# Neighbours that correlate this much show classes that come in runs.
_RUNS = 0.2
# Fewer pairs of labelled neighbours than this cannot show that there are no runs.
_FEWEST_PAIRS = 48
# A guess of interleaved classes holds in full while the frozen network's commonest class has less
# than the first share, and not at all from the second: the recording may then be of one class.
_ONE_CLASS = (0.6, 0.8)
# With no more channels than this, a network that meets one sleep stage spreads its answers too.
FEW_CHANNELS = 3


@dataclass
class Order:
    """What is known of the order of the classes in one recording, before any guess.

    Attributes
    ----------
    declared : {"interleaved", "runs"} or None
        The caller's word.
    of_source : {"interleaved", "runs"} or None
        What the labels of the source data show.
    n_apart : float
        The number of windows, from the first on, of which none touches the one before it. It is
        infinite while no two have touched, and 0 where the windows do not state their times.
    """

    declared: OrderName | None = None
    of_source: OrderName | None = None
    n_apart: float = 0

    def at(self, number: int) -> tuple[OrderName | None, str]:
        """Give the order that is known at a window, counted from 0, and what shows it."""
        if self.declared is not None:
            return self.declared, "declared"
        if self.of_source is not None:
            return self.of_source, "source labels"
        if 0 < number < self.n_apart:
            return INTERLEAVED, "gaps"
        return None, "guess"

    def overall(self, n_windows: int) -> tuple[OrderName | None, str]:
        """Give the same for a whole recording, in which most windows must lie apart to count."""
        return self.at(n_windows // 2)

    def next_change(self, number: int) -> float:
        """Give the first window after this one at which :meth:`at` may answer otherwise."""
        if self.declared or self.of_source or number >= self.n_apart:
            return inf
        return self.n_apart if number else 1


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


def guessed_shares(
    frozen: np.ndarray, n_chans: int, *, shows_runs: bool, scatters: bool
) -> np.ndarray:
    """Guess, where nothing is known, how far to treat the classes as interleaved.

    Parameters
    ----------
    frozen : ndarray, shape (n, n_classes)
        The frozen network's probabilities so far.
    n_chans : int
        The number of channels.
    shows_runs : bool
        Whether the signal has shown lasting states, or the predictions have shown runs.
    scatters : bool
        Whether neighbouring windows are unrelated, and differ as much as sleep stages do.

    Returns
    -------
    ndarray, shape (n,)
        From 0 for runs to 1 for interleaved. Each rests on the windows up to its own.
    """
    if scatters:
        return np.ones(len(frozen))
    if shows_runs or n_chans <= FEW_CHANNELS:
        return np.zeros(len(frozen))
    # An unsure answer counts for little: those of a recording of one class fall anywhere.
    confidence = 1 - entr(frozen).sum(1) / np.log(frozen.shape[1])
    votes = np.eye(frozen.shape[1])[frozen.argmax(1)] * confidence.clip(1e-6)[:, None]
    votes = votes.cumsum(0)
    return np.interp(votes.max(1) / votes.sum(1), _ONE_CLASS, (1, 0))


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


def in_words(share: float) -> str:
    """Name what is assumed, from the share of :func:`guessed_shares`."""
    return RUNS if share <= 0 else INTERLEAVED if share >= 1 else "partly interleaved"


def _beyond_chance(n_pairs: float) -> float:
    """Give the correlation between neighbours from which on they are taken to come in runs."""
    return max(_RUNS, 2.5 / np.sqrt(n_pairs))
