"""From what a person did on the page to the row that is added to their answers."""

from typing import Any

import numpy as np

from ..answers.log import Entry
from ..answers.reviewed import OPEN, Reviewed
from ..hypnograms.stages import as_number
from ..hypnograms.statistics import in_bed
from .views import last_answer


class ConflictError(ValueError):
    """The page showed something that is no longer so."""


def entry_for(night: Reviewed, request: dict[str, Any]) -> Entry:
    """Check a request against the night as it is now, and give its row."""
    action, revision = str(request.get("action")), whole(request.get("revision"), "revision")
    if request.get("key") != night.key:
        raise ConflictError("This night has been staged again. Reload the page.")
    since, is_auditing = night.log[revision:], night.audited is not None
    if action == "answer":
        return _answer(night, request, since)
    if since:
        raise ConflictError("This night was changed in another tab. Look again, and repeat that.")
    if action == "undo" and (last := last_answer(night)):
        # It shows the stage that holds again, for those who read each epoch's last row.
        own = [e for e in night.entries if e["action"] == "answer" and e["onset"] == last["onset"]]
        stage = own[-2]["stage"] if own[1:] else ""
        kept = {name: last[name] for name in ("epoch", "onset", "duration", "via")}
        return kept | {"stage": stage, "action": "undo"}
    if action in ("lights off", "lights on"):
        return _lights(night, action, request.get("position"))
    if action == "audit" and not ((night.given == OPEN) & ~night.night.bad).any():
        raise ValueError("Every usable epoch has an answer, so there is nothing to check.")
    if action in (("audit ends",) if is_auditing else ("audit", "finished")):
        return {"action": action, "via": "page"}
    raise ValueError(f"{action!r:.40} cannot be done now.")


def whole(value: Any, name: str, stop: float = np.inf, start: int = 0) -> int:
    """Refuse all but a whole number in a range."""
    if type(value) is not int or not start <= value < stop:
        raise ValueError(f"The {name} {value!r:.40} is out of range.")
    return value


def _answer(night: Reviewed, request: dict[str, Any], since: list[Entry]) -> Entry:
    position = whole(request.get("position"), "position", len(night.given))
    stage = whole(request.get("stage"), "stage", len(night.night.names), -1)
    for other in since:
        if other["action"] == "answer" and night.position_at(as_number(other["onset"])) == position:
            raise ConflictError(
                f"Epoch {other['epoch']} has just been answered elsewhere, by {other['scorer']}. "
                "Yours was not taken: answer it again to replace theirs."
            )
    # Only an answer that was given blind, to the epoch that was drawn, belongs to an audit.
    is_blind = request.get("is_blind") is True
    if is_blind != (night.audited is not None) or (is_blind and position != night.audited):
        raise ConflictError("An accuracy check has begun or moved on in another tab.")
    return night.entry(position, stage, "audit" if is_blind else "page")


def _lights(night: Reviewed, action: str, position: Any) -> Entry:
    """Put the lights off at an epoch's start, or on at its end. With no epoch, withdraw that."""
    if position is None:
        return {"action": action, "via": "page"}
    own, is_on = night.night, action == "lights on"
    entry = night.entry(whole(position, "position", len(night.given)), OPEN, "page", action)
    time = float(own.onsets[position]) + own.duration * is_on
    lights = (own.lights[0], time) if is_on else (time, own.lights[1])
    if not in_bed(own.onsets, own.duration, lights).any():
        raise ValueError("Lights off must come before lights on. Move or clear the other first.")
    return entry | {"onset": f"{time:.10g}", "duration": ""}
