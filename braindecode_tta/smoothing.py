"""Smoothers: from class probabilities to steadier class probabilities."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .profile import SourceProfile
from .utils.checks import Count, Fraction, check_choice, check_parameters, check_value
from .utils.order import INTERLEAVED, is_sorted_by_class, order_of_labels
from .utils.stateful import Stateful

__all__ = ["HMM", "Median"]

# Added to every transition, so that none is ever impossible.
_FLOOR = 1e-6
# No prior is taken as less than this share of a uniform one: dividing by it amplifies noise.
_RAREST = 0.05


class Smoother(Stateful):
    """The per-recording state of a smoother. This one changes nothing."""

    def online(self, probabilities: np.ndarray) -> np.ndarray:
        """Smooth the next rows, of shape (n, n_classes), using the past alone."""
        return probabilities

    def offline(self, probabilities: np.ndarray) -> np.ndarray:
        """Smooth a whole recording."""
        return probabilities


class Median(BaseEstimator):
    """Median of each class's probability over neighbouring windows, renormalised.

    Online it looks at the present window and those before it. Offline it is centred.

    Parameters
    ----------
    width : int, default=5
        Number of windows.
    """

    def __init__(self, width: Count = 5) -> None:
        self.width = width

    def _start(self, n_classes: int, profile: SourceProfile | None) -> Smoother:
        check_parameters(self)
        return _MedianState(self.width, n_classes)


class HMM(BaseEstimator):
    """A hidden Markov model of the classes: a filter online, forward-backward offline.

    Use it only where neighbouring windows tend to share a class, as in a night of sleep.

    Parameters
    ----------
    transitions : array-like, shape (n_classes, n_classes), optional
        Probabilities or counts, from the class of the row to that of the column.
    stay : float, optional
        Probability of keeping the class; the other classes share the rest. With neither
        argument, the transitions come from the source profile.

    Notes
    -----
    The network's probabilities are divided by its class prior, which the transitions would
    otherwise count a second time. The prior is the network's mean output in the profile or,
    without one, the share of each class that the transitions imply. A transition that was
    never seen is unlikely, not impossible.
    """

    def __init__(self, transitions: ArrayLike | None = None, stay: float | None = None) -> None:
        self.transitions = transitions
        self.stay = stay

    def _start(self, n_classes: int, profile: SourceProfile | None) -> Smoother:
        if self.transitions is not None and self.stay is not None:
            raise ValueError("Give HMM either transitions or stay, not both.")
        if self.stay is not None:
            check_value("stay", self.stay, Fraction)
            matrix = np.where(np.eye(n_classes), self.stay, (1 - self.stay) / (n_classes - 1))
        elif self.transitions is not None:
            matrix = np.asarray(self.transitions, dtype=float)
            if matrix.shape != (n_classes, n_classes):
                raise ValueError(
                    f"Expected transitions of shape {(n_classes, n_classes)}, got {matrix.shape}."
                )
            if not (np.isfinite(matrix).all() and (matrix >= 0).all() and matrix.sum(1).all()):
                raise ValueError("transitions must be finite, non-negative and have no empty row.")
        elif profile is not None:
            _require_time_order(profile.transition_counts)
            matrix = profile.transition_counts + 1
        else:
            raise ValueError(
                "smoothing='hmm' needs transitions. Call fit on source data, pass a profile, or "
                "use smoothing=HMM(stay=0.9) or HMM(transitions=...) from "
                "braindecode_tta.smoothing."
            )
        matrix = _normalised(_normalised(matrix) + _FLOOR)
        if profile is None:
            prior = np.linalg.matrix_power(matrix, 2**24).mean(0)
        else:
            prior = profile.mean_probabilities
        return _HMMState(matrix, _normalised(np.maximum(prior, _RAREST / n_classes)))


def resolve_smoothing(smoothing: Any) -> Median | HMM | None:
    """Turn the adapter's ``smoothing`` argument into an instance."""
    if isinstance(smoothing, Median | HMM):
        return smoothing
    check_choice("smoothing", smoothing, (None, "median", "hmm"))
    return None if smoothing is None else {"median": Median, "hmm": HMM}[smoothing]()


def _require_time_order(counts: np.ndarray) -> None:
    is_shuffled = order_of_labels(counts) == INTERLEAVED
    if is_shuffled or is_sorted_by_class(counts):
        found = "do not come in runs" if is_shuffled else "are sorted by class"
        raise ValueError(
            f"smoothing='hmm' learns from source labels in time order, and these {found}. Call fit "
            "on whole recordings in time order, or use smoothing=HMM(stay=0.9) from "
            "braindecode_tta.smoothing. Do not smooth interleaved trials."
        )


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(-1, keepdims=True)


class _MedianState(Smoother):
    def __init__(self, width: int, n_classes: int) -> None:
        self._width = width
        self.recent = np.full((width - 1, n_classes), np.nan)

    def online(self, probabilities: np.ndarray) -> np.ndarray:
        padded = np.concatenate([self.recent, probabilities])
        self.recent = padded[len(probabilities) :].copy()
        return self._medians(padded, probabilities)

    def offline(self, probabilities: np.ndarray) -> np.ndarray:
        edges = (self._width // 2, (self._width - 1) // 2)
        padded = np.pad(probabilities, (edges, (0, 0)), constant_values=np.nan)
        return self._medians(padded, probabilities)

    def _medians(self, padded: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        medians = np.nanmedian(sliding_window_view(padded, self._width, axis=0), axis=-1)
        # Where no class holds a majority, every median can be zero: the window itself decides.
        return _normalised(medians + 1e-12 * probabilities)


class _HMMState(Smoother):
    def __init__(self, transitions: np.ndarray, prior: np.ndarray) -> None:
        self._transitions, self._prior = transitions, prior
        self.expected = prior

    def online(self, probabilities: np.ndarray) -> np.ndarray:
        beliefs = np.empty_like(probabilities)
        for row, likelihood in enumerate(probabilities / self._prior):
            beliefs[row] = _normalised(self.expected * likelihood)
            self.expected = beliefs[row] @ self._transitions
        return beliefs

    def offline(self, probabilities: np.ndarray) -> np.ndarray:
        beliefs = self.online(probabilities)
        likelihoods, future = probabilities / self._prior, np.ones(len(self._prior))
        for row in range(len(beliefs) - 2, -1, -1):
            future = _normalised(self._transitions @ (likelihoods[row + 1] * future))
            beliefs[row] *= future
        return _normalised(beliefs)
