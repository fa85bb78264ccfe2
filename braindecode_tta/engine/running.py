"""The plain run of one recording."""

from typing import Any

from ..inputs import Windows
from ..methods.auto.constants import CONSTANTS
from . import Engine, Outcome, Recipe
from .assessment import warn_of_doubts


def run_recording(
    recipe: Recipe, windows: Windows, progress: Any = None, *, tracing: bool = False
) -> Outcome:
    """Run a recording, and warn of what is known without running the frozen network on it."""
    engine, windows = Engine(recipe, windows.window_shape, tracing), windows.loaded()
    outcome = engine.run(windows, progress)
    if recipe.method.adapts and len(outcome.answers[0]) >= CONSTANTS.fewest_for_verdict:
        warn_of_doubts(engine, windows, outcome)
    return outcome
