"""The kinds of ``X``: arrays, MNE's objects, datasets, and lists of these."""

from functools import partial
from typing import Any

import mne
import numpy as np
import torch
from skorch.helper import SliceDataset
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .arrays import as_array
from .datasets import dataset_parts
from .signal import Conversion, Signal, conversion
from .windows import Part, Windows

_MNE = mne.io.BaseRaw | mne.BaseEpochs


def as_windows(X: Any, expected: Signal | None = None) -> Windows:
    """Wrap any supported ``X``. What names its channels and rate is matched to ``expected``."""
    expected = expected or Signal()
    if isinstance(X, Windows):
        return X
    if isinstance(X, IterableDataset | DataLoader):
        raise TypeError(
            f"Expected windows that can be indexed, got a {type(X).__name__}. Push its items "
            "through adapter.stream(), or collect them into an array."
        )
    if isinstance(X, Dataset | SliceDataset):
        return dataset_parts(X, expected)
    parts, warnings = [], []
    for recording in X if is_list_of_recordings(X) else [X]:
        if isinstance(recording, _MNE):
            cut = _raw_part if isinstance(recording, mne.io.BaseRaw) else _epochs_part
            part, convert = cut(recording, expected)
            # Later recordings follow the first, so that one column holds one electrode.
            expected = expected.completed(part.signal)
            warnings += convert.warnings
        else:
            part = _array_part(recording)
        parts.append(part)
    return Windows(parts, warnings=warnings)


def is_list_of_recordings(X: Any) -> bool:
    """Tell a list of recordings from a list of windows."""
    if not isinstance(X, list | tuple) or not X:
        return False
    if any(isinstance(item, _MNE) for item in X):
        return True
    if not all(isinstance(item, np.ndarray | torch.Tensor) and item.ndim > 1 for item in X):
        return False
    is_ragged = len(set(map(len, X))) > 1
    return is_ragged or all(item.ndim > 2 and item.shape[-1] > 1 for item in X)


def _array_part(X: Any) -> Part:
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
    return Part(array, len(array))


def _epochs_part(epochs: mne.BaseEpochs, expected: Signal) -> tuple[Part, Conversion]:
    # Lazy epochs know their number only once rejection has run, which changes the object.
    epochs = epochs if epochs.preload else epochs.copy().drop_bad(verbose="error")
    convert = conversion(epochs.info, len(epochs.times), expected)
    # Events count samples at the rate that the epochs were cut at, whatever it is now.
    onsets = epochs.events[:, 0] / float(np.ravel(epochs._raw_sfreq)[0])
    return Part(
        partial(_read_epochs, epochs, convert), len(epochs), convert.signal, onsets
    ), convert


def _read_epochs(epochs: mne.BaseEpochs, convert: Conversion, rows: np.ndarray) -> np.ndarray:
    return convert(epochs.get_data(convert.picks, rows, verbose="error"))


def window_starts(numbers: np.ndarray, duration: float, rate: float) -> np.ndarray:
    """Give the first sample of windows by their numbers, with no drift at any rate."""
    return np.floor(numbers * duration * rate + 1e-6).astype(int)


def _raw_part(raw: mne.io.BaseRaw, expected: Signal) -> tuple[Part, Conversion]:
    convert, rate = conversion(raw.info, None, expected), raw.info["sfreq"]
    duration = expected.duration or 0.0
    starts = window_starts(np.arange(int(raw.n_times / rate / duration) + 3), duration, rate)
    starts = starts[:-1][np.maximum(starts[:-1] + convert.n_samples, starts[1:]) <= raw.n_times]
    if not len(starts):
        raise ValueError(
            f"Expected at least one window of {duration:g} s, but the recording lasts "
            f"{raw.n_times / rate:g} s. Pass a longer one."
        )
    # MNE marks where recordings were joined, and where acquisition paused.
    notes = raw.annotations
    is_break = np.isin(notes.description, ["BAD boundary", "EDGE boundary", "BAD_ACQ_SKIP"])
    breaks = np.sort((notes.onset + notes.duration)[is_break] - raw.first_time)
    onsets = starts / rate + duration * np.searchsorted(breaks, starts / rate + duration / 2)
    return Part(
        partial(_read_raw, raw, starts, convert), len(starts), convert.signal, onsets
    ), convert


def _read_raw(
    raw: mne.io.BaseRaw, starts: np.ndarray, convert: Conversion, rows: np.ndarray
) -> np.ndarray:
    windows = []
    # A run of windows is read at once, and no more than 64 of them at the recorded rate.
    is_first = (np.diff(rows, prepend=-2) != 1) | (np.arange(len(rows)) % 64 == 0)
    for run in np.split(starts[rows], np.flatnonzero(is_first)[1:]):
        stop = run[-1] + convert.n_samples
        samples = raw.get_data(convert.picks, run[0], stop, verbose="error")
        cuts = [samples[:, start : start + convert.n_samples] for start in run - run[0]]
        windows.append(convert(np.stack(cuts)))
    return np.concatenate(windows)
