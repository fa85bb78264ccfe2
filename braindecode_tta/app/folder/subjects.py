"""Whose night a recording is: by a table of the lab's, or by its BIDS name."""

import json
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from . import tables
from .finding import real_path
from .ownership import publish

# What a night must have to count as one of the people that a lab is learnt from.
ENOUGH_ANSWERS = 30

_Key = TypeVar("_Key")


def named_in_bids(path: Path) -> str:
    """Give the subject in a recording's name, or in that of its folder; empty if there is none."""
    for name in (path.name, *(folder.name for folder in path.parents[:3])):
        if match := re.match(r"sub-([^\W_]+)(?=_|\.|$)", name):
            return f"sub-{match[1]}"
    return ""


def read_subjects(
    table: Path, recordings: Sequence[Path], say: Callable[[str], None]
) -> dict[Path, str]:
    """Give the subject of each recording that a table lists by its name, its stem or its path."""
    if not table.is_file():
        raise FileNotFoundError(f"There is no table of subjects at {table}.")
    found: dict[Path, str] = {}
    for line, row in tables.read(table, ["recording", "subject"]).items():
        if not (row["recording"] or row["subject"]):
            continue
        if not (row["recording"] and row["subject"]):
            raise ValueError(f"{table}, line {line} needs a recording and a subject. Complete it.")
        paths = _meant(row["recording"], recordings)
        if len({real_path(path) for path in paths}) > 1:
            raise ValueError(
                f"{table}, line {line}: {row['recording']!r} fits {paths[0]} and {paths[1]}. Write "
                "more of its path."
            )
        if not paths:
            say(f"{table}, line {line}: no recording is called {row['recording']!r}.")
        for path in paths:
            if _loosely(found.setdefault(path, row["subject"])) != _loosely(row["subject"]):
                raise ValueError(f"{table}, line {line}: {path} has another subject further up.")
    return in_one_spelling(found)


def in_one_spelling(subjects: Mapping[_Key, str]) -> dict[_Key, str]:
    """Write each person as they are first written, so that "Anna" and "anna" are one."""
    first: dict[str, str] = {}
    return {key: first.setdefault(_loosely(name), name) for key, name in subjects.items()}


def _meant(written: str, recordings: Sequence[Path]) -> list[Path]:
    """Find recordings by the end of their path: as written, or else in any case and form."""
    wanted = "/" + written.replace("\\", "/").removeprefix("./").lstrip("/")
    for fold in (str, _loosely):
        found = [
            path
            for path in recordings
            if any(
                fold(p.absolute().as_posix()).endswith(fold(wanted))
                for p in (path, path.with_suffix(""))
            )
        ]
        if found:
            return found
    # A spreadsheet takes the zeros off a name such as 007.
    return [p for p in recordings if p.stem.isdecimal() and p.stem.lstrip("0") == written]


def _loosely(name: str) -> str:
    """MacOS stores an accent apart from its letter, and a spreadsheet may harden a space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Subjects:
    """The subjects that a folder was told, by each recording's content."""

    def __init__(self, hidden: Path) -> None:
        self._path = hidden / "subjects.json"
        self._known: dict[str, str] = in_one_spelling(
            json.loads(self._path.read_text()) if self._path.exists() else {}
        )

    def of(self, record: Mapping) -> str:
        """Give the subject of a night's record; empty if nothing tells."""
        return self._known.get(record["content"]) or named_in_bids(Path(record["source"]))

    def keep(self, by_content: Mapping[str, str]) -> None:
        """Remember more of them."""
        self._known = in_one_spelling({**self._known, **by_content})
        publish(self._path, json.dumps(self._known).encode(), self._path.parent)
