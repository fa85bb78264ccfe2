"""Write into a folder without ever losing a file of somebody else's.

A file is ours if its digest was noted *before* it was written. A run that is killed at any moment
therefore leaves either the earlier file or the new one, and both are recognised.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from ...utils.storage import replacing

# In every export, so that none is later taken for a scorer's own hypnogram.
MARK = "braindecode-tta"


@contextmanager
def locked(lock: Path, what: Path, patience: float = 0) -> Iterator[None]:
    """Refuse to work where another run does. The lock ends with its process, however that ends."""
    try:
        held = FileLock(lock, timeout=patience).acquire()
    except Timeout:
        raise OSError(
            f"{what} is in use by another run. Wait for it to end, or give another --out."
        ) from None
    with held:
        yield


def sha(content: bytes) -> str:
    """Give the digest by which a file is recognised."""
    return hashlib.sha256(content).hexdigest()


def sha_of(path: Path) -> str | None:
    """Give a file's digest: None if there is nothing, and "" for what we would never write."""
    if not os.path.lexists(path):
        return None
    is_plain = path.is_file() and not path.is_symlink() and os.access(path, os.R_OK)
    return sha(path.read_bytes()) if is_plain else ""


def publish(path: Path, content: bytes, drafts: Path) -> None:
    """Write out of sight, so that the folder never holds half a file."""
    with replacing(path, drafts) as draft:
        draft.write_bytes(content)


def set_aside(path: Path, folder: Path | None = None) -> Path:
    """Rename a file that is in the way, and give its new path."""
    names = (f"{path.stem}.earlier-{number}{path.suffix}" for number in count(1))
    free = next(p for p in map((folder or path.parent).joinpath, names) if not os.path.lexists(p))
    return path.rename(free)


def remove_drafts(drafts: Path) -> None:
    """Clear away what a killed run left unfinished."""
    for draft in drafts.iterdir():
        if re.fullmatch(
            r"\.[0-9a-f]{32}\.(tsv|html|night|json|run|png)|\.report\.html", draft.name
        ):
            draft.unlink()


class Owned:
    """Files such as ``summary.tsv``, which are replaced only while they are as we wrote them."""

    def __init__(self, folder: Path, digests: Path, drafts: Path) -> None:
        self._folder, self._path, self._drafts = folder, digests, drafts
        self.is_new = not self._path.exists()
        try:
            self._digests: dict[str, list[str]] = dict(json.loads(digests.read_text()))
        except (FileNotFoundError, ValueError, TypeError):  # then no file counts as ours
            self._digests = {}

    def claim(self, name: str, *digests: str | None) -> None:
        """Note that a file is ours for as long as it has one of these digests."""
        self._digests[name] = [digest for digest in digests if digest]
        publish(self._path, json.dumps(self._digests).encode(), self._path.parent)

    def claimed(self, name: str) -> list[str]:
        """Give what :meth:`claim` noted under a name."""
        return self._digests.get(name, [])

    def is_claimed(self, name: str, digest: str) -> bool:
        """Tell whether :meth:`claim` noted this digest."""
        return digest in self._digests.get(name, ())

    def place(self, name: str, content: bytes | None = None) -> Path:
        """Give the file of this name or, if that is somebody else's, the first numbered one.

        To replace one that has this very content loses nothing, so that counts as ours too.
        """
        stem, suffix = name.rsplit(".", 1)
        paths = (self._folder / (f"{stem}-{n}.{suffix}" if n > 1 else name) for n in count(1))
        free = None, content and sha(content)
        return next(p for p in paths if sha_of(p) in (*free, *self._digests.get(p.name, ())))

    def write(self, name: str, content: bytes, say: Callable[[str], None]) -> Path:
        """Write a file in its :meth:`place`."""
        path = self.place(name, content)
        if sha_of(path) == sha(content) and self.is_claimed(path.name, sha(content)):
            return path
        self.claim(path.name, sha_of(path), sha(content))
        publish(path, content, self._drafts)
        if path.name != name:
            say(
                f"{self._folder / name} was not written by this command, or was changed since. It "
                f"is kept, and the new one is {path}."
            )
        return path
