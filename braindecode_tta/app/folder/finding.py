"""Which files are recordings, and which further files each one is made of."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ...inputs.edf import is_edf, read_header
from ...inputs.joins import marker_file
from ...inputs.readers import read_with_mne

RECORDINGS = (".edf", ".bdf", ".rec", ".fif", ".fif.gz", ".vhdr", ".set", ".gdf")
# Suffixes that other files have too, or that are recordings in a form that is not searched for.
_PERHAPS = (
    *(".cnt", ".mff", ".lay", ".cdt", ".nedf", ".nxe", ".ns3", ".eeg", ".xdf", ".trc", ".e"),
    *(".ds", ".con", ".sqd", ".edf.gz", ".bdf.gz", ".edfz", ".zip"),
)
# BIDS keeps copies of its recordings in these.
_COPIES = ("derivatives", "sourcedata")


def find_recordings(given: Sequence[Path], say: Callable[[str], None] = print) -> list[Path]:
    """Expand folders, subfolders included, and name each recording once."""
    paths: dict[Path, Path] = {}
    others: list[Path] = []
    for path in given:
        found = [path]
        if path.is_dir():
            files = list(walk(path, say))
            found = list(filter(is_recording_name, files))
            others += [file for file in files if file not in found and _may_be_recording(file)]
            if not found:
                raise ValueError(f"{path} holds no recording: no file ends in {RECORDINGS}.")
        # A pattern such as *.edf also matches the hypnograms.
        for file in found:
            if not is_hypnogram(file) or len(given) == 1 == len(found):
                paths.setdefault(real_path(file), file)
    for other in (file for file in others if real_path(file) not in paths):
        say(f"{other} may be a recording, and is passed over. To stage it, unpack it or name it.")
    fifs = [path for path in paths.values() if path.name.lower().endswith((".fif", ".fif.gz"))]
    later_parts = {real_path(part) for path in fifs for part in files_of(path)[1:]}
    return [path for real, path in paths.items() if real not in later_parts]


def is_recording_name(path: Path) -> bool:
    """Tell by its suffix a file that is searched for."""
    return path.name.lower().endswith(RECORDINGS)


def _may_be_recording(path: Path) -> bool:
    if path.name.lower().endswith(_PERHAPS):
        return not path.with_suffix(".vhdr").exists()
    return os.access(path, os.R_OK) and is_edf(path) and not is_hypnogram(path)


def walk(folder: Path, say: Callable[[str], None], seen: set[Path] | None = None) -> Iterator[Path]:
    """List the files below a folder, visiting each folder once however it is linked."""
    seen = set() if seen is None else seen
    if real_path(folder) in seen:
        return
    seen.add(real_path(folder))
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        say(f"{folder} cannot be read ({error.strerror}), and is passed over.")
        return
    for entry in entries:
        if entry.is_dir() and entry.suffix.lower() in _PERHAPS:
            yield entry
        elif entry.is_dir():
            yield from () if entry.name in _COPIES else walk(entry, say, seen)
        elif entry.is_file() or is_recording_name(entry):
            yield entry  # a broken link to a recording then fails like any missing one
        elif entry.is_symlink():
            say(f"{entry} is a broken link to {entry.readlink()}, and is passed over.")


def is_hypnogram(path: Path) -> bool:
    """Tell an EDF or FIF file that holds annotations alone."""
    if re.search(r"[-_]annot\.fif(\.gz)?$", path.name):
        return True
    try:
        return is_edf(path) and not read_header(path).signals()
    except (ValueError, OSError):  # it is then tried as a recording, and reported
        return False


def files_of(path: Path) -> list[Path]:
    """List a recording's own file, then its further parts, samples and markers."""
    others: list[Path] = []
    if path.is_file() and not is_edf(path):
        try:
            others = [Path(name) for name in read_with_mne(path).filenames if name]
        except ValueError:  # staging reports it; its later parts are still no nights
            part = re.compile(re.escape(path.stem) + r"-\d+\.fif")
            others = sorted(other for other in path.parent.iterdir() if part.fullmatch(other.name))
        if path.suffix.lower() == ".vhdr":
            others.append(marker_file(path))
    return [path, *(p for p in others if p.is_file() and real_path(p) != real_path(path))]


def content_digest(files: Sequence[Path]) -> str:
    """Identify a recording, wherever it lies, by its size and by pieces from all over it."""
    digest = hashlib.sha256()
    for path in files:
        digest.update(str(size := path.stat().st_size).encode())
        with path.open("rb") as file:
            for start in range(0, size, max(size // 64, 2**14)):
                file.seek(start)
                digest.update(file.read(2**14))
    return digest.hexdigest()


def real_path(path: Path) -> Path:
    """Follow links, also those that are broken or go round in a circle."""
    return Path(os.path.realpath(path))
