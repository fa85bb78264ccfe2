"""From every kind of ``X`` to recordings that are read a block at a time."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import mne
import numpy as np
import pandas as pd
import torch
from scipy import sparse
from skorch.helper import SliceDataset
from torch.utils.data import ConcatDataset, Dataset, Subset


class Windows:
    """Rows of ``X``, in order, that are not read until they are asked for."""

    def __init__(self, source: Any, rows: np.ndarray | None = None) -> None:
        self._source = source
        self._rows = np.arange(len(source)) if rows is None else rows

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        if isinstance(self._source, np.ndarray):
            return self._source.shape[1:]
        if not len(self._source):
            raise ValueError("X holds no windows. Pass an array of shape (n, n_chans, n_times).")
        return self._read(self._rows[:1] if len(self) else np.arange(1)).shape[1:]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read rows; the result may be a view of the caller's data."""
        return self._read(self._rows[start:stop])

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """Read all rows, ``size`` at a time."""
        return (self.read(start, start + size) for start in range(0, len(self), size))

    def take(self, positions: np.ndarray) -> "Windows":
        """Select rows, holding on to no more of the source than they need."""
        source: Any = self._source
        rows = self._rows[positions]
        while len(rows) and isinstance(source, ConcatDataset) and _only_concatenates(source):
            parts = np.searchsorted(source.cumulative_sizes, rows, side="right")
            if parts.min() != parts.max():
                break
            part = int(parts[0])
            rows = rows - [0, *source.cumulative_sizes][part]
            source = source.datasets[part]
        if len(rows) and isinstance(source, np.ndarray):
            source, rows = source[rows.min() : rows.max() + 1], rows - rows.min()
        return Windows(source, rows)

    def recording_ids(self) -> np.ndarray:
        """Number each row by the recording that its dataset took it from."""
        return _recording_ids(self._source)[self._rows]

    def subjects(self) -> np.ndarray | None:
        """Give each row's subject, if a braindecode dataset describes it."""
        source, rows = self._source, self._rows
        while isinstance(source, Subset):
            rows = np.asarray(source.indices)[rows]
            source = source.dataset
        description = getattr(source, "description", None)
        if not isinstance(description, pd.DataFrame) or "subject" not in description:
            return None
        return np.repeat(description["subject"].to_numpy(), list(map(len, source.datasets)))[rows]

    def labels(self) -> np.ndarray | None:
        """Give the labels that a dataset holds, if each row has a single one."""
        if not isinstance(self._source, Dataset):
            return None
        labels = _labels(self._source)
        return labels[self._rows] if labels is not None and labels.ndim == 1 else None

    def _read(self, rows: np.ndarray) -> np.ndarray:
        source = self._source
        if isinstance(source, np.ndarray):
            is_run = len(rows) == 1 or (len(rows) > 1 and (np.diff(rows) == 1).all())
            return source[rows[0] : rows[-1] + 1] if is_run else source[rows]
        if isinstance(source, mne.BaseEpochs):
            return source.get_data(item=rows, units="uV", verbose="error")
        items = [source[int(row)] for row in rows]
        if isinstance(source, Dataset):
            items = [item[0] if isinstance(item, tuple | list) else item for item in items]
        return as_array([as_array(item) for item in items])


