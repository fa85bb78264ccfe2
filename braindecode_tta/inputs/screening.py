"""Which electrodes carry a signal: judged on the samples as recorded, before any is combined."""

from itertools import pairwise

import numpy as np
from scipy.signal import periodogram

from ..utils.usable import RAIL_SAMPLES

# An amplifier's own noise stays below this many microvolts.
NOISE_MICROVOLTS = 0.7
# The edges of bands in Hz. Noise has the same power in each, to within this factor; EEG has not.
_BANDS, _EVEN = (0.5, 4, 8, 13, 18, 24), 2.4
# EEG has far more power in each hertz of the first band than of the second; noise has as much.
_SLOW, _FAST, _FALL = (0.5, 8), (12, 24), 3
_MAINS = (50, 60)


def is_flat(rows: np.ndarray) -> np.ndarray:
    """Flag the rows of (..., n_times) that are flat or railed, leaving NaN aside."""
    low, high = (ufunc.reduce(rows, -1, keepdims=True) for ufunc in (np.fmin, np.fmax))
    if rows.shape[-1] < RAIL_SAMPLES:
        return (low == high)[..., 0]
    return np.asarray(~((rows > low) & (rows < high)).any(-1))


def is_zero(rows: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Flag the rows of (n, n_picks, n_times) that hold 0, as a recorded reference does."""
    return (rows == rows[..., :1]).all(-1) & (np.abs(rows[..., 0]) <= floors)


def is_faint_noise(rows: np.ndarray, rate: float, floors: np.ndarray) -> np.ndarray:
    """Flag the rows of (n, n_picks, n_times) that lie below their floor, and are no faint EEG.

    The ripple that resampling leaves on a flat stretch counts too.
    """
    # The quartiles of a hundred samples are quick to find, and nearly always settle it.
    samples = np.sort(rows[..., :: rows.shape[-1] // 100 | 1], axis=-1)
    with np.errstate(invalid="ignore"):
        spread = np.ptp(samples[..., [samples.shape[-1] // 4, -1 - samples.shape[-1] // 4]], -1)
    if not (is_faint := spread / 1.35 < floors).any():
        return is_faint
    is_faint &= np.isfinite(rows).all(-1)
    faint = rows[is_faint]
    hertz, power = periodogram(faint, rate, ("tukey", 0.1))
    bands = [
        power[..., (hertz >= low) & (hertz < high)] for low, high in pairwise(_BANDS) if len(faint)
    ]
    if min((band.shape[1] for band in bands), default=0) < 3:
        return np.zeros_like(is_faint)
    means = np.array([band.mean(1) for band in bands])
    is_ripple = means.max(0) < 0.1 * power.mean(1)
    rounding = 1e-3 * np.ptp(faint, 1) + 1e-9 * np.abs(faint[:, 0])
    is_ripple |= np.ptp(np.quantile(faint, (0.02, 0.98), axis=1), 0) < rounding
    is_faint[is_faint] = is_ripple | (means.max(0) < _EVEN * means.min(0))
    return is_faint


def fall(rows: np.ndarray, rate: float) -> np.ndarray:
    """Give each row's slow power over its fast power; infinite if the rate or length hides one."""
    hertz, power = periodogram(rows, rate, "hann")
    slow, fast = (power[..., (hertz >= low) & (hertz <= high)] for low, high in (_SLOW, _FAST))
    if min(slow.shape[-1], fast.shape[-1]) < 4:
        return np.full(rows.shape[:-1], np.inf)
    # What rounding leaves beside a ripple has no slope.
    return slow.mean(-1) / (fast.mean(-1) + 1e-4 * power.mean(-1) + 1e-300)


def is_eeg_like(rows: np.ndarray, rate: float) -> np.ndarray:
    """Flag the rows whose spectrum falls as that of EEG does."""
    return ~is_flat(rows) & (fall(rows, rate) >= _FALL)


def hum(rows: np.ndarray, rate: float) -> dict[float, np.ndarray]:
    """Give each row's RMS amplitude in each mains line, by the frequency that it is folded to."""
    hertz, power = periodogram(rows, rate, "hann")
    lines = {}
    for line in (abs(mains - rate * round(mains / rate)) for mains in _MAINS):
        apart = np.abs(hertz - line)
        within, around = power[..., apart <= 0.5], power[..., (apart > 0.5) & (apart < 4)]
        if line > _FAST[1] and within.size and around.size:
            excess = within.mean(-1) - 5 * np.median(around, axis=-1)
            lines[line] = np.sqrt(excess.clip(0) * within.shape[-1] * hertz[1])
    return lines
