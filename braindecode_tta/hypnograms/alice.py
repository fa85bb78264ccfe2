"""Philips Alice and Sleepware, whose .rml marks each change of stage."""

from itertools import pairwise

from .clocks import as_time, moment
from .file import HypnogramFile, text_of
from .scoring import Scoring
from .stages import as_number, unknown_stage


def fits(source: HypnogramFile) -> bool:
    """Tell an RML file."""
    return source.has("stagingdata") or source.has("userstaging")


def read(source: HypnogramFile) -> Scoring:
    """Read the scorer's staging, never the machine's."""
    groups = (group for staging in source.xml.iter("userstaging") for group in staging.iter())
    schemes = [stages for group in groups if (stages := group.findall("stage"))]
    if len(schemes) != 1:
        raise ValueError(
            f"it has {len(schemes)} sets of stages under UserStaging, and MachineStaging is not a "
            "scorer's. Export it with one scorer's staging"
        )
    sessions = [e for e in source.xml.iter() if e.find("recordingstart") is not None]
    if len(sessions) != 1:
        raise ValueError(f"it has {len(sessions)} sessions with a RecordingStart. Export just one")
    start, end = (
        as_time(text_of(sessions[0], "recordingstart")),
        as_number(text_of(sessions[0], "duration")),
    )
    onsets = [as_number(stage.get("Start", "")) for stage in schemes[0]]
    times = [time for time in (*onsets, end) if time is not None]
    if start is None or len(times) <= len(onsets):
        raise ValueError(
            "its RecordingStart, its Duration or a Start is unreadable. Export it again"
        )
    scoring = Scoring(start=moment(start))
    for number, (element, (onset, stop)) in enumerate(
        zip(schemes[0], pairwise(times), strict=True), 1
    ):
        if (stage := source.vocabulary(word := element.get("Type", ""))) is None:
            raise unknown_stage(f"Stage {number}", word)
        if stop != onset:
            scoring.stages.append((onset, stop - onset, stage))
    return scoring
