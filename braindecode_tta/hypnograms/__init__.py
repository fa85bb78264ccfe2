"""Hypnograms, in whatever form the scoring software wrote them.

A reader turns a ``HypnogramFile`` into a ``Scoring``: stages with their times, and their clock.
``formats`` lists the readers, and ``timeline`` lays a scoring on a signal.
"""

from .reading import read_hypnogram
from .stages import STAGES

__all__ = ["STAGES", "read_hypnogram"]
