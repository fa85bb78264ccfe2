"""Hypnograms in text: one stage a line, or a table whose columns are told by their content."""

import re
from collections import Counter
from difflib import get_close_matches
from itertools import takewhile

import numpy as np

from .clocks import as_time
from .columns import role_of
from .file import HypnogramFile
from .listing import of_values
from .scoring import Scoring
from .stage_column import stage_column
from .stages import (
    BARE_INTEGERS,
    UNSCORED,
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

_TIME_LIKE = re.compile(r"\d+:\d\d[\d:.,]*|[\d.,]+ ?(m?s|sec|min)")
_SETTING = re.compile(
    r"(rate|epo\w+[ _]?(len|dur|size)\w*|sampl\w+[ _]\w+|(recording )?start( ?time)?)\b", re.I
)
_WIDEST = 256
# The fourth column of the tables that the command writes.
_OURS = re.compile("proba_|source$")
_UNIT = re.compile(
    r"[\[(]?(m?s|secs?|seconds?|sek|min(utes?)?|h|(hh:)?mm:ss\S*|-*|n/a|#)[\])]?", re.I
)


def read(source: HypnogramFile) -> Scoring:
    """Read stages from text."""
    rows, comments = source.table
    rows, lights = _without_our_lights(rows)
    scoring = read_rows(rows, comments, source)
    scoring.lights += lights
    if rows[0].cells[:3] == ["onset", "duration", "stage"] and _OURS.match(rows[0][3]):
        scoring.clock = "file"
    if all(len(row.cells) == 1 for row in rows[-3:]):
        listed = rows[-len(scoring.stages) :]
        scoring.notes += _blank_lines(source.text, listed)
        _take_leading_blanks(scoring, source, listed[0].line)
    return scoring


def _without_our_lights(rows: list[Row]) -> tuple[list[Row], list[tuple[float, float, str]]]:
    """Take out the last column of our own CSV, whose cells are such as "off 300"."""
    if not rows or rows[0].cells[-2:] != ["source", "lights"]:
        return rows, []
    column = len(rows[0].cells) - 1
    switches = [
        found for row in rows[1:] for found in re.findall(r"(off|on) (-?[\d.]+)", row[column])
    ]
    lights = [(float(time), 0.0, f"Lights {switch}") for switch, time in switches]
    return [Row(row.line, row.cells[:column]) for row in rows], lights


def _take_leading_blanks(scoring: Scoring, source: HypnogramFile, first_line: int) -> None:
    """Read empty lines before a list as unscored epochs, if just they make it fit its recording."""
    above = lines_of(source.text)[: first_line - 1]
    n_blank = len(list(takewhile(lambda line: not line.strip("\ufeff \t"), reversed(above))))
    if not (n_blank and scoring.stages) or (length := scoring.stages[0][1]) < 2:
        return
    recording, n_listed = source.recording, len(scoring.stages)
    n_epochs = recording.duration / length if recording else np.nan
    if n_listed >= int(n_epochs + 0.01) if recording else n_blank < len(above):
        return  # it is long enough already, or the lines only part it from its heading
    if abs(n_listed + n_blank - n_epochs) < 1:
        moved = [(onset + n_blank * length, *rest) for onset, *rest in scoring.stages]
        scoring.stages = [(0.0, n_blank * length, UNSCORED), *moved]  # type: ignore[list-item]
        scoring.notes.append(f"Its {n_blank} empty first lines were taken for unscored epochs.")
    else:
        scoring.notes.append(
            f"{n_blank} empty lines before the first stage were skipped. If they stand for epochs, "
            "write 'unscored' there, or every stage is early."
        )


def read_rows(rows: list[Row], comments: list[str], source: HypnogramFile) -> Scoring:
    """Read stages from the rows of a text or of a sheet."""
    is_numbered = _has_numbered_heading(rows)
    preamble, rows = _split(rows[is_numbered:], source.vocabulary)
    above = comments[:500] + [", ".join(row.cells)[:500] for row in preamble[:500]]
    source.vocabulary.add(legend_in(above))
    stated, width = stated_in(above), max(len(row.cells) for row in rows)
    if width > _WIDEST:
        raise ValueError(f"it has over {_WIDEST} columns. Put each epoch on a line of its own")
    is_visbrain = width == 2 and any(row[0].startswith("*Duration_sec") for row in preamble)
    names = ["stage\t", "end\t"] if is_visbrain else _names(preamble, rows, width)
    stated.has_heading |= is_numbered
    if (column := stage_column(rows, names, source.vocabulary, source.column)) is None:
        raise _no_stages(rows)
    stages = [source.vocabulary(row[column]) for row in rows]
    if not any(stages):
        is_coded = any(as_number(row[column]) is not None for row in rows)
        raise ValueError(BARE_INTEGERS) if is_coded else _no_stages(rows)

    rates = source.recording.rates if source.recording else ()
    sfreq = stated.sfreq or (rates[0] if len(rates) == 1 else None)
    timer = Timer(rows, stages, stated.epoch_length or source.epoch_length, sfreq)
    others = {index: name for index, name in enumerate(names) if index != column}
    timing, notes = timer.timing(others), []
    if timing is not None and len(others) == 1 and _are_ends(timing, source):
        timing = timer.timing(dict.fromkeys(others, "end\t" + names[1 - column].partition("\t")[2]))
        notes = ["Its last time is the signal's end, so its times were taken for ends of stages."]
    if timing is None or timing.is_list:
        suspects = [row for row in preamble[-1:] if not _heads_numbers(row, rows[-1], column)]
        misspelt = [row for row in suspects if _could_be_stage(row[column])]
        unknown = [row for row, stage in zip(rows, stages, strict=True) if stage is None]
        for row in misspelt + unknown:
            raise unknown_stage(f"line {row.line}", row[column])
    if timing is None:
        return of_values(np.array([row[column] for row in rows], dtype=object), source, stated)
    scoring = _timed(rows, stages, column, timing, stated)
    scoring.notes += notes
    return scoring


def _are_ends(timing: Timing, source: HypnogramFile) -> bool:
    """Tell seconds by which no stage begins with the recording, and the last begins as it ends."""
    onsets, recording = timing.onsets[np.isfinite(timing.onsets)], source.recording
    if recording is None or timing.start is not None or len(onsets) < 3 or recording.first_time:
        return False
    return bool(onsets.min() > 1 and abs(onsets.max() - recording.duration) <= 1)


def _has_numbered_heading(rows: list[Row]) -> bool:
    """Tell the numbers with which pandas heads nameless columns from a first row of data."""
    if len(rows) < 3:
        return False
    first, second = rows[0].cells, rows[1].cells
    numbers = first[not first[0] :]
    if not numbers or numbers != list(map(str, range(len(numbers)))):
        return False
    is_whole = all(cell.lstrip("-").isdecimal() for row in rows[1:20] for cell in row.cells)
    has_words = all(any(map(stage_of_word, row.cells)) for row in rows[1:20])
    is_written_otherwise = has_words or (not is_whole and all("." in cell for cell in second))
    return not first[0] or is_written_otherwise or (len(first) > 1 and second[0] == "0")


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


def _names(preamble: list[Row], rows: list[Row], width: int) -> list[str]:
    """Give each column's heading, followed by its unit if there is a row of them."""
    units = Row(0, [])
    # R numbers its rows, and gives that column no heading.
    is_counted = all(row[0].isdecimal() and len(row.cells) == width for row in rows)
    if preamble and is_counted and len(preamble[-1].cells) == width - 1 > 0:
        heading = preamble[-1].cells
        if (
            role_of(heading[0]) != "epoch"
            and np.median(np.diff([0] + [int(r[0]) for r in rows])) == 1
        ):
            return [f"{name}\t" for name in ("", *heading)]
    for row in reversed(preamble):
        n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells)
        if width > 1 and not units.cells and 2 * n_units >= len(row.cells) and row != preamble[0]:
            units = row
        elif (len(row.cells) > 1 or width == 1) and not (
            _SETTING.match(row[0]) and _is_quantity(row[1])
        ):
            return [f"{row[i]}\t{units[i]}" for i in range(width)]
    return ["\t"] * width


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
        and word not in ("stage", "stages", "stade", "x", "y", "v1")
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
