"""Figures of predictions, traces and comparisons. Each takes ``ax`` and returns the figure."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import ConfusionMatrixDisplay, confusion_matrix

from .correction.states import coherence
from .datasets import STAGES
from .evaluation._metrics import calibration_bins, with_gains
from .inputs import per_window
from .source.labels import output_numbers
from .utils.checks import check_choice

__all__ = [
    "plot_coherence",
    "plot_confusion",
    "plot_gains",
    "plot_hypnograms",
    "plot_reliability",
    "plot_shift_curve",
    "plot_trace",
]

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
_BLUE, _VERMILION, _GREEN, _ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
_COLOURS = (_BLUE, _VERMILION, _GREEN, _ORANGE, "#CC79A7", "#56B4E9")
_GREY = "#666666"
_MARKERS = "osD^vPX"
# From the top down, as sleep labs draw it.
_HYPNOGRAM_ORDER = ("W", "REM", "N1", "N2", "N3")


def plot_hypnograms(
    true: Any = None,
    frozen: Any = None,
    adapted: Any = None,
    *,
    epoch_length: float = 30.0,
    class_names: Sequence[str] = STAGES,
    ax: Axes | None = None,
) -> Figure:
    """Draw the true, frozen and adapted stages of one night above each other.

    Parameters
    ----------
    true, frozen, adapted : array-like, shape (n,), optional
        Class numbers or names. Unscored epochs (-1) are left blank.
    epoch_length : float, default=30
        Seconds from one window to the next.
    class_names : sequence of str, default=STAGES
        The name of each class number.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    tracks = {
        "Scored": (true, "black"),
        "Frozen": (frozen, _VERMILION),
        "Adapted": (adapted, _BLUE),
    }
    tracks = {name: track for name, track in tracks.items() if track[0] is not None}
    if len({len(labels) for labels, _ in tracks.values()}) != 1:
        raise ValueError("Give at least one of true, frozen and adapted, all of the same length.")
    order = list(_HYPNOGRAM_ORDER if tuple(class_names) == STAGES else class_names)
    depth = np.array([*map(order.index, class_names), np.nan])
    pitch = len(order) + 1
    ax = _axes(ax, (8, 0.7 + 0.24 * pitch * len(tracks)))
    for row, (name, (labels, colour)) in enumerate(tracks.items()):
        levels = row * pitch + depth[_codes(labels, class_names)]
        hours = np.arange(len(levels) + 1) * epoch_length / 3600
        ax.stairs(levels, hours, baseline=None, color=colour, linewidth=0.9)
        middle, edge = row * pitch + (len(order) - 1) / 2, ax.get_yaxis_transform()
        ax.text(1.01, middle, name, color=colour, transform=edge, rotation=270, va="center")
    ticks = [row * pitch + level for row in range(len(tracks)) for level in range(len(order))]
    ax.set_yticks(ticks, order * len(tracks))
    ax.set(xlabel="Time (h)", xlim=(0, hours[-1]), ylim=(ticks[-1] + 0.6, -0.6))
    return _figure(ax)


