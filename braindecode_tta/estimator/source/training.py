"""Train a clone of an estimator on the source data."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
import torch
from sklearn.base import clone
from skorch import NeuralNet
from torch.utils.data import Dataset, Subset

from ...inputs import Sequences, Windows
from ...inputs.sequences import Framing
from ...network import Network
from ...network.shapes import declared
from ...supervised.labels import UNSCORED, encode, scored
from .samplers import is_its_dataset, rebuilt, sequence_sampler

# What torch's losses leave out.
_IGNORED = -100


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the global generators that training draws on, and put them back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            if seed is not None:
                torch.manual_seed(seed)
                random.seed(seed)
                np.random.seed(seed)  # noqa: NPY002
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def train(
    estimator: NeuralNet,
    X: Any,
    windows: Windows,
    y: np.ndarray | None,
    recordings: list[np.ndarray],
    sequence: Sequences | None,
    seed: int | None,
) -> tuple[NeuralNet, np.ndarray]:
    """Train a clone on the scored windows; give it with the labels of its first outputs."""
    if y is None:
        raise ValueError(
            f"Training {type(estimator).__name__} requires y to be passed, but the target y is "
            "None. Pass labels, or wrap a trained estimator in FrozenEstimator."
        )
    if estimator.initialized_:
        warnings.warn(
            f"The {type(estimator).__name__} has weights already, and fit trains a clone of it "
            "again. To keep them and only profile the source, wrap it in FrozenEstimator.",
            stacklevel=3,
        )
    classes, codes = encode(y, _known_classes(estimator, y))
    if len(np.unique(codes[codes != UNSCORED])) < 2:
        raise ValueError("Training needs usable windows of two classes or more, not one class.")
    with seeded(seed):
        if (sampler := sequence_sampler(estimator)) is not None:
            if is_its_dataset(sampler, X, windows, codes):
                return clone(estimator).fit(X, None), classes
            assert sequence is not None
            return _with_new_sampler(estimator, windows, codes, recordings, sequence, seed), classes
        if sequence is None:
            data, targets = _single_windows(X, windows, codes)
        else:
            data, targets = _in_sequences(estimator, windows, codes, recordings, sequence)
        return clone(estimator).fit(data, targets), classes


def _known_classes(estimator: NeuralNet, y: np.ndarray) -> np.ndarray:
    if getattr(estimator, "classes", None) is not None:
        return np.asarray(estimator.classes)
    head = getattr(estimator, "module__n_outputs", None) or declared(estimator.module, "n_outputs")
    if head in (None, 2) and set(np.unique(y).tolist()) == {-1, 1}:
        return np.array([-1, 1])
    known = np.unique(y[scored(y)])
    # Numbers below the size of a given head are output numbers, even if some are missing.
    return np.arange(head) if head and set(known.tolist()) <= set(range(head)) else known


def _finite(data: np.ndarray) -> np.ndarray:
    finite = np.isfinite(data).reshape(len(data), -1).all(1)
    if not finite.all():
        message = f"{(~finite).sum()} windows hold NaN or inf, and were left out of training."
        warnings.warn(message, stacklevel=5)
    return finite


def _single_windows(X: Any, windows: Windows, codes: np.ndarray) -> tuple[Any, np.ndarray]:
    """Keep MNE's and braindecode's objects where they will do: they size the module."""
    rows = np.flatnonzero(codes != UNSCORED)
    is_whole, first = len(rows) == len(codes), windows.read(0, 1)[0]
    if isinstance(X, mne.BaseEpochs) and len(set(X.get_channel_types())) == 1:
        if np.array_equal(X.get_data(item=[0], units="uV", verbose="error")[0], first):
            return X.copy() if is_whole else X[rows], codes[rows]
    elif isinstance(X, Dataset) and np.array_equal(windows.labels(), codes):  # type: ignore[arg-type]
        stored = all(
            np.array_equal(X[row][0], windows.read(row, row + 1)[0])
            for row in np.unique(windows.recording_ids(), return_index=True)[1].tolist()
        )
        if stored:
            return X if is_whole else Subset(X, rows.tolist()), codes[rows]
    data = np.array(windows.gather(rows), dtype=np.float32)
    finite = _finite(data)
    if len(np.unique(codes[rows][finite])) < 2:
        raise ValueError("Training needs usable windows of two classes or more, not one class.")
    return (data, codes[rows]) if finite.all() else (data[finite], codes[rows][finite])


def _framing(estimator: NeuralNet, windows: Windows, sequence: Sequences) -> Framing:
    """Find whether the network answers for each window of a sequence, or for one."""
    module = clone(estimator).initialize().module_
    contract = Network(module, windows.window_shape, n_windows=sequence.n_windows).contract
    if contract.form != "row" and (contract.classes_last or contract.form == "batch"):
        raise ValueError(
            "To be trained on sequences, a network must map (n, n_windows, n_chans, n_times) to "
            "(n, n_classes) or (n, n_classes, n_windows), as torch's losses expect. Transpose its "
            "output, or train it yourself and pass the trained module."
        )
    return Framing.of(sequence, contract.form == "row")


def _finite_windows(windows: Windows) -> np.ndarray:
    peaks = [np.abs(x).reshape(len(x), -1).max(1) for x in windows.blocks(256)]
    return _finite(np.concatenate(peaks))


def _with_new_sampler(
    estimator: NeuralNet,
    windows: Windows,
    codes: np.ndarray,
    recordings: list[np.ndarray],
    sequence: Sequences,
    seed: int | None,
) -> NeuralNet:
    """Train on other windows than the sampler was made for, such as those of one fold."""
    framing = _framing(estimator, windows, sequence)
    # As in braindecode's own datasets, unscored windows are not there.
    is_kept = _finite_windows(windows) & (codes != UNSCORED)
    kept = [rows[is_kept[rows]] for rows in recordings]
    kept = [rows for rows in kept if len(rows) >= framing.length]
    if not kept:
        raise ValueError(f"No recording has the {framing.length} scored windows of one sequence.")
    rows, numbers = np.concatenate(kept), np.arange(len(kept)).repeat(list(map(len, kept)))
    sampler = rebuilt(sequence_sampler(estimator), numbers, codes[rows], seed)
    data = _Sampled(windows.take(rows), codes[rows], framing.behind if framing.is_row else None)
    return clone(estimator).set_params(iterator_train__sampler=sampler).fit(data, codes[rows])


def _in_sequences(
    estimator: NeuralNet,
    windows: Windows,
    codes: np.ndarray,
    recordings: list[np.ndarray],
    sequence: Sequences,
) -> tuple[Dataset, np.ndarray]:
    """Frame the source as the adapter will frame the target."""
    framing, finite = _framing(estimator, windows, sequence), _finite_windows(windows)
    frames = np.concatenate(
        [
            rows[framing.rows(np.flatnonzero(finite[rows]), windows.take(rows).gaps())]
            for rows in recordings
        ]
    ).reshape(-1, framing.length)
    targets = codes[frames[:, framing.behind] if framing.is_row else frames]
    has_label = (targets != UNSCORED).reshape(len(frames), -1).any(1)
    targets = np.where(targets == UNSCORED, _IGNORED, targets)[has_label]
    # skorch stratifies its validation split by one label per row, and learns the classes there.
    return _Frames(windows, frames[has_label], targets), targets.reshape(len(targets), -1).max(1)


class _Frames(Dataset):
    """Sequences that are read when they are asked for, so that overlap costs no memory."""

    def __init__(self, windows: Windows, frames: np.ndarray, targets: np.ndarray) -> None:
        self._windows, self._frames, self._targets = windows, frames, targets

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(self._windows.gather(self._frames[index]), dtype=np.float32)
        return x.reshape(len(x), -1, x.shape[-1]), self._targets[index]


class _Sampled(Dataset):
    """Windows that a sampler asks for by the numbers of a sequence's rows."""

    def __init__(self, windows: Windows, codes: np.ndarray, target: int | None) -> None:
        self._windows, self._codes, self._target = windows, codes, target

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, index: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = np.atleast_1d(index)
        x = np.array(self._windows.gather(rows), dtype=np.float32)
        x, labels = x.reshape(len(x), -1, x.shape[-1]), self._codes[rows]
        if not np.ndim(index):  # braindecode looks at one window, to size the module
            return x[0], labels[0]
        return x, labels if self._target is None else labels[self._target]
