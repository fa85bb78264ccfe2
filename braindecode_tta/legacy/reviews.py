"""How answers spread in formats 4 and 5. A file's stages follow from its answers."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..regression import (
    Points,
    Posterior,
    closeness_in_time,
    points_of,
    squared_distances,
    typical_distance,
)
from ..utils.bands import CLIP


def former_posterior(
    version: int,
    probabilities: np.ndarray,
    bands: np.ndarray,
    is_usable: np.ndarray,
    stretches: np.ndarray | None,
) -> Posterior:
    """Give the regression under which a review has the stages that it was saved with."""
    points = points_of(probabilities, bands, None, is_usable, stretches)
    if version == 5 or not is_usable.any():
        return _OfFormat5(points)
    places = _places_of_format_4(
        bands[is_usable], None if stretches is None else stretches[is_usable]
    )
    filled = np.zeros((len(bands), places.shape[1]))
    filled[is_usable] = places
    return _OfFormat4(replace(points, places=filled))


class _OfFormat5(Posterior):
    """It had no covariances, and the answers did not move its trust in the stager."""

    def trust(self, ab: float, bb: float) -> float:
        return self.prior_trust


class _OfFormat4(_OfFormat5):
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


def _places_of_format_4(bands: np.ndarray, stretches: np.ndarray | None) -> np.ndarray:
    z = bands - np.median(bands, axis=0)
    z = z.clip(-CLIP * z.std(0), CLIP * z.std(0))
    axes, sizes, _ = np.linalg.svd(z - z.mean(0), full_matrices=False)
    z = axes * np.sqrt(sizes)
    if stretches is not None:
        pieces = np.split(z, np.flatnonzero(np.diff(stretches)) + 1)
        z = np.concatenate([np.c_[own, 2 * gaussian_filter1d(own, 2, axis=0)] for own in pieces])
    return z / typical_distance(z)
