"""What the page is shown of a folder and of a night, as plain values."""

from base64 import b64encode
from typing import Any

import matplotlib as mpl
import numpy as np

from ..answers.log import Entry
from ..answers.reviewed import RECENT, Reviewed
from ..answers.study import Study
from ..calibration.training import ENOUGH_PEOPLE
from ..folder.ownership import sha
from ..hypnograms.stages import STAGES
from ..report.html import VERDICTS
from ..study.calibrating import ENOUGH_ANSWERS
from ..study.summary import failures
from ..viz._recording import from_the_top

_STATISTICS = {
    "total_sleep_time": "Total sleep",
    "sleep_efficiency": "Efficiency",
    "sleep_latency": "Sleep latency",
    "rem_latency": "REM latency",
    "wake_after_sleep_onset": "WASO",
}
# For other classes than the five stages. U and Z are taken.
_KEYS = "123456789ABCDEFGHIJKLMNOPQRSTVWXY"


def id_of(stem: str) -> str:
    """Name a night in an address, where no file name may stand."""
    return sha(stem.encode(errors="backslashreplace"))[:16]


def nights(staged: Study) -> dict[str, Any]:
    """List the nights, doubtful ones first and finished ones last."""
    rows: list[dict[str, Any]] = []
    for stem, name in staged.nights().items():
        row = staged.records.summary(name) | staged.row(name)
        is_blind = row.get("is_auditing")
        rows.append(
            {"id": id_of(stem), "name": stem, "trouble": staged.why_not(name) or row.get("trouble")}
            | {key: row.get(key) for key in ("verdict", "start_time", "review", "n_answered")}
            | {"statistics": [] if is_blind else _statistics(row), "audit": _checked(row)}
        )
    rows.sort(key=lambda row: (row["review"] == "finished", list(VERDICTS).index(row["verdict"])))
    return {
        "folder": str(staged.path),
        "nights": rows,
        "headings": list(_STATISTICS.values()),
        "damaged": [*staged.records.damaged.values(), *failures(staged)],
        "aim": ENOUGH_ANSWERS,
        "n_ready": sum((row["n_answered"] or 0) >= ENOUGH_ANSWERS for row in rows),
        "n_needed": ENOUGH_PEOPLE,
    }


def night(reviewed: Reviewed, stem: str) -> dict[str, Any]:
    """Give what no answer changes."""
    own, keys = reviewed.night, dict(zip(STAGES, ("W0", "1", "2", "3", "R5"), strict=True))
    is_staged = set(own.names) == set(STAGES)
    before = own.statistics("Adapted")
    return {
        "name": stem,
        "key": reviewed.key,
        "verdict": own.summary["verdict"],
        "warnings": own.summary["notes"],
        "classes": own.names,
        "keys": [keys[n] if is_staged else _KEYS[k : k + 1] for k, n in enumerate(own.names)],
        "levels": list(map(from_the_top(own.names).index, own.names)),
        "duration": own.duration,
        "slots": own.slots.tolist(),
        "bad": np.flatnonzero(own.bad).tolist(),
        "ticks": list(own.ticks().items()),
        "spectrogram": _spectrogram(reviewed),
        "headings": list(_STATISTICS.values()) if before else [],
    }


def state(reviewed: Reviewed) -> dict[str, Any]:
    """Give what the answers have made of a night. In an audit, none of that leaves the server."""
    own, agreement = reviewed.night, reviewed.agreement
    found: dict[str, Any] = {
        "revision": len(reviewed.log),
        "can_undo": last_answer(reviewed) is not None,
        "lights": [t if t is None else [t, time_of(reviewed, t)] for t in own.lights],
        "notes": reviewed.notes,
    }
    if agreement and reviewed.audited is not None:
        return found | {
            "asked": reviewed.audited,
            "audit": [agreement["n_drawn"], agreement["size"]],
        }
    statistics, row = own.statistics("Adapted"), reviewed.row()
    return found | {
        "asked": next(iter(reviewed.review.ask(1).tolist()), None),
        "classes": reviewed.classes.tolist(),
        "sources": reviewed.sources().tolist(),
        "n_answered": row["n_answered"],
        "n_inferred": row["n_inferred"],
        "recent": [RECENT, reviewed.n_just_changed],
        "statistics": [_statistics(statistics.get("Adapted", {})), _statistics(row)],
        "agreement": _checked(row),
        "is_finished": row["review"] == "finished",
    }


def last_answer(reviewed: Reviewed) -> Entry | None:
    """Give the answer that undo would take back: the page's last, and in an audit its own."""
    for entry in reversed(reviewed.entries):
        if entry["action"] == "audit" and reviewed.audited is not None:
            break
        if entry["action"] == "answer" and entry["via"] in ("page", "audit"):
            return entry
    return None


def time_of(reviewed: Reviewed, seconds: float) -> str:
    """Give the clock time or, where that is unknown, the time from the start."""
    minutes, rest = divmod(round(seconds), 60)
    return reviewed.night.clock(seconds) or f"+{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _statistics(row: dict[str, Any]) -> list[str]:
    values = {name: row[name] for name in _STATISTICS if name in row}
    return [
        "\u2013" if np.isnan(value) else f"{value:.0f}{'%' if 'efficiency' in name else ' min'}"
        for name, value in values.items()
    ]


def _checked(row: dict[str, Any]) -> dict[str, float] | None:
    names = ("n", "accuracy", "low", "high")
    return {name: row[f"audit_{name}"] for name in names} if "audit_n" in row else None


def _spectrogram(reviewed: Reviewed) -> dict[str, Any]:
    """Draw at most a column for each pixel of a wide screen, as rows of RGBA from the top."""
    power, is_bad = reviewed.parts["spectrogram"].astype(float), reviewed.night.bad
    low, high = np.quantile(power[~is_bad], [0.02, 0.98])
    shares = reviewed.night.laid(np.where(is_bad[:, None], np.nan, power - low), np.nan)
    shares = shares[np.linspace(0, len(shares), min(len(shares), 2400), endpoint=False).astype(int)]
    picture = mpl.colormaps["viridis"](shares.T[::-1] / (high - low or 1), bytes=True)
    pixels = b64encode(picture.tobytes()).decode()
    return {"width": len(shares), "pixels": pixels, "highest": reviewed.parts["highest"]}
