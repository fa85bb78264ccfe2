"""Hypnograms in the XML of the NSRR and of Compumedics."""

import re
from datetime import timedelta
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from ._stages import NO_DATE, UNSCORED, Scoring, Vocabulary, as_number
from ._text import as_clock

_COMPUMEDICS = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "N3", 5: "REM", 6: UNSCORED, 9: UNSCORED}


def read_xml(text: str, vocabulary: Vocabulary, epoch_length: float) -> Scoring:
    """Read a list of ``SleepStage`` codes, or else the stages among ``ScoredEvent`` entries."""
    try:
        # The text is decoded already, and what it declares may no longer be true.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except DefusedXmlException as error:
        raise ValueError("it declares XML entities, whose expansion is refused") from error
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated or malformed XML ({error})") from error

    scoring = Scoring()
    epochs = _texts(root, "sleepstage")
    if epochs:
        vocabulary.add(_COMPUMEDICS)
        length = as_number(_text(root, "epochlength")) or epoch_length
        for index, code in enumerate(epochs):
            if (stage := vocabulary(code)) is None:
                raise ValueError(
                    f"epoch {index + 1} has the unknown stage {code!r}. Define it with codes="
                )
            scoring.stages.append((index * length, length, stage))
        return scoring

    for event in _elements(root, "scoredevent"):
        name = _text(event, "eventconcept") or _text(event, "name")
        kind, stage = _text(event, "eventtype").lower(), vocabulary(name)
        onset, duration = as_number(_text(event, "start")), as_number(_text(event, "duration"))
        if clock := as_clock(_text(event, "clocktime").rpartition(" ")[2]):
            scoring.start = scoring.start or NO_DATE + timedelta(0, clock.seconds - (onset or 0))
        if kind and "stag" not in kind:
            continue
        if onset is not None and duration is not None:
            scoring.add(onset, duration, name, stage)
        elif stage is not None:
            raise ValueError(f"a {name!r} event has no readable Start or Duration")
    return scoring


def _elements(parent: Any, tag: str) -> list[Any]:
    return [element for element in parent.iter() if element.tag.rpartition("}")[2].lower() == tag]


def _texts(parent: Any, tag: str) -> list[str]:
    return [(element.text or "").strip() for element in _elements(parent, tag)]


def _text(parent: Any, tag: str) -> str:
    return next(iter(_texts(parent, tag)), "")
