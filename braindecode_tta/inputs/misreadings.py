"""Arrays that a network may run on, but that are no channels by time."""

import numpy as np

from ..network.refusals import TRANSFORM_IN_FORWARD

# The bins of the Fourier transforms that stagers use.
_USUAL_BINS = (33, 65, 129, 257, 513)
_MOST_BANDS = 32


def misreading(x: np.ndarray) -> str | None:
    """Say what some windows, of shape (n, ...), seem to be if they are no waveforms."""
    if x.ndim < 3 or not len(x):
        return None
    (n_rows, n_columns), shape = x.shape[-2:], ("n", *x.shape[1:])
    written = f"({', '.join(map(str, shape))})"
    is_cnn_layout = x.ndim == 4 and n_columns == 1  # braindecode's former trailing axis
    if n_rows >= 100 and n_rows > 4 * n_columns and not is_cnn_layout and not _falls(x.mT):
        return (
            f"X, of shape {written}, seems to have time before channels. Bad windows and spectra "
            "are found along the last axis: pass X.swapaxes(-1, -2), and swap them back in the "
            "network's forward."
        )
    if min(n_rows, n_columns) >= 8 and (_falls(x) or _falls(x.mT) or _has_levels(x)):
        return f"X, of shape {written}, seems to hold spectrograms: {TRANSFORM_IN_FORWARD}"
    if (
        x.ndim > 3
        and 1 < n_columns < min(n_rows / 2, _MOST_BANDS)
        and (n_columns < 16 or _is_smoother(x.mT, x))
    ):
        return (
            f"X, of shape {written}, seems to have a filter bank's bands on its last axis, where "
            "n_times belongs. Pass np.moveaxis(X, -1, 1), and move them back in the network's "
            "forward."
        )
    return None


def _is_smoother(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether neighbours along the last axis are more alike in one array than in another."""
    return bool(np.abs(np.diff(first)).mean() < np.abs(np.diff(second)).mean())


def _falls(x: np.ndarray) -> bool:
    """Tell whether all rows share one falling curve, as spectra do and waveforms do not."""
    if x.shape[-1] % 2 == 0 or x.shape[-2] < 8 or not np.isfinite(x).all():
        return False
    rows = x.reshape(-1, x.shape[-1]).astype(float)
    rows = np.log(rows) if (rows > 0).all() else rows
    curve, quarter = rows.mean(0), x.shape[-1] // 4
    return bool(curve[:quarter].mean() - curve[-quarter:].mean() > 2 * (rows - curve).std() / 3 > 0)


def _has_levels(x: np.ndarray) -> bool:
    """Tell standardised spectrograms: one picture a channel, in which whole windows are louder."""
    frames, bins = sorted(x.shape[-2:])
    if x.ndim < 4 or bins not in _USUAL_BINS or not np.isfinite(x).all():
        return False
    return (frames, bins) == (29, 129) or bool(x.mean((-1, -2)).var() > 0.1 * x.var())
