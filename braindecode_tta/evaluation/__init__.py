"""Fair comparison of methods: shifts to put on the signal, metrics, and one call for it all."""

from ..hypnograms.statistics import sleep_statistics
from ._compare import compare
from ._metrics import compute_metrics, summarize
from ._review import cohort_statistics, pooled_agreement, review_curve
from ._shifts import (
    AdversarialNoise,
    DroppedChannel,
    Gain,
    GaussianNoise,
    LowPass,
    MainsHum,
    Polarity,
    Shift,
    ShotNoise,
    Shuffle,
)

__all__ = [
    "AdversarialNoise",
    "DroppedChannel",
    "Gain",
    "GaussianNoise",
    "LowPass",
    "MainsHum",
    "Polarity",
    "Shift",
    "ShotNoise",
    "Shuffle",
    "cohort_statistics",
    "compare",
    "compute_metrics",
    "pooled_agreement",
    "review_curve",
    "sleep_statistics",
    "summarize",
]
