"""What a sleep lab reads from a hypnogram."""

import warnings
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from .annotations import of_annotations
from .lights import NAPS, Lights
from .reading import check_epoch_length
from .scoring import checked
from .stages import NREM, SLEEP, STAGES, UNSCORED, Vocabulary, meanings

_COUNTED = {**{stage: frozenset((stage,)) for stage in STAGES}, "NREM": NREM}
STATISTICS = (
    *("time_in_bed", "total_sleep_time", "sleep_efficiency", "sleep_latency", "rem_latency"),
    *("wake_after_sleep_onset", *(f"minutes_{name}" for name in (*_COUNTED, UNSCORED))),
)


def sleep_statistics(stages: Any, epoch_length: float = 30.0) -> dict[str, float]:
    """Summarise one night by the definitions of the AASM's scoring manual.

    Parameters
    ----------
    stages : array-like of shape (n,), or mne.Annotations
        A stage for every epoch from lights out to lights on: 0 (W) to 4 (REM) with -1 for
        unscored, or their names. ``NREM``, ``light``, ``deep`` and ``sleep`` are understood too.
        Annotations are read as :func:`~braindecode_tta.datasets.read_hypnogram` reads a file: a
        stage lasts for its duration or, with none, until the next. Their pauses count as unscored
        time in bed, and they may say "Lights off" and "Lights on".
    epoch_length : float, default=30
        Seconds in an epoch, where annotations do not say.

    Returns
    -------
    dict
        In minutes, but for the efficiency, and NaN where the stages do not tell:

        - ``time_in_bed``: all epochs, unscored ones included.
        - ``total_sleep_time``, and ``sleep_efficiency``, its percentage of the time in bed.
        - ``sleep_latency``: from the start to the first epoch of any sleep.
        - ``rem_latency``: from that epoch to the first of REM.
        - ``wake_after_sleep_onset``: all wake after it, up to the end of the recording.
        - ``minutes_W``, ``minutes_N1``, ``minutes_N2``, ``minutes_N3``, ``minutes_REM``,
          ``minutes_NREM`` and ``minutes_unscored``. Unscored time is neither sleep nor wake.

    Examples
    --------
    >>> sleep_statistics(["W", "N1", "N2", "REM"])["total_sleep_time"]
    1.5
    """
    check_epoch_length(epoch_length)
    if isinstance(stages, mne.Annotations):
        labels, seconds = _in_bed(stages, epoch_length)
    else:
        labels = np.asarray(stages)
        seconds = np.full(labels.shape, float(epoch_length))
    if labels.ndim != 1 or not len(labels):
        raise ValueError(f"Expected a stage for each epoch, of shape (n,), got {labels.shape}.")
    numbers = {-2: UNSCORED, -1: UNSCORED, **dict(enumerate(STAGES))}
    codes, names = pd.factorize(labels, use_na_sentinel=False)
    groups = meanings(str(numbers.get(name, name)) for name in names.tolist())
    if unknown := [
        name for name, group in zip(names.tolist(), groups, strict=True) if group is None
    ]:
        raise ValueError(
            f"{unknown[:5]} are no sleep stages. Use 0 to 4 for {', '.join(STAGES)}, -1 for "
            "unscored, or those names."
        )
    return _statistics([group or frozenset() for group in groups], codes, seconds / 60)


def _statistics(
    groups: list[frozenset[str]], codes: np.ndarray, minutes: np.ndarray
) -> dict[str, float]:
    """Summarise epochs, each of which has the stages of one of the groups, and its own length."""
    starts = minutes.cumsum() - minutes

    def within(wanted: frozenset[str]) -> np.ndarray:
        return np.array([bool(group) and group <= wanted for group in groups])[codes]

    def total(wanted: frozenset[str]) -> float:
        is_mixed = any(group & wanted and group - wanted for group in groups)
        return np.nan if is_mixed else minutes[within(wanted)].sum()

    onset = np.r_[starts[within(SLEEP)], np.nan][0]
    first_rem = np.r_[starts[within(_COUNTED["REM"])], np.nan][0]
    wake_after_onset = minutes[within(_COUNTED["W"]) & (starts > onset)].sum()
    values = (
        minutes.sum(),
        total(SLEEP),
        100 * total(SLEEP) / minutes.sum(),
        onset,
        first_rem - onset,
        np.nan if np.isnan(onset) else wake_after_onset,
        *map(total, _COUNTED.values()),
        minutes[np.array([not group for group in groups])[codes]].sum(),
    )
    return dict(zip(STATISTICS, map(float, values), strict=True))


def _in_bed(annotations: mne.Annotations, epoch_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the stage and the seconds of each epoch in bed. A gap is unscored."""
    words = sorted(set(map(str, annotations.description)))
    known = {word for word, group in zip(words, meanings(words), strict=True) if group}
    scoring = of_annotations(annotations, Vocabulary(), merged=known, opens_joins=True)
    # A pause is a gap too, and needs no word unless something in it was not understood.
    found = checked(replace(scoring, names_gaps=False), "the hypnogram", epoch_length)
    usual = float(np.median(found.duration))
    length = (
        usual if np.isclose(found.duration, usual).mean() > 0.5 and usual <= 60 else epoch_length
    )
    labels, edges = [], [found.onset[0]]
    for onset, duration, stage in zip(found.onset, found.duration, found.description, strict=True):
        # Clock times are often rounded to the second.
        stretches = [(onset + duration, stage)]
        if onset - edges[-1] > 1:
            stretches.insert(0, (onset, UNSCORED))
        for end, label in (stretch for stretch in stretches if stretch[0] > edges[-1]):
            n_epochs = max(round((end - edges[-1]) / length), 1)
            edges += np.linspace(edges[-1], end, n_epochs + 1)[1:].tolist()
            labels += [str(label)] * n_epochs
    lights, seconds = Lights.among(scoring.lights), np.diff(edges)
    if lights.breaks:
        warnings.warn(NAPS.format(len(lights.breaks) + 1), stacklevel=3)
    is_in_bed = lights.in_bed(np.array(edges[:-1]), seconds)
    if not is_in_bed.any():
        raise ValueError(
            "No stage lies from lights off to lights on. Correct or remove the lights."
        )
    return np.array(labels)[is_in_bed], seconds[is_in_bed]
