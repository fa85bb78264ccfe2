"""Take a torch, skorch or braindecode dataset apart into its recordings."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from inspect import ismethod
from typing import Any

import mne
import numpy as np
import pandas as pd
from skorch.helper import SliceDataset
from torch.utils.data import ConcatDataset, Dataset, IterableDataset, Subset

from .arrays import as_array
from .channels import Channels
from .history import recorded_steps, remaining
from .layout import Layout
from .preparation import Preparation, Prepared
from .private import holds_epochs, lazy_info
from .readers import as_annotated, of_windows
from .signal import Signal, Steps
from .survey import survey
from .units import VOLTS_OR_MICROVOLTS
from .windows import Part, Windows

_LIBRARIES = ("torch.", "skorch.", "braindecode.datasets.base")


def dataset_parts(dataset: Any, expected: Layout, offline: bool) -> Windows:
    """Give a dataset's windows. Without a ``Signal``, their values are taken as they are."""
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
            partial(_read, source),
            len(own),
            labels=partial(_labels, source, transform if is_plain else None),
            description=_description(leaf, len(own)),
        )
        info = _info(leaf)
        shape = part.read(np.arange(1)).shape[1:] if info and len(own) else ()
        # A transform may have made the items into something that the info does not describe.
        if info and shape == (info["nchan"], _stored_length(leaf)):
            part, said = _described(part, leaf, own, info, expected, is_plain, offline)
            expected = expected.completed(replace(part.layout, n_times=None))
            warnings += said
        parts.append(part)
    return Windows(parts, owners, rows, warnings)


def signal_of_dataset(dataset: Any) -> tuple[Signal | None, tuple[str, ...]]:
    """Give a dataset's preprocessing as a ``Signal``, or else the steps that none can repeat."""
    if not isinstance(dataset, Dataset | SliceDataset) or isinstance(dataset, IterableDataset):
        return None, ()
    leaves = [leaf for leaf in _flattened(dataset)[0] if _info(leaf) and len(leaf)]
    histories = [recorded_steps(leaf) for leaf in leaves]
    others = list(dict.fromkeys(name for _, names in histories for name in names))
    steps, *differing = dict.fromkeys(steps for steps, _ in histories) or [Steps()]
    if differing:
        others.append("steps that differ between its recordings")
    info = _info(leaves[0]) if leaves else None
    if others or info is None or leaves[0][0][0].shape[:1] != (info["nchan"],):
        return None, tuple(others)
    # A Signal starts from microvolts, and a dataset is in whatever its steps left it in.
    factors = 1 / _microvolts(partial(_read, leaves[0]), len(leaves[0]), info)
    is_data = _is_data(info)
    scale = steps.scale or (None if factors[is_data.argmax()] == 1 else 1e-6)
    bypass = {
        name: float(factor)
        for name, factor, is_own in zip(info["ch_names"], factors, is_data, strict=True)
        if not is_own and (steps != Steps() or factor != (scale or 1))
    }
    if steps == Steps() and not (scale or bypass):
        return None, ()
    band, notch = steps.band if any(steps.band) else None, steps.notch or None
    signal = Signal(band=band, notch=notch, scale=scale, bypass=bypass or None)
    return signal, ()


