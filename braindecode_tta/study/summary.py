"""The summary and the report of a folder: its last run, as the answers given since have left it."""

from pathlib import Path
from typing import Any
from uuid import uuid4

from ..answers.study import Study
from ..folder import tables
from ..folder.night import Night
from ..folder.ownership import Owned, locked, sha, sha_of
from ..folder.records import HIDDEN
from ..folder.scoring import SCORES
from ..hypnograms.statistics import STATISTICS
from ..report.html import report_of
from ..utils import storage

# The columns of format 2 keep their places, and later ones follow.
FIRST_COLUMNS = (
    *("recording", "file", "verdict", "n_windows", "n_bad", "coherence", "frozen_coherence"),
    *("correction", "hypnogram", *SCORES, "notes", "error"),
)
_COLUMNS = (
    *(*FIRST_COLUMNS, "out_of_date", "explained", "frozen_explained", "channels"),
    *("start_time", *STATISTICS, "n_compared", "lights_off", "lights_on", "review"),
    *("n_answered", "n_inferred", "kappa_reviewed"),
    *("audit_n", "audit_accuracy", "audit_low", "audit_high"),
)


def overviews_of(folder: Path) -> Owned:
    """Give the keeper of a folder's summary and report."""
    return Owned(folder, folder / HIDDEN / "written.json", folder / HIDDEN)


def with_review(row: dict[str, Any], staged: Study) -> dict[str, Any]:
    """Let a row of the summary follow its night's answers."""
    if row["error"] and not row.get("out_of_date"):
        return row
    own = staged.row(row["recording"]) if row["recording"] in staged.records else {}
    notes = " ".join(filter(None, (row["notes"], own.get("notes"), own.get("trouble"))))
    return row | own | {"notes": notes}


def write(staged: Study, run: dict[str, Any], with_report: bool) -> None:
    """Write the summary and, if it is wanted and out of date, the report. The folder is locked.

    ``run`` has the ``rows`` as they were staged, and what the report must know of the adapter.
    """
    files, rows = overviews_of(staged.path), [with_review(row, staged) for row in run["rows"]]
    lines = (tables.line(row.get(column) for column in _COLUMNS) for row in rows)
    summary = (tables.line(_COLUMNS) + "".join(lines)).encode()
    if sha_of(files.place("summary.tsv")) != sha(summary):
        files.write("summary.tsv", summary, staged.say)
    # Answers can change a hypnogram and leave all of its statistics as they were.
    stamps = [staged.state(staged.records.stem(row["recording"])).get("stamp") for row in rows]
    stamp = sha(summary + repr([stamps, run["settings"]]).encode())
    if files.is_claimed("report of", stamp) and files.place("report.html").exists():
        return
    if with_report:
        files.write("report.html", _report(staged, rows, run), staged.say)
        files.claim("report of", stamp)
    elif not run["with_report"]:  # our own report would now describe another run
        files.place("report.html").unlink(missing_ok=True)


def failures(staged: Study) -> list[str]:
    """Say why each recording that failed in a folder's last run was not staged."""
    path = staged.path / HIDDEN / "last.run"
    rows = storage.read(path, "run")["rows"] if path.exists() else []
    return [f"{row['recording']} was not staged: {row['error']}" for row in rows if row["error"]]


def renew(staged: Study, with_report: bool | None = None) -> Path | None:
    """Bring a folder's overviews up to date, by default with a report if its last run made one."""
    if not (path := staged.path / HIDDEN / "last.run").exists():
        return None
    with locked(staged.path / HIDDEN / "lock", staged.path, 2):
        run = storage.read(path, "run")
        staged.records.refresh()
        write(staged, run, run["with_report"] if with_report is None else with_report)
        return overviews_of(staged.path).place("report.html")


def _report(staged: Study, rows: list[dict[str, Any]], run: dict[str, Any]) -> bytes:
    answered = {row["recording"] for row in rows if row.get("review")}

    def night(name: str) -> Night:
        return staged.reviewed(name).night if name in answered else staged.records.night(name)

    draft = staged.path / HIDDEN / f".{uuid4().hex}.html"
    report = report_of(rows, night, run["notice"], run["is_adapted"])
    try:
        report.save(draft, open_browser=False, verbose="error")
        return draft.read_bytes()
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"Cannot write {staged.path / 'report.html'}: {cause}") from error
    finally:
        draft.unlink(missing_ok=True)
