"""What braindecode's samplers and target transforms say about a network's sequences."""

import copy
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from skorch import NeuralNet
from torch.utils.data import WeightedRandomSampler

from ...inputs import Sequences
from ...inputs.datasets import target_transform
from .models import unwrapped


def sequence_sampler(model: Any) -> Any:
    """Give the sampler of sequences that a skorch net trains with, if it has one."""
    sampler = getattr(unwrapped(model), "iterator_train__sampler", None)
    return sampler if hasattr(sampler, "n_windows") else None


def sequence_of(model: Any, given: Sequences | None, X: Any = None) -> Sequences | None:
    """Complete ``sequence=`` from the model's sampler, and from the labels that it trains on."""
    sampler = sequence_sampler(model)
    sequence = given or (None if sampler is None else Sequences(sampler.n_windows))
    if sequence is None or sequence.target is not None:
        return sequence
    validation = getattr(getattr(unwrapped(model), "train_split", None), "keywords", {})
    for dataset in (X, validation.get("valid_ds")):
        if (target := _labelled_window(dataset, sequence.n_windows)) is not None:
            return Sequences(sequence.n_windows, sequence.stride, target)
    return sequence


def _labelled_window(dataset: Any, n_windows: int) -> int | None:
    """Find the window whose label a dataset gives to a sequence.

    It cannot be assumed: the function that braindecode's tutorials call ``get_center_label``
    takes the last of three windows.
    """
    transform = target_transform(dataset)
    if transform is None:
        return None
    # Labels that differ in one window each, since the transform may also rename classes.
    trials = np.concatenate([np.zeros((1, n_windows), int), np.eye(n_windows, dtype=int)])
    try:
        same, *others = (np.asarray(transform(labels)) for labels in trials)
    except (TypeError, ValueError, LookupError):  # then it is made for single labels
        return None
    moved = [window for window, other in enumerate(others) if not np.array_equal(other, same)]
    return moved[0] if not same.ndim and len(moved) == 1 else None


def for_rows(estimator: NeuralNet, rows: np.ndarray, n_rows: int) -> NeuralNet:
    """Clone an estimator to be trained on some of the rows that its sampler was made for."""
    estimator = clone(estimator)
    if len(rows) == n_rows or sequence_sampler(estimator) is not None:
        return estimator
    for name in ("iterator_train__sampler", "iterator_train__batch_sampler"):
        if (sampler := getattr(estimator, name, None)) is None:
            continue
        if not (isinstance(sampler, WeightedRandomSampler) and len(sampler.weights) == n_rows):
            raise ValueError(
                f"The estimator's {type(sampler).__name__} draws from all rows, and here it is "
                "trained on some: those of a fold, or the scored ones. Only a "
                "WeightedRandomSampler with a weight for each row can follow that. Use one, or "
                "drop the sampler."
            )
        sampler.num_samples = max(sampler.num_samples * len(rows) // n_rows, 1)
        sampler.weights = sampler.weights[rows]
    return estimator


def rebuilt(sampler: Any, recordings: np.ndarray, codes: np.ndarray, seed: int | None) -> Any:
    """Make a sampler of the same class and settings for other windows, given in time order."""
    metadata = pd.DataFrame({"subject": recordings, "target": codes})
    metadata["i_start_in_trial"] = np.arange(len(metadata))
    known = {**vars(sampler), "metadata": metadata}
    known["random_state"] = copy.deepcopy(known.get("rng")) if seed is None else seed
    names = list(signature(type(sampler)).parameters)
    if "metadata" not in names or (lacking := set(names) - set(known)):
        raise ValueError(
            f"The model's {type(sampler).__name__} was made for other windows, and cannot be made "
            "again for these: it must take metadata, and keep each other argument as an attribute "
            f"of that name{f' ({sorted(lacking)})' if 'metadata' in names else ''}. Pass its own "
            "dataset, or drop the sampler and give the adapter sequence=."
        )
    return type(sampler)(**{name: known[name] for name in names})
