"""What each stages file in a folder was made from, and so whether it may be replaced."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..evaluation._cache import digest_of
from ..hypnograms.bids import sidecars
from ..inputs.readers import bids_sidecars
from ..report import Night
from ..utils import storage
from . import tables
from .finding import content_digest, files_of, real_path
from .ownership import publish, set_aside, sha, sha_of


@dataclass(frozen=True)
class Origin:
    """A recording: where it lies, what it holds, and a digest of all that its result depends on."""

    source: str
    content: str
    key: str

    @classmethod
    def of(cls, path: Path, hypnograms: list[Path], settings: str) -> "Origin":
        """Describe a recording with its hypnograms, under the digest of the settings."""
        files, content = files_of(path), ""
        inputs = [*files, *hypnograms, *(s for file in hypnograms for s in sidecars(file))]
        inputs += bids_sidecars(path)
        try:
            stats = [(_source(p), p.stat()) for p in inputs]
            content = content_digest(files)
        except OSError:  # staging reports it
            stats = []
        # A copy can keep its size and time of writing, but not the time at which it was made.
        marks = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]
        return cls(_source(path), content, digest_of([settings, content, marks]))


class Records:
    """The stages files of one folder. A name is a file's, less ``_stages.tsv``."""

    def __init__(self, folder: Path, records: Path) -> None:
        self._folder, self._records = folder, records
        self._known: dict[str, dict[str, Any]] = {}
        for path in records.glob("*.night"):
            try:
                record = storage.read(path, "night")
            except ValueError:  # its stages file then counts as somebody else's, and is kept
                continue
            night = record["night"]
            record["night"] = {key: night[key] for key in ("summary", "log_spectra")}
            self._known[path.stem] = record
        # The names that this run has given out, in lower case.
        self._taken: set[str] = set()

    def file(self, name: str) -> Path:
        """Give the stages file of a name."""
        return self._folder / f"{name}_stages.tsv"

    def summary(self, name: str) -> dict[str, Any]:
        """Give the row that a name had in the summary; empty if it has no record."""
        return self._known[name]["night"]["summary"] if name in self._known else {}

    def night(self, name: str) -> Night:
        """Read all that is drawn of a night."""
        return Night(**storage.read(self._records / f"{name}.night", "night")["night"])

    def current(self, path: Path, origin: Origin) -> str | None:
        """Give the name of a result that is up to date and unchanged, and keep it for this run."""
        for name in self._in_use(path, origin):
            record = self._known[name]
            if record["key"] == origin.key and sha_of(self.file(name)) == record["stages"]:
                self._taken.add(name.casefold())
                return name
        return None

    def earlier(self, path: Path, origin: Origin) -> str | None:
        """Give the name of any result that was made from this path."""
        names = (n for n in self._in_use(path, origin) if self._known[n]["source"] == origin.source)
        return next((name for name in names if self.file(name).exists()), None)

    def write(self, path: Path, origin: Origin, night: Night) -> tuple[str, list[str]]:
        """Write a night's stages where they destroy nothing; give the name and what to tell."""
        lines = tables.stages_lines(
            night.onsets, night.duration, night.adapted, night.bad, night.names
        )
        content, notes = (tables.stages_heading(night.names) + lines).encode(), []
        own = (n for n in self._in_use(path, origin) if self._is_replaceable(n, origin, night))
        free = (name for name in _names(path, origin) if self._is_free(name, origin))
        name = night.name = next(own, None) or next(free)
        file = self.file(name)
        if name != path.stem:
            notes.append(
                f"The stages are in {file}, since {self.file(path.stem).name} is another "
                "recording's, or was not written by this command, or was changed since."
            )
        if sha_of(file) not in (None, sha(content)) and not self._is_same(name, origin, night):
            notes.append(f"{path} has changed. Its earlier stages are kept in {set_aside(file)}.")
        record = {**vars(origin), "stages": sha(content), "replaces": sha_of(file)}
        storage.write(self._records / f"{name}.night", "night", record | {"night": vars(night)})
        self._known[name] = record | {"night": {"summary": night.summary}}
        self._taken.add(name.casefold())
        publish(file, content, self._records)
        return name, notes

    def _in_use(self, path: Path, origin: Origin) -> list[str]:
        """List the names with a record that this recording could have been given."""
        form = re.compile(re.escape(path.stem) + r"(-[0-9a-f]{8}(-\d+)?)?")
        names = [name for name in self._known if form.fullmatch(name)]
        return sorted((name for name in names if name.casefold() not in self._taken), key=len)

    def _is_free(self, name: str, origin: Origin) -> bool:
        source = self._known.get(name, {}).get("source", origin.source)
        is_anothers = source != origin.source and Path(source).exists()
        return (
            not (is_anothers or name.casefold() in self._taken) and sha_of(self.file(name)) is None
        )

    def _is_replaceable(self, name: str, origin: Origin, night: Night) -> bool:
        """Tell an unchanged file of ours that is of this recording, or of its earlier state."""
        record, digest = self._known[name], sha_of(self.file(name))
        if not digest or digest not in (record["stages"], record.get("replaces")):
            return False
        if record["source"] != origin.source:  # it may have been moved
            return self._is_same(name, origin, night) and not Path(record["source"]).exists()
        start = night.summary.get("start_time")
        return self.summary(name).get("start_time", start) == start

    def _is_same(self, name: str, origin: Origin, night: Night) -> bool:
        record = self._known[name]
        if "content" in record:
            return bool(record["content"] == origin.content)
        # Format 2 kept no digest of the recording, but its spectrum tells as much.
        then, now = record["night"]["log_spectra"][0], night.log_spectra[0]
        is_as_long = self.summary(name)["n_windows"] == len(night.onsets)
        return is_as_long and then.shape == now.shape and bool(np.abs(then - now).mean() < 0.01)


def _names(path: Path, origin: Origin) -> Iterator[str]:
    marked = f"{path.stem}-{sha(origin.source.encode())[:8]}"
    yield from (path.stem, marked)
    yield from (f"{marked}-{number}" for number in count(2))


def _source(path: Path) -> str:
    return str(real_path(path)).encode(errors="backslashreplace").decode()
