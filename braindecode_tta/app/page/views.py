"""What the page is shown of a folder and of a night, as plain values."""

from base64 import b64encode
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np

from ...hypnograms.stages import STAGES, from_the_top
from ...report.verdicts import MEANINGS, VERDICTS
from ...supervised.labels import ENOUGH_PEOPLE
from ..answers import lists, log
from ..answers.checks import latest_complete
from ..answers.exports import FORMATS, remark_on
from ..answers.reviewed import OPEN, RECENT, Reviewed
from ..answers.study import Study
from ..folder.ownership import sha
from ..folder.records import HIDDEN
from ..folder.sources import Sources
from ..folder.subjects import ENOUGH_ANSWERS, Subjects
from ..study.summary import failures, mixed_versions

_STATISTICS = {
    "total_sleep_time": "Total sleep",
    "sleep_efficiency": "Efficiency",
    "sleep_latency": "Sleep latency",
    "rem_latency": "REM latency",
    "wake_after_sleep_onset": "WASO",
    "minutes_unscored": "Unscored",
}
# For other classes than the five stages. U, Y and Z are taken.
_KEYS = "123456789ABCDEFGHIJKLMNOPQRSTVWX"


def id_of(stem: str) -> str:
    """Name a night in an address, where no file name may stand."""
    return sha(stem.encode(errors="backslashreplace"))[:16]


def nights(study: Study, sources: Sources, scorer: str) -> dict[str, Any]:
    """List the nights, doubtful ones first and finished ones last."""
    subjects = Subjects(study.path / HIDDEN)
    rows = [_listed(study, stem, name, subjects, scorer) for stem, name in study.nights().items()]
    names = sources.names() if any(row["has_moved"] for row in rows) else set()
    for row in rows:
        row["has_moved"] &= Path(row["source"]).name not in names
    rows.sort(key=lambda row: (row["review"] == "finished", list(VERDICTS).index(row["verdict"])))
    ready = {row["person"] for row in rows if (row["n_answered"] or 0) >= ENOUGH_ANSWERS}
    troubles = *study.records.damaged.values(), *failures(study), mixed_versions(study)
    return {
        "folder": str(study.path.absolute()),
        "quoted": study.quoted(),
        "scorer": scorer,
        "nights": rows,
        "headings": list(_STATISTICS.values()),
        "verdicts": list(MEANINGS.items()),
        "damaged": [*filter(None, troubles), *lists.not_taken(study, None)],
        "aim": ENOUGH_ANSWERS,
        "n_ready": len(ready),
        "n_needed": ENOUGH_PEOPLE,
    }


def _listed(study: Study, stem: str, name: str, subjects: Subjects, scorer: str) -> dict[str, Any]:
    record, staged, own = study.records[name], study.records.summary(name), study.row(name)
    row, me = staged | own, log.person(scorer)
    is_checking, checks = me in row.get("checking", ()), row.get("checks", ())
    subject = subjects.of(record)
    complete = [check for check in checks if check["is_complete"]]
    notes = " ".join(filter(None, (own.get("notes"), staged.get("notes"))))
    for information in staged.get("information", ()):
        notes = notes.replace(information, "")
    return {
        "id": id_of(stem),
        "name": stem,
        "trouble": study.why_not(name) or row.get("trouble"),
        **{key: row.get(key) for key in ("verdict", "start_time", "review", "n_answered")},
        "subject": subject,
        "person": subject or record.get("content"),
        "notes": notes.strip(),
        "information": " ".join(staged.get("information", ())),
        "source": record["source"],
        "has_moved": not Path(record["source"]).exists(),
        "is_checking": is_checking,
        "n_disputed": row.get("n_disputed", 0),
        "can_join": not is_checking
        and any(me not in [s["name"] for s in c["scorers"]] for c in complete[-1:]),
        "has_seen": bool(complete) and study.has_seen(name, scorer),
        "statistics": [] if is_checking else _statistics(row),
        "audit": {k: row[f"audit_{k}"] for k in ("n", "accuracy", "low", "high")}
        if "audit_n" in row
        else None,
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
        "meaning": MEANINGS[own.summary["verdict"]],
        "warnings": own.summary["notes"],
        "has_faults": own.summary["notes"] != " ".join(own.summary.get("information", ())),
        "classes": own.names,
        "keys": [keys[n] if is_staged else _KEYS[k : k + 1] for k, n in enumerate(own.names)],
        "levels": list(map(from_the_top(own.names).index, own.names)),
        "duration": own.duration,
        "slots": own.slots.tolist(),
        "bad": np.flatnonzero(own.bad).tolist(),
        "ticks": list(own.ticks().items()),
        "spectrogram": _spectrogram(reviewed),
        "headings": list(_STATISTICS.values()) if before else [],
        "remarks": {kind: remark for kind in FORMATS if (remark := remark_on(kind, own))},
    }


