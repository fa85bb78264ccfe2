"""Gaussian-process regression of the stager's errors, and the windows that would teach it most."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import convolve1d
from scipy.special import ndtr

from .utils.bands import CLIP, N_BANDS

# The number of windows over which a state is expected to last.
_SOON = 16
# A neighbour's part in a window's place falls with this power of their distance in time.
_FADING = 1.5


class Kernel:
    """How far the stager's errors on two windows go together.

    ``runs`` numbers each window's unbroken stretch, and is None where classes do not come in runs.
    """

    # The part of an answer that nothing foretells, slips included: no other window shares that
    # much variance, and the stager's probabilities give way to even ones by as much.
    noise = 0.1
    # As many principal axes as one channel has. The noise in all axes of many would hide a class.
    n_axes: int | None = N_BANDS
    # Set in the kernel of an earlier format, whose reviews are saved in that format again.
    former_format: int | None = None

    def __init__(
        self,
        bands: np.ndarray,
        probabilities: np.ndarray,
        is_usable: np.ndarray,
        runs: np.ndarray | None,
    ) -> None:
        self.probabilities, self.runs = probabilities, runs
        places = bands[is_usable]
        if len(places):
            places = self._embedded(places, None if runs is None else runs[is_usable])
        self.places = np.zeros((len(bands), places.shape[1]))
        self.places[is_usable] = places

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Give the covariances of some windows with all: (len(rows), n)."""
        z, roots, soon = self.places, np.sqrt(self.probabilities), None
        squares = np.square(z).sum(1)
        near = np.exp((2 * z[rows] @ z.T - squares - squares[rows, None]).clip(max=0) / 2)
        if self.runs is not None:
            soon = np.exp(-np.abs(rows[:, None] - np.arange(len(z))) / _SOON)
            soon *= self.runs[rows, None] == self.runs
        return self._shared(near, np.square(roots[rows] @ roots.T), soon)

    def heeded(self, explained: np.ndarray) -> np.ndarray:
        """Give the share of a correction to make, from that of its variance which is explained.

        Made in full, the guesses far from any answer can spoil a good night.
        """
        return np.sqrt(explained)

    @property
    def variance(self) -> float:
        """The covariance of any window with itself."""
        one = np.ones(())
        return float(self._shared(one, one, None if self.runs is None else one))

    def _shared(self, near: np.ndarray, alike: np.ndarray, soon: np.ndarray | None) -> np.ndarray:
        """Give each ground for one error the same weight. ``alike`` is as the stager sees them."""
        return (near + alike * near) / 2 if soon is None else (near + alike * (near + soon)) / 3

    def _embedded(self, bands: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """Place windows so that those of one state lie close, and two at random about 1 apart."""
        z = bands - np.median(bands, axis=0)
        z = z.clip(-CLIP * z.std(0), CLIP * z.std(0))
        axes, sizes, _ = np.linalg.svd(z - z.mean(0), full_matrices=False)
        z = (axes * np.sqrt(sizes))[:, : self.n_axes]  # half whitened
        if runs is not None:
            stretches = np.split(z, np.flatnonzero(np.diff(runs)) + 1)
            z = np.concatenate(list(map(self._in_context, stretches)))
        return z / (np.sqrt(2 * np.square(z).sum(1).mean()) or 1)

    def _in_context(self, z: np.ndarray) -> np.ndarray:
        """Add to each window of a stretch its neighbours, the less the further they are."""
        return convolve1d(z, (1 + np.abs(np.arange(-_SOON, _SOON + 1))) ** -_FADING, axis=0)


class Posterior:
    """What some answers say of all windows. Its memory is windows times answers."""

    def __init__(self, kernel: Kernel, rows: np.ndarray, answers: np.ndarray) -> None:
        n_classes, noise = kernel.probabilities.shape[1], kernel.noise
        self._kernel, self._factors = kernel, kernel(rows)
        prior = (1 - noise) * kernel.probabilities + noise / n_classes
        weights = np.eye(n_classes)[answers] - prior[rows]
        if len(rows):
            lower = cholesky(self._factors[:, rows] + noise * np.eye(len(rows)), lower=True)
            self._factors = solve_triangular(lower, self._factors, lower=True, overwrite_b=True)
            weights = solve_triangular(lower, weights, lower=True)
        known = np.einsum("an,an->n", self._factors, self._factors)
        self.variance = kernel.variance - known
        correction = self._factors.T @ weights * kernel.heeded(known[:, None] / kernel.variance)
        # Scores that the leading class is read from, and the same on the stager's own scale.
        self.scores = prior + correction
        self.probabilities = kernel.probabilities
        if len(rows):
            corrected = (kernel.probabilities + correction / (1 - noise)).clip(1e-3 / n_classes)
            self.probabilities = corrected / corrected.sum(1, keepdims=True)

    def most_telling(self, wishes: list[int | None], is_open: np.ndarray) -> np.ndarray:
        """Choose an open window for each None, so that each adds most to those before it."""
        shares = np.sort(self.scores.clip(0), axis=1) / self.scores.clip(0).sum(1, keepdims=True)
        doubt = 1 - (shares[:, -1] - shares[:, -2])
        variance, is_open, chosen = self.variance.copy(), is_open.copy(), []
        factors = np.r_[self._factors, np.zeros((len(wishes), len(doubt)))]
        for count, wish in enumerate(wishes, len(self._factors)):
            is_free = wish is not None and is_open[wish]
            row = wish if is_free else int(np.where(is_open, doubt * variance, -1).argmax())
            shared = self._kernel(np.array([row]))[0] - factors[:count, row] @ factors[:count]
            factors[count] = shared / np.sqrt(variance[row] + self._kernel.noise)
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
