"""Read a hypnogram in whatever form the scoring software wrote it."""

import json
import re
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from .._storage import PathLike
from ._edf import is_edf, read_header
from ._stages import CONVENTIONS, UNSCORED, Scoring, Vocabulary, as_number, stage_of_word
from ._table import read_table
from ._text import decoded
from ._xml import read_xml

_MAX_BYTES = 50 * 10**6
_MAX_SECONDS = 30 * 86400
# Clock times are often rounded to the second.
_SLACK = 1.0


def read_hypnogram(
    path: PathLike,
    *,
    codes: Mapping[Any, str] | None = None,
    column: str | int | None = None,
    epoch_length: float = 30.0,
) -> mne.Annotations:
    """Read sleep stages from EDF+, NSRR or Compumedics XML, a list of epochs, or a table.

    See :doc:`/files` for the forms that are understood. Files over 50 MB and hypnograms over
    30 days are refused.

    Parameters
    ----------
    path : path-like
        The file.
    codes : dict, optional
        The stage that each of the file's own values stands for, such as ``{0: "W", 1: "REM"}``.
        Bare integers need it, unless the format or the file defines them.
    column : str or int, optional
        The heading or position of the stage column, where a table has more than one.
    epoch_length : float, default=30
        Seconds in an epoch, where the file does not say.

    Returns
    -------
    mne.Annotations
        Described ``W``, ``N1``, ``N2``, ``N3``, ``REM`` or ``unscored``. Stage 4 becomes N3,
        and movement time unscored. ``orig_time`` is the file's clock, if it has one; a clock
        with no unambiguous date is dated 1 January 1970, and :func:`read_night` aligns it by
        the time of day.
    """
    path = Path(path).expanduser()
    check_epoch_length(epoch_length)
    if not path.is_file():
        raise FileNotFoundError(f"There is no hypnogram file at {path}.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(
            f"{path} is over the 50 MB limit for a hypnogram. If it is a recording with its "
            "stages inside, pass mne.read_annotations(path) to read_night."
        )
    vocabulary = Vocabulary(codes)
    if is_edf(path):
        return _checked(_read_edf(path, vocabulary), str(path), epoch_length)
    if path.suffix.lower() == ".fif":
        return as_hypnogram(mne.read_annotations(path), codes, epoch_length)
    try:
        text = decoded(path.read_bytes(), [*vocabulary.words, str(column)])
        if text.lstrip().startswith("<"):
            scoring = read_xml(text, vocabulary, epoch_length)
        else:
            vocabulary.add(_bids_levels(path, column))
            scoring = read_table(text, vocabulary, column, epoch_length)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
    return _checked(scoring, str(path), epoch_length)


def as_hypnogram(
    annotations: mne.Annotations, codes: Mapping[Any, str] | None, epoch_length: float
) -> mne.Annotations:
    """Keep the stages among annotations, under their standard names."""
    return _checked(_scoring(annotations, Vocabulary(codes)), "The hypnogram", epoch_length)


def check_epoch_length(epoch_length: Any) -> None:
    """Refuse an epoch length that is not a positive number of seconds."""
    if not (isinstance(epoch_length, int | float | np.number) and 0 < epoch_length < np.inf):
        raise ValueError(f"epoch_length must be a number of seconds above 0, got {epoch_length!r}.")


def _scoring(annotations: mne.Annotations, vocabulary: Vocabulary) -> Scoring:
    scoring = Scoring(start=annotations.orig_time)
    for onset, duration, text in zip(
        annotations.onset, annotations.duration, map(str, annotations.description), strict=True
    ):
        scoring.add(onset, duration, text, vocabulary(text))
    return scoring


def _read_edf(path: Path, vocabulary: Vocabulary) -> Scoring:
    header = read_header(path)
    with TemporaryDirectory() as folder:  # MNE goes by the suffix, in lower case
        copy = shutil.copyfile(path, Path(folder, "hypnogram.edf"))
        try:
            annotations = mne.read_annotations(copy)
        except UnicodeDecodeError:
            annotations = mne.read_annotations(copy, encoding="latin1")
    scoring = _scoring(annotations, vocabulary)
    scoring.start = header.start
    return scoring


