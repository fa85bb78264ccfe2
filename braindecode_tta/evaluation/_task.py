"""One recording under one shift: run every method on it, and score each person in it."""

from dataclasses import dataclass
from functools import lru_cache, partial
from inspect import Parameter, signature
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..engine import Engine, Recipe
from ..inputs import Windows, as_windows, per_window
from ..methods import Frozen
from ..methods.auto.states import coherence
from ..supervised.labels import labels_of
from ._cache import cached
from ._folds import data_digest
from ._metrics import METRICS, PER_CLASS, compute_metrics
from ._shifts import AdversarialNoise

KEYS = ("recording", "method", "shift", "subject", "fold")


@dataclass
class Task:
    """One recording under one shift, for every method."""

    keys: dict[str, Any]
    # Under None for every method, and under its name for one that has its own.
    windows: dict[str | None, Windows]
    # The windows are in time order. This is the number of each among its recording's rows of X.
    numbers: np.ndarray
    codes: np.ndarray
    people: np.ndarray
    # The trial of each window, if trials are scored and not windows.
    trials: np.ndarray | None
    classes: np.ndarray
    shift: Any
    recipes: dict[str, Recipe]
    folder: Path | None
    keeps_predictions: bool

    def run(self) -> list[dict[str, Any]]:
        """Give a row for each method and person."""
        rows, shifted = [], lru_cache(1)(self._shifted)
        for name, recipe in self.recipes.items():
            windows, codes, digest = shifted(name if name in self.windows else None)
            try:
                result = cached(
                    self.folder,
                    partial(tuple, (vars(recipe), digest)),
                    partial(_timed, recipe, windows),
                )
            except Exception as error:  # reported in the table and in a warning
                result = {"error": f"{type(error).__name__}: {error}"}
            probabilities = result.pop("probabilities", None)
            for keys, own in self._people(len(codes)):
                row = keys | {"method": name, "departures": recipe.method.departures()} | result
                if probabilities is not None:
                    row |= self._scores(recipe, codes[own], probabilities[own], own)
                    if self.keeps_predictions:
                        row["predictions"] = self._predictions(
                            row, recipe, codes, probabilities, own
                        )
                rows.append(row)
        return rows

    def _people(self, n_windows: int) -> list[tuple[dict[str, Any], np.ndarray]]:
        """Give the keys and the windows of each row of results."""
        first, *others = subjects = pd.unique(self.people)
        if not others:
            return [(self.keys | {"subject": first}, np.arange(n_windows))]
        return [
            (
                self.keys | {"subject": own, "recording": f"{self.keys['recording']}/{own}"},
                np.flatnonzero(self.people == own),
            )
            for own in subjects
        ]

    def _scores(
        self, recipe: Recipe, codes: np.ndarray, probabilities: np.ndarray, rows: np.ndarray
    ) -> dict[str, float]:
        if self.trials is not None:
            codes, probabilities = _by_trial(self.trials[rows], codes, probabilities)
        scores = compute_metrics(codes, recipe.decision.centred(probabilities))
        if recipe.decision.threshold != 0.5:  # which does not move confidence
            scores["ece"] = compute_metrics(codes, probabilities)["ece"]
        per_class = product(PER_CLASS, enumerate(self.classes))
        named = {f"{metric}_{label}": scores[f"{metric}_{k}"] for metric, (k, label) in per_class}
        return named | {metric: scores[metric] for metric in METRICS}

    def _predictions(
        self,
        keys: dict[str, Any],
        recipe: Recipe,
        codes: np.ndarray,
        probabilities: np.ndarray,
        rows: np.ndarray,
    ) -> pd.DataFrame:
        table = pd.DataFrame(
            {
                **{key: [keys[key]] * len(codes) for key in KEYS},
                "window": self.numbers if len(codes) == len(self.numbers) else range(len(codes)),
                **({} if self.trials is None else {"trial": pd.factorize(self.trials)[0]}),
                "y_true": labels_of(codes, self.classes),
                "y_pred": self.classes[recipe.decision.outputs(probabilities)],
                **{f"proba_{c}": probabilities[:, k] for k, c in enumerate(self.classes)},
            }
        )
        return table.iloc[rows]

    def _shifted(self, key: str | None) -> tuple[Windows, np.ndarray, Any]:
        windows, codes = self._shift(self.windows[key].loaded())
        # The data are digested after the shift, so that no change to a function can go unseen.
        return windows, codes, self.folder and data_digest(windows)

    def _shift(self, windows: Windows) -> tuple[Windows, np.ndarray]:
        if self.shift is None:
            return windows, self.codes
        X, codes = np.array(windows.read(0, len(windows))), self.codes.copy()
        parameters = signature(self.shift).parameters.values()
        if isinstance(self.shift, AdversarialNoise):
            X = self.shift(X, codes, self.recipes["frozen"].network(X.shape[1:]))
        elif sum(parameter.default is Parameter.empty for parameter in parameters) == 2:
            X, codes = self.shift(X, codes)
        else:
            X = self.shift(X)
        codes, shifted = per_window("y after the shift", codes, len(X)), as_windows(X)
        is_in_place = np.array_equal(codes, self.codes)
        if not is_in_place and (self.trials is not None or len(set(self.people)) > 1):
            raise ValueError(
                "This shift moves or drops windows, so their trial and their person are no longer "
                "known. Score by window, with one person in each recording."
            )
        if is_in_place and shifted.window_shape == windows.window_shape:  # with their times
            shifted = windows.with_values(shifted)
        return shifted, codes


def _by_trial(
    trials: np.ndarray, codes: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each trial's label, and the softmax of the mean of its windows' log-probabilities."""
    labels = pd.Series(codes).groupby(trials)
    if (labels.nunique() > 1).any():
        raise ValueError("The windows of one trial have different labels. Use per='window'.")
    logs = pd.DataFrame(np.log(probabilities.clip(1e-300))).groupby(trials).mean()
    return labels.first().to_numpy(), softmax(logs.to_numpy(), 1)


def _timed(recipe: Recipe, windows: Windows) -> dict[str, Any]:
    start = perf_counter()
    engine = Engine.of(recipe, windows, tracing=True)  # the trace marks the updates
    outcome = engine.run(windows)
    notes = outcome.warnings + outcome.complaints
    is_idle = not engine.queue.n_updates and not isinstance(recipe.method, Frozen)
    if is_idle and not notes:
        notes = ["It never updated, so it predicted as the frozen network does."]
    return {
        "probabilities": outcome.probabilities,
        "ms_per_window": 1e3 * (perf_counter() - start) / len(windows),
        "coherence": coherence(outcome.answers[1]),
        "n_updates": engine.queue.n_updates,
        "notes": notes,
    }
