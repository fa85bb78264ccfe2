"""Run scored recordings through an adapter's recipe, and fit a calibration to what it gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine import Recipe
from ..engine.recordings import run_recordings
from ..engine.running import run_recording
from ..inputs import Windows, split_recordings
from ..inputs.recordings import subjects_of
from ..inputs.windows import CROP
from ..network.copying import fingerprint
from ..supervised.calibration import Calibration, Scored, fit_calibration
from ..supervised.labels import ENOUGH_PEOPLE, check_order, output_numbers
from ..supervised.review.given import measured
from ..utils.bands import USUAL_RATE, band_amplitudes


def calibrated(
    recipe: Recipe,
    by_mode: Mapping[str, Windows],
    labels: np.ndarray,
    groups: Any,
    subjects: Any,
    n_jobs: int | None = None,
    weights: np.ndarray | None = None,
) -> tuple[Calibration, list[str]]:
    """Run scored recordings in both modes, and fit a calibration; give it with any warnings.

    ``weights`` has the number of windows that each label stands for, where that is known.
    """
    recordings: dict[str, list[Scored]] = {"online": [], "offline": []}
    weights = np.zeros(len(labels)) if weights is None else weights
    for mode, scored in recordings.items():
        plain = replace(recipe, calibration=None, smoothing=None, offline=mode == "offline")
        windows = by_mode[mode]
        people = subjects_of(windows, split_recordings(windows, groups), subjects)
        results = run_recordings(plain, windows, groups, n_jobs, False, run_recording)
        sfreq = windows.layout.sfreq or recipe.layout.sfreq or USUAL_RATE
        own = results.classes
        columns = output_numbers(labels, own)
        for _, rows, outcome in results.recordings:
            (kept, probabilities), part = outcome.answers, windows.take(rows)
            if not (columns[rows[kept]] >= 0).any():
                continue
            bands = np.concatenate([band_amplitudes(x, sfreq) for x in part.blocks()])
            one = Scored(
                probabilities=probabilities,
                bands=bands[kept],
                measures=measured(part, sfreq)[0].take(kept),
                trials=(part.links() != CROP).cumsum()[kept],
                labels=columns[rows[kept]],
                starts=np.searchsorted(kept, np.flatnonzero(part.gaps())),
                subject=people[rows[0]],
                order=recipe.order,
                weights=weights[rows[kept]],
            )
            scored.append(one)
        if len({label for one in scored for label in one.labels.tolist()} - {-1}) < 2:
            raise ValueError(
                "calibrate needs usable windows of two classes or more among the scored ones. "
                "Score more of them."
            )
    identity = {"fingerprint": fingerprint(recipe.module), "method": type(recipe.method).__name__}
    calibration = fit_calibration(
        recordings, recipe.smoothing, recipe.profile, sfreq=sfreq, **identity
    )
    check = calibration.checks[recipe.mode]
    # One person on whom the network fails is just what a calibration is for.
    if check["n_subjects"] > 1 or calibration.person is None:
        check_order(own, columns, results.probabilities().argmax(1))
    return calibration, windows.warnings + _doubts(check)


def _doubts(check: dict[str, Any]) -> list[str]:
    messages = []
    if 1 < check["n_subjects"] < ENOUGH_PEOPLE:
        messages.append(
            f"With {check['n_groups']} scored recordings of {check['n_subjects']} people, a "
            "calibration learns these people and not the lab. That suits their own later "
            "sessions, but another person's night can get worse. For a lab, score a few dozen "
            f"windows of {ENOUGH_PEOPLE} people or more. If these are one person's, say so in "
            "subjects."
        )
    if not check["strength"]:
        messages.append(
            f"The calibration did not clearly help on left-out {check['left_out']}, so none of it "
            "is used: the predictions stay as they were."
        )
    return messages
