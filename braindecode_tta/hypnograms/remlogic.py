"""Embla RemLogic's event exports, as text and as XML. The ``SLEEP-`` events are the epochs."""

import re
from dataclasses import replace

import numpy as np

from .clocks import as_time, since_first
from .file import HypnogramFile, text_of
from .scoring import Scoring
from .stages import unknown_stage
from .table import read_rows
from .text import Row


def _is_epoch(cell: str) -> bool:
    return cell.upper().startswith("SLEEP-")


def is_text(source: HypnogramFile) -> bool:
    """Tell a table that has such events beside a time."""
    lines = source.head.upper().splitlines()
    return any(
        re.search(r"SLEEP-(S\d|N\d|REM)", x) and re.search(r"\d[:.]\d\d[:.]\d\d", x) for x in lines
    )


def read_text(source: HypnogramFile) -> Scoring:
    """Read those rows alone: the others only repeat the current stage."""
    rows = source.table[0]
    epochs = [
        row for row in rows if sum(map(bool, row.cells)) > 1 and any(map(_is_epoch, row.cells))
    ]
    if not epochs:
        raise ValueError("its columns cannot be told apart. Export it with tabs between them")
    column = next(index for index, cell in enumerate(epochs[0].cells) if _is_epoch(cell))
    for row in epochs:
        if source.vocabulary(row[column]) is None:
            raise unknown_stage(f"line {row.line}", row[column])
    above = [
        row for row in rows if row.line < epochs[0].line and row[column].lower().startswith("event")
    ]
    # Only the heading is kept, and only the columns that are not a second copy of the stage.
    kept = [
        i for i, cell in enumerate(epochs[0].cells) if i == column or not source.vocabulary(cell)
    ]
    table = [Row(row.line, [row[index] for index in kept]) for row in above[-1:] + epochs]
    return read_rows(table, [], replace(source, column=kept.index(column)))


def is_xml(source: HypnogramFile) -> bool:
    """Tell an XML list of events with a type and a start."""
    return source.xml is not None and source.xml.find(".//event/starttime") is not None


def read_xml(source: HypnogramFile) -> Scoring:
    """Read each such event between its local start and stop."""
    events = [
        e
        for e in source.xml.iter("event")
        if _is_epoch(text_of(e, "type")) or source.vocabulary.defines(text_of(e, "type"))
    ]
    times = [as_time(text_of(event, tag)) for event in events for tag in ("starttime", "stoptime")]
    if not events:
        raise ValueError("it has no SLEEP- events. Export it with the sleep stages included")
    if None in times:
        number = times.index(None) // 2 + 1
        raise ValueError(f"stage {number} has no readable StartTime or StopTime. Export it again")
    seconds, start = since_first(times, np.ones(len(times), bool))
    scoring = Scoring(clock="clock", start=start)
    for number, (event, (onset, end)) in enumerate(
        zip(events, seconds.reshape(-1, 2), strict=True), 1
    ):
        if (stage := source.vocabulary(word := text_of(event, "type"))) is None:
            raise unknown_stage(f"stage {number}", word)
        scoring.stages.append((onset, end - onset, stage))
    return scoring
