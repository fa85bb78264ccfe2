"""Run many recordings, each from the source model, and put their results in the order of X."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr
from tqdm.auto import tqdm

from ..inputs import Windows, split_recordings
from ..inputs.recordings import require_sessions
from ..utils.parallel import in_parallel, is_serial
from .decision import Decision
from .loop import Outcome
from .recipe import Recipe


@dataclass
class Results:
    """The outcome of each recording, with its name and its rows of ``X``."""

    recordings: list[tuple[Any, np.ndarray, Outcome]]
    messages: list[str]
    classes: np.ndarray
    decision: Decision
    windows: Windows

    def probabilities(self) -> np.ndarray:
        """Give the probabilities, of shape (n, n_classes), in the order of ``X``."""
        _, rows, outcomes = zip(*self.recordings, strict=True)
        stacked = np.concatenate([outcome.probabilities for outcome in outcomes])
        return stacked[np.argsort(np.concatenate(rows))]

    def outputs(self) -> np.ndarray:
        """Give the number of the class that is answered, in the order of ``X``."""
        return self.decision.outputs(self.probabilities())

    def trace(self) -> pd.DataFrame:
        """Give a row per window, in the order of ``X``."""
        classes, onsets, trials = self.classes, self.windows.times(), self.windows.trials()
        frames = [
            pd.DataFrame(
                {
                    "recording": [name] * len(rows),
                    "window": np.arange(len(rows)),
                    **({} if onsets is None else {"onset": onsets[rows]}),
                    **({} if trials is None else {"trial": pd.factorize(trials[rows])[0]}),
                    "prediction": classes[self.decision.outputs(outcome.probabilities)],
                    "confidence": outcome.probabilities.max(1),
                    "entropy": entr(outcome.probabilities).sum(1),
                    **{f"proba_{c}": outcome.probabilities[:, k] for k, c in enumerate(classes)},
                    **{key: values for key, values in outcome.columns.items() if key[0] != "_"},
                },
                index=rows,
            )
            for name, rows, outcome in self.recordings
        ]
        return pd.concat(frames).sort_index().reset_index(drop=True)


def run_recordings(
    recipe: Recipe,
    windows: Windows,
    groups: Any,
    n_jobs: int | None,
    verbose: bool,
    run: Callable[..., Outcome],
) -> Results:
    """Run each recording of ``X``, and gather what the user should be told."""
    recordings = split_recordings(windows, groups) or {0: np.arange(0)}
    if recipe.has_memory:
        require_sessions(windows, groups, recordings)
    parts = (windows.take(rows) for rows in recordings.values())
    with tqdm(total=len(windows), unit="window", disable=not verbose) as bar:
        if is_serial(len(recordings), n_jobs):
            outcomes = [run(recipe, part, bar.update) for part in parts]
        else:
            outcomes = []
            for outcome in in_parallel([partial(run, recipe, part) for part in parts], n_jobs):
                outcomes.append(outcome)
                bar.update(len(outcome.probabilities))

    messages = windows.warnings + list(dict.fromkeys(m for o in outcomes for m in o.warnings))
    for name, outcome in zip(recordings, outcomes, strict=True):
        prefix = f"Recording {name!r}: " if len(recordings) > 1 else ""
        messages += [prefix + complaint for complaint in outcome.complaints]
    named = list(zip(recordings, recordings.values(), outcomes, strict=True))
    classes = recipe.classes(outcomes[0].probabilities.shape[1])
    return Results(named, messages, classes, recipe.decision, windows)
