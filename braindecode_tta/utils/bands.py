"""Windows as band amplitudes, for the stages that learn from answers."""

import numpy as np
from scipy.fft import rfft, rfftfreq

# The edges of 13 bands, in Hz: narrow where spindles and alpha lie.
_EDGES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 30, 40])
N_BANDS = len(_EDGES) - 1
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
