"""Which windows hold a signal."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

# Sums of squares of anything larger overflow single precision.
LARGEST = 1e15
# With fewer samples, a real signal can take only two values by chance.
RAIL_SAMPLES = 16


def usable(x: "Tensor | np.ndarray") -> np.ndarray:
    """Flag the windows that are finite and have a channel that is neither flat nor railed.

    Parameters
    ----------
    x : Tensor or ndarray, shape (n, ..., n_times)
        Windows.

    Returns
    -------
    ndarray of bool, shape (n,)
        True for the windows that may be used.
    """
    values = x if isinstance(x, np.ndarray) else x.numpy(force=True)
    channels = values.reshape(len(x), -1, x.shape[-1])
    low, high = channels.min(axis=2, keepdims=True), channels.max(axis=2, keepdims=True)
    finite = np.maximum(-low, high).max(axis=(1, 2)) < LARGEST
    if channels.shape[2] < RAIL_SAMPLES:
        return finite & (low < high).any(axis=(1, 2))

    def between_rails(samples: np.ndarray) -> np.ndarray:
        return np.logical_and(samples > low, samples < high).any(axis=(1, 2))

    # The first samples nearly always settle it.
    alive = between_rails(channels[..., :RAIL_SAMPLES])
    return finite & (alive if alive.all() else between_rails(channels))


def usable_channels(x: "Tensor") -> np.ndarray:
    """Flag each channel of windows (n, n_chans, n_times) by itself; shape (n, n_chans)."""
    return usable(x.reshape(-1, 1, x.shape[-1])).reshape(x.shape[:2])
