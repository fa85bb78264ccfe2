"""Gaussian-process regression of the stager's errors, and the windows that would teach it most."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from ..utils.bands import CLIP, SMOOTHING

# The weight of the band amplitudes' smoothed copy, against 1 for their own.
_SMOOTHED = 2
# The squared distance, and the number of windows, over which likeness falls to 1/e.
_NEAR, _SOON = 3, 16
# The variance of errors that windows share if the stager sees them alike, and they are near, soon
# after each other, or neither; and if they are only near.
_SHARED = (0.2, 0.3, 0.1, 0.2)
# The part of an answer that nothing foretells, slips included: no other window shares that much
# of its variance, and the stager's probabilities give way to even ones by as much.
_NOISE = 0.2
# A correction is scaled by this power of the share of its variance that the answers explain.
_CAUTION = 0.25
# Even a window with a clear lead has this much doubt, against 1 for a tie.
_LEAST_DOUBT = 0.05


def embedded(bands: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
    """Place windows so that those of one state lie close. ``runs`` numbers unbroken stretches."""
    if not len(bands):
        return bands
    z = bands - np.median(bands, axis=0)
    z = z.clip(-CLIP * z.std(0), CLIP * z.std(0))
    axes, sizes, _ = np.linalg.svd(z - z.mean(0), full_matrices=False)
    z = axes * np.sqrt(sizes)  # half whitened
    if runs is not None:
        stretches = np.split(z, np.flatnonzero(np.diff(runs)) + 1)
        smoothed = [gaussian_filter1d(stretch, SMOOTHING, axis=0) for stretch in stretches]
        z = np.c_[z, _SMOOTHED * np.concatenate(smoothed)]
    return z / (np.sqrt(np.square(z).sum(1).mean()) or 1)


@dataclass(frozen=True)
class Kernel:
    """How far the stager's errors on two windows go together."""

    places: np.ndarray
    probabilities: np.ndarray
    # Each window's unbroken stretch; None where classes do not come in runs.
    runs: np.ndarray | None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Give the covariances of some windows with all: (len(rows), n)."""
        z, roots = self.places, np.sqrt(self.probabilities)
        squares = np.square(z).sum(1)
        near = np.exp((2 * z[rows] @ z.T - squares - squares[rows, None]).clip(max=0) / _NEAR)
        if_alike = _SHARED[0] * near + _SHARED[2]
        if self.runs is not None:
            soon = np.exp(-np.abs(rows[:, None] - np.arange(len(z))) / _SOON)
            if_alike += _SHARED[1] * soon * (self.runs[rows, None] == self.runs)
        return np.square(roots[rows] @ roots.T) * if_alike + _SHARED[3] * near

    @property
    def variance(self) -> float:
        """The covariance of any window with itself."""
        return sum(_SHARED) - _SHARED[1] * (self.runs is None)


class Posterior:
    """What some answers say of all windows. Its memory is windows times answers."""

    def __init__(self, kernel: Kernel, rows: np.ndarray, answers: np.ndarray) -> None:
        n_classes = kernel.probabilities.shape[1]
        self._kernel, self._factors = kernel, kernel(rows)
        prior = (1 - _NOISE) * kernel.probabilities + _NOISE / n_classes
        weights = np.eye(n_classes)[answers] - prior[rows]
        if len(rows):
            lower = cholesky(self._factors[:, rows] + _NOISE * np.eye(len(rows)), lower=True)
            self._factors = solve_triangular(lower, self._factors, lower=True, overwrite_b=True)
            weights = solve_triangular(lower, weights, lower=True)
        known = np.einsum("an,an->n", self._factors, self._factors)
        self.variance = kernel.variance - known
        correction = self._factors.T @ weights * (known[:, None] / kernel.variance) ** _CAUTION
        # Scores that the leading class is read from, and the same on the stager's own scale.
        self.scores = prior + correction
        self.probabilities = kernel.probabilities
        if len(rows):
            corrected = (kernel.probabilities + correction / (1 - _NOISE)).clip(1e-3 / n_classes)
            self.probabilities = corrected / corrected.sum(1, keepdims=True)

    def most_telling(self, wishes: list[int | None], is_open: np.ndarray) -> np.ndarray:
        """Choose an open window for each None, so that each adds most to those before it."""
        shares = np.sort(self.scores.clip(0), axis=1) / self.scores.clip(0).sum(1, keepdims=True)
        doubt = 1 + _LEAST_DOUBT - (shares[:, -1] - shares[:, -2])
        variance, is_open, chosen = self.variance.copy(), is_open.copy(), []
        factors = np.r_[self._factors, np.zeros((len(wishes), len(doubt)))]
        for count, wish in enumerate(wishes, len(self._factors)):
            is_free = wish is not None and is_open[wish]
            row = wish if is_free else int(np.where(is_open, doubt * variance, -1).argmax())
            shared = self._kernel(np.array([row]))[0] - factors[:count, row] @ factors[:count]
            factors[count] = shared / np.sqrt(variance[row] + _NOISE)
            variance, is_open[row] = variance - np.square(factors[count]), False
            chosen.append(row)
        return np.array(chosen, int)

    def decides_first(
        self, group: np.ndarray, classes: np.ndarray, is_open: np.ndarray
    ) -> tuple[float, int]:
        """Find the window whose answer would move the first of a group of classes furthest.

        Give the move that is to be expected, in windows, and the window.
        """
        lead = self.scores[:, group].max(1) - self.scores[:, ~group].max(1)
        chance, is_in = ndtr(lead / np.sqrt(self.variance + 1e-9)), np.r_[group, False][classes]
        first, first_answered = (np.r_[flags, True].argmax() for flags in (is_in, is_in & ~is_open))
        moves = chance * (first - np.arange(len(chance))).clip(0)
        moves[first : first + 1] = (1 - chance[first : first + 1]) * (first_answered - first)
        return float((moves * is_open).max()), int((moves * is_open).argmax())
