"""Saved reviews. Their stages follow from their answers, so each names the kernel that it had."""

from typing import Any

import numpy as np

from ..inputs.windows import GAP, NEXT
from ..utils.bands import N_BANDS
from ..utils.order import FEW_CHANNELS, RUNS, is_interleaved
from ..utils.storage import Saved


def kernel_of(version: int) -> str:
    """Name the kernel under which a format spread its answers."""
    if version < 5:
        return "smoothed bands"
    return "fixed trust" if version == 5 else "learnt trust"


def upgraded_review(saved: Saved) -> dict[str, Any]:
    """Give a review's content in today's form."""
    if saved.version >= 7:
        return saved
    # Before format 6, an audit did not keep the stages as they stood.
    stages, is_open = saved.get("stood") or (None, None)
    audit = saved["audit"] and saved["audit"] | {"stages": stages, "is_open": is_open}
    bands, probabilities, is_usable, gaps, *others = saved["parts"]
    order, kernel = saved.get("order"), kernel_of(saved.version)
    measures = bands, saved.get("covariances"), None
    n_chans = bands.shape[1] // N_BANDS
    # Trials go to the decoder, with all their labels. What may be a night keeps its stages.
    if saved.version == 6 and (order is not None or n_chans > FEW_CHANNELS):
        classes = probabilities[is_usable].argmax(1)
        # Source labels and gaps gave "interleaved" for nights too.
        known = None if n_chans <= FEW_CHANNELS else order
        if order != RUNS and is_interleaved(known, classes, bands[is_usable], n_chans):
            kernel = "own decoder"
    parts = measures, probabilities, is_usable, np.where(gaps, GAP, NEXT), *others
    return saved | {"parts": parts, "order": order, "kernel": kernel, "audit": audit}
