"""Windows as band amplitudes, covariances and waveforms, for the stages that learn from answers."""

from collections.abc import Callable

import numpy as np
from scipy.fft import rfft, rfftfreq

# The edges of 13 bands, in Hz: narrow where spindles and alpha lie.
_EDGES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 30, 40])
N_BANDS = len(_EDGES) - 1
# Where nothing states the rate, it is taken for this. The bands then only lie elsewhere.
USUAL_RATE = 100
# Amplitudes are clipped at this many standard deviations, so that artefacts rule nothing.
CLIP = 4
# More channels are averaged down to this many, so that time and memory grow in step with them.
MOST_CHANNELS = 32
# A waveform has the means of this many blocks of time.
N_BLOCKS = 16
_LARGEST = 1e100


def bounded(x: np.ndarray) -> np.ndarray:
    """Give values in double precision, with 0 for any that is not finite or could overflow."""
    x = np.asarray(x, float)
    if x.size and x.min() > -_LARGEST and x.max() < _LARGEST:
        return x
    return np.where(np.abs(x) < _LARGEST, x, 0)


def _centred(x: np.ndarray) -> np.ndarray:
    """Give a copy, (n, n_parts, n_chans, n_times), around each channel's mean."""
    x = bounded(x).reshape(len(x), -1, *x.shape[-2:])
    return x - x.mean(-1, keepdims=True)


def band_amplitudes(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Give log amplitudes, (n, n_chans * 13), of windows (n, ..., n_chans, n_times) in any unit."""
    x = _centred(x if x.ndim > 2 else x[:, None])
    x *= np.hanning(x.shape[-1])
    # Each bin's real and imaginary part, side by side.
    squares = np.square(rfft(x).view(float)).mean(1)
    hertz = rfftfreq(x.shape[-1], 1 / sfreq).repeat(2)[:, None]
    bands = squares @ ((hertz >= _EDGES[:-1]) & (hertz < _EDGES[1:]))
    # A flat channel, or a band that the rate lacks, lies a fixed way below the rest.
    floor = 1e-12 * bands.max((1, 2), keepdims=True) + 1e-300
    return 0.5 * np.log(bands + floor).reshape(len(x), -1)


def channel_covariances(x: np.ndarray) -> np.ndarray | None:
    """Give those of windows (n, ..., n_chans, n_times), positive definite; None for one channel."""
    if x.ndim < 3 or x.shape[-2] < 2:
        return None
    x = _centred(x)
    covariances = (x @ x.swapaxes(-1, -2)).mean(1) / x.shape[-1]
    variances = covariances.diagonal(axis1=1, axis2=2)
    # An average reference takes a dimension away, and so does a flat channel.
    ridge = 1e-3 * variances + 1e-8 * variances.max(1, keepdims=True) + 1e-200
    return covariances + ridge[..., None] * np.eye(x.shape[-2])


def matrix_function(matrices: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def channel_averaging(n_chans: int) -> np.ndarray:
    """Give the matrix that averages channels which follow each other, as neighbours mostly do."""
    n_kept = min(n_chans, MOST_CHANNELS)
    is_member = np.arange(n_chans) * n_kept // n_chans == np.arange(n_kept)[:, None]
    return is_member / is_member.sum(1, keepdims=True)


def log_vectors(covariances: np.ndarray) -> np.ndarray:
    """Give upper(log C): the tangent vectors of the log-Euclidean metric, which need no mean."""
    logs = matrix_function(covariances, lambda v: np.log(v.clip(1e-9 * v[..., -1:])))
    return upper_triangles(logs)


def upper_triangles(matrices: np.ndarray) -> np.ndarray:
    """Give symmetric matrices as vectors of the same length."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    # Each entry off the diagonal stands for two.
    return matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def block_means(x: np.ndarray) -> np.ndarray:
    """Give the waveforms, (n, n_chans * 16), of windows, around each channel's mean."""
    if x.ndim != 3:
        x = x.reshape(len(x), -1, *x.shape[-2:]).mean(1)
    if x.shape[-1] < N_BLOCKS:
        x = x.repeat(N_BLOCKS, -1)
    edges = np.linspace(0, x.shape[-1], N_BLOCKS + 1).astype(int)
    means = np.add.reduceat(x, edges[:-1], -1) / np.diff(edges)
    return (means - x.mean(-1, keepdims=True)).reshape(len(x), -1)
