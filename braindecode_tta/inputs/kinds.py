"""The kinds of ``X``: arrays, MNE's objects, datasets, and lists of these."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
import torch
from skorch.helper import SliceDataset
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .arrays import as_array
from .channels import Channels
from .datasets import dataset_parts
from .layout import Layout
from .preparation import Preparation, Prepared, first_samples
from .private import event_rate
from .readers import of_raw, of_windows
from .survey import survey
from .windows import Part, Windows

_MNE = mne.io.BaseRaw | mne.BaseEpochs


def as_windows(X: Any, expected: Layout | None = None, offline: bool = False) -> Windows:
    """Wrap any supported ``X``. What names its channels and rate is matched to ``expected``.

    The scale and clip of a ``Signal`` are left to :func:`.scaling.scaled`, which needs the groups.
    """
    expected = expected or Layout(use="look")
    if isinstance(X, Windows):
        return X
    if isinstance(X, IterableDataset | DataLoader):
        raise TypeError(
            f"Expected windows that can be indexed, got a {type(X).__name__}. Push its items "
            "through adapter.stream(), or collect them into an array."
        )
    if isinstance(X, Dataset | SliceDataset):
        return dataset_parts(X, expected, offline)
    if _is_list_of_trials(X):
        part, said = _epochs_part(X, expected, offline)
        return Windows([part], warnings=said)
    parts, warnings = [], []
    for recording in X if is_list_of_recordings(X) else [X]:
        if isinstance(recording, _MNE):
            if isinstance(recording, mne.io.BaseRaw):
                part, said = _raw_part(recording, expected, offline)
            else:
                part, said = _epochs_part([recording], expected, offline)
            # Later recordings follow the first, so that one column holds one electrode.
            expected = expected.completed(part.layout)
            warnings += said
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


def _is_list_of_trials(X: Any) -> bool:
    """Tell the list of single trials that scikit-learn makes when it splits ``Epochs``."""
    if not (isinstance(X, list | tuple) and X):
        return False
    if not all(isinstance(item, mne.BaseEpochs) and len(item.events) == 1 for item in X):
        return False
    forms = ((item.ch_names, item.info["bads"], item.info["sfreq"], len(item.times)) for item in X)
    first = next(forms)
    return all(form == first for form in forms)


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


def _epochs_part(
    pieces: Sequence[mne.BaseEpochs], expected: Layout, offline: bool
) -> tuple[Part, list[str]]:
    """Take one ``Epochs``, whole or in single trials."""
    # Lazy epochs know their number only once rejection has run, which changes the object.
    pieces = [own if own.preload else own.copy().drop_bad(verbose="error") for own in pieces]
    pieces = [own for own in pieces if len(own)] or pieces[:1]
    channels = Channels.of_info(pieces[0].info)
    onsets = np.concatenate([own.events[:, 0] / event_rate(own) for own in pieces])
    preparation, numbers = (
        Preparation(channels, expected, len(pieces[0].times)),
        np.arange(len(onsets)),
    )
    (leads,) = preparation.leads
    recorded = of_windows(partial(_read_epochs, pieces), onsets, leads.n_samples, channels)
    prepared = Prepared(recorded, preparation, numbers * leads.n_samples / leads.rate)
    warnings, tables = survey(recorded, preparation, offline), [own.metadata for own in pieces]
    description = None if any(table is None for table in tables) else pd.concat(tables)
    part = Part(prepared, len(onsets), preparation.layout, onsets, description=description)
    return replace(part, trials=numbers), warnings


def _read_epochs(pieces: Sequence[mne.BaseEpochs], rows: np.ndarray) -> np.ndarray:
    picks = np.arange(len(pieces[0].ch_names))
    if len(pieces) == 1:
        return pieces[0].get_data(picks, rows, verbose="error")
    return np.concatenate([pieces[row].get_data(picks, verbose="error") for row in rows])


def _raw_part(raw: mne.io.BaseRaw, expected: Layout, offline: bool) -> tuple[Part, list[str]]:
    """Cut a Raw along its own axis of time, so that row k begins k windows into it."""
    recorded = of_raw(raw)
    preparation = Preparation(recorded.channels, expected)
    (leads,), duration = preparation.leads, preparation.duration
    begins = duration * np.arange(int(recorded.duration / duration) + 3)
    starts = first_samples(begins, leads.rate)
    begins = begins[:-1][np.maximum(starts[:-1] + leads.n_samples, starts[1:]) <= raw.n_times]
    if not len(begins):
        raise ValueError(
            f"Expected at least one window of {duration:g} s, but the recording lasts "
            f"{recorded.duration:g} s. Pass a longer one."
        )
    prepared = Prepared(recorded, preparation, begins)
    onsets = begins + recorded.first_time + recorded.n_breaks_before(begins, duration) * duration
    checks_unit = recorded.has_header and preparation.needs_unit and expected.use != "look"
    warnings = survey(recorded, preparation, offline, checks_unit)
    times = recorded.true(begins)
    return Part(prepared, len(begins), preparation.layout, onsets, times=times), warnings
