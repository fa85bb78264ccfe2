"""The summary, the cohort's table and the report: all of a folder, as its answers have left it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import Any
from uuid import uuid4

from ..._version import __version__
from ...hypnograms.statistics import STATISTICS
from ...report.night import Night
from ...supervised.review.cohort import FEWEST_CHECKED, UNCORRECTED, NightSums, cohort_table
from ...utils import storage
from ..answers.study import Study
from ..folder import tables
from ..folder.ownership import Owned, locked, publish, sha
from ..folder.records import HIDDEN
from ..folder.subjects import Subjects

_COLUMNS = (
    *("recording", "file", "verdict", "n_windows", "n_bad", "coherence", "frozen_coherence"),
    *("correction", "hypnogram", "kappa_frozen", "kappa", "macro_f1_frozen", "macro_f1"),
    *("notes", "error", "out_of_date", "explained", "frozen_explained", "channels"),
    *("start_time", *STATISTICS, "n_compared", "lights_off", "lights_on", "review"),
    *("n_answered", "n_inferred", "kappa_reviewed"),
    *("audit_n", "audit_accuracy", "audit_low", "audit_high", "audit_staging"),
    *("subject", "scorers", "n_shared", "scorer_agreement", "agreement", "frozen_agreement"),
    *("n_disputed", "left_out", "same_as", "version"),
)
_OF_A_CHECK = (
    "time",
    "staging",
    "state",
    "n_drawn",
    "n",
    "n_right",
    "accuracy",
    "low",
    "high",
    "n_shared",
    "n_alike",
    "blind",
)


def overviews_of(folder: Path) -> Owned:
    """Give the keeper of a folder's summary and report."""
    return Owned(folder, folder / HIDDEN / "written.json", folder / HIDDEN)


def last_run(study: Study) -> dict[str, Any] | None:
    """Read the rows of all runs so far, and what the report must know of the last adapter."""
    path = study.path / HIDDEN / "last.run"
    return storage.read(path, "run") if path.exists() else None


