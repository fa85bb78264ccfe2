"""Which hypnogram belongs to which recording, going by their names."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from ...datasets import read_hypnogram
from ...hypnograms.bids import sidecars
from .finding import is_hypnogram, is_recording_name, real_path, walk
from .ownership import MARK

_SUFFIXES = (
    *(".txt", ".csv", ".tsv", ".xml", ".rml", ".annot", ".eannot", ".hyp", ".json"),
    *(".xlsx", ".npy", ".mat", ".edf"),
)
# The other files of a recording.
_NO_HYPNOGRAM = re.compile(
    r"(eeg|events|coordsystem)\.json$|_(channels|electrodes)\.tsv$|\.(vmrk|eeg|fdt)$"
    # A scoring program's own.
    r"|(^|[\W_])(config(uration)?|settings|preferences|montage)\.(json|xml|txt)$"
)
_RESULT = re.compile(r"_((stages|answers|reviewed|ask)(\.earlier-\d+)?\.tsv)$")
_EXPORT = re.compile(r"_hypnogram(-annot)?(-\d+)?\.(edf|fif|json|csv)$")
# Words that say what a file is or who scored it, and not which night it is of.
_KIND = re.compile(r"hypno\w*|stag(es?|ing)|scor(ed|es|ing)|nsrr|profusion")
_NEUTRAL = re.compile(
    _KIND.pattern + r"|sleep|events|annot\w*|psg|eeg|raw|edf|\d+(s|sec|hz)|(scorer|rater|v)\d*"
)
# Words that tell one night of a person from another.
_ANOTHER_NIGHT = re.compile(r".*\d.*|[a-z]|night|nap|visit|ses|run|acq|pre|post|baseline|follow\w*")


def pair_hypnograms(
    recordings: Sequence[Path],
    given: Sequence[Path],
    folder: Path | None,
    say: Callable[[str], None],
    out: Path | None = None,
) -> dict[Path, list[Path]]:
    """Give each recording's hypnograms, from beside it or from a folder, and name the others."""
    paired: dict[Path, list[Path]] = {path: [] for path in recordings}
    places = {path.parent for path in recordings if path.parent.is_dir()}
    beside = {place: sorted(filter(Path.is_file, place.glob("[!.]*"))) for place in places}
    # Recordings that were not asked for have a claim on a hypnogram too.
    nights = {place: list(filter(_is_recording, files)) for place, files in beside.items()}
    if folder is None:
        searched = [f for path in given if path.is_dir() for f in walk(path, lambda _: None)]
        files = [*searched, *(file for files in beside.values() for file in files)]
    elif folder.is_dir():
        files = searched = list(walk(folder, say))
    else:
        raise FileNotFoundError(f"There is no folder of hypnograms at {folder}.")
    index: dict[tuple[Path | None, tuple[str, ...]], list[Path]] = {}
    for place, paths in nights.items():
        for path in paths:
            index.setdefault((None if folder else place, _night_words(path)), []).append(path)
    for file in filter(_may_be_hypnogram, dict.fromkeys(files)):
        owners, reason = _owners(file, index, None if folder else file.parent)
        if _is_our_result(file):
            if out and real_path(file.parent) == real_path(out) and not folder:
                continue
            if not folder or (out and real_path(file.parent) == real_path(out)):
                reason = "it is this command's own result. Copy it into a folder for --hypnograms"
        elif file.suffix.lower() not in _SUFFIXES and not (owners and _reads_as_hypnogram(file)):
            continue
        for owner in () if reason else owners:
            paired.get(owner, []).append(file)
        is_relevant = any(owner in paired for owner in owners) if owners else file in searched
        if reason and is_relevant and _reads_as_hypnogram(file):
            say(f"{file} is not used for scoring: {reason}.")
    return paired


def _owners(file: Path, index: dict, place: Path | None) -> tuple[list[Path], str | None]:
    """Give the recordings whose names fit best, and the reason if it is still not theirs."""
    words = _words(file.stem)
    forms = words, [w for w in words if not _KIND.fullmatch(w)], _telling(words)
    fits = [(tuple(form[:n]), form[n:]) for form in forms for n in range(len(form) + 1)]
    # A recording that is only called psg has no words, and takes a file that has none either.
    fits = [(own, rest) for own, rest in fits if (place, own) in index and (own or not forms[2])]
    if not fits:
        where = "beside it" if place else "that is staged"
        return [], f"no recording {where} has its name. Rename it, or see --hypnograms"
    own, rest = max(fits, key=lambda fit: len(_telling(fit[0])) + len(fit[0]) / 100)
    owners = index[place, own]
    if doubts := [word for word in _telling(rest) if _ANOTHER_NIGHT.fullmatch(word)]:
        return owners, f"{doubts[0]!r} in its name may mean another night than {owners[0]}"
    if len({owner.parent for owner in owners}) > 1:
        alike = [owner for owner in owners if real_path(owner).parent.name == file.parent.name]
        if len({owner.parent for owner in alike}) != 1:
            return owners, f"its name fits several recordings, such as {owners[0]} and {owners[-1]}"
        owners = alike
    return owners, None


def _words(stem: str) -> list[str]:
    # Sleep-EDF ends the name of a hypnogram with its scorer's letter, and a recording's with 0.
    stem = re.sub(r"^(s[ct]\d{4}\w)\w(?=-)", r"\1", stem.lower())
    return re.findall(r"[^\W_]+", stem.replace("_split-01", ""))


def _night_words(path: Path) -> tuple[str, ...]:
    words = _words(path.stem.removesuffix(".fif"))
    return tuple(words[:-1] if words[-1:] in (["psg"], ["eeg"], ["raw"]) else words)


def _telling(words: Sequence[str]) -> list[str]:
    return [word for word in words if not _NEUTRAL.fullmatch(word)]


def _is_recording(path: Path) -> bool:
    return is_recording_name(path) and not is_hypnogram(path)


def _may_be_hypnogram(path: Path) -> bool:
    """Leave out the recordings, their other files, and the sidecar of a BIDS table."""
    if is_recording_name(path):
        return is_hypnogram(path)
    is_sidecar = path.suffix == ".json" and path.absolute() in sidecars(path.with_suffix(".tsv"))
    is_sidecar = is_sidecar and path.with_suffix(".tsv").exists()
    return not (is_sidecar or path.is_dir() or _NO_HYPNOGRAM.search(path.name))


def _is_our_result(path: Path) -> bool:
    is_export = _EXPORT.search(path.name)
    # Scoring names what it cannot read.
    if not (path.suffix == ".tsv" or is_export) or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        if is_export:
            content = file.read(2**24)
            return MARK.encode() in content or b",clock,stage,source" in content[:200]
        heading = file.readline(200)
    is_named = _RESULT.search(path.name) and re.search(rb"\tsource|\tclock|\tscorer", heading)
    return b"\tproba_" in heading or bool(is_named)


def _reads_as_hypnogram(path: Path) -> bool:
    """Tell a stray hypnogram, which is worth a message, from notes and other tables."""
    if path.suffix.lower() in _SUFFIXES and any(map(_KIND.fullmatch, _words(path.stem))):
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            read_hypnogram(path)
        except (ValueError, OSError) as error:
            return "bare integers" in str(error)
    return True
