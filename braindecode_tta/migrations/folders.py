"""Folders of results: the record of each night, the summary, and the digests of exports."""

import csv
import shutil
from collections.abc import Callable, Iterable
from hashlib import sha256
from pathlib import Path
from typing import Any

from ..utils.storage import Saved
from .reviews import kernel_of

_SUMMARY_OF_FORMAT_2 = (
    *("recording", "file", "verdict", "n_windows", "n_bad", "coherence", "frozen_coherence"),
    *("correction", "hypnogram", "kappa_frozen", "kappa", "macro_f1_frozen", "macro_f1"),
    *("notes", "error"),
)


def upgraded_night(saved: Saved, name: str) -> dict[str, Any]:
    """Give the record of a night in today's form."""
    if saved.version >= 7:
        return saved
    # The statistics now follow from the stages.
    night = {"lights": (), "for_review": None} | saved["night"]
    night.pop("statistics", None)
    if night["for_review"]:
        added = {"order": None, "covariances": None, "kernel": kernel_of(saved.version)}
        night["for_review"] = added | night["for_review"]
    lacking = {
        # Format 2 kept no digest of the recording.
        **{"content": "", "replaces": None, "number": 0, "stem": name, "file": saved["source"]},
        # Releases before 0.5.0 all called themselves this.
        **{"staged_at": "an earlier release", "release": saved.release or "0.1.0"},
    }
    return lacking | saved | {"night": night}


def is_summary_of_format_2(
    path: Path, row_of: Callable[[str], dict[str, Any]], line: Callable[[Iterable[object]], str]
) -> bool:
    """Recognise it, unchanged, by writing it again from the nights' rows: it had no digest."""
    text, lines = path.read_bytes().decode(errors="replace"), [line(_SUMMARY_OF_FORMAT_2)]
    if not text.startswith(lines[0]):
        return False
    for given in csv.DictReader(text.splitlines(), delimiter="\t"):
        row = {key: given[key] for key in ("recording", "file", "error")}
        row |= {} if row["error"] else row_of(row["recording"])
        lines.append(line(row.get(column) for column in _SUMMARY_OF_FORMAT_2))
    return text == "".join(lines)


def move_export_digests(hidden: Path, digests: Path) -> None:
    """Bring the digests of exports from the folder of results, where they were, to the exports."""
    out = sha256(bytes(digests.parent.resolve())).hexdigest()
    if (former := hidden / f"exported-{out[:16]}.json").exists() and not digests.exists():
        digests.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(former, digests)
