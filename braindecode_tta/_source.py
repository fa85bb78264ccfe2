"""The source side of the adapter: unwrapping the model, training it, and naming its outputs."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.multiclass import check_classification_targets
from skorch import NeuralNet
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from ._engine import Engine, Recipe
from .inputs import Windows
from .methods import Frozen
from .network.copying import fingerprint
from .network.shapes import declared
from .profile import SourceProfile, summarise

UNSCORED = -1


def unwrapped(model: Any) -> nn.Module | NeuralNet:
    """Take a model out of any ``FrozenEstimator``, and check its kind."""
    while isinstance(model, FrozenEstimator):
        model = model.estimator
    if not isinstance(model, nn.Module | NeuralNet):
        raise TypeError(
            "model must be a torch.nn.Module, a skorch net or an EEGClassifier, got "
            f"{model!r:.80}. In a Pipeline, wrap the last step alone."
        )
    return model


def is_trained(model: Any) -> bool:
    """Tell whether a model can predict as it is."""
    model = unwrapped(model)
    return isinstance(model, nn.Module) or model.initialized_


def trained_module(model: Any) -> nn.Module:
    """Give the module of a model that can predict."""
    if not is_trained(model):
        raise NotFittedError(
            f"The {type(unwrapped(model)).__name__} is not fitted. Call fit on the adapter with "
            "labelled source data, or pass a trained model."
        )
    model = unwrapped(model)
    return model if isinstance(model, nn.Module) else model.module_


def own_classes(model: Any) -> np.ndarray | None:
    """Give the labels that an estimator says its outputs stand for."""
    model = unwrapped(model)
    if isinstance(model, nn.Module):
        return None
    classes = getattr(model, "classes", None)
    if classes is None:
        classes = getattr(model, "classes_inferred_", None)
    return None if classes is None else np.asarray(classes)


def output_labels(model: Any, n_classes: int) -> np.ndarray:
    """Give the label of each output of a model that was not fitted by the adapter."""
    classes = own_classes(model)
    return classes if classes is not None and len(classes) == n_classes else np.arange(n_classes)


def scored(y: np.ndarray) -> np.ndarray:
    """Flag the windows that have a label: all but -1 and ``"unscored"``."""
    if y.dtype.kind in "UO":
        return (y != "unscored") & (y.astype(object) != UNSCORED)
    is_signed_pair = set(np.unique(y).tolist()) == {-1, 1}
    return np.ones(len(y), bool) if is_signed_pair else y != UNSCORED


def encode(y: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the label of each output, and the output of each window (-1 if unscored)."""
    has_label = scored(y)
    check_classification_targets(y[has_label])
    present, outputs = np.unique(y[has_label]), np.arange(len(known))
    for classes in (known, outputs, present):
        if len(classes) == len(known) and set(present.tolist()) <= set(classes.tolist()):
            index = {label: output for output, label in enumerate(classes.tolist())}
            return classes, np.array([index.get(label, UNSCORED) for label in y.tolist()], int)
    raise ValueError(
        f"y has the {len(present)} labels {present.tolist()[:12]}, which the network's "
        f"{len(known)} outputs {known.tolist()} do not match. Use those labels, or exactly one "
        "label per output, and -1 for unscored windows."
    )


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
    estimator: NeuralNet, X: Any, windows: Windows, y: np.ndarray | None, seed: int | None
) -> tuple[NeuralNet, np.ndarray]:
    """Train a clone on the scored windows; give it with the labels of its first outputs."""
    if y is None:
        raise ValueError(
            f"Training {type(estimator).__name__} requires y to be passed, but the target y is "
            "None. Pass labels, or wrap a trained estimator in FrozenEstimator."
        )
    known = getattr(estimator, "classes", None)
    if known is None:
        known = np.unique(y[scored(y)])
        # Numbers below the size of a given head are output numbers, even if some are missing.
        head = getattr(estimator, "module__n_outputs", None)
        head = head or declared(estimator.module, "n_outputs") or 0
        if set(known.tolist()) <= set(range(head)):
            known = np.arange(head)
    classes, codes = encode(y, np.asarray(known))
    rows = np.flatnonzero(codes != UNSCORED)
    is_whole = len(rows) == len(codes)
    if isinstance(X, mne.BaseEpochs):
        data = X.copy() if is_whole else X[rows]
    elif isinstance(X, Dataset) and np.array_equal(windows.labels(), codes):  # type: ignore[arg-type]
        data = X if is_whole else Subset(X, rows.tolist())
    else:
        data = np.array(windows.take(rows).read(0, len(rows)), dtype=np.float32)
        finite = np.isfinite(data).reshape(len(data), -1).all(1)
        if not finite.all():
            message = f"{(~finite).sum()} windows hold NaN or inf, and were left out of training."
            warnings.warn(message, stacklevel=3)
            data, rows = data[finite], rows[finite]
    if len(np.unique(codes[rows])) < 2:
        raise ValueError("Training needs usable windows of two classes or more, not one class.")
    with seeded(seed):
        return clone(estimator).fit(data, codes[rows]), classes


