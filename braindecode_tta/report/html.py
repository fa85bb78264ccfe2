"""The report's tables and figures."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import confusion_matrix

from ..engine import Recipe
from ..folder.night import Night
from ..hypnograms.stages import STAGES
from ..hypnograms.statistics import STATISTICS
from ..pretrained import notice_for
from ..viz._recording import draw_hypnograms, plot_probabilities, plot_spectra
from .agreement import Agreement, pooled_in_words

# From the first to look at to the last, with Bootstrap's colour for each.
VERDICTS = {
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
    "n_answered": "Answered",
    "n_inferred": "Inferred",
    "n_compared": "Compared",
    "kappa_frozen": "Kappa, frozen",
    "kappa": "Kappa, adapted",
    "kappa_reviewed": "Kappa, reviewed",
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
    "the network without adaptation. In a review, a person gave the stage of the <b>answered</b> "
    "epochs, and the <b>inferred</b> ones changed as a result."
)


def described(recipe: Recipe) -> dict[str, Any]:
    """Give what :func:`report_of` must know of an adapter."""
    is_adapted = bool(recipe.method.adapts or recipe.calibration)
    return {"notice": notice_for(recipe.profile), "is_adapted": is_adapted}


def report_of(
    rows: Sequence[dict[str, Any]],
    night: Callable[[str], Night],
    notice: str | None,
    is_adapted: bool,
) -> mne.Report:
    """Build the report from rows of the summary, asking for one night at a time."""
    rows = [
        {"recording": row["recording"], "verdict": "failed", "error": row["error"]}
        | {"correction": f"{row['error']} {row.get('notes', '')}".strip()}
        if row.get("error")
        else row
        for row in rows
    ]
    rows = sorted(rows, key=lambda row: list(VERDICTS).index(row["verdict"]))
    report = mne.Report(title="braindecode-tta", image_format="png", verbose="error")
    above = f'<p class="alert alert-info">{notice}</p>' if notice else ""
    report.add_html(above + _overview(rows), "Recordings", tags=("summary",))
    agreements: dict[tuple[str, ...], Agreement] = {}
    for number, row in enumerate(rows, 1):
        if row.get("error"):
            continue
        drawn, title = night(row["recording"]), _printable(f"{number}. {row['recording']}")
        caption = f"Correction: {row['correction']}. {_lights(drawn)}{row.get('notes', '')}"
        place: Any = {"tags": (row["verdict"],), "section": title}
        with _names_as_text():
            figure = _draw(drawn, is_adapted)
            report.add_figure(figure, "Hypnogram", caption=_printable(caption), **place)
        if statistics := {
            k: v for k, v in drawn.statistics().items() if is_adapted or k != "Adapted"
        }:
            report.add_html(_statistics(statistics), "Sleep statistics, in minutes", **place)
        if drawn.scored is not None:
            agreements.setdefault(drawn.names, Agreement(drawn.names)).add(drawn)
    for agreement in agreements.values():
        _add_agreement(report, agreement)
    return report


def _add_agreement(report: mne.Report, agreement: Agreement) -> None:
    if not agreement.scored:
        return
    place: Any = {"tags": ("summary",), "section": "Agreement with the scorers"}
    report.add_html(f"<p>{agreement.in_words()}</p>", "Pooled agreement", **place)
    names = [escape(_printable(name)) for name in agreement.names]
    pooled = map(np.concatenate, (agreement.scored, agreement.found))
    counts = confusion_matrix(*pooled, labels=range(len(names)))
    rows = [
        [name, *(f"{n} ({n / max(row.sum(), 1):.0%})" for n in row)]
        for name, row in zip(names, counts, strict=True)
    ]
    title = "Confusion matrix, in epochs: a row for each of the scorers' stages"
    report.add_html(_table(["", *names], rows), title, **place)
    if agreement.errors:
        title = "Error of each statistic, in minutes: ours less the scorer's"
        report.add_html(_statistics(agreement.statistics()), title, **place)


@contextmanager
def _names_as_text() -> Iterator[None]:
    """Let no dollar sign start a formula, and no missing glyph be a fault."""
    with mpl.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def _lights(night: Night) -> str:
    return "".join(
        f"Lights {state} at {night.clock(time) or f'{time:g} s'}. "
        for state, time in zip(("off", "on"), night.lights, strict=True)
        if time is not None
    )


def _printable(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _overview(rows: Sequence[dict[str, Any]]) -> str:
    columns = [name for name in _HEADINGS if any(name in row for row in rows)]

    def cell(name: str, value: Any) -> str:
        if name == "verdict":
            return f'<span class="badge bg-{VERDICTS[value]}">{value}</span>'
        return (
            ""
            if pd.isna(value)
            else f"{value:.2f}"
            if isinstance(value, float)
            else escape(_printable(value))
        )

    cells = [
        [cell(name, row.get(name)) for name in (columns[:3] if row.get("error") else columns)]
        for row in rows
    ]
    table = _table([_HEADINGS[name] for name in columns], cells)
    audits = [
        {"n": r["audit_n"], "accuracy": r["audit_accuracy"]} for r in rows if r.get("audit_n")
    ]
    checked = f"<p>In the accuracy checks, {pooled_in_words(audits)}</p>" if audits else ""
    return f'{table}{checked}<p class="small">{_LEGEND}</p>'


def _statistics(rows: dict[str, dict[str, float]]) -> str:
    cells = [
        [who, *("" if np.isnan(values[name]) else f"{values[name]:.1f}" for name in STATISTICS)]
        for who, values in rows.items()
    ]
    return _table(["", *_STATISTICS], cells)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = ""
    for *cells, last in rows:  # the last cell of a short row fills it
        own = "".join(f"<td>{cell}</td>" for cell in cells)
        body += f'<tr>{own}<td colspan="{len(headings) - len(cells)}">{last}</td></tr>'
    table = (
        f'<table class="table table-sm small"><thead><tr>{head}</tr></thead><tbody>{body}</tbody>'
    )
    return f'<div class="table-responsive">{table}</table></div>'


def _draw(night: Night, is_adapted: bool) -> Figure:
    """Draw the hypnograms and probabilities on one axis of time, with the spectra beside them."""
    figure = Figure((11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("AC;BC", width_ratios=(3, 1), height_ratios=(3, 1.2))
    tracks = {
        "Scored": None if night.scored is None else np.where(night.bad, -1, night.scored),
        "Frozen": night.classes(night.frozen),
        "Adapted": night.classes(night.adapted) if is_adapted else None,
        "Reviewed": night.hypnograms.get("Reviewed", (None,))[0],
    }
    laid = {name: night.laid(own, -1) for name, own in tracks.items() if own is not None}
    draw_hypnograms(laid, night.duration, night.names, axes["A"])
    probabilities = night.laid(night.adapted * ~night.bad[:, None], 0)
    plot_probabilities(probabilities, night.names, night.duration, axes["B"])
    for ax in (axes["A"], axes["B"]):
        for time in filter(None, night.lights):
            ax.axvline((time - night.origin) / 3600, color="black", linestyle=":", linewidth=1)
        if ticks := night.ticks():
            ax.set_xticks([(time - night.origin) / 3600 for time in ticks], ticks.values())
            ax.set_xlabel("Clock time" if night.start else "Time from the start (h:min)")
    axes["A"].set_xlabel("")
    plot_spectra(night.log_spectra, night.ch_names, night.sfreq, axes["C"])
    return figure
