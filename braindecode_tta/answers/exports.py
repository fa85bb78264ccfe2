"""A night's final stages, in the forms that other programs open."""

import csv
import io
import json
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import edfio
import mne
import numpy as np

from ..folder import tables
from ..folder.ownership import MARK
from ..hypnograms.stages import UNSCORED, stage_of_word
from ..hypnograms.statistics import stages_in
from .reviewed import Reviewed

_YASA = {
    5: ("WAKE", "N1", "N2", "N3", "REM"),
    4: ("WAKE", "LIGHT", "DEEP", "REM"),
    3: ("WAKE", "NREM", "REM"),
    2: ("WAKE", "SLEEP"),
}


def _edf(reviewed: Reviewed) -> bytes:
    """Write EDF+ annotations, with that format's standard texts."""
    night, content = reviewed.night, io.BytesIO()
    short = {"REM": "R", UNSCORED: "?"}
    stages = {label: stage_of_word(label) for label in reviewed.labels}
    texts = {k: f"Sleep stage {short.get(s, s)}" if s else k for k, s in stages.items()}
    events = [(onset, length, texts.get(text, text)) for onset, length, text in _events(reviewed)]
    start = night.began
    # The header has two digits for the year.
    date = start.date() if start and night.is_dated and 1985 <= start.year < 2085 else None
    edfio.Edf(
        [],
        recording=edfio.Recording(startdate=date, equipment_code=MARK),
        starttime=start.time() if start else None,
        annotations=[edfio.EdfAnnotation(*event) for event in events],
    ).write(content)
    return content.getvalue()


def _mne(reviewed: Reviewed) -> bytes:
    """Write annotations that count from the first sample, which is when ``orig_time`` is."""
    night, events = reviewed.night, _events(reviewed)
    start = night.began if night.is_dated else None
    extras = [{"software": MARK} for _ in events]
    with TemporaryDirectory() as folder:
        path = Path(folder, "stages-annot.fif")
        mne.Annotations(*zip(*events, strict=True), start, extras=extras).save(path)
        return path.read_bytes()


def _yasa(reviewed: Reviewed) -> bytes:
    """Write what ``yasa.Hypnogram.from_json`` reads. A pause is unscored."""
    night = reviewed.night
    known = {stages_in(name): name for name in _YASA.get(len(night.names), ())}
    if set(known) != set(map(stages_in, night.names)):
        raise ValueError(f"YASA has no hypnogram of the classes {list(night.names)}. Export CSV.")
    names = np.array([*(known[stages_in(name)] for name in night.names), "UNS"])
    content = {
        "scorer": MARK,
        "n_stages": len(known),
        "freq": f"{round(1000 * night.duration)}ms"
        if night.duration % 1
        else f"{night.duration:.0f}s",
        "start": night.start if night.is_dated else None,
        "proba": None,
        "values": names[night.laid(reviewed.classes, -1)].tolist(),
    }
    return json.dumps(content).encode()


def _csv(reviewed: Reviewed) -> bytes:
    night, content = reviewed.night, io.StringIO()
    writer, labels = csv.writer(content), reviewed.labels[reviewed.classes]
    writer.writerow(["epoch", "onset", "duration", "clock", "stage", "source"])
    writer.writerows(
        [
            slot + 1,
            f"{onset:.10g}",
            f"{night.duration:.10g}",
            night.clock(onset),
            tables.text(label),
            source,
        ]
        for slot, onset, label, source in zip(
            night.slots, night.onsets, labels, reviewed.sources(), strict=True
        )
    )
    return content.getvalue().encode()


def _events(reviewed: Reviewed) -> list[tuple[float, float, str]]:
    night, labels = reviewed.night, reviewed.labels[reviewed.classes]
    lights = zip(night.lights, ("Lights off", "Lights on"), strict=True)
    events = [(t, night.duration, x) for t, x in zip(night.onsets.tolist(), labels, strict=True)]
    return sorted([*events, *((time, 0.0, text) for time, text in lights if time is not None)])


# The end of each format's file name, and its writer.
FORMATS: dict[str, tuple[str, Callable[[Reviewed], bytes]]] = {
    "edf": ("_hypnogram.edf", _edf),
    "mne": ("_hypnogram-annot.fif", _mne),
    "yasa": ("_hypnogram.json", _yasa),
    "csv": ("_hypnogram.csv", _csv),
}