def _bids_levels(path: Path, column: str | int | None) -> dict[str, str]:
    """Read the codes that the JSON sidecar of a BIDS events file defines."""
    sidecar = path.with_suffix(".json")
    if not (path.stem.endswith("_events") and sidecar.is_file()):
        return {}
    try:
        fields = json.loads(decoded(sidecar.read_bytes()))
        legends = [
            {code: stage_of_word(str(name)) for code, name in field["Levels"].items()}
            for heading, field in fields.items()
            if isinstance(field, dict) and "Levels" in field and (column in (heading, None))
        ]
    except (json.JSONDecodeError, AttributeError) as error:
        raise ValueError(f"its sidecar {sidecar.name} is not a valid one ({error})") from error
    return {code: name for legend in legends for code, name in legend.items() if name}


def _checked(scoring: Scoring, name: str, epoch_length: float) -> mne.Annotations:
    """Refuse an impossible hypnogram, warn of a doubtful one, and make it annotations."""
    words = list(dict.fromkeys(word for _, word in scoring.others))
    if not scoring.stages:
        is_coded = bool(words) and all(as_number(word) is not None for word in words)
        cure = f"They are bare integers. {CONVENTIONS}" if is_coded else "Name them with codes=."
        raise ValueError(f"{name} holds no known sleep stages, only the events {words[:8]}. {cure}")
    rows = sorted(set(scoring.stages))
    onsets, durations = (np.array([row[i] for row in rows], dtype=float) for i in (0, 1))
    stages = np.array([row[2] for row in rows])
    if not (durations >= 0).all():
        raise ValueError(f"{name} has a negative duration at {onsets[durations.argmin()]:g} s.")
    if not np.abs([onsets, onsets + durations]).max() <= _MAX_SECONDS:
        raise ValueError(
            f"{name} lasts over the limit of 30 days. Check that onsets and durations are in "
            "seconds from the start of the recording."
        )
    # A stage that is only a marker lasts until the next one.
    durations = np.where(
        durations > 0, durations, np.diff(onsets, append=onsets[-1] + epoch_length)
    )

    # An artefact that is marked on top of a stage is an event, not a second stage.
    ends, is_scored = onsets + durations, stages != UNSCORED
    covered = np.maximum.accumulate(np.where(is_scored, ends, -np.inf))
    keep = is_scored | (covered <= onsets + _SLACK)
    onsets, durations, ends, stages = onsets[keep], durations[keep], ends[keep], stages[keep]
    gaps = onsets[1:] - ends[:-1]
    clashes = (gaps < -_SLACK) & (stages[:-1] != UNSCORED)
    if clashes.any():
        raise ValueError(
            f"{name} has stages that overlap at {onsets[clashes.argmax() + 1]:g} s. Keep one "
            "scorer's stages, and check the unit of the durations."
        )
    for note in scoring.notes + _describe_gaps(scoring, onsets, ends, epoch_length):
        warnings.warn(f"{name}: {note}", stacklevel=3)
    return mne.Annotations(onsets, durations, stages, orig_time=scoring.start)


def _describe_gaps(
    scoring: Scoring, onsets: np.ndarray, ends: np.ndarray, epoch_length: float
) -> list[str]:
    gaps = onsets[1:] - ends[:-1]
    gaps = gaps[gaps > _SLACK]
    words = set()
    for onset, word in scoring.others:
        latest = np.searchsorted(onsets, onset + 1e-3) - 1
        is_inside = 0 <= latest < len(onsets) - 1 and onset >= ends[latest] - 1e-3
        # At either end there is no gap to see: look for a word that adjoins the stages.
        adjoins = min(abs(onset - ends[-1]), abs(onset + epoch_length - onsets[0])) < 1e-3
        if is_inside or (adjoins and not re.search("light|licht|start|end", word.lower())):
            words.add(word)
    if not len(gaps) and not words:
        return []
    cause = f" These words were not understood: {sorted(words)[:12]}. Name any stage in codes=."
    summary = f"{len(gaps)} gaps, {gaps.sum():g} s in all, have no stage." if len(gaps) else ""
    return [(summary or "There may be a gap at its start or end.") + (cause if words else "")]
