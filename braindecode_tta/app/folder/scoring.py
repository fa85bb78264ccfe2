"""Score a staged night against its hypnogram."""

from pathlib import Path
from typing import Any

import numpy as np

from ...datasets import STAGES
from ...evaluation import compute_metrics
from ...hypnograms.reading import read_scoring
from ...hypnograms.scoring import Scoring
from ...hypnograms.stages import UNSCORED, Vocabulary, as_number, meanings, stage_of_word
from ...hypnograms.timed import TimedRecording
from ...hypnograms.timeline import EPOCH_LENGTHS
from ...report.night import Information, Night


def score(
    night: Night, timed: TimedRecording, paths: list[Path], codes: dict | None, column: Any
) -> list[str]:
    """Add the scores to a night, and give the reason for each hypnogram that is not used."""
    groups = [group or frozenset() for group in meanings(night.names)]
    if paths and not all(groups):
        return [
            f"Not scored against {path}: the classes {list(night.names)} are no sleep stages. Name "
            "them with --labels, as W NREM REM."
            for path in paths
        ]
    # A scorer who used the network's merged classes is read as giving one stage of each.
    merged = {
        n: min(g) for n, g in zip(night.names, groups, strict=True) if g and not stage_of_word(n)
    }
    readings, notes, codes = {}, list[str](), merged | (codes or {})
    # Triggers are numbers too, so codes of integers do not make them stages.
    words = {word: stage for word, stage in codes.items() if as_number(str(word)) is None}
    inside, own = timed.own_scoring(Vocabulary(words)), Path("its own annotations")
    has_own = all(groups) and any(stage != UNSCORED for *_, stage in inside.stages)
    if has_own and paths:
        notes.append(
            Information("The stages among its own annotations are not used, as it has a hypnogram.")
        )
    for path in [own] if has_own and not paths else paths:
        try:
            scoring, length = inside, EPOCH_LENGTHS[0]
            if paths:
                scoring, length = read_for(path, codes, column, timed, night.duration)
            readings[path] = timed.stage_of_windows(scoring, str(path), length, night.onsets)
        except (ValueError, OSError) as error:
            notes.append(f"Not scored against {path}: {error}")
    if len(readings) > 1:
        notes.append(f"Not scored: {', '.join(map(str, readings))} are all hypnograms. Keep one.")
    if len(readings) != 1:
        return notes
    ((path, (stages, lights)),) = readings.items()
    if not night.lights.marks() and lights.marks():
        notes += night.take_lights(lights, path.name)
    outputs = [next((k for k, g in enumerate(groups) if stage in g), -1) for stage in STAGES]
    classes = np.array([*outputs, -1])[stages]
    if lacking := [STAGES[k] for k in np.unique(stages[(classes < 0) & (stages >= 0)])]:
        notes.append(
            f"The network has no class for {lacking} in {path}: the scores leave them out."
        )
    night.scored = np.where(night.bad, -1, classes)
    if (night.scored < 0).all():
        return [*notes, f"Not scored against {path}: it scores none of the usable windows."]
    # In the network's classes where those are merged, as the scorer's own may be.
    night.summary |= {"hypnogram": path.name, "n_compared": int((night.scored >= 0).sum())}
    if night.is_whole(stages):
        night.hypnograms["Scorer"] = (classes, night.names) if merged else (stages, STAGES)
    else:
        notes.append(
            f"{path} scores a part of the night: {night.summary['n_compared']} of {len(stages)} "
            "epochs were compared, and no sleep statistics are given for the scorer."
        )
    for suffix, probabilities in (("_frozen", night.frozen), ("", night.adapted)):
        metrics = compute_metrics(night.scored, probabilities)
        night.summary |= {f"{metric}{suffix}": metrics[metric] for metric in ("kappa", "macro_f1")}
    return notes


def read_for(
    path: Path, codes: dict, column: Any, timed: TimedRecording, window: float
) -> tuple[Scoring, float]:
    """Read a hypnogram, with the epoch length under which a bare list fits the recording."""

    def read(length: float) -> tuple[Scoring, float]:
        scoring = read_scoring(path, codes, column, length, timed.timeline)
        return scoring, max((onset + duration for onset, duration, _ in scoring.stages), default=0)

    (usual, end), duration = read(EPOCH_LENGTHS[0]), timed.timeline.duration
    n_epochs = end / EPOCH_LENGTHS[0]
    if abs(end - duration) <= 2 * EPOCH_LENGTHS[0] or not end:
        return usual, EPOCH_LENGTHS[0]
    try:
        is_list = bool(np.isclose(read(2 * EPOCH_LENGTHS[0])[1], 2 * end, rtol=0.02))
    except ValueError:  # its own times contradict that length, so it is no bare list
        is_list = False
    for length in (window, *EPOCH_LENGTHS) if is_list else ():
        if abs(n_epochs - duration / length) <= 2:
            return read(length)[0], length
    if is_list and not 0.8 < end / duration < 1.2:
        raise ValueError(
            f"its {n_epochs:.0f} stages have no times, and fit the recording's {duration:.0f} s in "
            "no usual epoch length. Give it a column of onsets."
        )
    return usual, EPOCH_LENGTHS[0]
