"""Take a torch, skorch or braindecode dataset apart into its recordings."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
from skorch.helper import SliceDataset
from torch.utils.data import ConcatDataset, Dataset, Subset

from .arrays import as_array
from .signal import Conversion, Signal, conversion
from .windows import Part, Windows

_LIBRARIES = ("torch.", "skorch.", "braindecode.datasets.base")


def dataset_parts(dataset: Any, expected: Signal) -> Windows:
    """Give a dataset's windows, as they are stored: braindecode has scaled them already."""
    leaves, owners, rows, is_plain = _flattened(dataset)
    transform, parts, warnings = target_transform(dataset), [], []
    for number, leaf in enumerate(leaves):
        if hasattr(leaf, "raw") and not hasattr(leaf, "crop_inds"):
            raise TypeError(
                "X is a dataset of continuous data. Cut it into windows first, with braindecode's "
                "create_fixed_length_windows, or pass a list of its Raw objects."
            )
        source, own = leaf, np.arange(len(leaf))
        if not is_plain:  # a subclass may change each item, so it is read through that
            positions = np.flatnonzero(owners == number)
            source, own = Subset(dataset, positions.tolist()), rows[positions]
            rows[positions] = np.arange(len(positions))
        part = Part(
            partial(_read, source, None),
            len(own),
            labels=partial(_labels, source, transform if is_plain else None),
            subject=_subject(leaf),
        )
        info = _info(leaf)
        shape = part.read(np.arange(1)).shape[1:] if info and len(own) else ()
        # A transform may have made the items into something that the info does not describe.
        if info and shape == (info["nchan"], _stored_length(leaf)):
            convert = conversion(info, shape[1], expected, in_volts=False)
            expected = expected.completed(replace(convert.signal, n_times=None))
            warnings += convert.warnings
            is_idle = (
                np.array_equal(convert.mixing, np.eye(shape[0]))
                and convert.signal.n_times == shape[1]
            )
            read = partial(_read, source, None if is_idle else convert)
            onsets = np.asarray(leaf.crop_inds)[own, 1] / info["sfreq"]
            part = replace(part, data=read, signal=convert.signal, onsets=onsets)
        parts.append(part)
    return Windows(parts, owners, rows, warnings)


def target_transform(dataset: Any) -> Callable[[Any], Any] | None:
    """Give the function that a braindecode dataset puts on its labels."""
    while isinstance(dataset, Subset | SliceDataset):
        dataset = dataset.dataset
    return (
        getattr(dataset, "target_transform", None) if isinstance(dataset, ConcatDataset) else None
    )


def _flattened(dataset: Any) -> tuple[list[Any], np.ndarray, np.ndarray, bool]:
    """Give the innermost datasets, each row's one and its number there, and if rows are theirs."""
    is_plain = type(dataset).__getitem__.__module__.startswith(_LIBRARIES)
    if isinstance(dataset, Subset | SliceDataset):
        view: Any = dataset
        is_slice = isinstance(view, SliceDataset)
        indices = np.asarray(view.indices_ if is_slice else view.indices, dtype=int)
        leaves, owners, rows, is_inner_plain = _flattened(view.dataset)
        is_plain &= is_inner_plain and not (is_slice and view.idx)
        return leaves, owners[indices], rows[indices], is_plain
    if not isinstance(dataset, ConcatDataset):
        return [dataset], np.zeros(len(dataset), int), np.arange(len(dataset)), True
    leaves, all_owners, all_rows = [], [], []
    for part in dataset.datasets:
        inner, owners, rows, is_inner_plain = _flattened(part)
        all_owners.append(owners + len(leaves))
        all_rows.append(rows)
        leaves += inner
        is_plain &= is_inner_plain and target_transform(part) is None
    return leaves, np.concatenate(all_owners), np.concatenate(all_rows), is_plain


def _info(leaf: Any) -> mne.Info | None:
    """Find the channels and rate of a braindecode dataset of windows."""
    if not hasattr(leaf, "crop_inds"):
        return None
    if getattr(leaf, "_zarr_data", None) is not None:  # its Raw would be loaded whole
        return leaf._make_mne_info()
    return getattr(getattr(leaf, "raw", None) or getattr(leaf, "windows", None), "info", None)


def _stored_length(leaf: Any) -> int:
    _, start, stop = leaf.crop_inds[0]
    return len(leaf.windows.times) if vars(leaf).get("_windows") else int(stop - start)


def _subject(leaf: Any) -> Any:
    description = getattr(leaf, "description", None)
    return description.get("subject") if hasattr(description, "get") else None  # type: ignore[union-attr]


def _read(dataset: Dataset, convert: Conversion | None, rows: np.ndarray) -> np.ndarray:
    items = [dataset[int(row)] for row in rows]
    x = as_array([as_array(item[0] if isinstance(item, tuple | list) else item) for item in items])
    return x if convert is None else convert(x[:, convert.picks])


def _labels(dataset: Any, transform: Callable[[Any], Any] | None) -> np.ndarray | None:
    if isinstance(getattr(dataset, "y", None), Sequence):
        labels = dataset.y
    elif isinstance(dataset[0], tuple | list) and len(dataset[0]) > 1:
        labels = [np.asarray(dataset[row][1]) for row in range(len(dataset))]
    else:
        return None
    if transform is not None:
        with suppress(TypeError, IndexError):  # then it picks one label of a sequence
            labels = [transform(label) for label in labels]
    return np.asarray(labels)
