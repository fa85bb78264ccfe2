"""Tables whose text stays text in a spreadsheet, and that are read however it saves them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import isnan
from pathlib import Path

import numpy as np

from ...hypnograms.excel import sheets
from ...hypnograms.stages import GROUPED, UNSCORED, as_number
from ...hypnograms.text import decoded, rows_of


def read(path: Path, needed: Sequence[str]) -> dict[int, dict[str, str]]:
    """Give the rows below the headings by their line, each by heading in lower case."""
    try:
        data = path.read_bytes()
        parts = sheets(data).values() if data.startswith(b"PK") else [rows_of(decoded(data))[0]]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
    found = [
        (headings, rows[k + 1 :])
        for rows in parts
        for k, row in enumerate(rows[:20])
        if set(needed) <= set(headings := [cell.lower() for cell in row.cells])
    ]
    if len(found) != 1 or any(found[0][0].count(name) > 1 for name in needed):
        raise ValueError(f"{path} must have the headings {', '.join(needed)} once. Correct it.")
    ((headings, rows),) = found
    for row in rows:
        # It may be an answer that slipped out of its column.
        if (
            any(row.cells[len(headings) :])
            and not row[headings.index("stage" if "stage" in needed else needed[-1])]
        ):
            raise ValueError(f"{path}, line {row.line}: a cell is under no heading. Move it.")
    return {row.line: {name: row[k] for k, name in enumerate(headings) if name} for row in rows}


def numbers(cells: list[str], n_fit: Callable[[list], int]) -> list:
    """Read a column in which a comma or point may stand between thousands, as more of it fits."""
    plain, grouped = (list(map(as_number, texts)) for texts in (cells, map(ungrouped, cells)))
    return grouped if n_fit(grouped) > n_fit(plain) else plain


def ungrouped(text: str) -> str:
    """Take out what may stand between thousands."""
    return text.replace(match[1], "") if (match := GROUPED.fullmatch(text)) else text


def lines(rows: Iterable[Iterable[object]]) -> str:
    """Write rows, with tabs between their cells."""
    writer = csv.writer(content := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows(map(text, row) for row in rows)
    return content.getvalue()


def line(cells: Iterable[object]) -> str:
    """Write one row."""
    return lines([cells])


@lru_cache(2**14)
def line_of_texts(cells: tuple[str | None, ...]) -> str:
    """Write one row of a file that is written again and again."""
    return line(cells)


def stages_heading(names: Sequence[str]) -> str:
    """Write the first line of a stages file."""
    return line(["onset", "duration", "stage", *(f"proba_{name}" for name in names)])


def stages_lines(
    onsets: np.ndarray,
    duration: float,
    probabilities: np.ndarray,
    bad: np.ndarray,
    names: Sequence[str],
) -> str:
    """Write a line for each window. One with no signal in it is unscored."""
    stages = np.array([*names, UNSCORED], object)[np.where(bad, -1, probabilities.argmax(1))]
    rows = zip(onsets.tolist(), stages, probabilities.tolist(), strict=True)
    return lines(
        (f"{onset:.10g}", f"{duration:.10g}", stage, *(f"{p:.6g}" for p in row))
        for onset, stage, row in rows
    )


def text(value: object) -> str:
    """Write a value on one line."""
    if isinstance(value, float):
        return "" if isnan(value) else f"{value:.4g}"
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", "" if value is None else str(value))
    text = text.encode(errors="backslashreplace").decode()
    # A spreadsheet would run these as formulas, even from within quotes.
    is_formula = text.lstrip(' "').startswith(("=", "+", "-", "@")) and as_number(text) is None
    return f"'{text}" if is_formula else text