def make_profile(
    model: Any,
    windows: Windows,
    y: np.ndarray | None,
    recordings: list[np.ndarray],
    device: Any,
    trained_on: np.ndarray | None = None,
) -> SourceProfile:
    """Summarise source data, a block at a time."""
    module = trained_module(model)
    engine = Engine(Recipe(module, Frozen(), device=device), windows.window_shape)
    network = engine.network
    classes = output_labels(model, network.n_classes)
    if trained_on is not None and len(trained_on) == len(classes):
        classes = trained_on
    elif trained_on is not None and not np.array_equal(trained_on, range(len(trained_on))):
        raise ValueError(
            f"y has the labels {trained_on.tolist()}, but the network has {len(classes)} outputs. "
            "Give the estimator the label of each output as its classes argument."
        )
    codes = None
    if y is not None:
        classes, codes = encode(y, classes)
    # Labels that are not output numbers are matched to outputs by sorting, which may be wrong.
    is_guess = not np.array_equal(classes, output_labels(model, len(classes)))
    is_guess = is_guess and trained_on is None and not np.array_equal(classes, range(len(classes)))
    confusion = np.zeros((len(classes), len(classes)))

    def blocks(
        positions: np.ndarray,
    ) -> Iterator[tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]]:
        part, size = windows.take(positions), network.batch_size
        for start in range(0, len(part), size):
            x = engine.as_tensor(part.read(start, start + size))
            rows = np.arange(start, start + len(x))
            keep = engine.state.usable(x)
            if codes is not None:
                keep &= codes[positions[rows]] != UNSCORED
            if not keep.any():
                continue
            x, rows = x[torch.from_numpy(keep)], rows[keep]
            membership = predicted = network(x).softmax(1).cpu().double().numpy()
            if codes is not None:
                membership = np.eye(len(classes))[codes[positions[rows]]]
            confusion[...] += membership.T @ predicted
            yield x, predicted, membership, rows

    with torch.inference_mode(False), torch.no_grad():
        profile = summarise(
            map(blocks, recordings), classes, network.window_shape, fingerprint(module)
        )
    if is_guess:
        _check_order(classes, confusion)
    return profile


def _check_order(classes: np.ndarray, confusion: np.ndarray) -> None:
    outputs, labels = linear_sum_assignment(confusion.T, maximize=True)
    if confusion[labels, outputs].sum() - confusion.trace() > 0.2 * confusion.sum():
        warnings.warn(
            f"The labels were matched to the network's outputs in sorted order, "
            f"{classes.tolist()}, but its predictions suggest {classes[labels].tolist()}. Pass "
            "y as output numbers, or use an EEGClassifier whose classes are in output order.",
            stacklevel=4,
        )
