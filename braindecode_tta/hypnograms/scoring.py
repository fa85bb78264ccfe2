"""What a reader found, and the checks that every hypnogram must pass."""

import json
import re
import warnings
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import mne
import numpy as np

from .lights import light_of, marks_among
from .stages import CONVENTIONS, UNSCORED, as_number, is_weak

MAX_SECONDS = 30 * 86400
# Among the extras of a hypnogram's first stage: each switch of the lights, counted from that stage.
LIGHTS = "lights"
# Clock times are often rounded to the second.
_SLACK = 1.0

# What the onsets count from:
# "recording": the start of the recording, which was at ``start`` if that is given;
# "clock": ``start``, a time on the wall, so the signal must have a clock too;
# "either": one of these, since a column such as 00:00:30 can be both; ``start`` is the clock's.
# "file": the first sample in the recording's file, even if that was cropped from a longer one;
# "samples": MNE's axis, which goes on from before any cropping, and leaves the pauses out.
Clock = Literal["recording", "clock", "either", "file", "samples"]


@dataclass
class Scoring:
    """Stages in time, the events that are not stages, and the clock."""

    stages: list[tuple[float, float, str]] = field(default_factory=list)
    others: list[tuple[float, str]] = field(default_factory=list)
    clock: Clock = "recording"
    start: datetime | None = None
    notes: list[str] = field(default_factory=list)
    # The onset, duration and text of the events that switch the lights.
    lights: list[tuple[float, float, str]] = field(default_factory=list)
    # Whether a gap is worth a warning in itself.
    names_gaps: bool = True

    def add(self, onset: float, duration: float, text: str, stage: str | None) -> None:
        """File an event under stages or others."""
        if stage is None or (stage == UNSCORED and is_weak(text) and duration % 10):
            self.others.append((onset, text))
            if light_of(text):
                self.lights.append((onset, duration, text))
        else:
            self.stages.append((onset, duration, stage))


def require_in_range(where: str, *seconds: float) -> None:
    """Refuse times that no recording has."""
    if not all(abs(value) <= MAX_SECONDS for value in seconds):
        raise ValueError(
            f"{where} has a time over the limit of 30 days. Give onsets and durations in seconds "
            "from the start of the recording"
        )


def checked(scoring: Scoring, name: str, epoch_length: float) -> mne.Annotations:
    """Refuse an impossible hypnogram, warn of a doubtful one, and make it annotations."""
    words = list(dict.fromkeys(word[:40] for _, word in scoring.others))
    if not (scoring.stages or words):
        raise ValueError(f"{name} holds no sleep stages. Export it again.")
    if not scoring.stages:
        is_coded = all(as_number(word) is not None for word in words)
        cure = f"They are bare integers. {CONVENTIONS}" if is_coded else "Name them with codes=."
        raise ValueError(f"{name} holds no known sleep stages, only the events {words[:8]}. {cure}")
    # Cropping at an epoch's edge leaves a stage of no length, beside the one that begins there.
    lasting = {round(onset, 2) for onset, duration, _ in scoring.stages if duration > 0.02}
    rows = sorted({r for r in scoring.stages if abs(r[1]) > 0.02 or round(r[0], 2) not in lasting})
    onsets, durations = (np.array([row[i] for row in rows], dtype=float) for i in (0, 1))
    stages = np.array([row[2] for row in rows])
    require_in_range(name, np.abs(onsets).max(), np.abs(onsets).max() + durations.max())
    if not (durations >= 0).all():
        raise ValueError(
            f"{name} has a negative duration at {onsets[durations.argmin()]:g} s. Correct it."
        )
    # A stage that is only a marker lasts until the next one. BrainVision's are one sample long.
    until_next = np.diff(onsets, append=onsets[-1] + epoch_length)
    is_brief = (durations <= _SLACK) & (until_next > durations + _SLACK)
    are_markers = is_brief.mean() > 0.5
    durations = np.where((durations == 0) | (is_brief & are_markers), until_next, durations)

    # An artefact that is marked on top of a stage is an event, not a second stage.
    ends, is_scored = onsets + durations, stages != UNSCORED
    covered = np.maximum.accumulate(np.where(is_scored, ends, -np.inf))
    keep = is_scored | (covered <= onsets + np.minimum(_SLACK, durations / 2))
    onsets, durations, ends, stages = onsets[keep], durations[keep], ends[keep], stages[keep]
    is_twice = (np.diff(onsets) == 0) & (stages[1:] != UNSCORED)
    clashes = ((onsets[1:] - ends[:-1] < -_SLACK) | is_twice) & (stages[:-1] != UNSCORED)
    if clashes.any():
        raise ValueError(
            f"{name} has stages that overlap at {onsets[clashes.argmax() + 1]:g} s. Keep one "
            "scorer's stages, and check the unit of the durations."
        )
    for note in scoring.notes + _describe_gaps(scoring, onsets, ends, epoch_length):
        warnings.warn(f"{name}: {note}", stacklevel=3)
    annotations = mne.Annotations(onsets, durations, stages, orig_time=scoring.start)
    if marks := marks_among(scoring.lights):
        switches = [(time - float(onsets[0]), text) for time, text in marks]
        annotations.extras[0][LIGHTS] = json.dumps(switches)
    return annotations


def _describe_gaps(
    scoring: Scoring, onsets: np.ndarray, ends: np.ndarray, epoch_length: float
) -> list[str]:
    gaps = onsets[1:] - ends[:-1]
    gaps = gaps[gaps > _SLACK]
    words = set()
    for onset, word in scoring.others:
        latest = np.searchsorted(onsets, onset + 1e-3) - 1
        is_inside = 0 <= latest < len(onsets) - 1 and onset >= ends[latest] - 1e-3
        # At either end there is no gap to see: look for a word that adjoins the stages.
        adjoins = min(abs(onset - ends[-1]), abs(onset + epoch_length - onsets[0])) < 1e-3
        is_stage = re.match(r"(comment/)?(sleep[ _]?)?stag(e|ing)\b", word, re.IGNORECASE)
        is_next = adjoins and not re.search("light|licht|start|end|bound", word.lower())
        if (is_inside or is_next or is_stage) and not (light_of(word) and not scoring.names_gaps):
            words.add(word)
    if not (len(gaps) and scoring.names_gaps) and not words:
        return []
    cause = f" These words were not understood: {sorted(words)[:12]}. Name any stage in codes=."
    summary = f"{len(gaps)} gaps, {gaps.sum():g} s in all, have no stage." if len(gaps) else ""
    if np.isclose(gaps, 3600, atol=_SLACK).any():
        summary += " If the clocks changed to summer time there, later stages are an hour late."
    return [(summary or "There may be a gap at its start or end.") + (cause if words else "")]
