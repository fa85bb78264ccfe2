"""Trials as vectors. A shift of power shows in two views, and an evoked response in the third."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...utils.bands import (
    MOST_CHANNELS,
    band_amplitudes,
    block_means,
    bounded,
    channel_averaging,
    channel_covariances,
    log_vectors,
)

# By the name of the view, (n, n_features). A row of NaN was not measured.
Vectors = dict[str, np.ndarray]


class Measures(NamedTuple):
    """What is kept of windows in order to learn from their labels."""

    bands: np.ndarray
    # None for one channel.
    covariances: np.ndarray | None
    waveforms: np.ndarray | None

    @classmethod
    def of(cls, x: np.ndarray, sfreq: float) -> Self:
        """Measure windows of shape (n, ..., n_chans, n_times), in any unit."""
        x = bounded(x)
        if x.shape[-2] > MOST_CHANNELS:
            x = channel_averaging(x.shape[-2]) @ x
        return cls(band_amplitudes(x, sfreq), channel_covariances(x), block_means(x))

    @property
    def n_chans(self) -> int:
        """The number of channels that were kept."""
        return 1 if self.covariances is None else self.covariances.shape[-1]

    def take(self, rows: np.ndarray) -> "Measures":
        """Select windows."""
        return Measures(*(None if own is None else own[rows] for own in self))  # type: ignore[arg-type]

    def vectors(self) -> Vectors:
        """Give each view that was measured."""
        vectors = {"bands": self.bands.astype(float)}
        if self.covariances is not None:
            vectors["covariance"] = log_vectors(self.covariances.astype(float))
        if self.waveforms is not None:
            vectors["waveform"] = self.waveforms.astype(float)
        return vectors


@dataclass(frozen=True)
class Scaling:
    r"""Centres a view, and gives it a mean squared length of 1.

    A waveform that is over twice as large as the median one is first scaled down to that, since it
    is a blink. Waveforms are then whitened by :math:`(1 - s) S + s \bar\lambda I`, from their
    covariance S with the mean eigenvalue :math:`\bar\lambda`. The shrinkage s is d / 2n for n
    trials of d features, within 0.1 and 0.9.
    """

    centre: np.ndarray
    longest: float
    # The whitening is I + axes diag(stretch) axes^T, which stays small for few trials.
    axes: np.ndarray
    stretch: np.ndarray
    mean: np.ndarray
    length: float

    @classmethod
    def of(cls, name: str, vectors: np.ndarray) -> Self:
        """Fit it to the vectors of the view with this name."""
        vectors = vectors[np.isfinite(vectors[:, 0])]
        (n, d), zero = vectors.shape, np.zeros(vectors.shape[1])
        centre, longest = vectors.mean(0) if n else zero, 1e300
        axes, stretch = np.zeros((d, 0)), np.zeros(0)
        if not n or np.allclose(vectors, centre, rtol=1e-7, atol=0):
            return cls(centre, 0.0, axes, stretch, zero, 1.0)
        if name == "waveform":
            longest = 2 * float(np.median(np.linalg.norm(vectors - centre, axis=1))) or longest
            variances, axes = _principal_axes(_limited(vectors - centre, longest))
            s = np.clip(d / (2 * n), 0.1, 0.9)
            stretch = (1 + (1 - s) * variances / (s * variances.sum() / d)) ** -0.5 - 1
        z = cls(centre, longest, axes, stretch, zero, 1.0)(vectors)
        return cls(centre, longest, axes, stretch, z.mean(0), float(np.sqrt(z.var(0).sum())))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Scale vectors. One that was not measured lies at the centre."""
        z = _limited(np.where(np.isfinite(vectors), vectors - self.centre, 0), self.longest)
        if len(self.stretch):
            z += z @ self.axes * self.stretch @ self.axes.T
        return (z - self.mean) / self.length


def _limited(z: np.ndarray, longest: float) -> np.ndarray:
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    return z * (np.minimum(lengths, longest) / (lengths + 1e-300))


def _principal_axes(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the variances and axes of centred rows, through the smaller of their two products."""
    n, d = z.shape
    if d <= n:
        variances, axes = np.linalg.eigh(z.T @ z / n)
        return variances.clip(0), axes
    variances, scores = np.linalg.eigh(z @ z.T / n)
    is_kept = variances > 1e-10 * variances[-1]
    return variances[is_kept], z.T @ scores[:, is_kept] / np.sqrt(n * variances[is_kept])
