"""Many recordings into one folder of results, which a stopped run takes up again."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from .. import _storage
from .._parallel import in_parallel
from ..engine.assessment import COLUMNS
from ..evaluation._cache import digest_of
from ..report import Night, report_of
from . import tables
from .night import RECORDINGS, SCORES, hypnograms_beside, is_hypnogram, stage, with_options
from .setup import Setup

_SUMMARY = ("recording", "file", "verdict", *COLUMNS[:-1], "hypnogram", *SCORES, "notes", "error")


def find_recordings(given: Sequence[Path]) -> list[Path]:
    """Expand folders, subfolders included, and name each file once."""
    paths: dict[Path, Path] = {}
    for path in given:
        found = [path]
        if path.is_dir():
            files = (file for file in sorted(path.rglob("*")) if not file.name.startswith("."))
            found = [f for f in files if f.suffix.lower() in RECORDINGS and f.is_file()]
            if not found:
                raise ValueError(f"{path} holds no recording: no file ends in {RECORDINGS}.")
        # A pattern such as *.edf also matches the hypnograms.
        paths |= {
            f.resolve(): f for f in found if not is_hypnogram(f) or len(given) == 1 == len(found)
        }
    return list(paths.values())


class Folder:
    """The results of one setup. Each night leaves a record of what it was made from."""

    def __init__(self, path: Path, setup: Setup, codes: dict | None = None) -> None:
        self._path, self._records = path, path / ".braindecode-tta"
        self._setup, self._codes = setup, codes
        self._records.mkdir(parents=True, exist_ok=True)
        for draft in self._records.glob(".*"):  # of a run that was killed
            draft.unlink()
        self._settings = digest_of(
            [{**vars(setup), "recipe": vars(setup.recipe), "signal": vars(setup.signal)}, codes]
        )
        self.rows: list[dict[str, Any]] = []

    def run(self, paths: Sequence[Path], n_jobs: int = 1) -> Iterator[dict[str, Any]]:
        """Yield each night's row of the summary, then write the summary."""
        if not n_jobs:
            raise ValueError("The number of jobs must be 1 or more, or -1 for all cores.")
        listing = cache(lambda folder: sorted(f for f in folder.glob("*") if f.is_file()))
        tasks = [
            partial(self._night, path, name, hypnograms_beside(path, listing(path.parent)))
            for path, name in zip(paths, self._names(paths), strict=True)
        ]
        for name in ("summary.tsv", "report.html"):  # they would describe another run
            (self._path / name).unlink(missing_ok=True)
        rows = []
        for row in in_parallel(tasks, n_jobs):
            rows.append(row)
            yield row
        self.rows = rows
        lines = [tables.line(row.get(column) for column in _SUMMARY) for row in rows]
        self._publish("summary.tsv", tables.line(_SUMMARY) + "".join(lines))

    def write_report(self) -> None:
        """Draw the nights of the last run, one at a time."""
        report = report_of(self.rows, lambda name: Night(**self._record(name)["night"]))
        draft = self._records / ".report.html"
        report.save(draft, open_browser=False, overwrite=True, verbose="error")
        os.replace(draft, self._path / "report.html")

    def _names(self, paths: Sequence[Path]) -> Iterator[str]:
        """Name results by their stem, unless another file has it, in this run or an earlier."""
        taken: set[str] = set()
        for path in paths:
            name, source = path.stem, _source(path)
            marked = f"{name}-{hashlib.sha256(source.encode()).hexdigest()[:8]}"
            owner = self._record(name).get("source", source)
            is_anothers = owner != source and Path(owner).exists()
            name = marked if name.casefold() in taken or is_anothers else name
            taken.add(name.casefold())
            yield name

    def _record(self, name: str) -> dict[str, Any]:
        try:
            return _storage.read(self._records / f"{name}.night", "night")
        except (FileNotFoundError, ValueError):  # the night is then staged again
            return {}

    def _night(self, path: Path, name: str, hypnograms: list[Path]) -> dict[str, Any]:
        row, stages = (
            {"recording": name, "file": str(path), "notes": "", "error": ""},
            self._path / f"{name}_stages.tsv",
        )
        try:
            # A header such as BrainVision's keeps its samples in a file of the same stem.
            inputs = [
                path,
                *(p for p in map(path.with_suffix, (".eeg", ".fdt")) if p.exists()),
                *hypnograms,
            ]
            key = digest_of(
                [
                    self._settings,
                    [(_source(p), p.stat().st_size, p.stat().st_mtime_ns) for p in inputs],
                ]
            )
            record = self._record(name)
            if (
                record.get("key") == key
                and stages.is_file()
                and record["stages"] == _sha(stages.read_bytes())
            ):
                return row | record["night"]["summary"]
            stages.unlink(missing_ok=True)
            night = stage(path, name, self._setup, hypnograms, self._codes)
        except Exception as error:  # reported, so that the other nights go on
            stages.unlink(missing_ok=True)
            is_ours = isinstance(error, ValueError | OSError)
            cause = with_options(str(error)) if is_ours else f"{type(error).__name__}: {error}"
            return row | {"error": cause}
        lines = tables.stages_lines(
            night.onsets, night.duration, night.adapted, night.bad, night.names
        )
        text = tables.stages_heading(night.names) + lines
        record = {
            "source": _source(path),
            "key": key,
            "stages": _sha(text.encode()),
            "night": vars(night),
        }
        _storage.write(self._records / f"{name}.night", "night", record)
        self._publish(stages.name, text)
        return row | night.summary

    def _publish(self, name: str, text: str) -> None:
        """Write out of sight, so that the folder never holds half a file."""
        with _storage.replacing(self._path / name, self._records) as draft:
            draft.write_bytes(text.encode())


def _source(path: Path) -> str:
    return str(path.resolve()).encode(errors="backslashreplace").decode()


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
