"""Figures of predictions, traces and comparisons. Each takes ``ax`` and returns the figure."""

from ._recording import plot_coherence, plot_hypnograms, plot_trace
from ._scores import (
    plot_confusion,
    plot_gains,
    plot_reliability,
    plot_review_curve,
    plot_shift_curve,
)
from ._states import plot_features, plot_transitions

__all__ = [
    "plot_coherence",
    "plot_confusion",
    "plot_features",
    "plot_gains",
    "plot_hypnograms",
    "plot_reliability",
    "plot_review_curve",
    "plot_shift_curve",
    "plot_trace",
    "plot_transitions",
]
