"""The report's tables and figures."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import confusion_matrix

from .._version import __version__
from ..hypnograms.stages import STAGES
from ..hypnograms.statistics import STATISTICS
from ..supervised.review.cohort import FEWEST_CHECKED, UNCORRECTED
from ..viz._recording import draw_hypnograms, plot_probabilities, plot_spectra
from .agreement import Agreement, pooled_in_words
from .night import Night
from .verdicts import MEANINGS, VERDICTS

_HEADINGS = {
    "recording": "Recording",
    "verdict": "Verdict",
    "correction": "Correction",
    "subject": "Subject",
    "frozen_explained": "Explained, frozen",
    "explained": "Explained, adapted",
    "channels": "Channels",
    "start_time": "Start",
    "n_windows": "Windows",
    "n_bad": "Bad",
    "n_answered": "Answered",
    "n_inferred": "Inferred",
    "agreement": "Kappa between stagers",
    "scorer_agreement": "Agreement of scorers",
    "n_compared": "Compared",
    "kappa_frozen": "Kappa, frozen",
    "kappa": "Kappa, adapted",
    "kappa_reviewed": "Kappa, reviewed",
}
_STATISTICS = (
    *("In bed", "Total sleep", "Efficiency (%)", "Sleep latency", "REM latency", "WASO"),
    *(*STAGES, "NREM", "Unscored"),
)
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
_HTML: Any = _TEMPLATES.get_template("sections.html").module


def picture_of(night: Night, is_adapted: bool) -> bytes:
    """Draw a night as a PNG."""
    with _names_as_text():
        _draw(night, is_adapted).savefig(content := io.BytesIO(), format="png", dpi=100)
    return content.getvalue()


def report_of(
    rows: Sequence[dict[str, Any]],
    night: Callable[[str], Night],
    picture: Callable[[Night, bool], bytes] = picture_of,
    cohort: pd.DataFrame | None = None,
    warning: str | None = None,
) -> mne.Report:
    """Build the report from rows of the summary, asking for one night at a time.

    Each row also has its stager's ``notice``, and ``is_adapted``.
    """
    notices = dict.fromkeys(filter(None, [warning, *(row["notice"] for row in rows)]))
    rows = [
        {"recording": row["recording"], "verdict": "failed", "error": row["error"]}
        | {"correction": f"{row['error']} {row.get('notes', '')}".strip()}
        if row.get("error")
        else row
        for row in rows
    ]
    rows = sorted(rows, key=lambda row: list(VERDICTS).index(row["verdict"]))
    report = mne.Report(title="braindecode-tta", verbose="error")
    report.add_html(_printable(_overview(rows, notices)), "Recordings", tags=("summary",))
    if cohort is not None:
        report.add_html(_cohort(cohort), "The cohort, in minutes", tags=("summary",))
    if left_out := [[row["recording"], row["left_out"]] for row in rows if row.get("left_out")]:
        table = _printable(_HTML.table(["Night", "Why"], left_out))
        report.add_html(table, "Left out of the cohort", tags=("summary",))
    agreements: dict[tuple[str, ...], Agreement] = {}
    for number, row in enumerate(rows, 1):
        if row.get("error"):
            continue
        drawn, is_adapted = night(row["recording"]), row["is_adapted"]
        caption = f"Correction: {row['correction']}. {_lights(drawn)}{row.get('notes', '')}"
        statistics = {k: v for k, v in drawn.statistics().items() if is_adapted or k != "Adapted"}
        if drawn.is_mean:
            statistics = {
                "Mean of stagers" if k == "Adapted" else k: v for k, v in statistics.items()
            }
        png = b64encode(picture(drawn, is_adapted)).decode()
        html = _printable(_HTML.night(number, png, caption, statistics and _statistics(statistics)))
        # MNE makes its own links of a title, which must begin with a letter to be found.
        report.add_html(
            html, _printable(f"Night {number}: {row['recording']}"), tags=(row["verdict"],)
        )
        if drawn.scored is not None and not row.get("same_as"):
            agreements.setdefault(drawn.names, Agreement(drawn.names)).add(
                drawn, row.get("subject")
            )
    for agreement in agreements.values():
        _add_agreement(report, agreement)
    return report


def _cohort(table: pd.DataFrame) -> str:
    names = dict(zip(STATISTICS, _STATISTICS, strict=True))
    n_people, n_checked = table.n_subjects.max(), table.n_checked.max()
    columns, said = {"uncorrected": "Uncorrected"}, UNCORRECTED
    if n_checked >= FEWEST_CHECKED:
        columns |= {"mean": "Corrected", "low": "95% interval, from", "high": "to"}
        said = f"Corrected by the accuracy checks of {n_checked} of them."
    cells = [
        [names[str(name)], *("" if np.isnan(v) else f"{v:.1f}" for v in row[list(columns)])]
        for name, row in table.iterrows()
    ]
    headings = ["", *columns.values()]
    return _HTML.paragraph(f"Means over {n_people} people. {said}") + _HTML.table(headings, cells)


def _add_agreement(report: mne.Report, agreement: Agreement) -> None:
    if not agreement.scored:
        return
    place: Any = {"tags": ("summary",), "section": "Agreement with the scorers"}
    report.add_html(_HTML.paragraph(agreement.in_words()), "Pooled agreement", **place)
    names = list(map(_printable, agreement.names))
    pooled = map(np.concatenate, (agreement.scored, agreement.found))
    counts = confusion_matrix(*pooled, labels=range(len(names)))
    rows = [
        [name, *(f"{n} ({n / max(row.sum(), 1):.0%})" for n in row)]
        for name, row in zip(names, counts, strict=True)
    ]
    title = "Confusion matrix, in epochs: a row for each of the scorers' stages"
    report.add_html(_HTML.table(["", *names], rows), title, **place)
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
        f"{switch} at {night.clock(time) or f'{time:g} s'}. "
        for time, switch in night.lights.marks()
    )


def _printable(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _overview(rows: Sequence[dict[str, Any]], notices: Iterable[str]) -> str:
    columns = [name for name in _HEADINGS if any(row.get(name) not in (None, "") for row in rows)]
    cells = []
    for number, row in enumerate(rows, 1):
        shown = row | {"verdict": _HTML.badge(row["verdict"], VERDICTS[row["verdict"]])}
        if row.get("error"):
            cells.append([shown[name] for name in columns[:3]])
        else:
            shown["recording"] = _HTML.link(row["recording"], number)
            cells.append([_cell(shown.get(name)) for name in columns])
    headings = dict(_HEADINGS)
    if "agreement" in columns:
        is_mixed = any("agreement" not in row for row in rows if not row.get("error"))
        headings["kappa"] = "Kappa, adapted or mean" if is_mixed else "Kappa, mean"
    table = _HTML.table([headings[name] for name in columns], cells)
    audits = [
        {"n": row["audit_n"], "accuracy": row["audit_accuracy"], "subject": row.get("subject")}
        for row in rows
        if row.get("audit_n") and not row.get("same_as")
    ]
    checked = audits and pooled_in_words(audits)
    return _HTML.overview(notices, table, checked, MEANINGS, __version__)


def _cell(value: Any) -> Any:
    if pd.isna(value):
        return ""
    return f"{value:.2f}" if isinstance(value, float) else value


def _statistics(rows: dict[str, dict[str, float]]) -> str:
    cells = [
        [who, *("" if np.isnan(values[name]) else f"{values[name]:.1f}" for name in STATISTICS)]
        for who, values in rows.items()
    ]
    return _HTML.table(["", *_STATISTICS], cells)


def _draw(night: Night, is_adapted: bool) -> Figure:
    """Draw the hypnograms and probabilities on one axis of time, with the spectra beside them."""
    figure = Figure((11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("AC;BC", width_ratios=(3, 1), height_ratios=(3, 1.2))
    tracks = {
        "Scored": None if night.scored is None else np.where(night.bad, -1, night.scored),
        "Frozen": night.classes(night.frozen),
        "Mean" if night.is_mean else "Adapted": night.classes(night.adapted)
        if is_adapted
        else None,
        "Reviewed": night.hypnograms.get("Reviewed", (None,))[0],
    }
    laid = {name: night.laid(own, -1) for name, own in tracks.items() if own is not None}
    draw_hypnograms(laid, night.duration, night.names, axes["A"])
    probabilities = night.laid(night.adapted * ~night.bad[:, None], 0)
    plot_probabilities(probabilities, night.names, night.duration, axes["B"])
    for ax in (axes["A"], axes["B"]):
        for time, _ in night.lights.marks():
            ax.axvline((time - night.origin) / 3600, color="black", linestyle=":", linewidth=1)
        if ticks := night.ticks():
            ax.set_xticks([(time - night.origin) / 3600 for time in ticks], ticks.values())
            ax.set_xlabel("Clock time" if night.start else "Time from the start (h:min)")
    axes["A"].set_xlabel("")
    plot_spectra(night.log_spectra, night.ch_names, night.sfreq, axes["C"])
    return figure
