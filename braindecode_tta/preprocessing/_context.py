"""From single windows to sequences."""

from typing import Any

import numpy as np

from ..inputs import as_windows, split_recordings
from ..utils.checks import Count, check_value
from ._base import checked


def with_context(X: Any, groups: Any = None, n_epochs: int = 4) -> np.ndarray:
    """Put each window behind the ones before it, for networks that take sequences.

    At the start of a recording its first window is repeated, so that rows and labels still match.

    Parameters
    ----------
    X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
        Windows, in time order within each recording.
    groups : array-like, shape (n,), optional
        Recording ids.
    n_epochs : int, default=4
        Length of a sequence, which ends with the window itself.

    Returns
    -------
    ndarray, shape (n, n_epochs, n_chans, n_times)
        The sequences.
    """
    check_value("n_epochs", n_epochs, Count)
    windows = as_windows(X)
    sources = np.empty((len(windows), n_epochs), dtype=int)
    for rows in split_recordings(windows, groups).values():
        sources[rows] = rows[(np.arange(len(rows))[:, None] + np.arange(1 - n_epochs, 1)).clip(0)]
    return checked(windows.read(0, len(windows)))[sources]
