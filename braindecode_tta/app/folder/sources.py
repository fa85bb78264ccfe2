"""Find the recording that a night was staged from, also after it has moved."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from .finding import content_digest, files_of, is_recording_name, walk


class Sources:
    """A recording is known by its content, so another patient's is never taken for it."""

    def __init__(self, folder: Path | None, say: Callable[[str], None]) -> None:
        if folder is not None and not folder.is_dir():
            raise FileNotFoundError(f"There is no folder of recordings at {folder}.")
        self._folder, self._say = folder, say

    def find(self, record: dict[str, Any]) -> Path:
        """Give the file of a record's recording, or say why there is none."""
        source, changed = Path(record["source"]), None
        for path in self._candidates(source):
            if _digest(path, path.stat().st_mtime_ns, path.stat().st_size) == record["content"]:
                return path
            changed = changed or (path if path.name == source.name else None)
        if changed:
            raise ValueError(
                f"{changed} has changed since it was staged. Stage it again, or name the folder "
                "of the earlier file with --recordings."
            )
        where = f", nor in {self._folder}" if self._folder else ""
        raise FileNotFoundError(
            f"The recording is no longer at {source}{where}. Name the folder that it is in now "
            "with --recordings."
        )

    def _candidates(self, source: Path) -> Iterator[Path]:
        yield from filter(Path.is_file, [source])
        if self._folder is not None:
            found = filter(Path.is_file, walk(self._folder, self._say))
            files = (f for f in found if is_recording_name(f) or f.suffix == source.suffix)
            yield from sorted(files, key=lambda file: file.name != source.name)


@cache
def _digest(path: Path, *_: int) -> str:
    return content_digest(files_of(path))
