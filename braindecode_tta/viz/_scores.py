"""Figures of predictions against labels."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import ConfusionMatrixDisplay, confusion_matrix

from ..hypnograms.stages import STAGES
from ..inputs import per_window
from ..supervised.labels import output_numbers
from ..utils.checks import check_choice
from ._style import BLUE, COLOURS, GREY, MARKERS, VERMILION, class_numbers, figure_of, new_axes


def plot_gains(
    results: pd.DataFrame,
    metric: str = "macro_f1",
    *,
    shift: str | None = None,
    ax: Axes | None = None,
    against: str = "frozen",
) -> Figure:
    """Draw each recording's gain, method by method, with the mean over subjects and its interval.

    The mean and its 95% interval are those of :func:`~braindecode_tta.evaluation.summarize`.

    Parameters
    ----------
    results : DataFrame
        The output of :func:`~braindecode_tta.evaluation.compare`.
    metric : str, default="macro_f1"
        The column to draw.
    shift : str, optional
        Which shift, if there are several.
    ax : Axes, optional
        Where to draw.
    against : str, default="frozen"
        The method that the gains are against.

    Returns
    -------
    Figure
        The figure.
    """
    shifts = results["shift"].unique().tolist()
    shift = shifts[0] if shift is None and len(shifts) == 1 else shift
    check_choice("shift", shift, shifts)
    results = results[results["shift"] == shift]
    # That imports torch, which the report of a folder does without.
    from ..evaluation._metrics import summarize, with_gains

    gains = with_gains(results, metric, against)
    summary = summarize(results, metric, against).set_index("method")
    methods = gains[gains.method != against].groupby("method", sort=False).gain
    ax = new_axes(ax, (6, 1.1 + 0.4 * len(methods)))
    for row, (method, gain) in enumerate(methods):
        points = 100 * gain.to_numpy()
        heights = row + (np.linspace(-0.2, 0.2, len(points)) if len(points) > 1 else 0)
        ax.scatter(points, heights, 16, np.where(points < 0, VERMILION, BLUE), linewidths=0)
        mean, low, high = 100 * summary.loc[method, ["gain", "ci_low", "ci_high"]].to_numpy(float)
        ax.vlines(mean, row - 0.35, row + 0.35, "black", linewidth=2)
        ax.hlines(row, low, high, "black", linewidth=1.2)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(methods)), [_marked(name, gains) for name, _ in methods])
    _explain_marks(ax, gains)
    ax.set(xlabel=f"{_title(metric)} against {against} (points)", ylim=(len(methods) - 0.4, -0.6))
    return figure_of(ax)


def plot_shift_curve(
    results: pd.DataFrame,
    strengths: Mapping[str, float] | None = None,
    metric: str = "macro_f1",
    *,
    xlabel: str = "Shift",
    ax: Axes | None = None,
) -> Figure:
    """Draw each method's score against the strength of a shift, with its standard error.

    Parameters
    ----------
    results : DataFrame
        The output of :func:`~braindecode_tta.evaluation.compare`, with several shifts.
    strengths : dict, optional
        The position of each shift's name on the axis. By default they are evenly spaced.
    metric : str, default="macro_f1"
        The column to draw.
    xlabel : str, default="Shift"
        What the strength measures.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    check_choice("metric", metric, results.select_dtypes("float").columns)
    names = results["shift"].unique().tolist()
    for name in strengths or ():
        check_choice("shift", name, names)
    places = pd.Series(strengths or dict(zip(names, range(len(names)), strict=True))).sort_values()
    ax = new_axes(ax, (6, 3.6))
    colours, markers = cycle(COLOURS), cycle(MARKERS)
    for method, rows in results.groupby("method", sort=False):
        subjects = 100 * rows.groupby(["shift", "subject"])[metric].mean()
        mean, error = subjects.groupby("shift").agg(["mean", "sem"]).loc[places.index].T.to_numpy()
        colour, line = (GREY, "--") if method == "frozen" else (next(colours), "-")
        ax.plot(places, mean, line, color=colour, marker=next(markers), label=_marked(method, rows))
        ax.fill_between(places, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
    if strengths is None:
        ax.set_xticks(places, places.index)
    ax.set(xlabel=xlabel, ylabel=f"{_title(metric)} (%)")
    _explain_marks(ax, results)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure_of(ax)


def plot_review_curve(
    curves: pd.DataFrame, metric: str = "kappa", *, ax: Axes | None = None
) -> Figure:
    """Draw a score against the number of answers, with a line for each strategy.

    Parameters
    ----------
    curves : DataFrame
        The output of :func:`~braindecode_tta.evaluation.review_curve`. Those of several
        recordings may be concatenated, and their mean is then drawn.
    metric : str, default="kappa"
        The column to draw.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    check_choice("metric", metric, curves.select_dtypes("number").columns)
    ax, strategies = new_axes(ax, (6, 3.6)), curves.groupby("strategy", sort=False)
    for (name, rows), colour, marker in zip(strategies, cycle(COLOURS), cycle(MARKERS)):
        ax.plot(rows.groupby("n_answers")[metric].mean(), color=colour, marker=marker, label=name)
    ax.set(xlabel="Answers of a simulated reviewer", ylabel=_title(metric))
    ax.legend(frameon=False)
    return figure_of(ax)


def plot_confusion(
    true: Any, predicted: Any, *, class_names: Sequence[str] = STAGES, ax: Axes | None = None
) -> Figure:
    """Draw a confusion matrix, in per cent of each true class.

    Parameters
    ----------
    true, predicted : array-like, shape (n,)
        Class numbers or names. Unscored windows (-1) are left out.
    class_names : sequence of str, default=STAGES
        The name of each class number.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    codes = [
        class_numbers(y, class_names) for y in (true, per_window("predicted", predicted, len(true)))
    ]
    shares = confusion_matrix(*codes, labels=np.arange(len(class_names)), normalize="true")
    ax = new_axes(ax, (4, 3.8))
    display = ConfusionMatrixDisplay(100 * shares, display_labels=class_names)
    limits = {"vmin": 0, "vmax": 100}
    display.plot(ax=ax, cmap="Blues", values_format=".0f", colorbar=False, im_kw=limits)
    ax.set(xlabel="Predicted (% of each row)", ylabel="Scored")
    return figure_of(ax)


def plot_reliability(
    true: Any, probabilities: Any, *, classes: Any = None, n_bins: int = 15, ax: Axes | None = None
) -> Figure:
    """Draw accuracy against confidence. Larger markers hold more windows.

    Parameters
    ----------
    true : array-like, shape (n,)
        Labels. Unscored windows (-1) are left out.
    probabilities : array-like of shape (n, n_classes), or dict of them
        Predicted probabilities; a dict names a curve for each.
    classes : array-like, shape (n_classes,), optional
        The label of each column. By default 0, 1 and so on.
    n_bins : int, default=15
        Number of equal-width bins of confidence.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    from ..evaluation._metrics import calibration_bins

    curves = probabilities if isinstance(probabilities, Mapping) else {"Model": probabilities}
    ax = new_axes(ax, (4, 4))
    ax.plot([0, 1], [0, 1], ":", color=GREY, linewidth=1)
    for (name, values), colour, marker in zip(curves.items(), cycle(COLOURS), cycle(MARKERS)):
        values = np.asarray(values)
        labels = np.arange(values.shape[1]) if classes is None else np.asarray(classes)
        codes = output_numbers(per_window("true", true, len(values)), labels)
        bins = calibration_bins(codes[codes >= 0], values[codes >= 0], n_bins)
        error = (bins.share * (bins.accuracy - bins.confidence).abs()).sum()
        ax.plot(bins.confidence, bins.accuracy, color=colour, label=f"{name} (ECE {error:.2f})")
        ax.scatter(bins.confidence, bins.accuracy, 8 + 200 * bins.share, colour, marker=marker)
    ax.set(xlabel="Confidence", ylabel="Accuracy", xlim=(0, 1.03), ylim=(0, 1.03), aspect="equal")
    ax.legend(loc="upper left", frameon=False)
    return figure_of(ax)


def _title(metric: str) -> str:
    titles = {"macro_f1": "Macro-F1", "weighted_f1": "Weighted F1", "auroc": "AUROC"}
    plain = metric.upper() if len(metric) == 3 else metric.replace("_", " ").capitalize()
    return titles.get(metric, plain)


def _departs(results: pd.DataFrame) -> bool:
    return "departures" in results and bool(results.departures.fillna("").any())


def _marked(method: str, results: pd.DataFrame) -> str:
    return f"{method}*" if _departs(results[results.method == method]) else method


def _explain_marks(ax: Axes, results: pd.DataFrame) -> None:
    if _departs(results):
        ax.set_title("* not with its paper's settings", loc="right", fontsize="small", color=GREY)
