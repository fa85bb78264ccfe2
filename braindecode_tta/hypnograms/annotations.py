"""Stages among annotations: in EDF+, in MNE's FIF files, and in memory."""

import mne

from ..inputs.edf import is_edf, read_header
from .file import HypnogramFile
from .scoring import Scoring
from .stages import Vocabulary


def is_edf_plus(source: HypnogramFile) -> bool:
    """Tell EDF and BDF, whatever their suffix."""
    return is_edf(source.path)


def read_edf(source: HypnogramFile) -> Scoring:
    """Read the annotations alone, so the file may be a whole recording."""
    edf = read_header(source.path)
    scoring = Scoring(start=edf.start)
    for onset, duration, text in edf.annotations():
        scoring.add(onset, duration, text, source.vocabulary(text))
    return scoring


def is_fif(source: HypnogramFile) -> bool:
    """Tell MNE's own format."""
    return source.path.name.lower().endswith((".fif", ".fif.gz")) and bool(source.data)


def read_fif(source: HypnogramFile) -> Scoring:
    """Read what ``Annotations.save`` wrote."""
    try:
        annotations = mne.read_annotations(source.path)
    except Exception as error:  # MNE fails in many ways on a damaged file
        raise ValueError(f"it is a damaged FIF file ({error}). Save it again") from error
    return of_annotations(annotations, source.vocabulary)


def of_annotations(annotations: mne.Annotations, vocabulary: Vocabulary) -> Scoring:
    """Keep the stages among annotations, under their standard names."""
    scoring = Scoring(start=annotations.orig_time)
    for onset, duration, text in zip(
        annotations.onset, annotations.duration, map(str, annotations.description), strict=True
    ):
        scoring.add(onset, duration, text, vocabulary(text))
    return scoring
