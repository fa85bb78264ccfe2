"""The ways in which a review can spread its answers. Its file names one, so its stages stay."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...utils.bands import CLIP
from ..decoder.labelled import LabelledDecoder, scalings_of
from ..decoder.views import Measures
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
# And that of a new review of interleaved trials.
DECODER = "own decoder"


def posteriors_of(
    kernel: str,
    probabilities: np.ndarray,
    measures: Measures,
    is_usable: np.ndarray,
    stretches: np.ndarray | None,
    trials: np.ndarray,
) -> list[Posterior]:
    """Give the regressions among which the answers choose."""
    bands, covariances, _ = measures
    if kernel == DECODER and is_usable.any():
        points = points_of(probabilities, bands, None, is_usable, None)
        return [_Decoded(points, measures, is_usable, trials)]
    if kernel == KERNEL:
        return candidates(points_of(probabilities, bands, covariances, is_usable, stretches))
    points = points_of(probabilities, bands, None, is_usable, stretches)
    if kernel == "fixed trust" or not is_usable.any():
        return [_FixedTrust(points)]
    places = _smoothed_places(bands[is_usable], None if stretches is None else stretches[is_usable])
    filled = np.zeros((len(bands), places.shape[1]))
    filled[is_usable] = places
    return [_SmoothedBands(replace(points, places=filled))]


class _Decoded(Posterior):
    """The recording's own decoder corrects, and the regression only spreads the questions."""

    def __init__(
        self, points: Points, measures: Measures, is_usable: np.ndarray, trials: np.ndarray
    ) -> None:
        super().__init__(points)
        self._vectors, self._trials = measures.vectors(), trials
        self._scalings = scalings_of({k: own[is_usable] for k, own in self._vectors.items()})
        self._decoded = lru_cache(2)(self._decode)

    @property
    def scores(self) -> np.ndarray:
        return self.probabilities

    @property
    def probabilities(self) -> np.ndarray:
        return self.without(np.zeros(0, int))

    def without(self, rows: np.ndarray) -> np.ndarray:
        is_kept = ~np.isin(self._rows, rows)
        pairs = zip(self._rows[is_kept].tolist(), self._answers[is_kept].tolist(), strict=True)
        return self._decoded(tuple(sorted(pairs)))

    def _decode(self, answers: tuple[tuple[int, int], ...]) -> np.ndarray:
        given = self.points.probabilities
        if not answers:
            return given
        rows, labels = np.array(answers).T
        labelled = {name: own[rows] for name, own in self._vectors.items()}
        decoder = LabelledDecoder(self._scalings, labelled, given[rows], labels, self._trials[rows])
        return decoder(self._vectors, given)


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
