"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..supervised.labels import output_numbers

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9")
GREY = "#666666"
MARKERS = "osD^vPX"


def class_numbers(labels: Any, class_names: Sequence[str]) -> np.ndarray:
    """Take labels as names or as numbers."""
    labels = np.asarray(labels)
    is_named = labels.dtype.kind in "UO"
    return output_numbers(labels, np.array(class_names if is_named else range(len(class_names))))


def new_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
