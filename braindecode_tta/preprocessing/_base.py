"""What the transformers share: each recording is treated by itself."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from ..inputs import as_windows, split_recordings


class PerRecording(TransformerMixin, BaseEstimator):
    """A transformer that learns nothing, and treats each recording by itself."""

    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__transform = {"groups": True}  # noqa: RUF012

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Do nothing: no state passes from one recording to another."""
        return self

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """Do as :meth:`transform` does."""
        return self.transform(X, groups)

    def transform(self, X: Any, groups: Any = None) -> np.ndarray:
        """Transform each recording from its start.

        Parameters
        ----------
        X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
            Windows, in time order within each recording.
        groups : array-like, shape (n,), optional
            Recording ids. By default those of the dataset; otherwise ``X`` is one recording.

        Returns
        -------
        ndarray of float32, shape (n, n_chans, n_times_out)
            The windows, in the order of ``X``.
        """
        windows = as_windows(X)
        output = None
        for rows in list(split_recordings(windows, groups).values()) or [np.arange(0)]:
            part = self._recording(checked(windows.take(rows).read(0, len(rows))))
            if output is None:
                output = np.empty((len(windows), *part.shape[1:]), dtype=np.float32)
            output[rows] = part
        assert output is not None
        return output

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def _recording(self, windows: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def checked(windows: np.ndarray) -> np.ndarray:
    """Refuse anything but windows of channels and time."""
    if windows.ndim != 3:
        raise ValueError(f"Expected X of shape (n, n_chans, n_times), got {windows.shape}.")
    return windows
