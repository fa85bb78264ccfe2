"""A folder of staged nights, with people's answers and all that is derived from them."""

import json
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..folder.ownership import locked, publish, set_aside, sha, sha_of
from ..folder.records import HIDDEN, Records
from . import log as answers
from .log import Entry
from .reviewed import Reviewed


class Study:
    """A night goes by its stem, which stays the same however often it is staged."""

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

    def file(self, stem: str, kind: str) -> Path:
        """Give a night's table of answers, its reviewed stages, or its list to ask."""
        return self.path / f"{stem}_{kind}.tsv"

    def nights(self) -> dict[str, str]:
        """Give the name of the latest result of each stem."""
        self.records.refresh()
        return {stem: names[-1] for stem, names in sorted(self.records.by_stem().items())}

    def why_not(self, name: str) -> str | None:
        """Say what a night of an earlier release needs before it can be reviewed."""
        if self.records[name]["can_review"]:
            return None
        places = sorted({str(Path(self.records[n]["source"]).parent) for n in self.records})
        return (
            f"{name} was staged by an earlier release, which kept too little for a review. With "
            "its adapter (such as starter) as ADAPTER, run: braindecode-tta predict ADAPTER "
            f"{shlex.join(places[:5])} --out {shlex.quote(str(self.path))}"
        )

    def reviewed(self, name: str) -> Reviewed:
        """Give a night as its answers on disk now stand."""
        if reason := self.why_not(name):
            raise ValueError(reason)
        night = self._opened(name, self.records[name]["key"])
        if (log := answers.read(self.file(self.records.stem(name), "answers"))) != night.log:
            night.follow(log)
        return night

    @contextmanager
    def changing(self, name: str) -> Iterator[Reviewed]:
        """Give a night that no other process can change meanwhile."""
        self.private.mkdir(exist_ok=True)
        with locked(self.private / "lock", self.path, 10):
            self.records.refresh([name])
            yield self.reviewed(name)

    def add(self, night: Reviewed, entries: Sequence[Entry], scorer: str) -> None:
        """Put rows on disk, and only then let them count. Call it within :meth:`changing`."""
        path = self.file(self.records.stem(night.night.name), "answers")
        signed = [entry | {"scorer": scorer, "signal": night.signal} for entry in entries]
        answers.add(path, night.log, signed, self.private)
        night.follow(answers.read(path))

    def row(self, name: str) -> dict[str, Any]:
        """Give the summary's cells that follow the answers, and keep ``_reviewed.tsv`` current."""
        stem, row = self.records.stem(name), {"n_answered": 0, "n_inferred": 0}
        if not self.records[name]["can_review"]:
            return row
        state = self.state(stem)
        try:
            if "row" in state or self.file(stem, "answers").exists():
                is_current = state.get("stamp") == self._stamp(name)
                is_there = self.file(stem, "reviewed").exists()
                return state["row"] if is_current and is_there else self._derived(name)
        except (ValueError, OSError) as error:
            return {"trouble": f"The answers for {stem} are kept, and not applied here: {error}"}
        return row

    def state(self, stem: str) -> dict[str, Any]:
        """Read what was last derived for a night, and what was taken from its lists."""
        try:
            return dict(json.loads((self.private / f"{stem}.json").read_text()))
        except (FileNotFoundError, ValueError, TypeError):  # all of it can be derived again
            return {}

    def note(self, stem: str, **changes: Any) -> None:
        """Change a night's :meth:`state`. Call it within :meth:`changing`."""
        content = json.dumps(self.state(stem) | changes).encode()
        publish(self.private / f"{stem}.json", content, self.private)

    def _open(self, name: str, key: str) -> Reviewed:
        return Reviewed(self.records.night(name), self.records[name]["content"], key)

    def _stamp(self, name: str) -> str:
        path = self.file(self.records.stem(name), "answers")
        return f"{self.records[name]['key']} {sha(path.read_bytes()) if path.exists() else ''}"

    def _derived(self, name: str) -> dict[str, Any]:
        stem = self.records.stem(name)
        with self.changing(name) as night:
            path, content, row = self.file(stem, "reviewed"), night.table(), night.row()
            if (digest := sha_of(path)) not in (
                None,
                sha(content),
                *self.state(stem).get("wrote", ()),
            ):
                self.say(
                    f"{path} was changed, but is derived from the answers. It is kept as "
                    f"{set_aside(path)}. To correct a stage, use the page or edit the stages file."
                )
            # Noted first, so that a kill at any moment leaves a file that is known to be ours.
            self.note(stem, wrote=[digest, sha(content)])
            publish(path, content, self.private)
            self.note(stem, wrote=[sha(content)], row=row, stamp=self._stamp(name))
        return row
