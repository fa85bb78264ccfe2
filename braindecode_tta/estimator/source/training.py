"""Train a clone of an estimator as it would train itself: on the user's own object, if it can."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
import torch
from sklearn.base import clone
from skorch import NeuralNet, NeuralNetBinaryClassifier
from skorch.helper import SliceDataset
from torch.utils.data import Dataset

from ...inputs import Sequences, Windows
from ...inputs.datasets import with_own_transforms
from ...inputs.sequences import Framing
from ...network import Network
from ...network.shapes import declared
from ...supervised.labels import UNSCORED, encode, scored
from .data import SourceData, subset
from .samplers import for_rows, rebuilt, sequence_sampler

# What torch's losses leave out.
_IGNORED = -100
# An augmentation that changes one window in ten shows among this many.
_ENOUGH_DRAWS = 64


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
    estimator: NeuralNet, source: SourceData, seed: int | None
) -> tuple[NeuralNet, np.ndarray]:
    """Train a clone on the scored windows; give it with the labels of its first outputs."""
    name, y = type(estimator).__name__, source.labels
    if y is None:
        raise ValueError(
            f"Training {name} requires y to be passed, but the target y is "
            "None. Pass labels, or wrap a trained estimator in FrozenEstimator."
        )
    if estimator.initialized_:
        raise ValueError(
            f"The {name} has weights already, and fit would train a clone of it afresh. To keep "
            "them and only profile the source, wrap it in FrozenEstimator. To fine-tune them, put "
            f"its module_ into a new {name}. To start afresh, build the network again."
        )
    if source.align and "valid_ds" in getattr(estimator.train_split, "keywords", ()):
        raise ValueError(
            "align whitens the training data, and not the set in predefined_split, whose scores "
            "would then be wrong. Use train_split=ValidSplit(...), or None."
        )
    classes, codes = encode(y, _known_classes(estimator, y))
    _require_two_classes(codes)
    with seeded(None):  # looking at the data must not change what training draws
        if sequence_sampler(estimator) is not None:
            untrained, data, targets = _for_its_sampler(estimator, source, codes, seed)
        elif source.sequence is not None:
            untrained, data, targets = clone(estimator), *_in_sequences(estimator, source, codes)
        else:
            untrained, data, targets = _single_windows(estimator, source, codes)
    with seeded(seed):
        return untrained.fit(data, targets), classes


def _require_two_classes(codes: np.ndarray) -> None:
    if len(np.unique(codes[codes != UNSCORED])) < 2:
        raise ValueError("Training needs usable windows of two classes or more, not one class.")


def _known_classes(estimator: NeuralNet, y: np.ndarray) -> np.ndarray:
    if getattr(estimator, "classes", None) is not None:
        return np.asarray(estimator.classes)
    head = getattr(estimator, "module__n_outputs", None) or declared(estimator.module, "n_outputs")
    if head in (None, 2) and set(np.unique(y).tolist()) == {-1, 1}:
        return np.array([-1, 1])
    known = np.unique(y[scored(y)])
    # Numbers below the size of a given head are output numbers, even if some are missing.
    return np.arange(head) if head and set(known.tolist()) <= set(range(head)) else known


def _single_windows(
    estimator: NeuralNet, source: SourceData, codes: np.ndarray
) -> tuple[NeuralNet, Any, np.ndarray]:
    X, windows = source.X, source.windows
    rows = np.flatnonzero((codes != UNSCORED) & _finite_windows(windows))
    _require_two_classes(codes[rows])
    dtype, shape = _input_of(estimator, windows.window_shape)
    is_binary = isinstance(estimator, NeuralNetBinaryClassifier)
    targets = codes[rows].astype(dtype) if is_binary else codes[rows]
    if shape == windows.window_shape and _takes(estimator, source, codes):
        data = subset(X, windows, rows)
    elif isinstance(X, Dataset | SliceDataset) and _is_drawn_anew(windows):
        data = _Rows(windows.take(rows), targets, dtype, shape)
    else:
        data = np.array(windows.gather(rows), dtype).reshape(-1, *shape)
    return for_rows(estimator, rows, len(windows)), data, targets


def _takes(estimator: NeuralNet, source: SourceData, codes: np.ndarray) -> bool:
    """Tell whether an estimator can read ``X`` itself, and then gets these windows and labels."""
    X, is_braindecodes = source.X, hasattr(estimator, "signal_args_set_")
    if isinstance(X, mne.BaseEpochs):
        return is_braindecodes and len(set(X.get_channel_types())) == 1 and source.is_as_stored
    if not (isinstance(X, Dataset) and np.array_equal(source.windows.labels(), codes)):  # type: ignore[arg-type]
        return False
    # braindecode's items have an index too, which only its own estimators drop.
    return (is_braindecodes or len(with_own_transforms(X)[0]) == 2) and source.is_as_stored


def _is_drawn_anew(windows: Windows) -> bool:
    """Tell windows that an augmentation changes at each reading, if only at times."""
    first, second = (windows.read(0, _ENOUGH_DRAWS) for _ in range(2))
    return not np.array_equal(first, second, equal_nan=True)


def _input_of(estimator: NeuralNet, window_shape: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """Give the precision and the shape of a row that an estimator's module takes."""
    try:
        network = Network(clone(estimator).initialize().module_, window_shape)
    except (ValueError, TypeError):  # its sizes come from the data, or fit names what is wrong
        return np.float32, window_shape
    dtype = np.float64 if network.dtype == torch.float64 else np.float32
    is_image = network.contract.input_shape == (1, *window_shape)
    return dtype, (1, *window_shape) if is_image else window_shape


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
    is_finite = np.concatenate(
        [np.isfinite(x).reshape(len(x), -1).all(1) for x in windows.blocks(256)]
    )
    if not is_finite.all():
        message = f"{(~is_finite).sum()} windows hold NaN or inf, and were left out of training."
        warnings.warn(message, stacklevel=5)
    return is_finite


