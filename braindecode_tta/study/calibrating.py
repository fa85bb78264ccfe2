"""Calibrate an adapter on the nights of a reviewed folder, or on recordings with hypnograms."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..answers.reviewed import OPEN
from ..answers.study import Study
from ..calibration import Calibration
from ..folder.night import Night
from ..folder.setup import Setup
from ..folder.sources import Sources
from ..folder.staging import stage
from ..hypnograms.statistics import stages_in
from ..hypnograms.timed import TimedRecording
from ..inputs import Windows
from ..inputs.scaling import scaled
from ..teaching import calibrated

# What a night must have to count as one of the people that a lab is learnt from.
ENOUGH_ANSWERS = 30


@dataclass(frozen=True)
class Labelled:
    """A recording, with a class of ``night`` for each of its windows, or -1."""

    path: Path
    unit: str | None
    night: Night
    labels: np.ndarray


def reviewed_nights(staged: Study, sources: Sources) -> Iterator[Labelled]:
    """Give the nights that have answers, or were staged beside a scorer's hypnogram."""
    for name in staged.nights().values():
        reviewed = staged.reviewed(name)
        night, is_answered = reviewed.night, reviewed.given != OPEN
        for note in reviewed.notes:
            staged.say(f"{name}: {note}")
        # The inferred stages are left out: learning from them too halves the gain.
        labels = np.where(is_answered, reviewed.given, -1 if night.scored is None else night.scored)
        if (labels >= 0).any():
            yield Labelled(
                sources.find(staged.records[name]), reviewed.parts["unit"], night, labels
            )


def scored_nights(
    nights: Mapping[Path, list[Path]], setup: Setup, reading: dict, say: Callable[[str], None]
) -> Iterator[Labelled]:
    """Give the recordings that have a scorer's stages, and name the others."""
    for path, hypnograms in nights.items():
        night = stage(path, path.stem, setup, hypnograms, reading)
        if night.summary["notes"]:
            say(f"{path}: {night.summary['notes']}")
        if night.scored is None:
            say(f"{path} has no scorer's stages, and is left out.")
        else:
            yield Labelled(path, setup.unit, night, night.scored)


def calibrate(setup: Setup, nights: list[Labelled]) -> tuple[Calibration, list[str]]:
    """Fit a calibration in which each recording counts as one person; give any warnings too."""
    if not nights:
        raise ValueError(
            "No night has answers or a hypnogram to learn from. Review some first, or name the "
            "scorers' files with --hypnograms."
        )
    parts, labels, notes = [], [], []
    for one in nights:
        columns = _columns(one.night, setup)
        timed = TimedRecording(one.path, setup.layout, setup.unit or one.unit)
        if not np.array_equal(timed.whole_windows(), one.night.onsets):
            raise ValueError(f"{one.path} was staged in other windows. Stage it with this adapter.")
        if (channels := ", ".join(timed.preparation.labels)) != one.night.summary["channels"]:
            notes.append(
                f"{one.path} was staged from {one.night.summary['channels']}, and is calibrated "
                f"on {channels}. Give calibrate the same --channels as predict."
            )
        parts += timed.windows(one.night.onsets).parts
        labels.append(columns[one.labels])
    calibration, said = calibrated(
        setup.recipe,
        {mode: scaled(Windows(parts), None, mode == "offline") for mode in ("online", "offline")},
        np.concatenate(labels),
        None,
        None,
        np.arange,
        None,
    )
    return calibration, notes + said


def _columns(night: Night, setup: Setup) -> np.ndarray:
    """Give the adapter's output for each class that a night was staged in, and -1 last."""
    theirs, ours = ([stages_in(n) or n for n in names] for names in (night.names, setup.names))
    if not set(theirs) <= set(ours):
        raise ValueError(
            f"{night.name} was staged as {list(night.names)}, and the adapter has the classes "
            f"{list(setup.names)}. Give calibrate the same adapter and --labels as predict."
        )
    return np.array([*map(ours.index, theirs), -1])
