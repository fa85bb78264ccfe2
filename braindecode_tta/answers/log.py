"""A night's ``_answers.tsv``: all that its scorers did, in order. Rows are only ever added.

``action`` is ``answer``, ``undo`` (of that epoch's last answer), ``lights off``, ``lights on``,
``audit``, ``audit ends`` or ``finished``. ``via`` is ``page``, ``audit`` or a file's name, and
``signal`` identifies the recording as it was then.
"""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from ..folder import tables
from ..folder.ownership import publish, sha
from ..hypnograms.stages import as_number

COLUMNS = ("epoch", "onset", "duration", "stage", "scorer", "time", "action", "via", "signal")
_ACTIONS = ("answer", "undo", "lights off", "lights on", "audit", "audit ends", "finished")

Entry = dict[str, str]


def read(path: Path) -> list[Entry]:
    """Give the rows in the order in which they were added, however the file was sorted since."""
    if not path.exists():
        return []
    rows = tables.read(path, COLUMNS)
    for line, row in rows.items():
        row["action"] = row["action"].lower() or "answer"
        if row["action"] not in _ACTIONS:
            raise ValueError(f"{path}, line {line}: the action must be one of {_ACTIONS}.")
    own = list(rows.values())
    ends = [_number(row["epoch"]) * _number(row["duration"]) for row in own]
    onsets = tables.numbers(
        [row["onset"] for row in own],
        lambda onsets: sum(end / 2 <= (t or 0) < end for t, end in zip(onsets, ends, strict=True)),
    )
    for row, onset in zip(own, onsets, strict=True):
        row["onset"] = row["onset"] if onset is None else f"{onset:.10g}"
    return sorted(own, key=lambda row: _number(row.get("number", "")) or len(rows) + 1e9)


def add(path: Path, log: list[Entry], entries: Sequence[Entry], drafts: Path) -> None:
    """Put the file on disk with more rows, whole or not at all. The caller holds the lock."""
    if path.exists() and (content := path.read_bytes()) != _written(log):
        # Somebody has saved it from another program, and may have added what is no row.
        publish(drafts / f"{path.stem}.{sha(content)[:8]}.tsv", content, drafts)
    time = datetime.now().astimezone().isoformat(timespec="seconds")
    log = [*log, *(dict.fromkeys(COLUMNS, "") | entry | {"time": time} for entry in entries)]
    publish(path, _written(log), drafts)


def standing(log: Sequence[Entry]) -> list[Entry]:
    """Leave out each undo, and the answer that it took back."""
    kept: dict[int, Entry] = {}
    earlier: dict[float | None, list[int]] = {}
    for number, entry in enumerate(log):
        own = earlier.setdefault(as_number(entry["onset"]), [])
        if entry["action"] != "undo":
            kept[number] = entry
            own += [number] * (entry["action"] == "answer")
        elif own:
            del kept[own.pop()]
    return list(kept.values())


def signal_of(content: str) -> str:
    """Shorten a recording's digest to what no spreadsheet takes for a number."""
    return f"sha-{content[:12]}"


def _number(text: str) -> float:
    return as_number(tables.ungrouped(text)) or 0


def _written(log: Sequence[Entry]) -> bytes:
    columns = list(dict.fromkeys([*COLUMNS, "number", *(name for row in log for name in row)]))
    rows = ((row | {"number": str(number)}) for number, row in enumerate(log, 1))
    return "".join(map(tables.line, [columns, *(map(row.get, columns) for row in rows)])).encode()