def as_array(values: Any) -> np.ndarray:
    """Convert to a real-valued array, without a copy where possible."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if sparse.issparse(values):
        raise TypeError("Sparse input is not supported. Pass X.toarray().")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = values if isinstance(values, np.ndarray) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"All windows in X must have the same shape ({error})") from error
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported. X must hold real signal values.")
    if array.dtype.kind == "O" and array.ndim:
        return array.astype(float)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            "X must be a numeric array or tensor, mne.Epochs or a windows dataset, got "
            f"{type(values).__name__} ({array.dtype})."
        )
    return array


def as_windows(X: Any) -> Windows:
    """Wrap any supported ``X``."""
    if isinstance(X, mne.io.BaseRaw) or _holds_continuous_data(X):
        raise TypeError(
            "X is continuous data. Cut it into windows first, with datasets.read_night, "
            "mne.make_fixed_length_epochs or braindecode's create_fixed_length_windows."
        )
    if isinstance(X, mne.BaseEpochs):
        # Lazy epochs know their number only once rejection has run, which changes the object.
        return Windows(X if X.preload else X.copy().drop_bad(verbose="error"))
    if type(X) is SliceDataset and X.idx == 0:
        return Windows(X.dataset, np.asarray(X.indices_))
    if isinstance(X, Dataset | SliceDataset):
        return Windows(X)
    array = as_array(X)
    if array.ndim < 2:
        raise ValueError(
            f"Expected X of shape (n, n_chans, n_times), got {array.shape}. Reshape your data: "
            "one window of one channel is X[None, None]."
        )
    if 0 in array.shape[1:]:
        raise ValueError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    return Windows(array)


def per_window(name: str, values: Any, n_windows: int) -> np.ndarray:
    """Check that an argument has one value per window."""
    array = np.asarray(values.cpu() if isinstance(values, torch.Tensor) else values)
    if array.shape != (n_windows,):
        raise ValueError(
            f"{name} must have one value per window: expected shape ({n_windows},), "
            f"got {array.shape}."
        )
    return array


def split_recordings(windows: Windows, groups: Any = None) -> dict[Any, np.ndarray]:
    """Map each recording's id to its positions in ``X``, in order of first appearance."""
    ids = windows.recording_ids() if groups is None else per_window("groups", groups, len(windows))
    codes, names = pd.factorize(ids)
    if (codes < 0).any():
        raise ValueError(
            f"groups has no value at row {np.argmax(codes < 0)}. Give each window a recording id."
        )
    order = np.argsort(codes, kind="stable")
    positions = np.split(order, np.cumsum(np.bincount(codes)))[:-1]
    return dict(zip(names.tolist(), positions, strict=True))


def _holds_continuous_data(X: Any) -> bool:
    parts = X.datasets if isinstance(X, ConcatDataset) else [X]
    return any(hasattr(part, "raw") and not hasattr(part, "crop_inds") for part in parts)


def _only_concatenates(dataset: ConcatDataset) -> bool:
    """Tell whether a row can be read from its part directly: no subclass changes it."""
    return type(dataset).__getitem__.__module__.startswith(("torch.", "braindecode.datasets.base"))


def _recording_ids(source: Any) -> np.ndarray:
    if isinstance(source, SliceDataset):
        return _recording_ids(source.dataset)[np.asarray(source.indices_)]
    if isinstance(source, Subset):
        return _recording_ids(source.dataset)[np.asarray(source.indices, dtype=int)]
    if not isinstance(source, ConcatDataset):
        return np.zeros(len(source), dtype=int)
    ids, first = [], 0
    for part in source.datasets:
        ids.append(_recording_ids(part) + first)
        first = ids[-1].max(initial=first) + 1
    return np.concatenate(ids)


def _labels(dataset: Any) -> np.ndarray | None:
    if isinstance(dataset, Subset):
        labels = _labels(dataset.dataset)
        return None if labels is None else labels[np.asarray(dataset.indices, dtype=int)]
    if isinstance(dataset, ConcatDataset) and getattr(dataset, "target_transform", None) is None:
        parts = [part for part in map(_labels, dataset.datasets) if part is not None]
        return np.concatenate(parts) if len(parts) == len(dataset.datasets) else None
    if isinstance(getattr(dataset, "y", None), Sequence):
        return np.asarray(dataset.y)
    if not len(dataset) or not isinstance(dataset[0], tuple | list) or len(dataset[0]) < 2:
        return None
    return np.asarray([np.asarray(dataset[row][1]) for row in range(len(dataset))])