def _described(
    part: Part,
    leaf: Any,
    own: np.ndarray,
    info: mne.Info,
    expected: Layout,
    is_plain: bool,
    offline: bool,
) -> tuple[Part, list[str]]:
    """Prepare the windows of a braindecode dataset, which knows its channels and times."""
    steps, channels = expected.steps, Channels.of_info(info, 1.0)
    if steps is not None:
        done, others = recorded_steps(leaf)
        steps = remaining(steps, done)
        microvolts = _microvolts(part.read, part.n_rows, info)
        channels = replace(channels, microvolts=tuple(microvolts.tolist()))
        if others and isinstance(steps.scale, float) and steps.scale != 1 / microvolts.max():
            raise ValueError(
                f"X was preprocessed with {others}, which may have scaled it, and the Signal would "
                f"scale it by {steps.scale:g} on top. Pass this dataset with no signal=, or one "
                "that has not been through those steps."
            )
    preparation = Preparation(
        channels, replace(expected, steps=steps, unrepeated=()), _stored_length(leaf)
    )
    (leads,), onsets = preparation.leads, np.asarray(leaf.crop_inds)[own, 1] / info["sfreq"]
    length = leads.n_samples / leads.rate
    recorded, begins, times = of_windows(part.read, onsets, leads.n_samples, channels), None, onsets
    if lazy_info(leaf) is None and not holds_epochs(leaf):
        whole = as_annotated(leaf.raw, channels)
        is_continuous = len(recorded.stretches) < len(onsets)
        if is_plain and leaf.transform is None and (is_continuous or not leads.filter.margin):
            recorded, begins = whole, onsets
        else:
            hit = [(onsets < end) & (onsets + length > begin) for begin, end, _ in whole.bad_spans]
            rows = np.flatnonzero(np.any(hit, axis=0))
            recorded = replace(
                recorded, bad_spans=[(r * length, (r + 1) * length, ()) for r in rows]
            )
        onsets = onsets + whole.n_breaks_before(onsets, length) * length
    begins = length * np.arange(len(own)) if begins is None else begins
    is_idle = (
        np.array_equal(leads.mixing, np.eye(info["nchan"]))
        and preparation.layout.n_times == _stored_length(leaf)
        and not (steps or recorded.bad_spans)
    )
    if steps is None:  # the values are in no known unit
        leads.floors[:] = 0
    warnings = [] if is_idle else survey(recorded, preparation, offline)
    data = part.data if is_idle else Prepared(recorded, preparation, begins)
    trials = (np.asarray(leaf.crop_inds)[:, 0] == 0).cumsum()[own]
    timing = {"onsets": onsets, "times": times, "trials": trials}
    return replace(part, data=data, layout=preparation.layout, **timing), warnings


def _is_data(info: mne.Info) -> np.ndarray:
    """Flag the channels that MNE's filters and ``apply_function`` change by default."""
    kinds = info.get_channel_types()
    return ~np.isin(
        kinds, ("eog", "emg", "ecg", "misc", "stim", "resp", "bio", "gsr", "temperature")
    )


def _microvolts(
    read: Callable[[np.ndarray], np.ndarray], n_rows: int, info: mne.Info
) -> np.ndarray:
    """Tell the channels that are still in MNE's volts from those in microvolts; nothing says."""
    spreads = read(np.linspace(0, n_rows - 1, 5).astype(int)).std(-1)
    is_voltage, factors = np.array(Channels.of_info(info).kinds) != "other", np.ones(info["nchan"])
    for group in (is_voltage & _is_data(info), is_voltage & ~_is_data(info)):
        own = spreads[:, group][spreads[:, group] > 0]
        factors[group] = 1e6 if len(own) and np.median(own) < VOLTS_OR_MICROVOLTS else 1
    return factors


def with_own_transforms(dataset: Any, keep: bool = True, memo: dict | None = None) -> Any:
    """Copy a dataset but not its data, so that reading it leaves its augmentation's state alone.

    Without ``keep``, the copy has no transform at all.
    """
    memo = {} if memo is None else memo
    if isinstance(dataset, Subset | SliceDataset):
        dataset = copy(dataset)
        dataset.dataset = with_own_transforms(dataset.dataset, keep, memo)
    elif isinstance(dataset, ConcatDataset):
        dataset = copy(dataset)
        dataset.datasets = [with_own_transforms(part, keep, memo) for part in dataset.datasets]
    elif isinstance(dataset, Dataset) and getattr(dataset, "transform", None) is not None:
        leaf: Any = copy(dataset)
        with suppress(AttributeError):  # a subclass may have a method or a property of that name
            is_stored = not ismethod(leaf.transform) and (keep or _info(leaf) is not None)
            if is_stored:
                leaf.transform = deepcopy(leaf.transform, memo) if keep else None
        return leaf
    return dataset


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
    if (info := lazy_info(leaf)) is not None:
        return info
    return getattr(getattr(leaf, "raw", None) or getattr(leaf, "windows", None), "info", None)


def _stored_length(leaf: Any) -> int:
    _, start, stop = leaf.crop_inds[0]
    return len(leaf.windows.times) if holds_epochs(leaf) else int(stop - start)


def _description(leaf: Any, n_rows: int) -> pd.DataFrame | None:
    description = getattr(leaf, "description", None)
    if not isinstance(description, pd.Series | dict):
        return None
    return pd.DataFrame([dict(description)], dtype=object).iloc[np.zeros(n_rows, int)]


def _read(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    items = [dataset[int(row)] for row in rows]
    return as_array([as_array(x[0] if isinstance(x, tuple | list) else x) for x in items])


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
