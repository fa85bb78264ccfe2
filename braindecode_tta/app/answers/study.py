"""The one owner of a folder's answers. Reading through it writes nothing.

A night is its recording's content, and its log is every row with that signal in any file of
answers: the hidden copy, its own ``_answers.tsv``, and others that a renaming or a copy has left.
So a file that is lost, or is replaced by an older one, takes nothing away.
"""

import json
import os
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..._version import __version__
from ...hypnograms.text import decoded
from ..folder import tables
from ..folder.ownership import locked, publish, set_aside, sha, sha_of
from ..folder.records import HIDDEN, Records
from . import log
from .log import Entry
from .reviewed import Reviewed

# Within a folder of results, for the nights that were taken out of it.
REMOVED = "removed"
_ANSWERS = re.compile(
    r"(?!\.|~\$).*_answers(?![a-z])(?!.*_(stages|reviewed|ask)\b).*\.(tsv|csv|txt|xlsx)", re.I
)


@dataclass
class _Copy:
    """A file of answers as it was last read."""

    content: bytes
    rows: list[Entry]


class Study:
    """A night goes by its stem, which its files of answers, stages and lists begin with."""

    def __init__(
        self, path: Path, say: Callable[[str], None], records: Records | None = None
    ) -> None:
        if not path.is_dir():
            raise FileNotFoundError(
                f"There is no folder {path}. Name the --out of an earlier braindecode-tta predict."
            )
        self.path, self.say, self.records = path, say, records or Records(path, path / HIDDEN)
        self.private = path / HIDDEN / "reviews"
        self._opened = lru_cache(4)(self._open)
        self._parsed: dict[Path, _Copy] = {}
        # For each visible file of answers: a mark of its state, and the signals that it names.
        self._index: dict[str, tuple[tuple[int, ...], set[str]]] = {}
        self._look_around()

    def file(self, stem: str, kind: str) -> Path:
        """Give a night's table of answers, its reviewed stages, or its list to ask."""
        return self.path / f"{stem}_{kind}.tsv"

    def nights(self) -> dict[str, str]:
        """Give the name of the latest result of each stem."""
        self.records.refresh()
        self._look_around()
        return {stem: names[-1] for stem, names in sorted(self.records.by_stem().items())}

    def signal(self, name: str) -> str:
        """Give what a night's rows are known by."""
        return log.signal_of(self.records[name]["content"])

    def why_not(self, name: str) -> str | None:
        """Say what a night with no band amplitudes needs before it can be reviewed."""
        if self.records[name]["can_review"]:
            return None
        places = sorted({str(Path(self.records[n]["source"]).parent) for n in self.records})
        return (
            f"{name} was staged by an earlier release, which kept too little for a review. With "
            "its adapter (such as starter) as ADAPTER, run: braindecode-tta predict ADAPTER "
            f"{shlex.join(places[:5])} --out {self.quoted()}"
        )

    def quoted(self) -> str:
        """Write the folder for a command that may be run from any directory."""
        path = str(self.path.absolute())
        return f'"{path}"' if os.name == "nt" else shlex.quote(path)

    def reviewed(self, name: str) -> Reviewed:
        """Give a night as its answers on disk now stand."""
        if reason := self.why_not(name):
            raise ValueError(reason)
        night = self._opened(name, self.records[name]["key"])
        entries, notes = self._log(name)
        if entries != night.as_read or notes != night.file_notes:
            try:
                night.follow(entries, notes)
            except BaseException:  # or half of it would pass for the whole
                self._opened.cache_clear()
                raise
        return night

    def row(self, name: str) -> dict[str, Any]:
        """Give the summary's cells that follow the answers."""
        row = {"n_answered": 0, "n_inferred": 0}
        try:
            if self.records[name]["can_review"] and self._has_files(name):
                return self._current_row(name) or self.reviewed(name).row()
        except (ValueError, OSError, MemoryError) as error:
            return {"trouble": self._not_applied(name, error)}
        return row

    def state(self, stem: str) -> dict[str, Any]:
        """Read what was last derived for a night, and what is known of its lists."""
        try:
            return dict(json.loads((self.private / f"{stem}.json").read_text()))
        except (FileNotFoundError, ValueError, TypeError):  # all of it can be derived again
            return {}

    def stamp(self, name: str) -> str:
        """Identify all that a night's reviewed stages follow from."""
        contents = (path.read_bytes() if path.exists() else b"" for path in self._copies(name))
        digests = (sha(content)[:16] for content in contents)
        return " ".join([__version__, self.records[name]["key"], *digests])

    @contextmanager
    def changing(self, name: str) -> Iterator[Reviewed]:
        """Give a night that no other process can change meanwhile."""
        self.private.mkdir(exist_ok=True)
        with locked(self.private / "lock", self.path, 10):
            self.records.refresh([name])
            yield self.reviewed(name)

    def add(self, night: Reviewed, entries: Sequence[Entry], scorer: str) -> str | None:
        """Put rows on disk, and only then let them count. Call it within :meth:`changing`.

        If it raises, they are not saved. If they are saved, but a file that follows from them
        could not be written, it says so.
        """
        name = night.night.name
        night.require_open(entries)
        rows = log.extended(night.log, entries, scorer, night.signal)
        if rows:
            self._write(self._hidden_copy(night.signal), rows)
        try:
            self._write_visible(name, rows, night.file_notes)
            self._derive(name)
        except OSError as error:
            self.reviewed(name)
            return (
                f"The answers are saved, but the visible files of {name} are out of date: "
                f"{error.strerror or error}."
            )
        return None

    def tidy(self, name: str) -> str | None:
        """Bring a night's files up to date with all its answers; say so if that fails."""
        try:
            if (
                not self.records[name]["can_review"]
                or not self._has_files(name)
                or self._current_row(name)
            ):
                return None
            with self.changing(name) as night:
                return self.add(night, [], "")
        except (ValueError, OSError, MemoryError) as error:
            return self._not_applied(name, error)

    def make_hidden_copies(self) -> None:
        """Give each log its hidden copy, while the stages that its checks are about still stand."""
        for name in self.nights().values():
            if not self._hidden_copy(self.signal(name)).exists() and (trouble := self.tidy(name)):
                self.say(trouble)

    def note(self, stem: str, **changes: Any) -> None:
        """Change a night's :meth:`state`. Call it within :meth:`changing`."""
        content = json.dumps(self.state(stem) | changes).encode()
        publish(self.private / f"{stem}.json", content, self.private)

    def take_out(self, stem: str) -> Path:
        """Move a night's files into a folder of their own, and give that folder."""
        nights = self.nights()
        if stem not in nights:
            raise ValueError(f"{self.path} has no night {stem!r}. It has {list(nights)[:20]}.")
        if trouble := self.tidy(nights[stem]):
            raise OSError(trouble)
        (kept := self.path / REMOVED).mkdir(exist_ok=True)
        names = self.records.by_stem()[stem]
        own = [self.file(stem, kind) for kind in ("answers", "reviewed", "ask")]
        for path in filter(os.path.lexists, [*own, *map(self.records.file, names)]):
            target = kept / path.name
            set_aside(path, kept) if os.path.lexists(target) else path.rename(target)
        said = f"To bring {stem} back, delete this file and run predict again."
        content = f"{self.signal(names[-1])}\n{tables.text(said)}\n".encode()
        publish(kept / f"{stem}_{self.signal(names[-1])}.txt", content, kept)
        for name in names:
            self.records.retire(name)
        return kept

    def removal_of(self, content: str) -> Path | None:
        """Give the file that keeps a recording out of this folder, if it was taken out."""
        return next((self.path / REMOVED).glob(f"*_{log.signal_of(content)}.txt"), None)

    def has_seen(self, name: str, scorer: str) -> bool:
        """Tell whether a scorer was ever shown a night's stages, or has worked on it."""
        row, who = self.row(name), log.person(scorer)
        return who in row.get("involved", ()) or who in self.state(self.signal(name)).get(
            "seen", ()
        )

    def note_seen(self, name: str, scorer: str) -> None:
        """Remember that a scorer is shown a night's stages."""
        if not self.has_seen(name, scorer):
            with self.changing(name):
                seen = self.state(self.signal(name)).get("seen", ())
                self.note(self.signal(name), seen=[*seen, log.person(scorer)])

    def _open(self, name: str, key: str) -> Reviewed:
        record = self.records[name]
        return Reviewed(
            self.records.night(name), record["content"], key, self.records.staging(name)
        )

    def _not_applied(self, name: str, error: BaseException) -> str:
        return f"The answers for {self.records.stem(name)} are kept, and not applied here: {error}"

    def _hidden_copy(self, signal: str) -> Path:
        return self.private / f"{signal}.tsv"

    def _look_around(self) -> None:
        """Note which signals each visible file of answers has rows of."""
        index = {}
        for item in os.scandir(self.path):
            if _ANSWERS.fullmatch(item.name) and item.is_file():
                status = item.stat()
                mark, known = (
                    (status.st_mtime_ns, status.st_size, status.st_ino),
                    self._index.get(item.name),
                )
                index[item.name] = (
                    known if known and known[0] == mark else (mark, self._signals_in(Path(item)))
                )
        self._index = index

    def _signals_in(self, path: Path) -> set[str]:
        try:
            if (content := path.read_bytes()).startswith(b"PK"):
                return {row["signal"] for row in log.read(path)}
            return set(re.findall(r"sha-[0-9a-f]{12}", decoded(content).lower()))
        except (ValueError, OSError) as error:
            self.say(f"{path} may hold answers, and is passed over: {error}")
            return set()

    def _copies(self, name: str) -> list[Path]:
        """List the hidden copy, the night's own file, and any other that has rows of it."""
        signal, own = self.signal(name), self.file(self.records.stem(name), "answers")
        others = [
            self.path / file
            for file, (_, signals) in sorted(self._index.items())
            if signal in signals
        ]
        return [self._hidden_copy(signal), own, *(path for path in others if path != own)]

    def _has_files(self, name: str) -> bool:
        return any(map(Path.exists, self._copies(name))) or "row" in self.state(
            self.records.stem(name)
        )

    def _rows(self, path: Path) -> list[Entry]:
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return []
        # The two copies of a log are the same as a rule, and are then read once.
        same = (copy for copy in self._parsed.values() if copy.content == content)
        rows = (next(same, None) or _Copy(content, log.read(path))).rows
        self._remember(path, content, rows)
        return rows

    def _remember(self, path: Path, content: bytes, rows: list[Entry]) -> None:
        self._parsed.pop(path, None)
        self._parsed = dict([*list(self._parsed.items())[-7:], (path, _Copy(content, rows))])

    def _log(self, name: str) -> tuple[list[Entry], tuple[str, ...]]:
        """Give a night's rows from all its files, and what there is to say of those."""
        signal, paths = self.signal(name), self._copies(name)
        hidden, visible, *others = map(self._rows, paths)
        if visible is hidden and not others:
            return hidden, ()
        own = [row for row in visible if row["signal"] in ("", signal)]
        elsewhere = [row for rows in others for row in rows if row["signal"] == signal]
        entries, notes = log.merged([hidden, own, elsewhere]), []
        present = set(map(log.identity, own))
        if n_missing := sum(
            e["action"] == "answer" and log.identity(e) not in present for e in entries
        ):
            notes.append(
                f"{n_missing} answers are missing from {paths[1].name}, and are taken from another "
                "copy of it. A review writes them back."
            )
        stale = log.standing(self._of_no_night(visible))
        if n_stale := sum(entry["action"] == "answer" for entry in stale):
            notes.append(
                f"The recording has changed since {n_stale} answers were given. They are kept, and "
                "not applied. If its signal is the same, empty their column 'signal'."
            )
        return entries, tuple(notes)

    def _of_no_night(self, rows: list[Entry]) -> list[Entry]:
        signals = {"", *map(self.signal, self.records)}
        return [row for row in rows if row["signal"] not in signals]

    def _write(self, path: Path, rows: list[Entry]) -> None:
        content = log.written(rows)
        if not path.exists() or path.read_bytes() != content:
            publish(path, content, self.private)
        self._remember(path, content, rows)

    def _write_visible(self, name: str, rows: list[Entry], notes: tuple[str, ...]) -> None:
        """Write a night's own file, and clear away one that it had under an earlier name."""
        _, path, *others = self._copies(name)
        before = self._rows(path)
        # Rows of another night of the folder go home, and those of no night stay where they are.
        for signal in {row["signal"] for row in before} - {"", self.signal(name)}:
            theirs = [
                self._rows(self._hidden_copy(signal)),
                [r for r in before if r["signal"] == signal],
            ]
            self._write(self._hidden_copy(signal), log.extended(log.merged(theirs), [], "", signal))
        if path.exists() and (content := path.read_bytes()) != log.written(before):
            # Somebody has saved it from another program, and may have added what is no row.
            publish(self.private / f"{path.stem}.{sha(content)[:8]}.tsv", content, self.private)
        if rows or before:
            self._write(path, [*self._of_no_night(before), *rows])
        if notes and "are missing" in notes[0] and not others:
            self.say(
                f"{notes[0].partition(', and')[0]}. They are written back from the hidden copy."
            )
        in_use = {self.file(stem, "answers") for stem in self.records.by_stem()}
        for other in (other for other in others if other not in in_use and other.exists()):
            if {row["signal"] for row in self._rows(other)} == {self.signal(name)}:
                self.say(
                    f"The answers in {other} are now in {path}. It is kept as "
                    f"{set_aside(other, self.private)}."
                )
                self._index.pop(other.name)

    def _current_row(self, name: str) -> dict[str, Any] | None:
        """Give the row that was last derived, if no file has changed since."""
        stem = self.records.stem(name)
        state = self.state(stem)
        is_current = state.get("stamp") == self.stamp(name)
        return (
            state["row"]
            if is_current and sha_of(self.file(stem, "reviewed")) == state["wrote"][-1]
            else None
        )

    def _derive(self, name: str) -> None:
        stem, night = self.records.stem(name), self.reviewed(name)
        path, content = self.file(stem, "reviewed"), night.table()
        if (digest := sha_of(path)) not in (None, sha(content), *self.state(stem).get("wrote", ())):
            self.say(
                f"{path} was changed, but is derived from the answers. It is kept as "
                f"{set_aside(path)}. To correct a stage, use the page or edit the stages file."
            )
        # Noted first, so that a kill at any moment leaves a file that is known to be ours.
        self.note(stem, wrote=[digest, sha(content)], row=night.row(), stamp=self.stamp(name))
        publish(path, content, self.private)
