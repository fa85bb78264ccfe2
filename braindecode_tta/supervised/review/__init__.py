"""Learn from a person's answers on one recording. :doc:`/review` has the method."""

from .session import Review

__all__ = ["Review"]
