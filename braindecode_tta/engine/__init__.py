"""The one loop: windows of one recording in, probabilities out."""

from .loop import Engine, Outcome
from .recipe import Recipe

__all__ = ["Engine", "Outcome", "Recipe"]
