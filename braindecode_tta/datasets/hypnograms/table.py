"""Hypnograms in text: one stage a line, or a table whose columns are told by their content."""

import re
from collections import Counter
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from .clocks import as_time
from .columns import role_of
from .listing import of_values
from .scoring import Scoring
from .source import Source
from .stages import (
    BARE_INTEGERS,
    Vocabulary,
    as_number,
    is_weak,
    simplified,
    stage_of_word,
    unknown_stage,
)
from .stated import Stated, stated_in
from .text import Row, legend_in, lines_of
from .timing import Timer, Timing

_STAGE_HEADER = re.compile("stag|stad|fase|phase|hypno|scor|label|state")
_TIME_LIKE = re.compile(r"\d+:\d\d[\d:.,]*|[\d.,]+ ?(m?s|sec|min)")
_SETTING = re.compile(
    r"(rate|epo\w+[ _]?(len|dur|size)\w*|sampl\w+[ _]\w+|(recording )?start( ?time)?)\b", re.I
)
_WIDEST = 256
_UNIT = re.compile(
    r"[\[(]?(m?s|secs?|seconds?|sek|min(utes?)?|h|(hh:)?mm:ss\S*|-*|n/a|#)[\])]?", re.I
)


def read(source: Source) -> Scoring:
    """Read stages from text."""
    rows, comments = source.table
    scoring = read_rows(rows, comments, source)
    if all(len(row.cells) == 1 for row in rows[-3:]):
        scoring.notes += _blank_lines(source.text, rows[-len(scoring.stages) :])
    return scoring


def read_rows(rows: list[Row], comments: list[str], source: Source) -> Scoring:
    """Read stages from the rows of a text or of a sheet."""
    preamble, rows = _split(rows, source.vocabulary)
    above = comments[:500] + [", ".join(row.cells)[:500] for row in preamble[:500]]
    source.vocabulary.add(legend_in(above))
    stated, width = stated_in(above), max(len(row.cells) for row in rows)
    if width > _WIDEST:
        raise ValueError(f"it has over {_WIDEST} columns. Put each epoch on a line of its own")
    is_visbrain = width == 2 and any(row[0].startswith("*Duration_sec") for row in preamble)
    names = ["stage\t", "end\t"] if is_visbrain else _names(preamble, width)
    column = _stage_column(rows, names, source.vocabulary, source.column)
    stages = [source.vocabulary(row[column]) for row in rows]
    if not any(stages):
        is_coded = any(as_number(row[column]) is not None for row in rows)
        raise ValueError(BARE_INTEGERS) if is_coded else _no_stages(rows)

    rates = source.recording.rates if source.recording else ()
    sfreq = stated.sfreq or (rates[0] if len(rates) == 1 else None)
    timer = Timer(rows, stages, stated.epoch_length or source.epoch_length, sfreq)
    timing = timer.timing({index: name for index, name in enumerate(names) if index != column})
    if timing is None or timing.is_list:
        suspects = [row for row in preamble[-1:] if not _heads_numbers(row, rows[-1], column)]
        misspelt = [row for row in suspects if _could_be_stage(row[column])]
        unknown = [row for row, stage in zip(rows, stages, strict=True) if stage is None]
        for row in misspelt + unknown:
            raise unknown_stage(f"line {row.line}", row[column])
    if timing is None:
        return of_values(
            np.array(stages, dtype=object), replace(source, vocabulary=Vocabulary()), stated
        )
    return _timed(rows, stages, column, timing, stated)


def _split(rows: list[Row], vocabulary: Vocabulary) -> tuple[list[Row], list[Row]]:
    """Part the titles, settings and headings from the table itself."""
    if not rows:
        raise ValueError("it holds no sleep stages. Export it again")
    first = next(
        (i for i, row in enumerate(rows[:2000]) if _is_data(row, rows[-1], vocabulary)), None
    )
    if first is None:
        raise _no_stages(rows)
    while first and _is_lone_stage(rows[first - 1], vocabulary):  # a row that lacks its time
        first -= 1
    return rows[:first], rows[first:]


def _timed(
    rows: list[Row], stages: list[str | None], column: int, timing: Timing, stated: Stated
) -> Scoring:
    scoring = Scoring(clock=timing.clock, start=timing.start or stated.start)
    is_coded = all(as_number(row[column]) is not None for row in rows[:20])
    for row, stage, onset, duration in zip(
        rows, stages, timing.onsets, timing.durations, strict=True
    ):
        if stage is None and is_coded and as_number(row[column]) is not None:
            raise unknown_stage(f"line {row.line}", row[column])
        if np.isfinite(onset):
            scoring.add(onset, duration, row[column], stage)
    if timing.is_by_change and scoring.others:
        # With no durations there is no gap to show that one of these was a stage.
        words = sorted({word for _, word in scoring.others})[:12]
        scoring.notes.append(
            f"Each stage was taken to last until the next, passing over the events {words}. If "
            "one of them is a stage, say so with codes=."
        )
    return scoring


