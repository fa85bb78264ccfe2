"""Many recordings into one folder of results, which a stopped run takes up again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ...evaluation._cache import digest_of
from ...migrations.folders import is_summary_of_format_2
from ...report.night import Night
from ...utils import storage
from ...utils.parallel import in_parallel
from ..answers import lists
from ..answers.study import REMOVED, Study
from ..folder import tables
from ..folder.finding import real_path
from ..folder.ownership import locked, remove_drafts, set_aside, sha_of
from ..folder.records import HIDDEN, Origin, Records
from ..folder.setup import Setup
from ..folder.staging import described, stage, with_options
from ..folder.subjects import Subjects, read_subjects
from . import summary


@contextmanager
def opened(
    path: Path, setup: Setup, reading: dict, say: Callable[[str], None]
) -> Iterator["Folder"]:
    """Take a folder of results for one run."""
    records = path / HIDDEN
    records.mkdir(parents=True, exist_ok=True)
    with locked(records / "lock", path):
        remove_drafts(records)
        yield Folder(path, records, setup, reading, say)


class Folder:
    """A folder of results, while one setup stages recordings into it."""

    def __init__(
        self, path: Path, hidden: Path, setup: Setup, reading: dict, say: Callable[[str], None]
    ) -> None:
        self._path, self._hidden, self._setup, self._reading = path, hidden, setup, reading
        self._say = say
        self._records, self._overviews = Records(path, hidden), summary.overviews_of(path)
        self._study = Study(path, say, self._records)
        self._settings = digest_of([setup.identity(), reading])
        self.rows: list[dict[str, Any]] = []
        if self._overviews.is_new:
            self._adopt_overviews()
        self._study.make_hidden_copies()

    def take_subjects(self, table: Path, recordings: list[Path]) -> None:
        """Note whose night each recording is, among these and those that the folder has."""
        contents = {
            Path(self._records[n]["source"]): self._records[n]["content"] for n in self._records
        }
        contents |= {real_path(path): Origin.of(path, [], "").content for path in recordings}
        found = read_subjects(table, list(contents), self._say)
        for path in (path for path in recordings if real_path(path) not in found):
            self._say(f"{table} has no row for {path}.")
        Subjects(self._hidden).keep(
            {key: who for path, who in found.items() if (key := contents[path])}
        )

    def not_removed(self, nights: Mapping[Path, list[Path]]) -> dict[Path, list[Path]]:
        """Pass over the recordings that were taken out of this folder, but for a twin in it."""
        if not (self._path / REMOVED).is_dir():
            return dict(nights)
        sources, kept = {self._records[name]["source"] for name in self._records}, {}
        for path, hypnograms in nights.items():
            origin = Origin.of(path, [], "")
            if origin.source not in sources and (note := self._study.removal_of(origin.content)):
                self._say(
                    f"{path} was removed, and is passed over. To bring it back, delete {note}."
                )
            else:
                kept[path] = hypnograms
        return kept

    def run(self, nights: Mapping[Path, list[Path]], n_jobs: int = 1) -> Iterator[dict[str, Any]]:
        """Stage recordings, each with its hypnograms, and yield their rows of the summary."""
        if not n_jobs:
            raise ValueError("The number of jobs must be 1 or more, or -1 for all cores.")
        origins = {
            path: Origin.of(path, own + self._setup.files(path), self._settings)
            for path, own in nights.items()
        }
        self._records.given = {own.source: own.content for own in origins.values() if own.content}
        current = {path: self._records.current(path, origin) for path, origin in origins.items()}
        tasks = [
            partial(_attempt, path, self._setup, hypnograms, self._reading)
            for path, hypnograms in nights.items()
            if current[path] is None
        ]
        results = in_parallel(tasks, n_jobs)
        for path, name in current.items():
            if name:
                row = self._row(name, *self._records.take_over(name))
            else:
                row = self._staged(path, origins[path], next(results))
            self.rows.append(
                {"file": str(path), "source": origins[path].source, "notes": "", "error": ""} | row
            )
            yield summary.with_review(self.rows[-1], self._study)

    def finish(self, with_report: bool) -> None:
        """Write the summary and the report, and keep what a review needs to write them again."""
        lists.put_away_after_renaming(self._study)
        sources = {row["source"] for row in self.rows}
        earlier = [
            row
            for row in (summary.last_run(self._study) or {}).get("rows", ())
            # A failure is listed until its recording is staged, or has gone.
            if not row["error"]
            or ("source" in row and row["source"] not in sources and Path(row["source"]).exists())
        ]
        rows = summary.staged_rows(self._study, [*earlier, *self.rows])
        run = {"rows": rows, "settings": self._settings, "with_report": with_report}
        run |= described(self._setup)
        storage.write(self._hidden / "last.run", "run", run)
        for row in summary.write(self._study, run, with_report):
            if row.get("left_out"):
                self._say(f"{row['recording']} is left out of the cohort. {row['left_out']}")
        if mixed := summary.mixed_versions(self._study):
            self._say(mixed)

    def _row(self, name: str, *notes: str) -> dict[str, Any]:
        row = {"recording": name, **self._records.summary(name)}
        return row | {"notes": " ".join(filter(None, (*notes, row.get("notes"))))}

    def _staged(self, path: Path, origin: Origin, result: Night | str) -> dict[str, Any]:
        if isinstance(result, Night):
            try:
                name, notes = self._records.write(path, origin, result)
                return self._row(name, *notes)
            except OSError as error:  # such as a full disk; it is reported like any failure
                return {"recording": path.stem, "error": str(error)}
        if (earlier := self._records.earlier(path, origin)) is None:
            return {"recording": path.stem, "error": result}
        note = f"The earlier result {self._records.file(earlier)} is kept, and is out of date."
        return self._row(earlier) | {"error": result, "notes": note, "out_of_date": "yes"}

    def _adopt_overviews(self) -> None:
        """Take a summary that has no digest for ours, if the records give just that."""
        path = self._path / "summary.tsv"
        if not (sha_of(path) and is_summary_of_format_2(path, self._records.summary, tables.line)):
            return
        report = self._path / "report.html"
        if sha_of(report) and b"<title>braindecode-tta</title>" in report.read_bytes():
            # Nothing tells whether it was changed, so it is not replaced.
            self._say(f"The earlier {report} is kept as {set_aside(report, self._hidden)}.")
        self._overviews.claim("summary.tsv", sha_of(self._path / "summary.tsv"))


def _attempt(path: Path, setup: Setup, hypnograms: list[Path], reading: dict) -> Night | str:
    """Stage a night, or give the cause of its failure, so that the other nights go on."""
    try:
        return stage(path, path.stem, setup, hypnograms, reading)
    except (ValueError, OSError) as error:
        cause = with_options(str(error))
    except MemoryError:
        cause = "There is not enough memory to stage it. Use fewer --jobs, or split the recording."
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    if path.is_symlink() and not path.exists():
        return f"{path} is a broken link to {path.readlink()}."
    return cause if str(path) in cause else f"{path}: {cause}"
