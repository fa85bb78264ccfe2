"""Luna's .annot: a class, a start and a stop, perhaps with an instance, a channel and more."""

import re

import numpy as np

from .clocks import Time, as_time, since_first
from .file import HypnogramFile
from .scoring import Scoring, require_in_range
from .stages import as_number
from .stated import stated_in
from .text import Row

# Where the start lies, by the number of columns.
_START = {3: 1, 4: 2, 5: 3, 6: 3}
_MARKS = re.compile(
    r"^\W*class\W.*\bstart\W+stop|[\s,;\"](0\+\d+[:.]\d\d|e:\d+[\s,;\"])", re.I | re.M
)


def fits(source: HypnogramFile) -> bool:
    """Tell it by its suffix, its heading, its forms of time or its empty cells."""
    has_dots = re.search(r"^\S+\t\.\t\S+\t[\d:.]+\t\S+\t\S+\s*$", source.head, re.M)
    return source.path.suffix.lower() == ".annot" or bool(has_dots or _MARKS.search(source.head))


def read(source: HypnogramFile) -> Scoring:
    """Read times in seconds, by the clock, as elapsed time, or as epochs from 1."""
    table, comments = source.table
    length = stated_in(comments).epoch_length or source.epoch_length
    rows = [Row(row.line, row.cells if row.cells[1:] else row[0].split()) for row in table]
    heading = next((i for i, row in enumerate(rows) if row[0].lower() == "class"), -1)
    names = [cell.lower() for cell in rows[heading].cells] if heading >= 0 else []
    scoring, events = Scoring(), []
    for row in rows[heading + 1 :]:
        column = names.index("start") if "start" in names else _START.get(len(row.cells))
        word = row[1] if row[0].lower() in ("sleepstage", "stage") and column != 1 else row[0]
        stage = source.vocabulary(word)
        start = column and _time(row[column], length, 0)
        if column and start is not None:
            events.append((row.line, word, stage, start, row[column], row[column + 1]))
        elif stage is not None:
            raise ValueError(
                f"line {row.line} has a stage, but no start that can be read. Give it one"
            )
    is_stage = np.array([event[2] is not None for event in events], bool)
    clocks = [event[3] if isinstance(event[3], Time) else None for event in events]
    n_on_clock = sum(bool(clock) for clock, flag in zip(clocks, is_stage, strict=True) if flag)
    if 0 < n_on_clock < is_stage.sum():
        raise ValueError("some of its stages are on the clock and some are not. Use one form")
    onsets = np.array(
        [np.nan if clock else event[3] for clock, event in zip(clocks, events, strict=True)]
    )
    if n_on_clock:
        onsets, scoring.start = since_first(clocks, is_stage)
        scoring.clock = "clock"
    for onset, (line, word, stage, start, start_text, stop_text) in zip(
        onsets, events, strict=True
    ):
        duration = _duration(start, start_text, stop_text, length)
        if stage is not None:
            if duration is None:
                raise ValueError(
                    f"line {line} has a stage, but no stop that can be read. Give it one"
                )
            require_in_range(f"line {line}", onset, duration)
        if np.isfinite(onset):
            scoring.add(onset, duration or 0, word, stage)
    return scoring


def _time(text: str, epoch_length: float, into_epoch: int) -> float | Time | None:
    if match := re.fullmatch(r"e:(\d{1,9})", text):
        return (int(match[1]) - 1 + into_epoch) * epoch_length
    if text.startswith("0+"):
        return (time := as_time(text[2:])) and time.seconds
    number = as_number(text)
    return as_time(text) if number is None else number


def _duration(
    start: float | Time, start_text: str, stop_text: str, epoch_length: float
) -> float | None:
    if stop_text.startswith("+"):
        return as_number(stop_text)
    if stop_text in (".", "..."):  # one epoch; or a marker, which lasts until the next
        return epoch_length if start_text.startswith("e:") and stop_text == "." else 0.0
    stop = _time(stop_text, epoch_length, 1)
    if isinstance(start, Time) and isinstance(stop, Time):
        return (stop.seconds - start.seconds) % 86400
    return (
        stop - start if isinstance(start, float | int) and isinstance(stop, float | int) else None
    )
