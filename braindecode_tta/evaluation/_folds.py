"""Split subjects into folds, and train a network on each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GroupKFold
from skorch import NeuralNet

from ..adapter import TestTimeAdapter
from ..estimator.source.training import train
from ..inputs import Windows, split_recordings
from ..inputs.sequences import resolve_sequence
from ..network.weights import weights_of, with_weights
from ..profile import SourceProfile
from ._cache import cached


def folds_of(
    cv: Any, model: Any, y: np.ndarray, people: np.ndarray, recordings: dict[Any, np.ndarray]
) -> list[tuple[np.ndarray | None, list[Any]]]:
    """Give each fold's training rows and test recordings, with no subject on both sides."""
    if cv is None:
        return [(None, list(recordings))]
    if not isinstance(model, NeuralNet):
        raise TypeError("cv trains the network, so model must be an EEGClassifier or a skorch net.")
    splitter = GroupKFold(cv) if isinstance(cv, int | np.integer) else cv
    codes = pd.factorize(people)[0]
    splits: Iterator[Any] = splitter.split(codes, y, codes) if hasattr(splitter, "split") else cv
    folds: list[tuple[np.ndarray | None, list[Any]]] = []
    for trained, test in splits:
        if shared := set(people[trained]) & set(people[test]):
            raise ValueError(
                f"cv puts the subjects {sorted(shared)[:5]} on both sides. Use a number of folds, "
                "or a splitter by group such as GroupKFold."
            )
        tested = set(test.tolist())
        folds.append((np.sort(trained), [n for n, rows in recordings.items() if rows[0] in tested]))
    names = [name for _, tested_names in folds for name in tested_names]
    if len(set(names)) < len(names):
        raise ValueError("cv tests a recording more than once. Use folds that do not overlap.")
    return folds


def trained(
    base: TestTimeAdapter,
    windows: Windows,
    y: np.ndarray,
    recordings: dict[Any, np.ndarray],
    rows: np.ndarray,
    folder: Path | None,
) -> TestTimeAdapter:
    ids = np.empty(len(windows), dtype=int)
    for number, positions in enumerate(recordings.values()):
        ids[positions] = number
    data = windows.take(rows), y[rows], ids[rows]
    if folder is None:
        return clone(base).fit(*data)
    adapter = clone(base)

    def fit() -> dict[str, Any]:
        adapter.fit(*data)
        return {
            "weights": weights_of(adapter.model_.module_),
            "profile": adapter.profile_._content(),
        }

    stored = cached(folder, lambda: (base, data_digest(data[0]), data[1:]), fit)
    if not hasattr(adapter, "model_"):
        # Training for no epoch builds the module, whose sizes may come from the data.
        epochs = {name: 0 for name in ("max_epochs", "retrain_epochs") if hasattr(base.model, name)}
        untrained, sequence = (
            clone(base.model).set_params(**epochs),
            resolve_sequence(base.sequence),
        )
        parts = list(split_recordings(data[0], data[2]).values())
        module = train(untrained, data[0], data[0], data[1], parts, sequence, 0)[0].module_
        adapter.model = with_weights(module, stored["weights"], folder, any_width=True)
        adapter.profile = SourceProfile._from_content(stored["profile"])
    return adapter


def data_digest(windows: Windows) -> list[str]:
    """Identify data by their values, names, rate and gaps."""
    described = joblib.hash((vars(windows.layout), windows.gaps(), windows.n_apart()))
    return [described, *(joblib.hash(np.array(block)) for block in windows.blocks(256))]
