"""Figures of one recording along time."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..hypnograms.stages import STAGES, from_the_top
from ..utils.checks import check_choice
from ._style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    class_numbers,
    figure_of,
    new_axes,
)

_TRACKS = {"Scored": "black", "Frozen": VERMILION, "Adapted": BLUE, "Mean": BLUE, "Reviewed": GREEN}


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
    tracks = {"Scored": true, "Frozen": frozen, "Adapted": adapted}
    tracks = {name: labels for name, labels in tracks.items() if labels is not None}
    if len(set(map(len, tracks.values()))) != 1:
        raise ValueError("Give at least one of true, frozen and adapted, all of the same length.")
    return draw_hypnograms(tracks, epoch_length, class_names, ax)


def draw_hypnograms(
    tracks: dict[str, Any], epoch_length: float, class_names: Sequence[str], ax: Axes | None
) -> Figure:
    order = from_the_top(class_names)
    depth = np.array([*map(order.index, class_names), np.nan])
    pitch = len(order) + 1
    ax = new_axes(ax, (8, 0.7 + 0.24 * pitch * len(tracks)))
    for row, (name, labels) in enumerate(tracks.items()):
        colour = _TRACKS[name]
        levels = row * pitch + depth[class_numbers(labels, class_names)]
        hours = np.arange(len(levels) + 1) * epoch_length / 3600
        ax.stairs(levels, hours, baseline=None, color=colour, linewidth=0.9)
        middle, edge = row * pitch + (len(order) - 1) / 2, ax.get_yaxis_transform()
        ax.text(1.01, middle, name, color=colour, transform=edge, rotation=270, va="center")
    ticks = [row * pitch + level for row in range(len(tracks)) for level in range(len(order))]
    ax.set_yticks(ticks, order * len(tracks))
    ax.set(xlabel="Time (h)", xlim=(0, hours[-1]), ylim=(ticks[-1] + 0.6, -0.6))
    return figure_of(ax)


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
        Seconds from one window to the next, where the trace has no ``onset``.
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
    ax = new_axes(ax, (8, 2.8))
    hours = _hours(trace, epoch_length)
    for name, colour in zip(columns or default, cycle(COLOURS), strict=False):
        check_choice("column", name, trace.columns)
        ax.plot(hours, trace[name], color=colour, linewidth=1, label=name.replace("_", " "))

    band: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "step": "post", "linewidth": 0}
    if "gate" in trace and (is_shut := ~trace.gate & ~trace.bad).any():
        ax.fill_between(hours, 0, is_shut, color=GREY, alpha=0.25, label="gate shut", **band)
    if trace.bad.any():
        ax.fill_between(hours, 0, trace.bad, color=ORANGE, alpha=0.35, label="bad window", **band)
    for name in ("reset", "restart"):
        if name in trace and len(times := hours[trace[name] & (trace.window > 0)]):
            style: dict[str, Any] = {"linestyles": "--", "linewidth": 0.8, "label": name}
            ax.vlines(times, 0, 1, "black", transform=band["transform"], **style)
    ax.set(xlabel="Time (h)", ylabel="" if columns else unit)
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    return figure_of(ax)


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
        Seconds from one window to the next, where the trace has no ``onset``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    # It needs torch, which the report of a folder does without.
    from ..methods.auto.states import coherence

    if trace.recording.nunique() != 1:
        raise ValueError("Plot one recording at a time: trace[trace.recording == name].")
    ax, hours = new_axes(ax, (8, 3.2)), _hours(trace, epoch_length)
    centres = np.arange(0, len(trace), max(width // 24, 1))
    for name, table, colour in (("frozen", frozen, VERMILION), ("adapted", trace, BLUE)):
        if table is not None:
            good = table[~table.bad]
            near = (good[(good.window - centre).abs() <= width / 2] for centre in centres)
            values = [coherence(part.filter(like="proba_").to_numpy()) for part in near]
            ax.plot(np.sort(hours)[centres], values, color=colour, label=name)
    if "choice" in trace:
        choices = trace.choice.ffill().fillna("none")
        # The last, and the longest few, since a choice may last for minutes only.
        made = choices[choices != "none"]
        longest = list(dict.fromkeys([*made[-1:], *made.value_counts().index]))[:4]
        band: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "step": "post", "lw": 0}
        for choice, colour in zip(longest, COLOURS[2:], strict=False):
            is_on = 0.06 * (choices == choice)
            ax.fill_between(hours, 0, is_on, color=colour, label=choice, **band)
    ax.set(xlabel="Time (h)", ylabel="Coherence (nats)", ylim=(-0.07 * ax.get_ylim()[1], None))
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure_of(ax)


def _hours(trace: pd.DataFrame, epoch_length: float) -> np.ndarray:
    """Give each row's time. Where a run's clock starts again, it follows on from the last."""
    if "onset" not in trace or len(trace) < 2:
        return trace.window.to_numpy() * epoch_length / 3600
    order = trace.window.to_numpy().argsort()
    onsets = trace.onset.to_numpy()[order]
    steps = np.diff(onsets)
    steps[steps <= 0] = np.median(steps[steps > 0]) if (steps > 0).any() else epoch_length
    return (onsets[0] + np.r_[0, steps.cumsum()])[order.argsort()] / 3600


def plot_probabilities(
    probabilities: np.ndarray, names: Sequence[str], epoch_length: float, ax: Axes
) -> None:
    hours = np.arange(len(probabilities) + 1) * epoch_length / 3600
    stacked = np.vstack([probabilities, probabilities[-1:]]).T
    colours = [colour for colour, _ in zip(cycle(COLOURS), names, strict=False)]
    bands = new_axes(ax, (0, 0)).stackplot(hours, stacked, colors=colours, step="post", linewidth=0)
    ax.set(xlabel="Time (h)", ylabel="Probability", xlim=(0, hours[-1]), ylim=(0, 1))
    ax.legend(bands, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False)


def plot_spectra(
    log_power: np.ndarray, ch_names: Sequence[str] | None, sfreq: float | None, ax: Axes
) -> None:
    """Draw spectra of shape (2, n_chans, n_bins): as recorded, and as corrected."""
    frequencies = np.linspace(0, sfreq / 2 if sfreq else 1, log_power.shape[-1])
    before, after = 10 * log_power.mean(1) / np.log(10)
    new_axes(ax, (0, 0)).plot(frequencies, before, color=VERMILION, label="As recorded")
    if not np.allclose(after, before):
        ax.plot(frequencies, after, "--", color=BLUE, label="As corrected in the end")
    names = ", ".join(ch_names) if ch_names and len(ch_names) < 4 else "Mean of the channels"
    xlabel = "Frequency (Hz)" if sfreq else "Frequency (share of the highest)"
    ax.set(xlabel=xlabel, ylabel="Power (dB)", title=names)
    ax.legend(frameon=False)
