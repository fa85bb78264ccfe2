"""One offline HTML file that says which recordings to trust, and shows why."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import viz
from .adapter import TestTimeAdapter
from .assessment import Assessed, assess_recording
from .datasets import STAGES
from .engine import Recipe
from .hypnograms.stages import UNSCORED
from .hypnograms.statistics import STATISTICS, sleep_statistics, stages_in
from .inputs import Layout, per_window
from .labels import class_names, output_numbers
from .pretrained import notice_for
from .viz._recording import plot_probabilities, plot_spectra

__all__ = ["make_report"]

# From the first to look at to the last, with Bootstrap's colour for each.
_VERDICTS = {
    "doubtful": "danger",
    "harmed": "danger",
    "failed": "dark",
    "unknown": "secondary",
    "sound": "success",
}
_HEADINGS = {
    "recording": "Recording",
    "verdict": "Verdict",
    "correction": "Correction",
    "frozen_explained": "Explained, frozen",
    "explained": "Explained, adapted",
    "channels": "Channels",
    "start_time": "Start",
    "n_windows": "Windows",
    "n_bad": "Bad",
    "n_compared": "Compared",
    "kappa_frozen": "Kappa, frozen",
    "kappa": "Kappa, adapted",
}
_STATISTICS = (
    *("In bed", "Total sleep", "Efficiency (%)", "Sleep latency", "REM latency", "WASO"),
    *(*STAGES, "NREM", "Unscored"),
)
_LEGEND = (
    "<b>Doubtful</b>: the signal changes state, and the predictions do not follow it. "
    "<b>Harmed</b>: the frozen network follows it clearly better. <b>Unknown</b>: too short, or "
    "one state only. <b>Sound</b>: the predictions follow the states, which does not prove that "
    "each has its right name. <b>Explained</b> is the share of the signal's lasting changes that "
    "the stages account for: about 0.4 to 0.8 over a night that is staged well. <b>Frozen</b> is "
    "the network without adaptation."
)


def make_report(
    adapter: TestTimeAdapter,
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    epoch_length: float = 30.0,
) -> mne.Report:
    """Run an adapter with its method and without, and draw each recording.

    Parameters
    ----------
    adapter : TestTimeAdapter
        The adapter.
    X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
        As for :meth:`TestTimeAdapter.predict`.
    y : array-like, shape (n,), optional
        Scored labels, to draw beside the predictions; -1 marks an unscored window.
    groups : array-like, shape (n,), optional
        The name of each window's recording.
    epoch_length : float, default=30
        Seconds in a window, where neither ``X`` nor the adapter knows the sampling rate.

    Returns
    -------
    mne.Report
        Write it with ``report.save("report.html", open_browser=False)``.
    """
    recipe = adapter._recipe(X)
    windows, results = recipe.windows(X), adapter._run(X, groups, assess_recording)
    classes, nights = adapter._classes(results.probabilities().shape[1]), {}
    codes = None if y is None else output_numbers(per_window("y", y, len(windows)), classes)
    signal = windows.layout.completed(recipe.layout)
    for name, own, outcome in results.recordings:
        assert isinstance(outcome, Assessed)
        onsets = windows.take(own).times()
        if onsets is None or not (np.diff(onsets) >= (signal.duration or 0) / 2).all():
            onsets = (signal.duration or epoch_length) * np.arange(len(own))
        night = Night.of(str(name), outcome, class_names(classes), onsets, signal, epoch_length)
        if codes is not None:
            night.scored = codes[own]
            if is_whole(night.scored, night.bad):
                night.describe("Scorer", night.scored, night.names)
        night.summary["notes"] = " ".join(outcome.complaints)
        nights[night.name] = night
    rows = [{"recording": name, **night.summary} for name, night in nights.items()]
    return report_of(rows, nights.__getitem__, recipe)


def is_whole(scored: np.ndarray, bad: np.ndarray) -> bool:
    """Tell whether a scorer gave a class to enough windows for sleep statistics: nine in ten."""
    return bool(np.mean((scored >= 0) | bad) >= 0.9)


@dataclass
class Night:
    """All that is drawn of one recording."""

    name: str
    names: tuple[str, ...]
    onsets: np.ndarray
    duration: float
    adapted: np.ndarray
    frozen: np.ndarray
    bad: np.ndarray
    log_spectra: np.ndarray
    ch_names: tuple[str, ...] | None
    sfreq: float | None
    summary: dict[str, Any]
    scored: np.ndarray | None = None
    # When the recording began, on the axis of the onsets.
    origin: float = 0.0
    # The sleep statistics by each of those who staged it.
    statistics: dict[str, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        outcome: Assessed,
        names: Sequence[str],
        onsets: np.ndarray,
        signal: Layout,
        duration: float = 30.0,
        origin: float | None = None,
    ) -> "Night":
        """Take what is needed from an assessment."""
        windows = (
            onsets,
            signal.duration or duration,
            outcome.probabilities,
            outcome.frozen,
            outcome.columns["bad"],
        )
        spectra = outcome.log_spectra, signal.ch_names, signal.sfreq
        origin = float(onsets[:1].sum()) if origin is None else origin
        night = cls(name, tuple(names), *windows, *spectra, dict(outcome.summary), origin=origin)
        for who, probabilities in (("Frozen", night.frozen), ("Adapted", night.adapted)):
            night.describe(who, np.where(night.bad, -1, probabilities.argmax(1)), names)
        night.summary |= night.statistics.get("Adapted", {})
        return night

    def laid(self, values: np.ndarray, blank: float) -> np.ndarray:
        """Put a value per window on an even grid of time, so that pauses stay blank."""
        slots = np.rint((self.onsets - self.origin) / self.duration).astype(int)
        grid = np.full((slots.max(initial=0) + 1, *values.shape[1:]), blank, values.dtype)
        grid[slots] = values
        return grid

    def describe(self, who: str, codes: np.ndarray, names: Sequence[str]) -> None:
        """Add the sleep statistics of a class per window, or -1, if the classes are stages."""
        if all(map(stages_in, names)):
            stages = np.array([*names, UNSCORED])[self.laid(codes, -1)]
            self.statistics[who] = sleep_statistics(stages, self.duration)


def report_of(
    rows: Sequence[dict[str, Any]], night: Callable[[str], Night], recipe: Recipe
) -> mne.Report:
    """Build the report from rows of the summary, asking for one night at a time."""
    rows = [
        {"recording": row["recording"], "verdict": "failed", "error": row["error"]}
        | {"correction": f"{row['error']} {row.get('notes', '')}".strip()}
        if row.get("error")
        else row
        for row in rows
    ]
    rows = sorted(rows, key=lambda row: list(_VERDICTS).index(row["verdict"]))
    report = mne.Report(title="braindecode-tta", image_format="png", verbose="error")
    notice, is_adapted = (
        notice_for(recipe.profile),
        bool(recipe.method.adapts or recipe.calibration),
    )
    above = f'<p class="alert alert-info">{notice}</p>' if notice else ""
    report.add_html(above + _overview(rows), "Recordings", tags=("summary",))
    for number, row in enumerate(rows, 1):
        if not row.get("error"):
            caption = f"Correction: {row['correction']}. {row.get('notes', '')}"
            # Names are text: no dollar sign starts a formula, and a missing glyph is no fault.
            with mpl.rc_context({"text.parse_math": False}), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                drawn, title = night(row["recording"]), _printable(f"{number}. {row['recording']}")
                place: Any = {"tags": (row["verdict"],), "section": title}
                figure = _draw(drawn, is_adapted)
                report.add_figure(figure, "Hypnogram", caption=_printable(caption), **place)
            if drawn.statistics:
                table = _statistics(drawn, is_adapted)
                report.add_html(table, "Sleep statistics, in minutes", **place)
    return report


def _printable(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _overview(rows: Sequence[dict[str, Any]]) -> str:
    columns = [name for name in _HEADINGS if any(name in row for row in rows)]

    def cell(name: str, value: Any) -> str:
        if name == "verdict":
            return f'<span class="badge bg-{_VERDICTS[value]}">{value}</span>'
        return (
            ""
            if pd.isna(value)
            else f"{value:.2f}"
            if isinstance(value, float)
            else escape(_printable(value))
        )

    cells = [[cell(name, row.get(name)) for name in columns] for row in rows]
    return _table([_HEADINGS[name] for name in columns], cells) + f'<p class="small">{_LEGEND}</p>'


def _statistics(night: Night, is_adapted: bool) -> str:
    cells = [
        [who, *("" if np.isnan(values[name]) else f"{values[name]:.1f}" for name in STATISTICS)]
        for who, values in night.statistics.items()
        if is_adapted or who != "Adapted"
    ]
    return _table(["", *_STATISTICS], cells)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    table = f'<table class="table table-sm"><thead><tr>{head}</tr></thead><tbody>{body}</tbody>'
    return f'<div class="table-responsive">{table}</table></div>'


def _draw(night: Night, is_adapted: bool) -> Figure:
    """Draw the hypnograms and probabilities on one axis of time, with the spectra beside them."""
    figure = Figure((11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("AC;BC", width_ratios=(3, 1), height_ratios=(3, 1.2))

    def laid(values: np.ndarray, blank: float) -> np.ndarray:
        return night.laid(np.where(night.bad, blank, values.T).T, blank)

    scored = None if night.scored is None else laid(night.scored, -1)
    frozen, adapted = (laid(p.argmax(1), -1) for p in (night.frozen, night.adapted))
    tracks = scored, frozen, adapted if is_adapted else None
    viz.plot_hypnograms(*tracks, epoch_length=night.duration, class_names=night.names, ax=axes["A"])
    axes["A"].set_xlabel("")
    plot_probabilities(laid(night.adapted, 0), night.names, night.duration, axes["B"])
    plot_spectra(night.log_spectra, night.ch_names, night.sfreq, axes["C"])
    return figure
