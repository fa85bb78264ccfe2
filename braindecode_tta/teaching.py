"""Run an adapter's recipe for the two stages that learn from answers: a review, a calibration."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .assessment import run_recording
from .calibration import Calibration, Scored, fit_calibration
from .calibration.training import ENOUGH_PEOPLE
from .engine import Outcome, Recipe
from .engine.recordings import run_recordings
from .inputs import Windows, split_recordings
from .inputs.windows import subjects_of
from .labels import check_order, output_numbers
from .network.copying import fingerprint
from .review import given

# Where nothing states the rate, it is taken for this. The bands then only lie elsewhere.
_USUAL_RATE = 100


def review_parts(recipe: Recipe, windows: Windows, outcome: Outcome) -> tuple[np.ndarray, ...]:
    """Give a recording's band amplitudes, probabilities, usable windows and gaps."""
    bands, _ = given.measured(windows, recipe.layout.sfreq or _USUAL_RATE)
    is_usable = np.isin(np.arange(len(windows)), outcome.answers[0])
    return bands, outcome.probabilities, is_usable, windows.gaps()


def calibrated(
    recipe: Recipe,
    by_mode: Mapping[str, Windows],
    labels: np.ndarray,
    groups: Any,
    subjects: Any,
    classes: Callable[[int], np.ndarray],
    n_jobs: int | None,
) -> tuple[Calibration, list[str]]:
    """Run scored recordings in both modes, and fit a calibration; give it with any warnings."""
    recordings: dict[str, list[Scored]] = {"online": [], "offline": []}
    for mode, scored in recordings.items():
        plain = replace(recipe, calibration=None, smoothing=None, offline=mode == "offline")
        windows = by_mode[mode]
        people = subjects_of(windows, split_recordings(windows, groups), subjects)
        results = run_recordings(plain, windows, groups, n_jobs, False, run_recording)
        sfreq = windows.layout.sfreq or recipe.layout.sfreq or _USUAL_RATE
        own = classes(results.probabilities().shape[1])
        columns = output_numbers(labels, own)
        for _, rows, outcome in results.recordings:
            (kept, probabilities), part = outcome.answers, windows.take(rows)
            if (columns[rows[kept]] >= 0).any():
                starts = np.searchsorted(kept, np.flatnonzero(part.gaps()))
                bands = given.measured(part, sfreq)[0][kept]
                order = recipe.order_in(part).overall(len(part))[0]
                given_labels, person = columns[rows[kept]], people[rows[0]]
                scored.append(Scored(probabilities, bands, given_labels, starts, person, order))
        if len({label for one in scored for label in one.labels.tolist()} - {-1}) < 2:
            raise ValueError(
                "calibrate needs usable windows of two classes or more among the scored ones. "
                "Score more of them."
            )
    check_order(own, columns, results.probabilities().argmax(1))
    identity = {"fingerprint": fingerprint(recipe.module), "method": type(recipe.method).__name__}
    calibration = fit_calibration(
        recordings, recipe.smoothing, recipe.profile, sfreq=sfreq, **identity
    )
    return calibration, windows.warnings + _doubts(calibration.checks[recipe.mode])


def _doubts(check: dict[str, Any]) -> list[str]:
    messages = []
    if check["n_subjects"] < ENOUGH_PEOPLE:
        messages.append(
            f"With {check['n_groups']} scored recordings of {check['n_subjects']} people, a "
            "calibration learns these people and not the lab. That suits their own later "
            "sessions, but another person's night can get worse. For a lab, score a few dozen "
            f"windows of {ENOUGH_PEOPLE} people or more, and name each recording in groups."
        )
    if not check["strength"]:
        messages.append(
            f"The calibration did not clearly help on left-out {check['left_out']}, so none of it "
            "is used: the predictions stay as they were."
        )
    return messages
