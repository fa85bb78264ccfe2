"""Split subjects into folds, and train a network on each."""

import copy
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
from ..engine import Recipe
from ..estimator.source.data import SourceData, subset
from ..estimator.source.models import was_trained_in_place
from ..estimator.source.samplers import for_rows
from ..estimator.source.training import seeded, train
from ..inputs import Windows
from ..inputs.datasets import with_own_transforms
from ..inputs.sequences import resolve_sequence
from ..network.weights import weights_of, with_weights
from ..profile import SourceProfile
from ..supervised.labels import scored
from ._cache import cached
from ._pipelines import fitted, rows_for_steps, transformed


def folds_of(
    cv: Any, model: Any, y: np.ndarray, people: np.ndarray, recordings: dict[Any, np.ndarray]
) -> list[tuple[np.ndarray | None, dict[Any, np.ndarray]]]:
    """Give each fold's training rows and test recordings, with no subject on both sides."""
    if cv is None:
        return [(None, recordings)]
    if not isinstance(model, NeuralNet):
        raise TypeError("cv trains the network, so model must be an EEGClassifier or a skorch net.")
    # Like any estimator, one that builds its module afresh at each fit may have been fitted.
    is_loaded = model.initialized_ and not len(model.history) and model.module is not model.module_
    if was_trained_in_place(model) or is_loaded:
        raise ValueError(
            f"The {type(model).__name__} is trained already, and cv would go on from weights "
            "that may have seen the test people, or throw them away. Give it a network that is "
            "built anew, or one that was pretrained on other people, and do not fit it. To score "
            "it as it is, leave cv out."
        )
    splitter = GroupKFold(cv) if isinstance(cv, int | np.integer) else cv
    codes = pd.factorize(people)[0]
    splits: Iterator[Any] = splitter.split(codes, y, codes) if hasattr(splitter, "split") else cv
    folds: list[tuple[np.ndarray | None, dict[Any, np.ndarray]]] = []
    for trained, test in splits:
        if shared := set(people[trained]) & set(people[test]):
            raise ValueError(
                f"cv puts the subjects {sorted(shared)[:5]} on both sides. Use a number of folds, "
                "or a splitter by group such as GroupKFold."
            )
        # A stream that runs through several people is tested on this fold's alone.
        is_tested = pd.Series(people).isin(people[test]).to_numpy()
        tested = {name: rows[is_tested[rows]] for name, rows in recordings.items()}
        folds.append((np.sort(trained), {name: rows for name, rows in tested.items() if len(rows)}))
    tested_rows = np.concatenate([rows for _, tested in folds for rows in tested.values()])
    if len(np.unique(tested_rows)) < len(tested_rows):
        raise ValueError("cv tests a recording more than once. Use folds that do not overlap.")
    return folds


class Recordings:
    """The user's ``X``, from which each fold takes its training data and its test recordings."""

    def __init__(self, X: Any, windows: Windows, recordings: dict[Any, np.ndarray]) -> None:
        self._X, self._windows = X, windows
        self._groups = np.empty(len(windows), int)
        for number, rows in enumerate(recordings.values()):
            self._groups[rows] = number

    def fitted(
        self,
        base: TestTimeAdapter,
        steps: list[Any],
        y: np.ndarray,
        rows: np.ndarray,
        folder: Path | None,
    ) -> tuple[TestTimeAdapter, list[Any]]:
        """Train an adapter, and the steps before it, on some rows."""
        if steps:
            rows = rows[scored(y[rows])]
            X = rows_for_steps(self._X, self._windows, rows)
            steps, X = fitted(steps, X, y[rows], self._groups[rows])
        else:
            X = subset(with_own_transforms(self._X), self._windows, rows)
        base = copy.copy(base).set_params(model=for_rows(base.model, rows, len(y)))
        return _trained(base, X, y[rows], self._groups[rows], folder), steps

    def tested(
        self, recipes: dict[str, Recipe], steps: list[Any], recordings: dict[Any, np.ndarray]
    ) -> dict[Any, dict[str | None, Windows]]:
        """Give each recording's windows: under None, and under each set-up that has its own."""
        # A Signal's scale depends on the mode.
        own: dict[Any, Recipe] = {None: recipes["frozen"]}
        own |= {name: recipe for name, recipe in recipes.items() if recipe.signal}
        if not steps:
            whole = {key: recipe.windows(self._X, self._groups) for key, recipe in own.items()}
            return {
                n: {k: w.take(rows) for k, w in whole.items()} for n, rows in recordings.items()
            }
        tested = {}
        for name, rows in recordings.items():
            X = transformed(steps, rows_for_steps(self._X, self._windows, np.sort(rows)))
            tested[name] = {k: r.windows(X).take(rows.argsort().argsort()) for k, r in own.items()}
        return tested


def _trained(
    base: TestTimeAdapter, X: Any, y: np.ndarray, groups: np.ndarray, folder: Path | None
) -> TestTimeAdapter:
    """Fit a clone of an adapter to a fold's training data, or take that from the cache."""
    adapter = clone(base)
    if folder is None:
        return adapter.fit(X, y, groups)

    def fit() -> dict[str, Any]:
        adapter.fit(X, y, groups)
        weights = weights_of(adapter.model_.module_)
        return {"weights": weights, "profile": adapter.profile_._content()}

    with seeded(0):
        source = SourceData(
            base.model, X, y, groups, resolve_sequence(base.sequence), base.signal, align=base.align
        )
        digest = data_digest(source.windows)
    stored = cached(folder, lambda: (base, digest, y, groups), fit)
    if not hasattr(adapter, "model_"):
        # Training for no epoch builds the module, whose sizes may come from the data.
        epochs = {name: 0 for name in ("max_epochs", "retrain_epochs") if hasattr(base.model, name)}
        model = train(clone(base.model).set_params(**epochs), source, 0)[0]
        model.module_ = with_weights(model.module_, stored["weights"], folder, any_width=True)
        adapter.model_, adapter.profile_ = model, SourceProfile._from_content(stored["profile"])
        adapter.sequence_, adapter.signal_ = source.sequence, source.signal
    return adapter


def data_digest(windows: Windows) -> list[str]:
    """Identify data by their values, names, rate and gaps."""
    described = joblib.hash((vars(windows.layout), windows.links()))
    return [described, *(joblib.hash(np.array(block)) for block in windows.blocks(256))]
