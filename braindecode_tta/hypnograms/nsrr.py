"""The XML of the NSRR and of Compumedics."""

from datetime import timedelta

from ..inputs.edf import NO_DATE
from .clocks import as_time
from .file import HypnogramFile, text_of
from .listing import of_values
from .scoring import Scoring
from .stages import UNSCORED, as_number
from .stated import Stated

_COMPUMEDICS = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "N3", 5: "REM", 6: UNSCORED, 9: UNSCORED}


def fits(source: HypnogramFile) -> bool:
    """Take any XML that is no other program's."""
    return source.xml is not None


def read(source: HypnogramFile) -> Scoring:
    """Read a list of ``SleepStage`` codes, or else the stages among ``ScoredEvent`` entries."""
    if epochs := [(element.text or "").strip() for element in source.xml.iter("sleepstage")]:
        source.vocabulary.add(_COMPUMEDICS)
        written = text_of(source.xml, ".//epochlength")
        length = as_number(written) if written else source.epoch_length
        if length is None or length <= 0:
            raise ValueError(
                f"its EpochLength {written[:40]!r} is no number of seconds. Correct it"
            )
        return of_values(epochs, source, Stated(length), "epoch")
    if not source.has("scoredevent"):
        raise ValueError("it is XML of no known scoring program. Export the stages as a table")

    scoring = Scoring()
    for event in source.xml.iter("scoredevent"):
        name = text_of(event, "eventconcept") or text_of(event, "name")
        kind, stage = text_of(event, "eventtype").lower(), source.vocabulary(name)
        onset, duration = as_number(text_of(event, "start")), as_number(text_of(event, "duration"))
        if clock := as_time(text_of(event, "clocktime").rpartition(" ")[2]):
            scoring.start = scoring.start or NO_DATE + timedelta(0, clock.seconds - (onset or 0))
        if kind and "stag" not in kind:
            continue
        if onset is not None and duration is not None:
            scoring.add(onset, duration, name, stage)
        elif stage is not None:
            raise ValueError(f"a {name!r} event has no readable Start or Duration. Correct it")
    return scoring
