"""ScoringHero's JSON: a list of epochs, then one of events."""

from numbers import Real
from typing import Any

from .file import HypnogramFile
from .scoring import Scoring, require_in_range
from .stages import UNSCORED, unknown_stage


def _epochs(source: HypnogramFile) -> Any:
    content = source.json
    is_nested = isinstance(content, list) and content and isinstance(content[0], list)
    return content[0] if is_nested else content


def fits(source: HypnogramFile) -> bool:
    """Tell a list of objects."""
    epochs = _epochs(source)
    return isinstance(epochs, list) and bool(epochs) and isinstance(epochs[0], dict)


def read(source: HypnogramFile) -> Scoring:
    """Read each epoch's ``stage``. Its ``digit`` is a height in the plot, and no code."""
    source.vocabulary.add({"Inconclusive": UNSCORED})
    scoring = Scoring()
    for number, epoch in enumerate(_epochs(source), 1):
        is_whole = isinstance(epoch, dict) and "stage" in epoch
        if not (is_whole and all(isinstance(epoch.get(key), Real) for key in ("start", "end"))):
            raise ValueError(f"epoch {number} lacks a start, an end or a stage. Save it again")
        word = UNSCORED if epoch["stage"] is None else str(epoch["stage"])
        if (stage := source.vocabulary(word)) is None:
            raise unknown_stage(f"epoch {number}", word)
        require_in_range(f"epoch {number}", epoch["start"], epoch["end"])
        scoring.stages.append((epoch["start"], epoch["end"] - epoch["start"], stage))
    return scoring
