"""The plain run of one recording."""

from typing import Any

from ..inputs import Windows
from ..methods.auto.constants import CONSTANTS
from ..utils.order import INTERLEAVED
from . import Engine, Outcome, Recipe
from .assessment import judge


def run_recording(
    recipe: Recipe, windows: Windows, progress: Any = None, *, tracing: bool = False
) -> Outcome:
    """Run a recording, and warn of what is known without running the frozen network on it."""
    engine, windows = Engine.of(recipe, windows, tracing), windows.loaded()
    outcome = engine.run(windows, progress)
    can_judge = len(outcome.answers[0]) >= CONSTANTS.fewest_for_verdict
    if recipe.method.adapts and can_judge and recipe.order != INTERLEAVED:
        judge(engine, windows, outcome)
    return outcome
