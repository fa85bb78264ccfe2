"""What a sleep lab reads from a hypnogram."""

import re
from collections.abc import Iterable
from typing import Any

import mne
import numpy as np

from .reading import check_epoch_length
from .stages import STAGES, UNSCORED, simplified, stage_of_word

_NREM = frozenset(("N1", "N2", "N3"))
_SLEEP = _NREM | {"REM"}
# The classes of networks that tell fewer stages apart.
_MERGED = {
    r"n|nr|(n|non)rem(sleep)?": _NREM,
    r"l|light(sleep)?|core|n12": frozenset(("N1", "N2")),
    r"d|deep(sleep)?": frozenset(("N3",)),
    r"s|a?sleep": _SLEEP,
}
_COUNTED = {**{stage: frozenset((stage,)) for stage in STAGES}, "NREM": _NREM}
STATISTICS = (
    *("time_in_bed", "total_sleep_time", "sleep_efficiency", "sleep_latency", "rem_latency"),
    *("wake_after_sleep_onset", *(f"minutes_{name}" for name in (*_COUNTED, UNSCORED))),
)
# The seconds at which the lights went off and on, as far as they are known.
Lights = tuple[float | None, float | None]


def sleep_statistics(stages: Any, epoch_length: float = 30.0) -> dict[str, float]:
    """Summarise one night by the definitions of the AASM's scoring manual.

    Parameters
    ----------
    stages : array-like of shape (n,), or mne.Annotations
        A stage for every epoch from lights out to lights on: 0 (W) to 4 (REM) with -1 for
        unscored, or their names. ``NREM``, ``light``, ``deep`` and ``sleep`` are understood too.
        Annotations keep the pauses of a recording, which count as unscored time in bed, and may
        say "Lights off" and "Lights on".
    epoch_length : float, default=30
        Seconds in an epoch.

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
    is_timed = isinstance(stages, mne.Annotations)
    labels = _on_a_grid(stages, epoch_length) if is_timed else np.asarray(stages)
    if labels.ndim != 1 or not len(labels):
        raise ValueError(f"Expected a stage for each epoch, of shape (n,), got {labels.shape}.")
    numbers = {-2: UNSCORED, -1: UNSCORED, **dict(enumerate(STAGES))}
    meanings = {label: stages_in(str(numbers.get(label, label))) for label in set(labels.tolist())}
    if unknown := [label for label, meaning in meanings.items() if meaning is None]:
        raise ValueError(
            f"{unknown[:5]} are no sleep stages. Use 0 to 4 for {', '.join(STAGES)}, -1 for "
            "unscored, or those names."
        )
    epochs, minutes = (
        [meanings[label] or frozenset() for label in labels.tolist()],
        epoch_length / 60,
    )

    def within(group: frozenset[str]) -> np.ndarray:
        return np.flatnonzero([bool(epoch) and epoch <= group for epoch in epochs])

    def total(group: frozenset[str]) -> float:
        is_mixed = any(epoch & group and epoch - group for epoch in set(epochs))
        return np.nan if is_mixed else len(within(group)) * minutes

    onset, first_rem = (np.r_[within(group), np.nan][0] for group in (_SLEEP, _COUNTED["REM"]))
    values = (
        len(epochs) * minutes,
        total(_SLEEP),
        100 * total(_SLEEP) / (len(epochs) * minutes),
        onset * minutes,
        (first_rem - onset) * minutes,
        np.nan if np.isnan(onset) else (within(_COUNTED["W"]) > onset).sum() * minutes,
        *map(total, _COUNTED.values()),
        epochs.count(frozenset()) * minutes,
    )
    return dict(zip(STATISTICS, map(float, values), strict=True))


def _on_a_grid(annotations: mne.Annotations, epoch_length: float) -> np.ndarray:
    """Give the stage of each epoch from the first to the last, with each boundary's pause."""
    epochs, others, paused = {}, [], 0.0
    for note in sorted(annotations, key=lambda a: (a["onset"], a["description"] != "boundary")):
        if note["description"] == "boundary":
            paused += note["duration"]
        elif stages_in(note["description"]) is not None:
            epochs[note["onset"] + paused] = note
        else:
            others.append((note["onset"] + paused, note["duration"], note["description"]))
    first = min(epochs, default=0)
    grid = {
        round((onset - first) / epoch_length) + step: note["description"]
        for onset, note in epochs.items()
        for step in range(max(round(note["duration"] / epoch_length), 1))
    }
    stages = np.array([grid.get(slot, UNSCORED) for slot in range(max(grid, default=-1) + 1)])
    return stages[
        in_bed(first + epoch_length * np.arange(len(stages)), epoch_length, lights_among(others))
    ]


def lights_among(annotations: Iterable[tuple[float, float, str]]) -> Lights:
    """Find the first lights off, and the last lights on after it."""
    notes = [(float(onset), length, simplified(text)) for onset, length, text in annotations]
    offs = sorted(note for note in notes if re.search(r"lights?(off|out)|lichtaus", note[2]))
    ons = [note[0] for note in notes if re.search(r"lights?on(?!set)|lichtan", note[2])]
    off = offs[0][0] if offs else None
    # Some programs mark the dark as one long event.
    ons = ons or [onset + length for onset, length, _ in offs if length > 60]
    on = max((time for time in ons if off is None or time > off), default=None)
    # Lights that went off again after that stayed off to the end.
    return off, None if on is not None and offs and offs[-1][0] > on else on


def in_bed(onsets: np.ndarray, duration: float, lights: Lights) -> np.ndarray:
    """Flag the epochs whose middle lies from lights off to lights on."""
    (off, on), middles = lights, onsets + duration / 2
    return (middles >= (-np.inf if off is None else off)) & (
        middles < (np.inf if on is None else on)
    )


def stages_in(name: str) -> frozenset[str] | None:
    """Give the stages that a class stands for: none if unscored, and None if it is no stage."""
    if (stage := stage_of_word(name)) is not None:
        return frozenset((stage,)) - {UNSCORED}
    if merged := [group for form, group in _MERGED.items() if re.fullmatch(form, simplified(name))]:
        return merged[0]
    parts = [stage_of_word(part) for part in re.split(r"[+/&_-]", name)]
    return frozenset(map(str, parts)) if set(parts) <= set(STAGES) else None
