"""What braindecode's samplers and target transforms say about a network's sequences."""

import copy
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from ...inputs import Sequences, Windows, as_windows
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


def is_its_dataset(sampler: Any, X: Any, windows: Windows, codes: np.ndarray) -> bool:
    """Tell whether a sampler can train on ``X`` as it is: its rows, values and labels."""
    if not isinstance(X, Dataset) or len(getattr(sampler, "metadata", windows)) != len(windows):
        return False
    stored, prepared = (rows.read(0, 1) for rows in (as_windows(X), windows))
    is_changed = stored.shape != prepared.shape or not np.allclose(stored, prepared, 1e-4, 0, True)
    if windows.layout.steps and is_changed:
        return False
    return np.array_equal(windows.labels(), codes) and codes.min() >= 0  # type: ignore[arg-type]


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
