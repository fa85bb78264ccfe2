"""Which electrodes carry a signal: judged on the samples as recorded, before any is combined."""

from itertools import pairwise

import numpy as np
from scipy.signal import periodogram

from ..utils.usable import RAIL_SAMPLES

# An amplifier's own noise stays below this many microvolts.
NOISE_MICROVOLTS = 0.7
# The usual spread of scalp EEG and EOG lies well inside this, in microvolts.
PLAUSIBLE = (0.5, 1000)
# Noise is taken for a dead lead if it is this much fainter than the same electrode's EEG.
DEAD_LEAD_RATIO = 8
# The edges of bands in Hz. Noise has the same power in each, to within this factor; EEG has not.
_BANDS, _EVEN = (0.5, 4, 8, 13, 18, 24), 2.4
# EEG has far more power in each hertz of the first band than of the second; noise has as much.
_SLOW, _FAST, _FALL = (0.5, 8), (12, 24), 3
_MAINS = (50, 60)
# From piece to piece, noise of any colour varies by less than this many times what chance gives.
_STEADY = 1.3


def is_flat(rows: np.ndarray) -> np.ndarray:
    """Flag the rows of (..., n_times) that are flat or railed, leaving NaN aside."""
    low, high = (ufunc.reduce(rows, -1, keepdims=True) for ufunc in (np.fmin, np.fmax))
    if rows.shape[-1] < RAIL_SAMPLES:
        return (low == high)[..., 0]
    return np.asarray(~((rows > low) & (rows < high)).any(-1))


def is_zero(rows: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Flag the rows of (n, n_picks, n_times) that hold 0, as a recorded reference does."""
    return (rows == rows[..., :1]).all(-1) & (np.abs(rows[..., 0]) <= floors)


def spread(rows: np.ndarray) -> np.ndarray:
    """Estimate each row's standard deviation from the quartiles of a hundred of its samples."""
    samples = np.sort(rows[..., :: rows.shape[-1] // 100 | 1], axis=-1)
    quartiles = samples[..., [samples.shape[-1] // 4, -1 - samples.shape[-1] // 4]]
    with np.errstate(invalid="ignore"):
        return np.ptp(quartiles, -1) / 1.35


def is_faint_noise(rows: np.ndarray, rate: float, is_faint: np.ndarray) -> np.ndarray:
    """Flag those of the faint rows of (n, n_picks, n_times) that are white noise, and no EEG.

    The ripple that resampling leaves on a flat stretch counts too.
    """
    if not is_faint.any():
        return is_faint
    is_faint = is_faint & np.isfinite(rows).all(-1)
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


def is_steady(rows: np.ndarray, rate: float) -> bool:
    """Tell pieces of one unchanging noise from those of EEG, whose rhythms wax and wane."""
    hertz, power = periodogram(rows, rate, "hann")
    bands = [power[:, (hertz >= low) & (hertz < high)] for low, high in pairwise(_BANDS[1:])]
    if len(rows) < 8 or min(band.shape[1] for band in bands) < 8:
        return False
    # By chance, the log of the sum of n bins under a Hann window has a variance of about 2 / n.
    ratios = [np.log(band.sum(1) + 1e-300).var(ddof=1) * band.shape[1] / 2 for band in bands]
    return bool(np.mean(ratios) < _STEADY**2)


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


def levels_so_far(
    rows: np.ndarray, rate: float, before: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Give the largest spread of each pick's EEG up to each of the windows (n, n_picks, n_times).

    A level stays once it is so far above its floor that nothing is left to doubt.
    """
    enough = DEAD_LEAD_RATIO * floors
    if (before >= enough).all():
        return np.tile(before, (len(rows), 1))
    finite = np.where((np.abs(rows) < 1e100).all(-1, keepdims=True), rows, 0)
    spreads = np.where(is_eeg_like(finite, rate), spread(finite), 0)
    largest = np.maximum.accumulate(np.vstack([before, spreads]))
    return np.minimum(largest[1:], np.where(largest >= enough, largest, np.inf).min(0))


def floors_at(levels: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Move the floors to an eighth of the EEG so far, where that shows the unit to be wrong."""
    is_too_loud = levels > floors * PLAUSIBLE[1] / NOISE_MICROVOLTS
    is_too_faint = (levels > 0) & (levels < DEAD_LEAD_RATIO * floors)
    return np.where((is_too_loud | is_too_faint) & (floors > 0), levels / DEAD_LEAD_RATIO, floors)


def line_noise(rows: np.ndarray, rate: float) -> dict[float, np.ndarray]:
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
