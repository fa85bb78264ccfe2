"""One offline HTML file that says which recordings to trust, and shows why."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import viz
from .adapter import TestTimeAdapter
from .datasets import STAGES
from .datasets.hypnograms.stages import stage_of_word
from .engine.assessment import Assessed, assess_recording
from .inputs import Signal, per_window
from .source.labels import output_numbers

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
    "frozen_coherence": "Coherence, frozen",
    "coherence": "Coherence, adapted",
    "n_windows": "Windows",
    "n_bad": "Bad",
    "kappa_frozen": "Kappa, frozen",
    "kappa": "Kappa, adapted",
}
_LEGEND = (
    "<b>Doubtful</b>: the signal changes state, and the predictions do not follow it. "
    "<b>Harmed</b>: the frozen network follows it clearly better. <b>Unknown</b>: too short, or "
    "one state only. <b>Sound</b>: the predictions follow the states, which does not prove that "
    "each has its right name."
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
    signal = windows.signal.completed(recipe.signal)
    for name, rows, outcome in results.recordings:
        assert isinstance(outcome, Assessed)
        onsets = windows.take(rows).onsets()
        if onsets is None or not (np.diff(onsets) >= (signal.duration or 0) / 2).all():
            onsets = (signal.duration or epoch_length) * np.arange(len(rows))
        night = Night.of(str(name), outcome, class_names(classes), onsets, signal, epoch_length)
        night.scored = None if codes is None else codes[rows]
        night.summary["notes"] = " ".join(outcome.complaints)
        nights[night.name] = night
    return report_of(
        [{"recording": name, **n.summary} for name, n in nights.items()], nights.__getitem__
    )


def class_names(classes: np.ndarray) -> tuple[str, ...]:
    """Name classes. Five numbered ones are the sleep stages, in the package's order."""
    if classes.tolist() == list(range(len(STAGES))):
        return STAGES
    stages = [stage_of_word(str(label)) for label in classes]
    are_stages = set(stages) <= set(STAGES) and len(set(stages)) == len(classes)
    return tuple(map(str, stages if are_stages else classes))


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

    @classmethod
    def of(
        cls,
        name: str,
        outcome: Assessed,
        names: Sequence[str],
        onsets: np.ndarray,
        signal: Signal,
        duration: float = 30.0,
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
        return cls(name, tuple(names), *windows, *spectra, dict(outcome.summary))


def report_of(rows: Sequence[dict[str, Any]], night: Callable[[str], Night]) -> mne.Report:
    """Build the report from rows of the summary, asking for one night at a time."""
    rows = [
        row | {"verdict": "failed", "correction": row["error"]} if row.get("error") else row
        for row in rows
    ]
    rows = sorted(rows, key=lambda row: list(_VERDICTS).index(row["verdict"]))
    report = mne.Report(title="braindecode-tta", image_format="png", verbose="error")
    report.add_html(_overview(rows), "Recordings", tags=("summary",))
    for number, row in enumerate(rows, 1):
        if not row.get("error"):
            caption = f"Correction: {row['correction']}. {row.get('notes', '')}"
            # Names are text: no dollar sign starts a formula, and a missing glyph is no fault.
            with mpl.rc_context({"text.parse_math": False}), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                figure = _draw(night(row["recording"]))
                title = _printable(f"{number}. {row['recording']}")
                report.add_figure(
                    figure, title, caption=_printable(caption), tags=(row["verdict"],)
                )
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

    head = "".join(f"<th>{_HEADINGS[name]}</th>" for name in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{cell(name, row.get(name))}</td>" for name in columns) + "</tr>"
        for row in rows
    )
    table = (
        f'<table class="table table-sm"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )
    return f'<div class="table-responsive">{table}</div><p class="small">{_LEGEND}</p>'


def _draw(night: Night) -> Figure:
    """Draw the hypnograms and probabilities on one axis of time, with the spectra beside them."""
    figure = Figure((11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("AC;BC", width_ratios=(3, 1), height_ratios=(3, 1.2))
    # On a grid of windows, so that gaps stay blank.
    slots = np.rint((night.onsets - night.onsets[:1]) / night.duration).astype(int)[~night.bad]
    length = int(slots.max(initial=0)) + 1

    def laid(values: np.ndarray, blank: float) -> np.ndarray:
        grid = np.full((length, *values.shape[1:]), blank, values.dtype)
        grid[slots] = values[~night.bad]
        return grid

    scored = None if night.scored is None else laid(night.scored, -1)
    frozen, adapted = (laid(p.argmax(1), -1) for p in (night.frozen, night.adapted))
    viz.plot_hypnograms(
        scored, frozen, adapted, epoch_length=night.duration, class_names=night.names, ax=axes["A"]
    )
    axes["A"].set_xlabel("")
    viz._plot_probabilities(laid(night.adapted, 0), night.names, night.duration, axes["B"])
    viz._plot_spectra(night.log_spectra, night.ch_names, night.sfreq, axes["C"])
    return figure