def staged_rows(study: Study, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Give a row for each night of a folder and each failure, from those that its runs gave."""
    current, found = set(study.nights().values()), {}
    for row in rows:
        is_night = not row["error"] or row.get("out_of_date")
        if not is_night or row["recording"] in current:
            found[row["recording"] if is_night else (row["file"], "failed")] = row
    # A run that was stopped has left nights with no row.
    lacking = sorted(current - set(found), key=lambda name: study.records[name]["number"])
    return [*(row_of(study, name) for name in lacking), *found.values()]


def row_of(study: Study, name: str) -> dict[str, Any]:
    """Give a night's row as it was staged."""
    record = study.records[name]
    row = {
        "recording": name,
        "file": record["file"],
        "notes": "",
        "error": "",
    }
    return row | study.records.summary(name)


def with_review(row: dict[str, Any], study: Study) -> dict[str, Any]:
    """Let a row of the summary follow its night's answers, whose files are brought up to date."""
    if (row["error"] and not row.get("out_of_date")) or row["recording"] not in study.records:
        return row
    trouble, own = study.tidy(row["recording"]), study.row(row["recording"])
    notes = " ".join(filter(None, (row["notes"], own.get("notes"), trouble or own.get("trouble"))))
    return row | own | {"notes": notes, "version": study.records[row["recording"]]["release"]}


def write(study: Study, run: dict[str, Any], with_report: bool) -> list[dict[str, Any]]:
    """Write the tables and, if it is wanted and out of date, the report; give the summary's rows.

    The folder must be locked.
    """
    files, rows = overviews_of(study.path), _whole_folder(study, run)
    nights = [row for row in rows if "version" in row and not row.get("same_as")]
    cohort = _cohort(nights)
    summary = _table(_COLUMNS, rows)
    files.write("summary.tsv", summary, study.say)
    if cohort is not None:
        table = _table(["statistic", *cohort, "note"], _noted(cohort, nights))
        files.write("cohort.tsv", table, study.say)
    else:
        files.place("cohort.tsv").unlink(missing_ok=True)
    checks = [
        _of_a_check(check, row["recording"]) for row in nights for check in row.get("checks", ())
    ]
    if checks:
        files.write("checks.tsv", _table(["recording", "scorers", *_OF_A_CHECK], checks), study.say)
    else:
        files.place("checks.tsv").unlink(missing_ok=True)
    # Answers can change a hypnogram and leave all of its statistics as they were.
    stamps = {row["recording"]: study.stamp(row["recording"]) for row in rows if "version" in row}
    stamp = sha(summary + repr([stamps, run["settings"], __version__]).encode())
    if files.is_claimed("report of", stamp) and files.place("report.html").exists():
        return rows
    if with_report:
        files.write("report.html", _report(study, rows, run, cohort, stamps), study.say)
        files.claim("report of", stamp)
    elif not run["with_report"]:  # our own report would now be out of date
        files.place("report.html").unlink(missing_ok=True)
    return rows


def failures(study: Study) -> list[str]:
    """Say why each recording that failed in a folder's runs was not staged."""
    rows = (last_run(study) or {}).get("rows", ())
    return [f"{row['recording']} was not staged: {row['error']}" for row in rows if row["error"]]


def mixed_versions(study: Study) -> str | None:
    """Say so if a folder's nights were staged by several releases."""
    releases = sorted({study.records[name]["release"] for name in study.nights().values()})
    if len(releases) < 2:
        return None
    return (
        f"The nights of this folder were staged by the releases {' and '.join(releases)}, whose "
        "stages can differ. The summary's column 'version' says which. For one study, stage them "
        "all again with one release: the answers are kept."
    )


def renew(study: Study, with_report: bool | None = None) -> Path | None:
    """Bring a folder's overviews up to date, by default with a report if its last run made one."""
    if not (study.path / HIDDEN).is_dir():
        return None
    with locked(study.path / HIDDEN / "lock", study.path, 2):
        if (run := last_run(study)) is None:
            return None
        write(study, run, run["with_report"] if with_report is None else with_report)
        return overviews_of(study.path).place("report.html")


def _whole_folder(study: Study, run: dict[str, Any]) -> list[dict[str, Any]]:
    subjects, rows, first_with = Subjects(study.path / HIDDEN), [], dict[str, str]()
    for row in (with_review(row, study) for row in staged_rows(study, run["rows"])):
        if "version" in row:
            name, record = row["recording"], study.records[row["recording"]]
            first = first_with.setdefault(record["content"] or name, name)
            row |= {"subject": subjects.of(record), "same_as": None if first == name else first}
        rows.append(row)
    return rows


def _cohort(nights: list[dict[str, Any]]) -> Any:
    """Give the table of the usable nights, or None; note in each other row why it is left out."""
    nights = [row for row in nights if "total_sleep_time" in row]
    for row in nights:
        row["left_out"] = _why_unusable(row)
    lengths = [row["time_in_bed"] for row in nights if not row["left_out"]]
    for row in nights:
        if not row["left_out"] and row["time_in_bed"] < median(lengths) / 2:
            row["left_out"] = "It is less than half as long as the usual night of this folder."
    sums = [
        NightSums(row["subject"] or (row["recording"],), row, row.get("corrected"))
        for row in nights
        if not row["left_out"]
    ]
    return cohort_table(sums) if sums else None


def _why_unusable(row: dict[str, Any]) -> str:
    if row["minutes_unscored"] > row["time_in_bed"] / 10:
        return "More than a tenth of its time in bed is unscored."
    if row["verdict"] != "sound" and not row.get("corrected"):
        return f"Its verdict is {row['verdict']}, and it has no accuracy check."
    return ""


def _noted(cohort: Any, nights: list[dict[str, Any]]) -> list[dict[str, Any]]:
    rows = cohort.reset_index().to_dict("records")
    left_out = ", ".join(row["recording"] for row in nights if row.get("left_out"))
    for row in rows:
        notes = [UNCORRECTED] if row["n_checked"] < FEWEST_CHECKED else []
        if left_out:
            notes.append(f"Left out, for the reasons in the summary: {left_out}.")
        row["note"] = " ".join(notes)
    return rows


def _of_a_check(check: dict[str, Any], recording: str) -> dict[str, Any]:
    scorers = check["scorers"]
    row = check | {
        "recording": recording,
        "scorers": ", ".join(own["name"] for own in scorers),
        "blind": ", ".join(own["name"] for own in scorers if own["is_blind"]),
        "state": "complete" if check["is_complete"] else "stopped",
    }
    return row if check["is_complete"] else row | dict.fromkeys(("accuracy", "low", "high"))


def _table(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> bytes:
    return tables.lines([columns, *(map(row.get, columns) for row in rows)]).encode()


def _report(
    study: Study,
    rows: list[dict[str, Any]],
    run: dict[str, Any],
    cohort: Any,
    stamps: dict[str, str],
) -> bytes:
    from ...report.html import picture_of, report_of  # slow to import

    answered = {row["recording"] for row in rows if row.get("review")}
    (folder := study.path / HIDDEN / "pictures").mkdir(exist_ok=True)
    used = set()

    def night(name: str) -> Night:
        return study.reviewed(name).night if name in answered else study.records.night(name)

    def picture(night: Night, is_adapted: bool) -> bytes:
        """Draw only the nights that have changed."""
        mark = sha(repr([stamps[night.name], is_adapted, __version__]).encode())
        used.add(path := folder / f"{mark[:24]}.png")
        if not path.exists():
            publish(path, picture_of(night, is_adapted), study.path / HIDDEN)
        return path.read_bytes()

    # Earlier batches may have had another adapter. A row that does not say has the last one.
    rows = [{"notice": run["notice"], "is_adapted": run["is_adapted"]} | row for row in rows]
    draft = study.path / HIDDEN / f".{uuid4().hex}.html"
    report = report_of(rows, night, picture, cohort, mixed_versions(study))
    for path in set(folder.iterdir()) - used:
        path.unlink()
    try:
        report.save(draft, open_browser=False, verbose="error")
        return draft.read_bytes()
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"Cannot write {study.path / 'report.html'}: {cause}") from error
    finally:
        draft.unlink(missing_ok=True)
