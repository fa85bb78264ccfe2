"""What each stages file in a folder was made from, and so whether it may be replaced."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..._version import __version__
from ...hypnograms.bids import sidecars
from ...inputs.readers import bids_sidecars
from ...migrations.folders import upgraded_night
from ...report.night import Night
from ...utils import storage
from . import tables
from .finding import content_digest, files_of, real_path
from .ownership import publish, set_aside, sha, sha_of

# Within a folder of results, for all that people need not see.
HIDDEN = ".braindecode-tta"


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
        return cls(
            _source(path),
            content,
            sha(repr([settings, content, marks]).encode(errors="backslashreplace")),
        )


class Records:
    """The stages files of one folder. A name is a file's, less ``_stages.tsv``.

    A recording whose stages file was edited is staged again under a new name. Its answers stay
    under the first one, which is the stem of them all. One that was renamed takes its new stem.
    """

    def __init__(self, folder: Path, records: Path) -> None:
        self._folder, self._records = folder, records
        self._known: dict[str, dict[str, Any]] = {}
        self._read_at: dict[str, tuple[int, int]] = {}
        self.damaged: dict[str, str] = {}
        # The names that this run has given out, in lower case.
        self._taken: set[str] = set()
        # The content of each source that this run was given, and where renamed ones were before.
        self.given: dict[str, str] = {}
        self._moved_from: dict[str, str] = {}
        self.refresh()

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def __getitem__(self, name: str) -> dict[str, Any]:
        return self._known[name]

    def refresh(self, names: Iterable[str] | None = None) -> None:
        """Read the records that another process has written since."""
        if not names:
            names = [path.stem for path in self._records.glob("[!.]*.night")]
            for gone in set(self._read_at) - set(names):
                self._forget(gone)
        for name in names:
            path = self._records / f"{name}.night"
            status = path.stat()
            if self._read_at.get(name) != (mark := (status.st_mtime_ns, status.st_ino)):
                self._read_at[name] = mark
                try:
                    self._keep(name, self._read(name))
                except ValueError as error:  # its stages file then counts as somebody else's
                    self.damaged[name] = str(error)

    def stem(self, name: str) -> str:
        """Give the name under which a result's answers are kept."""
        return self._known[name]["stem"] if name in self._known else name

    def by_stem(self) -> dict[str, list[str]]:
        """List the results of each recording, from the first to the latest."""
        found: dict[str, list[str]] = {}
        for name in sorted(self._known, key=lambda name: self._known[name]["number"]):
            found.setdefault(self.stem(name), []).append(name)
        return found

    def is_edited(self, name: str) -> bool:
        """Tell whether a stages file is there, and no longer as it was written."""
        record = self._known[name]
        return sha_of(self.file(name)) not in (None, record["stages"], record["replaces"])

    def file(self, name: str) -> Path:
        """Give the stages file of a name."""
        return self._folder / f"{name}_stages.tsv"

    def summary(self, name: str) -> dict[str, Any]:
        """Give the row that a name had in the summary; empty if it has no record."""
        return self._known[name]["night"]["summary"] if name in self._known else {}

    def night(self, name: str) -> Night:
        """Read all that is drawn of a night."""
        return Night.from_content(self._read(name)["night"])

    def staging(self, name: str) -> str:
        """Say when a result was staged, so that an accuracy check can name what it is about."""
        record = self._known[name]
        return f"{record['staged_at']} ({record['stages'][:8]})"

    def made_at(self, name: str) -> int:
        """Give the nanosecond at which a record came to lie where it is."""
        return (self._records / f"{name}.night").stat().st_ctime_ns

    def retire(self, name: str) -> None:
        """Make a result no part of the folder any more. Its record is kept out of the way."""
        (retired := self._records / "retired").mkdir(exist_ok=True)
        set_aside(self._records / f"{name}.night", retired)
        self._forget(name)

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
        self._make_way(path.stem, origin)
        own = (n for n in self._in_use(path, origin) if self._is_replaceable(n, origin, night))
        free = (name for name in _names(path, origin) if self._is_free(name, origin, content))
        name = night.name = next(own, None) or next(free)
        file = self.file(name)
        if name != path.stem:
            notes.append(
                f"The stages are in {file}, since {self.file(path.stem).name} is another "
                "recording's, or was not written by this command, or was changed since."
            )
        if sha_of(file) not in (None, sha(content)) and not self._is_same(name, origin, night):
            notes.append(f"{path} has changed. Its earlier stages are kept in {set_aside(file)}.")
        record: dict[str, Any] = {**vars(origin), "stages": sha(content), "replaces": sha_of(file)}
        record["number"] = 1 + max((r["number"] for r in self._known.values()), default=0)
        record["stem"] = self._stem_for(name, path, origin, night, notes)
        # A staging is its stages: one that gives the same ones again is no other.
        is_again = self._known.get(name, {}).get("stages") == record["stages"]
        record["staged_at"] = f"{datetime.now():%Y-%m-%d %H:%M}"
        if is_again:
            record["staged_at"] = self._known[name]["staged_at"]
        record |= {"file": _printable(path), "release": __version__, "night": night.content()}
        storage.write(self._records / f"{name}.night", "night", record)
        self.refresh([name])
        self._taken.add(name.casefold())
        publish(file, content, self._records)
        return name, notes + self.take_over(name)

    def take_over(self, name: str) -> list[str]:
        """Make a result the heir of those that its recording had under another name."""
        content = self._known[name]["content"]
        for other, theirs in list(self._known.items()):
            is_same = theirs["content"] == content and self.stem(other) != self.stem(name)
            if not is_same or not self._has_left(theirs):
                continue
            if self.is_edited(other):  # its changed rows are still to be taken as answers
                self._moved_from[content] = theirs["source"]
                heir = self._read(other) | {"stem": self.stem(name)}
                storage.write(self._records / f"{other}.night", "night", heir)
                self.refresh([other])
            else:
                self._put_away(other)
        source = self._moved_from.pop(content, None)
        return [f"This is the recording that was {source}, and has its answers."] if source else []

    def _has_left(self, record: dict[str, Any]) -> bool:
        """Tell whether a recording that this run has found is no longer to be sought at a source.

        A copy that still lies there is the same night, unless this run was given both.
        """
        if not record["content"]:
            return not Path(record["source"]).exists()
        return self.given.get(record["source"]) != record["content"]

    def _make_way(self, name: str, origin: Origin) -> None:
        """Free a name whose recording this run is about to stage under another."""
        record = self._known.get(name)
        if record is None or record["content"] == origin.content or self.is_edited(name):
            return
        if record["content"] in self.given.values() and self._has_left(record):
            self._put_away(name)

    def _put_away(self, name: str) -> None:
        record, stem = self._known[name], self.stem(name)
        self._moved_from[record["content"]] = record["source"]
        self.retire(name)
        files = [self.file(name)]
        if stem not in self.by_stem():
            files.append(self._folder / f"{stem}_reviewed.tsv")
        for file in filter(Path.exists, files):
            set_aside(file, self._records / "retired")

    def _forget(self, name: str) -> None:
        for known in (self._known, self._read_at, self.damaged):
            known.pop(name, None)

    def _read(self, name: str) -> dict[str, Any]:
        return upgraded_night(storage.read(self._records / f"{name}.night", "night"), name)

    def _keep(self, name: str, record: dict[str, Any]) -> None:
        """Hold on to the small parts of a record."""
        night = {key: record["night"][key] for key in ("summary", "log_spectra")}
        can_review = bool(record["night"]["for_review"])
        self._known[name] = record | {"night": night, "can_review": can_review}
        self.damaged.pop(name, None)

    def _stem_for(
        self, name: str, path: Path, origin: Origin, night: Night, notes: list[str]
    ) -> str:
        """Find the recording's earlier results, and name the answers that were for another."""
        stem = None
        for other in self._in_use(path, origin):
            source, answers = self._known[other]["source"], f"{self.stem(other)}_answers.tsv"
            is_here = source == origin.source
            has_left = self._has_left(self._known[other])
            if (is_here or has_left) and self._is_same(other, origin, night):
                stem = stem or self.stem(other)
            elif is_here and self.stem(other) != name and (self._folder / answers).exists():
                notes.append(f"The recording has changed: {answers} is kept, and not applied.")
        return stem or name

    def _in_use(self, path: Path, origin: Origin) -> list[str]:
        """List the names with a record that this recording could have been given."""
        form = re.compile(re.escape(path.stem) + r"(-[0-9a-f]{8}(-\d+)?)?")
        names = [name for name in self._known if form.fullmatch(name)]
        return sorted((name for name in names if name.casefold() not in self._taken), key=len)

    def _is_free(self, name: str, origin: Origin, content: bytes) -> bool:
        source = self._known.get(name, {}).get("source", origin.source)
        is_anothers = source != origin.source and Path(source).exists()
        if is_anothers and self._known[name]["content"] == origin.content:
            is_anothers = not self._has_left(self._known[name])
        # Two such names are one file on Windows and macOS.
        is_alike = any(
            known != name and known.casefold() == name.casefold() for known in self._known
        )
        # A copy of the visible files has our stages, and no record of them.
        digest = sha_of(self.file(name))
        is_empty = digest is None or (digest == sha(content) and name not in self._known)
        return is_empty and not (is_anothers or is_alike or name.casefold() in self._taken)

    def _is_replaceable(self, name: str, origin: Origin, night: Night) -> bool:
        """Tell an unchanged file of ours that is of this recording, or of its earlier state."""
        record, digest = self._known[name], sha_of(self.file(name))
        if not digest or digest not in (record["stages"], record["replaces"]):
            return False
        if record["source"] != origin.source:  # it may have been moved
            return self._is_same(name, origin, night) and self._has_left(record)
        start = night.summary.get("start_time")
        return self.summary(name).get("start_time", start) == start

    def _is_same(self, name: str, origin: Origin, night: Night) -> bool:
        record = self._known[name]
        if record["content"]:
            return bool(record["content"] == origin.content)
        # Where the recording's digest is not known, its spectrum tells as much.
        then, now = record["night"]["log_spectra"][0], night.log_spectra[0]
        is_as_long = self.summary(name)["n_windows"] == len(night.onsets)
        return is_as_long and then.shape == now.shape and bool(np.abs(then - now).mean() < 0.01)


def _names(path: Path, origin: Origin) -> Iterator[str]:
    marked = f"{path.stem}-{sha(origin.source.encode())[:8]}"
    yield from (path.stem, marked)
    yield from (f"{marked}-{number}" for number in count(2))


def _source(path: Path) -> str:
    return _printable(real_path(path))


def _printable(path: Path) -> str:
    return str(path).encode(errors="backslashreplace").decode()
