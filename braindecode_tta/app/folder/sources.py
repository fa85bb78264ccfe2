"""Find the recording that a night was staged from, also after it has moved."""

import json
import shlex
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from .finding import content_digest, files_of, is_recording_name, walk
from .ownership import publish
from .records import HIDDEN


class Sources:
    """A recording is known by its content, so another patient's is never taken for it."""

    def __init__(self, results: Path, folder: Path | None, say: Callable[[str], None]) -> None:
        """Search ``folder``, and each that was named for these results before."""
        if folder is not None and not folder.is_dir():
            raise FileNotFoundError(f"There is no folder of recordings at {folder}.")
        self._results, self._say, path = (
            results.absolute(),
            say,
            results / HIDDEN / "recordings.json",
        )
        try:
            known = list(json.loads(path.read_text()))
        except (FileNotFoundError, ValueError, TypeError):  # then the message asks for it again
            known = []
        if folder is not None and str(folder.absolute()) not in known:
            known.insert(0, str(folder.absolute()))
            if path.parent.is_dir():
                publish(path, json.dumps(known).encode(), path.parent)
        self._folders = [Path(own) for own in known]

    def find(self, record: dict[str, Any]) -> Path:
        """Give the file of a record's recording, or say why there is none."""
        source, changed = Path(record["source"]), None
        for path in self._candidates(source):
            if _digest(path, path.stat().st_mtime_ns, path.stat().st_size) == record["content"]:
                return path
            changed = changed or (path if path.name == source.name else None)
        command = f"braindecode-tta review {shlex.quote(str(self._results))} --recordings FOLDER"
        if changed:
            raise ValueError(
                f"{changed} has changed since it was staged. Stage it again or, with the folder of "
                f"the earlier file as FOLDER, run: {command}"
            )
        where = "".join(f", nor in {folder}" for folder in self._folders)
        raise FileNotFoundError(
            f"The recording is no longer at {source}{where}. With the folder that it is in now as "
            f"FOLDER, run: {command}"
        )

    def names(self) -> set[str]:
        """Give the names of the files in the folders that are searched."""
        return {file.name for file in self._files()}

    def _files(self) -> Iterator[Path]:
        for folder in filter(Path.is_dir, self._folders):
            yield from filter(Path.is_file, walk(folder, self._say))

    def _candidates(self, source: Path) -> Iterator[Path]:
        yield from filter(Path.is_file, [source])
        files = (f for f in self._files() if is_recording_name(f) or f.suffix == source.suffix)
        yield from sorted(files, key=lambda file: file.name != source.name)


@cache
def _digest(path: Path, *_: int) -> str:
    return content_digest(files_of(path))
