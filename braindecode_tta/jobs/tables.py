"""Tab-separated files whose text stays text when a spreadsheet opens them."""

import re
from collections.abc import Iterable, Sequence
from math import isnan

import numpy as np

from ..hypnograms.stages import UNSCORED, as_number


def line(cells: Iterable[object]) -> str:
    """Write one row."""
    return "\t".join(map(_cell, cells)) + "\n"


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
    stages = [_cell(name) for name in (*names, UNSCORED)]
    codes = np.where(bad, len(names), probabilities.argmax(1)).tolist()
    form = f"%.10g\t{duration:.10g}\t%s" + "\t%.6g" * len(names) + "\n"
    rows = zip(onsets.tolist(), codes, probabilities.tolist(), strict=True)
    return "".join(form % (onset, stages[code], *row) for onset, code, row in rows)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if isnan(value) else f"{value:.4g}"
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", "" if value is None else str(value))
    text = text.encode(errors="backslashreplace").decode()
    # A spreadsheet would run these as formulas, even from within quotes.
    is_formula = text.lstrip(' "').startswith(("=", "+", "-", "@")) and as_number(text) is None
    text = "'" * is_formula + text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
