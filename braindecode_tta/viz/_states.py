"""Figures of how predictions move from class to class, and of a method's features."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.decomposition import PCA
from sklearn.metrics import ConfusionMatrixDisplay

from ..hypnograms.stages import STAGES
from ..inputs import per_window
from ._style import COLOURS, GREY, class_numbers, figure_of, new_axes


def plot_transitions(
    labels: Any, *, groups: Any = None, class_names: Sequence[str] = STAGES, ax: Axes | None = None
) -> Figure:
    """Draw how often each class is followed by each, as StableSleep's paper does.

    Parameters
    ----------
    labels : array-like of shape (n,), or DataFrame
        Class numbers or names in time order, or a trace. Unscored windows (-1) are left out.
    groups : array-like, shape (n,), optional
        Recording ids. No transition is counted from one recording into the next.
    class_names : sequence of str, default=STAGES
        The name of each class number.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure. Each row sums to 1, unless its class never comes up.
    """
    if isinstance(labels, pd.DataFrame):
        trace = labels.sort_values("window", kind="stable")
        labels, groups = trace.prediction.where(~trace.bad, -1).to_numpy(), trace.recording
    classes = pd.Series(class_numbers(labels, class_names))
    groups = (
        np.zeros(len(classes)) if groups is None else per_window("groups", groups, len(classes))
    )
    following = classes.groupby(groups).shift(-1, fill_value=-1)
    is_pair, counts = (classes >= 0) & (following >= 0), np.zeros((len(class_names),) * 2)
    np.add.at(counts, (classes[is_pair], following[is_pair]), 1)
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    ax = new_axes(ax, (3.8, 3.6))
    display = ConfusionMatrixDisplay(shares, display_labels=class_names)
    display.plot(
        ax=ax, cmap="Blues", colorbar=False, values_format=".2f", im_kw={"vmin": 0, "vmax": 1}
    )
    ax.set(xlabel="To", ylabel="From")
    return figure_of(ax)


def plot_features(
    features: Any,
    labels: Any = None,
    prototypes: Any = None,
    *,
    class_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw features and class prototypes on their first two principal components.

    Jang et al. use UMAP. A linear projection keeps the prototypes' lengths, which decide.

    Parameters
    ----------
    features : array-like of shape (n, n_features), or dict
        Features, or what :meth:`Stream.inspect` gives for ``prototype``, which has all three.
    labels : array-like, shape (n,), optional
        Class numbers or names.
    prototypes : array-like, shape (n_classes, n_features), optional
        Drawn as stars.
    class_names : sequence of str, optional
        The name of each class number.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if isinstance(features, Mapping):
        if "bank_features" not in features:
            raise ValueError(f"This state has {list(features)}. Pass an array of features.")
        labels = features["bank_classes"] if labels is None else labels
        features, prototypes = features["bank_features"], features["prototypes"]
    features = np.asarray(features, float)
    if features.ndim != 2 or min(features.shape) < 2:
        raise ValueError(f"Expected features of shape (n, n_features), got {features.shape}.")
    prototypes = features[:0] if prototypes is None else np.asarray(prototypes, float)
    labels = (
        np.full(len(features), -1)
        if labels is None
        else per_window("labels", labels, len(features))
    )
    if class_names is None:
        is_named = labels.dtype.kind in "UO"
        known = np.unique(labels) if is_named else range(max(labels.max() + 1, len(prototypes)))
        class_names = list(map(str, known))
    classes = class_numbers(labels, class_names)
    points = PCA(2).fit_transform(np.r_[features, prototypes])
    (x, y), (star_x, star_y) = points[: len(features)].T, points[len(features) :].T
    ax = new_axes(ax, (4.8, 3.8))
    ax.scatter(x[classes < 0], y[classes < 0], s=14, color=GREY, linewidths=0)
    for number, (name, colour) in enumerate(zip(class_names, cycle(COLOURS), strict=False)):
        own, star = classes == number, slice(number, number + 1)
        ax.scatter(x[own], y[own], s=14, color=colour, linewidths=0, alpha=0.6, label=name)
        ax.scatter(star_x[star], star_y[star], s=180, color=colour, marker="*", edgecolors="black")
    ax.set(xlabel="First principal component", ylabel="Second principal component")
    if len(class_names):
        ax.legend(frameon=False)
    return figure_of(ax)
