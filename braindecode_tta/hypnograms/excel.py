"""Excel's .xlsx, which holds a table like any other."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from typing import Any

from .file import MAX_BYTES, HypnogramFile
from .scoring import Scoring
from .table import read_rows
from .text import MAX_ROWS, TOO_MANY_ROWS, Row

_MAX_CELLS, _LAST_ROW = 10 * MAX_ROWS, 2**20


def fits(source: HypnogramFile) -> bool:
    """Tell a workbook: new ones are zip files."""
    if source.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or a protected Excel file. Save it as .xlsx or CSV")
    return source.data.startswith(b"PK\x03\x04")


def read(source: HypnogramFile) -> Scoring:
    """Read the one sheet that holds stages."""
    scorings, errors = {}, []
    for name, rows in sheets(source.data).items():
        try:
            scorings[name] = read_rows(rows, [], source)
        except ValueError as error:
            errors.append((len(rows), f"in the sheet {name!r}, {error}", rows))
    if len(scorings) > 1:
        raise ValueError(f"its sheets {list(scorings)} each hold stages. Keep one of them")
    longest = max(errors, default=(0, "it has no sheet with stages. Export it again", []))
    # A short sheet that reads, such as a summary, must not stand in for a long one that does not.
    if not scorings or longest[0] > 2 * len(next(iter(scorings.values())).stages) + 50:
        raise ValueError(longest[1])
    return next(iter(scorings.values()))


def sheets(data: bytes) -> dict[str, list[Row]]:
    """Give the rows of each sheet that has any."""
    from openpyxl import load_workbook  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= MAX_BYTES:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles
                book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                found = {sheet.title: _rows(sheet) for sheet in book.worksheets}
    except Exception as error:  # zip, XML and openpyxl each fail in their own ways
        raise ValueError(f"it is not a whole .xlsx workbook ({error}). Save it again") from error
    if size > MAX_BYTES:
        raise ValueError("it unpacks to over the limit of 50 MB. Keep the stages alone")
    if None in found.values():
        raise ValueError(TOO_MANY_ROWS)
    return {name: rows for name, rows in found.items() if rows}


def _rows(sheet: Any) -> list[Row] | None:
    sheet.reset_dimensions()  # programs other than Excel state them wrongly
    rows: list[Row] = []
    n_cells = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        n_cells += len(values)
        # Formats alone can reach down to a sheet's last row.
        if len(rows) > MAX_ROWS or n_cells > _MAX_CELLS or number > _LAST_ROW:
            return None
        if any(cells := [_as_text(value) for value in values]):
            rows.append(Row(number, cells[: max(i for i, cell in enumerate(cells) if cell) + 1]))
    # A table need not begin in the first column.
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _as_text(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 2), 60)
        return f"{int(minutes) // 60}:{int(minutes) % 60:02}:{seconds:05.2f}"
    # A time past midnight, with no date, lands on the first day of Excel's calendar.
    if isinstance(value, datetime) and value.year < 1905:
        value = value.time()
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
