"""Windows as band amplitudes and covariances, for the stages that learn from answers."""

import numpy as np
from scipy.fft import rfft, rfftfreq

# The edges of 13 bands, in Hz: narrow where spindles and alpha lie.
_EDGES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 30, 40])
N_BANDS = len(_EDGES) - 1
# Where nothing states the rate, it is taken for this. The bands then only lie elsewhere.
USUAL_RATE = 100
# Amplitudes are clipped at this many standard deviations, so that artefacts rule nothing.
CLIP = 4


def band_amplitudes(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Give log amplitudes, (n, n_chans * 13), of windows (n, ..., n_chans, n_times) in any unit."""
    x = np.asarray(x, float).reshape(
        len(x), -1, *(x.shape[-2:] if x.ndim > 2 else (1, x.shape[-1]))
    )
    x = np.where(np.abs(x) < 1e100, x, 0)
    power = np.abs(rfft((x - x.mean(-1, keepdims=True)) * np.hanning(x.shape[-1]))) ** 2
    hertz = rfftfreq(x.shape[-1], 1 / sfreq)[:, None]
    bands = power.mean(1) @ ((hertz >= _EDGES[:-1]) & (hertz < _EDGES[1:]))
    # A flat channel, or a band that the rate lacks, lies a fixed way below the rest.
    floor = 1e-12 * bands.max((1, 2), keepdims=True) + 1e-300
    return 0.5 * np.log(bands + floor).reshape(len(x), -1)


def channel_covariances(x: np.ndarray) -> np.ndarray | None:
    """Give those of windows (n, ..., n_chans, n_times), positive definite; None for one channel."""
    if x.ndim < 3 or x.shape[-2] < 2:
        return None
    x = np.asarray(x, float).reshape(len(x), -1, *x.shape[-2:])
    x = np.where(np.abs(x) < 1e100, x, 0)
    x = x - x.mean(-1, keepdims=True)
    covariances = (x @ x.swapaxes(-1, -2)).mean(1) / x.shape[-1]
    variances = covariances.diagonal(axis1=1, axis2=2)
    # An average reference takes a dimension away, and so does a flat channel.
    ridge = 1e-3 * variances + 1e-8 * variances.max(1, keepdims=True) + 1e-200
    return covariances + ridge[..., None] * np.eye(x.shape[-2])
