"""A night's log: all that its scorers did, in order. Rows are only ever added.

``action`` says what was done, and ``via`` where: ``page``, ``audit`` for a blind answer there,
``settled`` for one in a dispute, or a file's name. ``signal`` identifies the recording by its
content. ``id`` names a row, and ``about`` the row that it refers to: the step that an ``undo`` or
a ``redo`` is of, or the accuracy check that an answer belongs to. A check's own columns are
described in :mod:`.checks`. A ``finished`` row has them too, with "x" for an inferred stage.
"""

import secrets
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

from ...hypnograms.stages import as_number
from ...migrations.answers import upgraded_rows
from ..folder import tables
from ..folder.ownership import sha

COLUMNS = ("epoch", "onset", "duration", "stage", "scorer", "time", "action", "via", "signal")
# A row that somebody types may leave these out.
_OPTIONAL = ("number", "id", "about")
_ACTIONS = (
    *("answer", "undo", "redo", "lights off", "lights on", "finished", "reopened"),
    *("audit", "audit joined", "audit ends"),
)

Entry = dict[str, str]


def read(path: Path) -> list[Entry]:
    """Give a file's rows, each with an id, however a spreadsheet has saved them."""
    rows = tables.read(path, COLUMNS)
    own = [dict.fromkeys(_OPTIONAL, "") | row for row in rows.values()]
    ends = [number_in(row["epoch"]) * number_in(row["duration"]) for row in own]
    onsets = tables.numbers(
        [row["onset"] for row in own],
        lambda onsets: sum(end / 2 <= (t or 0) < end for t, end in zip(onsets, ends, strict=True)),
    )
    for row, onset in zip(own, onsets, strict=True):
        row["onset"] = row["onset"] if onset is None else f"{onset:.10g}"
        row["signal"], row["action"] = row["signal"].lower(), row["action"].lower() or "answer"
        # A row with no id gets the same id at each reading.
        known = number_in(row["number"]), row["action"], number_in(row["epoch"]), row["scorer"]
        row["id"] = row["id"].lower() or f"r-{sha(repr(known).encode())[:10]}"
        row["about"] = row["about"].lower()
    entries, lines = upgraded_rows(own), {row["id"]: n for n, row in zip(rows, own, strict=True)}
    for row in entries:
        if row["action"] not in _ACTIONS:
            raise ValueError(
                f"{path}, line {lines[row['id']]}: the action must be one of {_ACTIONS}."
            )
    return entries


def merged(copies: Iterable[Sequence[Entry]]) -> list[Entry]:
    """Give every row that any copy has, once, in the order in which they were added.

    A row that somebody has changed in a later copy comes after its original, and so stands.
    """
    rows: dict[tuple, Entry] = {}
    for row in (row for copy in copies for row in copy):
        rows.setdefault(identity(row), row)
    return sorted(rows.values(), key=lambda row: number_in(row["number"]) or float("inf"))


def identity(row: Entry) -> tuple:
    """Give what makes two rows the same, whatever a spreadsheet has done to their form."""
    return row["id"], row["action"], row["stage"].casefold(), round(number_in(row["onset"]), 1)


def extended(
    log: Sequence[Entry], entries: Sequence[Entry], scorer: str, signal: str
) -> list[Entry]:
    """Sign new rows and put them behind the others. Every row then has a number and the signal."""
    time = datetime.now().astimezone().isoformat(timespec="seconds")
    blank = dict.fromkeys([*COLUMNS, *_OPTIONAL], "") | {"scorer": scorer, "time": time}
    new = [blank | {"id": f"r-{secrets.token_hex(5)}"} | entry for entry in entries]
    rows, last = [], 0
    for row in [*log, *({name: tables.text(cell) for name, cell in row.items()} for row in new)]:
        last = int(number_in(row["number"])) or last + 1
        is_complete = row["number"] == str(last) and row["signal"] == signal
        rows.append(row if is_complete else row | {"number": str(last), "signal": signal})
    return rows


def written(log: Sequence[Entry]) -> bytes:
    """Give the content of a file with these rows."""
    columns = tuple(dict.fromkeys([*COLUMNS, *_OPTIONAL, *(name for row in log for name in row)]))
    lines = (tables.line_of_texts(tuple(map(row.get, columns))) for row in log)
    return (tables.line(columns) + "".join(lines)).encode()


def standing(log: Sequence[Entry]) -> list[Entry]:
    """Leave out each undo and redo, and the steps that are taken back."""
    undone: set[str] = set()
    for entry in log:
        if entry["action"] == "redo":
            undone.discard(entry["about"])
        elif entry["action"] == "undo":
            undone.add(entry["about"])
    return [e for e in log if e["action"] not in ("undo", "redo") and e["id"] not in undone]


def is_by(entry: Entry, scorer: str) -> bool:
    """Tell whether a row is a scorer's, however they spelt their name that day."""
    return person(entry["scorer"]) == person(tables.text(scorer))


def person(scorer: str) -> str:
    """Give a scorer's name in the one form in which names are compared."""
    return " ".join(scorer.casefold().split())


def signal_of(content: str) -> str:
    """Shorten a recording's digest to what no spreadsheet takes for a number."""
    return f"sha-{content[:12]}"


def number_in(text: str) -> float:
    """Read a cell's number, or 0."""
    return int(text) if text.isdecimal() else as_number(tables.ungrouped(text)) or 0