def state(reviewed: Reviewed, scorer: str) -> dict[str, Any]:
    """Give what the answers have made of a night. In a check, none of that leaves the server."""
    own, check = reviewed.night, reviewed.check_under_way(scorer)
    found: dict[str, Any] = {
        "revision": len(reviewed.log),
        "can_undo": reviewed.last_step(scorer) is not None,
        "can_redo": reviewed.last_undone(scorer) is not None,
        "lights": [
            t if t is None else [t, own.time_of(t)] for t in (own.lights.off, own.lights.on)
        ],
        "has_own_lights": [reviewed.has_own_lights(f"lights {state}") for state in ("off", "on")],
        "notes": reviewed.notes,
    }
    if check is not None:
        left, size = reviewed.to_answer(check, scorer), len(check.audit.positions)
        return found | {"asked": left[0], "audit": [size - len(left), size]}
    row, best, labels = reviewed.row(), latest_complete(reviewed.checks), reviewed.labels
    checks = [
        check | {"is_of_now": reviewed.is_of_now(check["staging"])} for check in row["checks"]
    ]
    choices = reviewed.parts.get("choices", ())
    asked = [] if reviewed.is_finished else reviewed.review.ask(1).tolist()
    return found | {
        "asked": next(iter(asked), None),
        "classes": reviewed.classes.tolist(),
        "sources": reviewed.sources().tolist(),
        "n_answered": row["n_answered"],
        "n_inferred": row["n_inferred"],
        "recent": [RECENT, reviewed.n_just_changed()],
        "statistics": [_statistics(own.statistics("Adapted").get("Adapted", {})), _statistics(row)],
        "checks": [check for check in checks if check["n"]],
        "agreement": next((check for check in checks if best and check["id"] == best.id), None),
        "can_join": reviewed.check_to_join(scorer) is not None,
        "disputes": [
            [position, ", ".join(f"{who} says {labels[stage]}" for who, stage in opinions.items())]
            for position, opinions in reviewed.disputes().items()
        ],
        "differs": [
            [position, ", ".join(f"{who} says {labels[own[position]]}" for who, own in choices)]
            for position in np.asarray(reviewed.parts.get("differs", ()), int).tolist()
            if reviewed.given[position] == OPEN
        ],
        "is_finished": reviewed.is_finished,
    }


def _statistics(row: dict[str, Any]) -> list[str]:
    values = {name: row[name] for name in _STATISTICS if name in row}
    return [
        "\u2013"
        if np.isnan(value)
        else f"{round(value, 1):g}{'%' if 'efficiency' in name else ' min'}"
        for name, value in values.items()
    ]


def _spectrogram(reviewed: Reviewed) -> dict[str, Any]:
    """Draw at most a column for each pixel of a wide screen, as rows of RGBA from the top."""
    power, is_bad = reviewed.parts["spectrogram"].astype(float), reviewed.night.bad
    low, high = np.quantile(power[~is_bad], [0.02, 0.98])
    shares = reviewed.night.laid(np.where(is_bad[:, None], np.nan, power - low), np.nan)
    shares = shares[np.linspace(0, len(shares), min(len(shares), 2400), endpoint=False).astype(int)]
    picture = mpl.colormaps["viridis"](shares.T[::-1] / (high - low or 1), bytes=True)
    pixels = b64encode(picture.tobytes()).decode()
    return {"width": len(shares), "pixels": pixels, "highest": reviewed.parts["highest"]}