def _is_data(row: Row, last: Row, vocabulary: Vocabulary) -> bool:
    """Tell a row of the table from a title, a header or a row of units."""
    cells = [cell for cell in row.cells if cell]
    if len(cells) == 1 and sum(map(bool, last.cells)) > 1 and as_number(cells[0]) is None:
        return False
    if any(cell.endswith(":") or cell.startswith("*Duration") for cell in cells):  # a setting
        return False
    if cells and _SETTING.match(cells[0]):
        return False
    if any(vocabulary(cell) and (len(cells) == 1 or not is_weak(cell)) for cell in cells):
        return True
    # Numbers and times must stand where the last row has them.
    timed = [i for i, cell in enumerate(last.cells) if _is_quantity(cell)]
    if not timed:
        return len(cells) == 1 and as_number(cells[0]) is not None
    return _is_quantity(row[timed[0]]) and (timed[0] == 0 or len(row.cells) >= len(last.cells) > 2)


def _is_lone_stage(row: Row, vocabulary: Vocabulary) -> bool:
    cells = [cell for cell in row.cells if cell]
    return len(cells) == 1 and bool(vocabulary(cells[0]))


def _is_quantity(cell: str) -> bool:
    return (
        as_number(cell) is not None or as_time(cell) is not None or bool(_TIME_LIKE.fullmatch(cell))
    )


def _names(preamble: list[Row], width: int) -> list[str]:
    """Give each column's heading, followed by its unit if there is a row of them."""
    units = Row(0, [])
    for row in reversed(preamble):
        n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells)
        if width > 1 and not units.cells and 2 * n_units >= len(row.cells) and row != preamble[0]:
            units = row
        elif (len(row.cells) > 1 or width == 1) and not (
            _SETTING.match(row[0]) and _is_quantity(row[1])
        ):
            return [f"{row[i]}\t{units[i]}" for i in range(width)]
    return ["\t"] * width


def _stage_column(
    rows: list[Row], names: list[str], vocabulary: Vocabulary, column: str | int | None
) -> int:
    headings = [name.partition("\t")[0] for name in names]
    if column is not None:
        matches = [
            i
            for i, heading in enumerate(headings)
            if (
                simplified(heading) == simplified(column)
                if isinstance(column, str)
                else i == column
            )
        ]
        if len(matches) != 1:
            raise ValueError(
                f"column={column!r} does not name one of its columns {headings}. Give a heading, "
                "or a position from 0"
            )
        return matches[0]

    coded, worded, numbered = [], [], []
    for index, heading in enumerate(headings):
        counts = Counter(row[index] for row in rows if row[index] not in ("", "n/a"))
        total, is_named = counts.total(), bool(_STAGE_HEADER.search(simplified(heading)))
        words = {cell: n for cell, n in counts.items() if stage_of_word(cell)}
        numbers = [as_number(cell) for cell in counts]
        is_code = bool(total) and all(
            n is not None and n == round(n) and abs(n) < 10 for n in numbers
        )
        # A constant or a counter is some other column, unless its heading says otherwise.
        is_varied = 1 < len(counts) < total or is_named or len(headings) == 1
        if role_of(names[index]) and not (is_named or words or len(headings) == 1):
            continue
        if (
            any(not is_weak(cell) for cell in words)
            or (words and sum(words.values()) == total)
            or (
                is_varied
                and any(vocabulary.defines(cell) and as_number(cell) is None for cell in counts)
            )
        ):
            worded.append(index)
        elif is_varied and 2 * sum(n for c, n in counts.items() if vocabulary.defines(c)) > total:
            coded.append(index)
        elif is_varied and is_code:
            numbered.append(index)
    named = [i for i in coded if _STAGE_HEADER.search(simplified(headings[i]))]
    candidates = named or worded or coded or numbered or [0][: len(headings) == 1]
    if not candidates:
        raise _no_stages(rows)
    if len(candidates) > 1:
        choices = [headings[i] or i for i in candidates]
        raise ValueError(f"the columns {choices} could each be the stages. Choose one with column=")
    return candidates[0]


def _heads_numbers(row: Row, last: Row, stage_column: int) -> bool:
    """Tell a header for certain: it has no number where the data have one."""
    others = (index for index in range(len(last.cells)) if index != stage_column)
    return any(_is_quantity(last[index]) and not _is_quantity(row[index]) for index in others)


def _could_be_stage(text: str) -> bool:
    """Tell a misspelt first stage, which would shift the night, from a heading."""
    word = simplified(text)
    is_close = get_close_matches(word, ["wake", "awake", "stage1", "nrem1"], cutoff=0.75)
    return (
        bool(word)
        and (len(word) <= 3 or bool(is_close))
        and word not in ("stage", "stages", "stade", "y")
    )


def _no_stages(rows: list[Row]) -> ValueError:
    words = Counter(cell for row in rows for cell in row.cells if cell and not _is_quantity(cell))
    return ValueError(
        f"it holds no sleep stages that are understood; its commonest words are "
        f"{[word[:30] for word, _ in words.most_common(8)]}. Name the stages with codes=, and "
        "their column with column="
    )


def _blank_lines(text: str, rows: list[Row]) -> list[str]:
    lines = lines_of(text)
    blank = [n for n in range(rows[0].line, rows[-1].line) if not lines[n - 1].strip()]
    if not blank or len(blank) >= len(rows) - 1:
        return []
    return [
        f"{len(blank)} empty lines among the stages were skipped, the first being line "
        f"{blank[0]}. If they stand for epochs, write 'unscored' there, or later stages shift."
    ]
