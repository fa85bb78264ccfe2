"""Wonambi's XML, with a list of epochs for each rater."""

from .clocks import as_time, moment
from .file import HypnogramFile, text_of
from .scoring import Scoring
from .stages import as_number, unknown_stage


def fits(source: HypnogramFile) -> bool:
    """Tell a Wonambi file."""
    return source.has("rater") and source.has("epoch_start")


def read(source: HypnogramFile) -> Scoring:
    """Read the only rater who has scored, or the one that ``column`` names."""
    raters = {
        rater.get("name", ""): rater.findall("stages/epoch") for rater in source.xml.iter("rater")
    }
    scored = [
        name
        for name, epochs in raters.items()
        if any(source.vocabulary(text_of(epoch, "stage")) != "unscored" for epoch in epochs)
    ]
    names = [name for name in raters if name == source.column] if source.column else scored
    if len(names) != 1:
        raise ValueError(f"it has stages by the raters {scored}. Name one with column=")
    written = text_of(source.xml, "dataset/start_time")
    if (start := as_time(written)) is None and written:
        raise ValueError(f"its start_time {written[:40]!r} is unreadable. Save it again")
    scoring = Scoring(start=moment(start) if start else None)
    for number, epoch in enumerate(raters[names[0]], 1):
        onset, end = (as_number(text_of(epoch, tag)) for tag in ("epoch_start", "epoch_end"))
        if onset is None or end is None:
            raise ValueError(f"epoch {number} has no readable start or end. Save it again")
        if (stage := source.vocabulary(word := text_of(epoch, "stage"))) is None:
            raise unknown_stage(f"epoch {number}", word)
        scoring.stages.append((onset, end - onset, stage))
    return scoring