def plot_trace(
    trace: pd.DataFrame,
    columns: Sequence[str] | None = None,
    *,
    epoch_length: float = 30.0,
    ax: Axes | None = None,
) -> Figure:
    """Draw what a method did along one recording, with its gate, resets and bad windows.

    Parameters
    ----------
    trace : DataFrame
        One recording's rows of :meth:`TestTimeAdapter.trace`.
    columns : sequence of str, optional
        The curves. By default the method's most telling ones, or else the entropy.
    epoch_length : float, default=30
        Seconds from one window to the next.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if trace.recording.nunique() != 1:
        raise ValueError("Plot one recording at a time: trace[trace.recording == name].")
    presets = {
        "Log amplitude": [name for name in ("shift", "correction") if name in trace],
        "Entropy / ln K": [name for name in ("gate_entropy",) if name in trace],
        "Weight": [name for name in trace if name.startswith("weight_")],
        "Entropy (nats)": ["entropy"],
    }
    unit, default = next(preset for preset in presets.items() if preset[1])
    ax = _axes(ax, (8, 2.8))
    hours = trace.window.to_numpy() * epoch_length / 3600
    for name, colour in zip(columns or default, cycle(_COLOURS), strict=False):
        check_choice("column", name, trace.columns)
        ax.plot(hours, trace[name], color=colour, linewidth=1, label=name.replace("_", " "))

    band: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "step": "post", "linewidth": 0}
    if "gate" in trace and (is_shut := ~trace.gate & ~trace.bad).any():
        ax.fill_between(hours, 0, is_shut, color=_GREY, alpha=0.25, label="gate shut", **band)
    if trace.bad.any():
        ax.fill_between(hours, 0, trace.bad, color=_ORANGE, alpha=0.35, label="bad window", **band)
    for name in ("reset", "restart"):
        if name in trace and len(times := hours[trace[name] & (trace.window > 0)]):
            style: dict[str, Any] = {"linestyles": "--", "linewidth": 0.8, "label": name}
            ax.vlines(times, 0, 1, "black", transform=band["transform"], **style)
    ax.set(xlabel="Time (h)", ylabel="" if columns else unit)
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    return _figure(ax)


def plot_coherence(
    trace: pd.DataFrame,
    frozen: pd.DataFrame | None = None,
    *,
    width: int = 240,
    epoch_length: float = 30.0,
    ax: Axes | None = None,
) -> Figure:
    """Draw the coherence along one recording, and the corrections that were in force.

    Parameters
    ----------
    trace : DataFrame
        One recording's rows of :meth:`TestTimeAdapter.trace`, made without smoothing.
    frozen : DataFrame, optional
        The same for ``method="frozen"``.
    width : int, default=240
        The windows around each point that its coherence is taken over.
    epoch_length : float, default=30
        Seconds from one window to the next.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if trace.recording.nunique() != 1:
        raise ValueError("Plot one recording at a time: trace[trace.recording == name].")
    ax, hour = _axes(ax, (8, 3.2)), epoch_length / 3600
    centres = np.arange(0, len(trace), max(width // 24, 1))
    for name, table, colour in (("frozen", frozen, _VERMILION), ("adapted", trace, _BLUE)):
        if table is not None:
            good = table[~table.bad]
            near = (good[(good.window - centre).abs() <= width / 2] for centre in centres)
            values = [coherence(part.filter(like="proba_").to_numpy()) for part in near]
            ax.plot(centres * hour, values, color=colour, label=name)
    if "choice" in trace:
        choices = trace.choice.ffill().fillna("none")
        # The last, and the longest few, since a choice may last for minutes only.
        made = choices[choices != "none"]
        longest = list(dict.fromkeys([*made[-1:], *made.value_counts().index]))[:4]
        band: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "step": "post", "lw": 0}
        for choice, colour in zip(longest, _COLOURS[2:], strict=False):
            hours, is_on = trace.window * hour, 0.06 * (choices == choice)
            ax.fill_between(hours, 0, is_on, color=colour, label=choice, **band)
    ax.set(xlabel="Time (h)", ylabel="Coherence (nats)", ylim=(-0.07 * ax.get_ylim()[1], None))
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return _figure(ax)


def plot_gains(
    results: pd.DataFrame,
    metric: str = "macro_f1",
    *,
    shift: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each recording's gain over the frozen network, method by method, with the mean.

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

    Returns
    -------
    Figure
        The figure.
    """
    shifts = results["shift"].unique().tolist()
    shift = shifts[0] if shift is None and len(shifts) == 1 else shift
    check_choice("shift", shift, shifts)
    gains = with_gains(results[results["shift"] == shift], metric)
    methods = gains[gains.method != "frozen"].groupby("method", sort=False).gain
    ax = _axes(ax, (6, 1.1 + 0.4 * len(methods)))
    for row, (_, gain) in enumerate(methods):
        points = 100 * gain.to_numpy()
        heights = row + (np.linspace(-0.2, 0.2, len(points)) if len(points) > 1 else 0)
        ax.scatter(points, heights, 16, np.where(points < 0, _VERMILION, _BLUE), linewidths=0)
        ax.vlines(100 * gain.mean(), row - 0.35, row + 0.35, "black", linewidth=2)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.set_yticks(range(len(methods)), [name for name, _ in methods])
    ax.set(xlabel=f"{_title(metric)} against frozen (points)", ylim=(len(methods) - 0.4, -0.6))
    return _figure(ax)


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
    ax = _axes(ax, (6, 3.6))
    colours, markers = cycle(_COLOURS), cycle(_MARKERS)
    for method, rows in results.groupby("method", sort=False):
        subjects = 100 * rows.groupby(["shift", "subject"])[metric].mean()
        mean, error = subjects.groupby("shift").agg(["mean", "sem"]).loc[places.index].T.to_numpy()
        colour, line = (_GREY, "--") if method == "frozen" else (next(colours), "-")
        ax.plot(places, mean, line, color=colour, marker=next(markers), label=method)
        ax.fill_between(places, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
    if strengths is None:
        ax.set_xticks(places, places.index)
    ax.set(xlabel=xlabel, ylabel=f"{_title(metric)} (%)")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return _figure(ax)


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
    codes = [_codes(y, class_names) for y in (true, per_window("predicted", predicted, len(true)))]
    shares = confusion_matrix(*codes, labels=np.arange(len(class_names)), normalize="true")
    ax = _axes(ax, (4, 3.8))
    display = ConfusionMatrixDisplay(100 * shares, display_labels=class_names)
    limits = {"vmin": 0, "vmax": 100}
    display.plot(ax=ax, cmap="Blues", values_format=".0f", colorbar=False, im_kw=limits)
    ax.set(xlabel="Predicted (% of each row)", ylabel="Scored")
    return _figure(ax)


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
    curves = probabilities if isinstance(probabilities, Mapping) else {"Model": probabilities}
    ax = _axes(ax, (4, 4))
    ax.plot([0, 1], [0, 1], ":", color=_GREY, linewidth=1)
    for (name, values), colour, marker in zip(curves.items(), cycle(_COLOURS), cycle(_MARKERS)):
        values = np.asarray(values)
        labels = np.arange(values.shape[1]) if classes is None else np.asarray(classes)
        codes = output_numbers(per_window("true", true, len(values)), labels)
        bins = calibration_bins(codes[codes >= 0], values[codes >= 0], n_bins)
        error = (bins.share * (bins.accuracy - bins.confidence).abs()).sum()
        ax.plot(bins.confidence, bins.accuracy, color=colour, label=f"{name} (ECE {error:.2f})")
        ax.scatter(bins.confidence, bins.accuracy, 8 + 200 * bins.share, colour, marker=marker)
    ax.set(xlabel="Confidence", ylabel="Accuracy", xlim=(0, 1.03), ylim=(0, 1.03), aspect="equal")
    ax.legend(loc="upper left", frameon=False)
    return _figure(ax)


def _plot_probabilities(
    probabilities: np.ndarray, names: Sequence[str], epoch_length: float, ax: Axes
) -> None:
    hours = np.arange(len(probabilities) + 1) * epoch_length / 3600
    stacked = np.vstack([probabilities, probabilities[-1:]]).T
    colours = [colour for colour, _ in zip(cycle(_COLOURS), names, strict=False)]
    bands = _axes(ax, (0, 0)).stackplot(hours, stacked, colors=colours, step="post", linewidth=0)
    ax.set(xlabel="Time (h)", ylabel="Probability", xlim=(0, hours[-1]), ylim=(0, 1))
    ax.legend(bands, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False)


def _plot_spectra(
    log_power: np.ndarray, ch_names: Sequence[str] | None, sfreq: float | None, ax: Axes
) -> None:
    """Draw spectra of shape (2, n_chans, n_bins): as recorded, and as corrected."""
    frequencies = np.linspace(0, sfreq / 2 if sfreq else 1, log_power.shape[-1])
    before, after = 10 * log_power.mean(1) / np.log(10)
    _axes(ax, (0, 0)).plot(frequencies, before, color=_VERMILION, label="As recorded")
    if not np.allclose(after, before):
        ax.plot(frequencies, after, "--", color=_BLUE, label="As corrected in the end")
    names = ", ".join(ch_names) if ch_names and len(ch_names) < 4 else "Mean of the channels"
    xlabel = "Frequency (Hz)" if sfreq else "Frequency (share of the highest)"
    ax.set(xlabel=xlabel, ylabel="Power (dB)", title=names)
    ax.legend(frameon=False)


def _codes(labels: Any, class_names: Sequence[str]) -> np.ndarray:
    labels = np.asarray(labels)
    is_named = labels.dtype.kind in "UO"
    return output_numbers(labels, np.array(class_names if is_named else range(len(class_names))))


def _title(metric: str) -> str:
    titles = {"macro_f1": "Macro-F1", "weighted_f1": "Weighted F1", "auroc": "AUROC"}
    plain = metric.upper() if len(metric) == 3 else metric.replace("_", " ").capitalize()
    return titles.get(metric, plain)


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _figure(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
