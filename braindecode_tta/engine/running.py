"""The plain run of one recording."""

from typing import Any

from ..inputs import Windows
from ..methods import Auto
from ..methods.auto.constants import CONSTANTS
from ..utils.order import INTERLEAVED
from . import Engine, Outcome, Recipe
from .assessment import frozen_outcome, judge


def run_recording(
    recipe: Recipe, windows: Windows, progress: Any = None, *, tracing: bool = False
) -> Outcome:
    """Run a recording, and warn if its predictions do not follow the signal."""
    engine, windows = Engine.of(recipe, windows, tracing), windows.loaded()
    outcome = engine.run(windows, progress)
    can_judge = len(outcome.answers[0]) >= CONSTANTS.fewest_for_verdict
    if recipe.method.adapts and can_judge and recipe.order != INTERLEAVED:
        complaints = list(outcome.complaints)
        is_doubtful = judge(engine, windows, outcome)[0]["verdict"] == "doubtful"
        # Only the frozen network can show whether a method has collapsed. auto has run it already.
        if is_doubtful and not isinstance(recipe.method, Auto):
            outcome.complaints = complaints
            judge(engine, windows, outcome, frozen_outcome(recipe, windows))
    return outcome
