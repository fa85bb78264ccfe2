"""Hypnograms in text: one stage a line, or a table whose columns are told by their content."""

import re
from collections import Counter
from datetime import UTC, datetime
from difflib import get_close_matches

import numpy as np

from ._stages import (
    CONVENTIONS,
    Scoring,
    Vocabulary,
    as_number,
    is_weak,
    simplified,
    stage_of_word,
)
from ._text import Row, as_clock, legend_in, rows_of
from ._timing import find_timing

_STAGE_HEADER = re.compile("stag|stad|fase|phase|hypno|scor|label|state")
_UNIT = re.compile(r"[\[(]?(m?s|secs?|seconds?|sek|min(utes?)?|h|hh:mm:ss\S*|-*|n/a|#)[\])]?", re.I)


def read_table(
    text: str, vocabulary: Vocabulary, column: str | int | None, epoch_length: float
) -> Scoring:
    """Read stages from text."""
    rows, comments = rows_of(text)
    if not rows:
        raise ValueError("it holds no sleep stages")
    first = next((i for i, row in enumerate(rows) if _is_data(row, rows[-1], vocabulary)), None)
    if first is None:
        raise _no_stages(rows)
    while first and _is_lone_stage(rows[first - 1], vocabulary):  # a row that lacks its time
        first -= 1
    preamble, rows = rows[:first], rows[first:]
    vocabulary.add(legend_in(comments + [", ".join(row.cells) for row in preamble]))
    width = max(len(row.cells) for row in rows)
    is_visbrain = text.lstrip().startswith("*Duration_sec") and width == 2
    names = ["stage\t", "end\t"] if is_visbrain else _names(preamble, width)
    stage_column = _stage_column(rows, names, vocabulary, column)

    stages = [vocabulary(row[stage_column]) for row in rows]
    if not any(stages) and any(as_number(row[stage_column]) is not None for row in rows):
        raise ValueError(
            f"its stages are bare integers, which differ between labs. {CONVENTIONS}"[:-1]
        )
    if not any(stages):
        raise _no_stages(rows)
    timing = find_timing(rows, stages, names, stage_column, epoch_length)
    if timing.is_list:
        suspects = [row for row in preamble[-1:] if not _heads_numbers(row, rows[-1], stage_column)]
        misspelt = [row for row in suspects if _could_be_stage(row[stage_column])]
        unknown = [row for row, stage in zip(rows, stages, strict=True) if stage is None]
        for row in misspelt + unknown:
            raise _unknown_stage(row, row[stage_column])

    scoring = Scoring(start=timing.start or _stated_start(comments))
    for row, stage, onset, duration in zip(
        rows, stages, timing.onsets, timing.durations, strict=True
    ):
        if (
            stage is None
            and as_number(row[stage_column]) is not None
            and _all_numbers(rows, stage_column)
        ):
            raise _unknown_stage(row, row[stage_column])
        if np.isfinite(onset):
            scoring.add(onset, duration, row[stage_column], stage)
    if timing.is_by_change and scoring.others:
        # With no durations there is no gap to show that one of these was a stage.
        words = sorted({word for _, word in scoring.others})[:12]
        scoring.notes.append(
            f"Each stage was taken to last until the next, passing over the events {words}. If "
            "one of them is a stage, say so with codes=."
        )
    if width == 1:
        scoring.notes += _blank_lines(text, rows)
    return scoring


def _is_data(row: Row, last: Row, vocabulary: Vocabulary) -> bool:
    """Tell a row of the table from a title, a header or a row of units."""
    cells = [cell for cell in row.cells if cell]
    if len(cells) == 1 and sum(map(bool, last.cells)) > 1 and as_number(cells[0]) is None:
        return False
    if any(cell.endswith(":") or cell.startswith("*Duration") for cell in cells):  # a setting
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
    return as_number(cell) is not None or as_clock(cell) is not None


def _all_numbers(rows: list[Row], column: int) -> bool:
    return all(as_number(row[column]) is not None for row in rows[:20])


def _names(preamble: list[Row], width: int) -> list[str]:
    """Give each column's heading, followed by its unit if there is a row of them."""
    units = Row(0, [])
    for row in reversed(preamble):
        n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells)
        if width > 1 and not units.cells and 2 * n_units >= len(row.cells) and row != preamble[0]:
            units = row
        elif len(row.cells) > 1 or width == 1:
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


def _unknown_stage(row: Row, text: str) -> ValueError:
    if not text:
        return ValueError(f"line {row.line} has an empty stage. Write 'unscored' there")
    return ValueError(
        f"line {row.line} has the unknown stage {text!r}. Say what it means with codes=, "
        f"for example {{{text!r}: 'unscored'}}"
    )


def _no_stages(rows: list[Row]) -> ValueError:
    words = Counter(cell for row in rows for cell in row.cells if cell and not _is_quantity(cell))
    return ValueError(
        f"it holds no sleep stages that are understood; its commonest words are "
        f"{[word[:30] for word, _ in words.most_common(8)]}. Name the stages with codes=, and "
        "their column with column="
    )


def _stated_start(comments: list[str]) -> datetime | None:
    """Read the clock from the comment that MNE writes above its annotations."""
    for comment in comments:
        if match := re.search(r"orig_time\s*:\s*([\d: .+-]+)", comment):
            return datetime.fromisoformat(match[1].strip()).replace(tzinfo=UTC)
    return None


def _blank_lines(text: str, rows: list[Row]) -> list[str]:
    lines = re.split(r"\r*\n|\r", text)
    blank = [n for n in range(rows[0].line, rows[-1].line) if not lines[n - 1].strip()]
    if not blank or len(blank) >= len(rows) - 1:
        return []
    return [
        f"{len(blank)} empty lines among the stages were skipped, the first being line "
        f"{blank[0]}. If they stand for epochs, write 'unscored' there, or later stages shift."
    ]
