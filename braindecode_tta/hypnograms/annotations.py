"""Stages among annotations: in EDF+, in MNE's FIF files, and in memory."""

import json
from collections.abc import Collection

import mne

from ..inputs.edf import is_edf, read_header
from .file import HypnogramFile
from .scoring import LIGHTS, Scoring
from .stages import Vocabulary

# Among an annotation's extras: the seconds of pauses before it, which its onset leaves out.
PAUSED = "paused"


def is_edf_plus(source: HypnogramFile) -> bool:
    """Tell EDF and BDF, whatever their suffix."""
    return is_edf(source.path)


def read_edf(source: HypnogramFile) -> Scoring:
    """Read the annotations alone, so the file may be a whole recording."""
    edf = read_header(source.path)
    # Where there are samples, the onsets count from the first of them.
    scoring = Scoring(start=edf.first_sample)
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


def of_annotations(
    annotations: mne.Annotations,
    vocabulary: Vocabulary,
    merged: Collection[str] = (),
    opens_joins: bool = False,
) -> Scoring:
    """Keep the stages among annotations, under their standard names.

    The ``merged`` classes are kept too, under their own. With ``opens_joins``, each of EEGLAB's
    boundaries takes the time that it states.
    """
    scoring, missing = Scoring(start=annotations.orig_time), 0.0
    texts, extras = list(map(str, annotations.description)), annotations.extras
    for row in sorted(
        range(len(texts)), key=lambda k: (annotations.onset[k], texts[k] != "boundary")
    ):
        text, duration = texts[row], annotations.duration[row]
        if opens_joins and text == "boundary":
            missing += duration
            continue
        # Our own export lies on MNE's samples, and notes the pauses that MNE has closed up.
        onset = annotations.onset[row] + missing + float(extras[row].get(PAUSED) or 0)
        scoring.add(onset, duration, text, vocabulary(text) or (text if text in merged else None))
        for lead, switch in json.loads(str(extras[row].get(LIGHTS) or "[]")):
            scoring.add(onset + lead, 0, switch, None)
    return scoring
