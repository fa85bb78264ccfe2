"""The ways in which a review can spread its answers. Its file names one, so its stages stay."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...utils.bands import CLIP
from ..gaussian_process import (
    Points,
    Posterior,
    candidates,
    closeness_in_time,
    points_of,
    squared_distances,
    typical_distance,
)

# That of a new review.
KERNEL = "learnt trust"


def posteriors_of(
    kernel: str,
    probabilities: np.ndarray,
    bands: np.ndarray,
    covariances: np.ndarray | None,
    is_usable: np.ndarray,
    stretches: np.ndarray | None,
) -> list[Posterior]:
    """Give the regressions among which the answers choose."""
    if kernel == "learnt trust":
        return candidates(points_of(probabilities, bands, covariances, is_usable, stretches))
    points = points_of(probabilities, bands, None, is_usable, stretches)
    if kernel == "fixed trust" or not is_usable.any():
        return [_FixedTrust(points)]
    places = _smoothed_places(bands[is_usable], None if stretches is None else stretches[is_usable])
    filled = np.zeros((len(bands), places.shape[1]))
    filled[is_usable] = places
    return [_SmoothedBands(replace(points, places=filled))]


class _FixedTrust(Posterior):
    """It has no covariances, and the answers do not move its trust in the stager."""

    def trust(self, ab: float, bb: float) -> float:
        return self.prior_trust


class _SmoothedBands(_FixedTrust):
    def __init__(self, points: Points) -> None:
        super().__init__(points)
        self.noise, self.prior_trust = 0.2, 0.8

    def kernel(self, a: Points, b: Points) -> np.ndarray:
        assert a.places is not None
        assert b.places is not None
        alike = np.square(np.sqrt(a.probabilities) @ np.sqrt(b.probabilities).T)
        near = np.exp(-squared_distances(a.places, b.places) * 2 / 3)
        soon = 0 if a.times is None or b.times is None else closeness_in_time(a.times, b.times)
        return 0.2 * near + alike * (0.2 * near + 0.1 + 0.3 * soon)

    def prior_variance(self, points: Points) -> np.ndarray:
        return np.full(len(points.probabilities), 0.5 if points.times is None else 0.8)

    def heeded(self, explained: np.ndarray) -> np.ndarray:
        return explained**0.25


def _smoothed_places(bands: np.ndarray, stretches: np.ndarray | None) -> np.ndarray:
    z = bands - np.median(bands, axis=0)
    z = z.clip(-CLIP * z.std(0), CLIP * z.std(0))
    axes, sizes, _ = np.linalg.svd(z - z.mean(0), full_matrices=False)
    z = axes * np.sqrt(sizes)
    if stretches is not None:
        pieces = np.split(z, np.flatnonzero(np.diff(stretches)) + 1)
        z = np.concatenate([np.c_[own, 2 * gaussian_filter1d(own, 2, axis=0)] for own in pieces])
    return z / typical_distance(z)
