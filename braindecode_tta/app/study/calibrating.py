"""Calibrate an adapter on the nights of a reviewed folder, or on recordings with hypnograms."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...estimator.calibrating import calibrated
from ...hypnograms.stages import meanings_or_names
from ...hypnograms.timed import TimedRecording
from ...inputs import Windows
from ...inputs.scaling import scaled
from ...report.night import Night
from ...supervised.calibration import Calibration
from ...supervised.labels import ENOUGH_PEOPLE, labels_of
from ..answers.reviewed import OPEN
from ..answers.study import Study
from ..folder.finding import content_digest, files_of
from ..folder.records import HIDDEN
from ..folder.setup import Setup
from ..folder.sources import Sources
from ..folder.staging import stage
from ..folder.subjects import Subjects, named_in_bids


@dataclass(frozen=True)
class Labelled:
    """A recording, with a class of ``night`` for each of its windows, or -1."""

    path: Path
    content: str
    subject: str
    unit: str | None
    night: Night
    labels: np.ndarray
    # The number of windows that each label stands for; 0 if they are no fair sample of the night.
    weights: np.ndarray


def reviewed_nights(study: Study, sources: Sources) -> Iterator[Labelled]:
    """Give the nights that have answers, or were staged beside a scorer's hypnogram."""
    subjects = Subjects(study.path / HIDDEN)
    for name in study.nights().values():
        reviewed, record = study.reviewed(name), study.records[name]
        night, is_answered = reviewed.night, reviewed.given != OPEN
        for note in reviewed.notes:
            study.say(f"{name}: {note}")
        # The inferred stages are left out: learning from them too halves the gain.
        labels = np.where(is_answered, reviewed.given, -1 if night.scored is None else night.scored)
        if (labels >= 0).any():
            weights = np.ones(len(labels)) if night.is_whole(labels) else reviewed.weights()
            whose = sources.find(record), record["content"], subjects.of(record)
            yield Labelled(*whose, reviewed.parts["unit"], night, labels, weights)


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
            continue
        weights = np.full(len(night.scored), float(night.is_whole(night.scored)))
        whose = path, content_digest(files_of(path)), named_in_bids(path)
        yield Labelled(*whose, setup.unit, night, night.scored, weights)


def each_once(nights: list[Labelled], say: Callable[[str], None]) -> list[Labelled]:
    """Keep one of the nights that have the same recording: the one with most labels."""
    kept: dict[str, Labelled] = {}
    for night in sorted(nights, key=lambda night: -(night.labels >= 0).sum()):
        if (first := kept.setdefault(night.content, night)) is not night:
            say(f"{night.path} is given twice, or is a copy of {first.path}. It counts once.")
    return [night for night in nights if kept[night.content] is night]


def calibrate(setup: Setup, nights: list[Labelled]) -> tuple[Calibration, list[str]]:
    """Fit a calibration, and give any warnings. A night with no subject is a person of its own."""
    if not nights:
        raise ValueError(
            "No night has answers or a hypnogram to learn from. Review some first, or name the "
            "scorers' files with --hypnograms."
        )
    parts, labels, people, notes = [], [], [], []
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
        people += [one.subject or one.content] * len(one.labels)
    windows = {
        mode: scaled(Windows(parts), None, mode == "offline") for mode in ("online", "offline")
    }
    weights = np.concatenate([one.weights for one in nights])
    calibration, said = calibrated(
        setup.recipe,
        windows,
        labels_of(np.concatenate(labels), setup.recipe.classes(len(setup.names))),
        None,
        np.array(people),
        weights=weights,
    )
    if len(set(people)) == 1:
        notes.append(
            "These nights are of one person, so the calibration is for that person. For a lab it "
            f"needs {ENOUGH_PEOPLE} people or more."
        )
    return calibration, notes + [note.replace("in subjects.", "with --subjects.") for note in said]


def in_words(check: dict[str, Any], nights: list[Labelled]) -> str:
    """Say what a calibration's check measured, and give no figure that it did not."""
    people = "one person" if check["n_subjects"] == 1 else f"{check['n_subjects']} people"
    left_out = (
        "people" if check["n_subjects"] > 1 else check["left_out"].replace("groups", "nights")
    )
    said = f"Learnt from {check['n_labels']} epochs of {check['n_groups']} nights of {people}. "
    if all((one.weights == 1).all() for one in nights):
        said += (
            f"On the whole hypnograms of left-out {left_out}, macro-F1 went from "
            f"{check['before']:.1%} to {check['after']:.1%}; the worst change was "
            f"{100 * check['worst']:+.1f} points."
        )
    elif whole := check.get("whole_nights"):
        change, margin = 100 * (whole["after"] - whole["before"]), 100 * whole["margin"]
        interval = "too few for an interval"
        if whole["n"] > 1:
            interval = (
                f"95% interval of the change: {change - margin:+.1f} to {change + margin:+.1f} "
                "points"
            )
        said += (
            f"By the accuracy checks or whole hypnograms of {whole['n']} left-out {left_out}, the "
            f"accuracy of a whole night went from {whole['before']:.1%} to {whole['after']:.1%} "
            f"({interval}). Each was judged by a calibration that had seen none of its answers."
        )
    else:
        said += (
            "The gain on a whole night is not known: the answers are for epochs that were asked "
            "for being hard, where any gain looks several times larger. To measure it, give the "
            "nights of two people or more an accuracy check, with review --audit 20."
        )
    return f"{said} {check['strength']:.0%} of the calibration is used."


def _columns(night: Night, setup: Setup) -> np.ndarray:
    """Give the adapter's output for each class that a night was staged in, and -1 last."""
    theirs, ours = meanings_or_names(night.names), meanings_or_names(setup.names)
    if not set(theirs) <= set(ours):
        raise ValueError(
            f"{night.name} was staged as {list(night.names)}, and the adapter has the classes "
            f"{list(setup.names)}. Give calibrate the same adapter and --labels as predict."
        )
    return np.array([*map(ours.index, theirs), -1])