def _for_its_sampler(
    estimator: NeuralNet, source: SourceData, codes: np.ndarray, seed: int | None
) -> tuple[NeuralNet, Any, np.ndarray | None]:
    """Give a sampler of sequences its own dataset, or make it again for these windows."""
    windows, sampler = source.windows, sequence_sampler(estimator)
    is_its_own = isinstance(source.X, Dataset) and codes.min() >= 0
    is_its_own &= len(getattr(sampler, "metadata", windows)) == len(windows)
    if is_its_own and _takes(estimator, source, codes):
        return clone(estimator), source.X, None
    assert source.sequence is not None
    framing = _framing(estimator, windows, source.sequence)
    # As in braindecode's own datasets, unscored windows are not there.
    is_kept = _finite_windows(windows) & (codes != UNSCORED)
    kept = [rows[is_kept[rows]] for rows in source.recordings]
    kept = [rows for rows in kept if len(rows) >= framing.length]
    if not kept:
        raise ValueError(f"No recording has the {framing.length} scored windows of one sequence.")
    rows, numbers = np.concatenate(kept), np.arange(len(kept)).repeat(list(map(len, kept)))
    sampler = rebuilt(sampler, numbers, codes[rows], seed)
    data = _Sampled(windows.take(rows), codes[rows], framing.behind if framing.is_row else None)
    return clone(estimator).set_params(iterator_train__sampler=sampler), data, codes[rows]


def _in_sequences(
    estimator: NeuralNet, source: SourceData, codes: np.ndarray
) -> tuple[Dataset, np.ndarray]:
    """Frame the source as the adapter will frame the target."""
    windows, recordings, sequence = source.windows, source.recordings, source.sequence
    assert sequence is not None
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


class _Rows(Dataset):
    """Windows that are read at each epoch of training, so that their augmentation is drawn anew."""

    def __init__(
        self, windows: Windows, targets: np.ndarray, dtype: Any, shape: tuple[int, ...]
    ) -> None:
        self._windows, self._targets, self._dtype, self._shape = windows, targets, dtype, shape

    def __len__(self) -> int:
        return len(self._targets)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(self._windows.read(index, index + 1), self._dtype)
        return x.reshape(self._shape), self._targets[index]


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
