"""From what a person did on the page to the row that is added to their answers."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypnograms.stages import as_number
from ..answers.checks import BLIND
from ..answers.disputes import SETTLED, opinions_in
from ..answers.log import Entry
from ..answers.reviewed import AUDIT_SIZE, OPEN, Reviewed


class ConflictError(ValueError):
    """The page showed something that is no longer so."""


def entry_for(night: Reviewed, request: dict[str, Any], scorer: str, has_seen: bool) -> Entry:
    """Check a request against the night as it is now, and give its row."""
    action, revision = str(request.get("action")), whole(request.get("revision"), "revision")
    if request.get("key") != night.key:
        raise ConflictError("This night has been staged again. Reload the page.")
    since, check = night.log[revision:], night.check_under_way(scorer)
    if action == "answer":
        return _answer(night, request, since, scorer)
    if since:
        raise ConflictError("This night was changed in another tab. Look again, and repeat that.")
    if action in ("undo", "redo"):
        return _undo_or_redo(night, action, scorer)
    if action in ("lights off", "lights on"):
        return _lights(night, action, request.get("position"))
    if check is not None and action == "audit ends":
        return {"action": action, "via": "page", "about": check.id}
    if check is None and action == "audit":
        return night.new_check(AUDIT_SIZE, "page")
    if check is None and action == "audit joined" and (theirs := night.check_to_join(scorer)):
        return {"action": action, "via": "page" if has_seen else BLIND, "about": theirs.id}
    if check is None and action == "finished":
        return night.finishing()
    if check is None and action == "reopened" and night.is_finished:
        return {"action": action, "via": "page"}
    raise ValueError(f"{action!r:.40} cannot be done now.")


def whole(value: Any, name: str, stop: float = np.inf, start: int = 0) -> int:
    """Refuse all but a whole number in a range."""
    if type(value) is not int or not start <= value < stop:
        raise ValueError(f"The {name} {value!r:.40} is out of range.")
    return value


def _answer(night: Reviewed, request: dict[str, Any], since: list[Entry], scorer: str) -> Entry:
    position = whole(request.get("position"), "position", len(night.given))
    stage = whole(request.get("stage"), "stage", len(night.night.names), -1)
    # Only an answer that was given blind, to the epoch that was drawn, belongs to a check.
    check, is_blind = night.check_under_way(scorer), request.get("is_blind") is True
    if is_blind != (check is not None) or (check and position != night.to_answer(check, scorer)[0]):
        raise ConflictError("An accuracy check has begun or moved on in another tab.")
    if check is not None:
        return night.entry(position, stage, "audit") | {"about": check.id}
    for other in since:
        if other["action"] == "answer" and night.position_at(as_number(other["onset"])) == position:
            raise ConflictError(
                f"Epoch {other['epoch']} has just been answered elsewhere, by {other['scorer']}. "
                "Yours was not taken: look at theirs, and answer it again."
            )
    return night.entry(position, stage, SETTLED if position in night.disputes() else "page")


def _undo_or_redo(night: Reviewed, action: str, scorer: str) -> Entry:
    step = night.last_step(scorer) if action == "undo" else night.last_undone(scorer)
    if step is None:
        night.require_open([{"action": action}])
        raise ValueError(f"You have no step to {action}.")
    stage = step["stage"]
    if action == "undo" and step["action"] == "answer":
        # It shows the stage that holds again, for those who read each epoch's last row.
        others = (answer for answer in night.answers if answer[0]["id"] != step["id"])
        held = opinions_in(others).get(night.position_at(as_number(step["onset"])))  # type: ignore[arg-type]
        stage = night.labels[held.stage] if held else ""
    kept = {name: step[name] for name in ("epoch", "onset", "duration", "via")}
    return kept | {"stage": stage, "action": action, "about": step["id"]}


def _lights(night: Reviewed, action: str, position: Any) -> Entry:
    """Put the lights off at an epoch's start, or on at its end. With no epoch, withdraw that."""
    if position is None:
        if not night.has_own_lights(action):
            raise ValueError(f"No scorer has set {action}, so there is nothing to clear.")
        return {"action": action, "via": "page"}
    own, is_on = night.night, action == "lights on"
    entry = night.entry(whole(position, "position", len(night.given)), OPEN, "page", action)
    time = float(own.onsets[position]) + (own.duration if is_on else 0)
    lights = replace(own.lights, on=time) if is_on else replace(own.lights, off=time)
    if not lights.in_bed(own.onsets, own.duration).any():
        raise ValueError("Lights off must come before lights on. Move or clear the other first.")
    return entry | {"onset": f"{time:.10g}", "duration": ""}
