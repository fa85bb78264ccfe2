"""A night's final stages, in the forms that other programs open."""

import csv
import io
import json
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import edfio
import mne
import numpy as np

from ...hypnograms.annotations import PAUSED
from ...hypnograms.stages import UNSCORED, meanings, stage_of_word, stages_in
from ...report.night import Night
from ..folder import tables
from ..folder.ownership import MARK
from .reviewed import Reviewed

# In bytes.
_LARGEST_RECORD = 61440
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
    return _in_small_records(content.getvalue())


def _in_small_records(edf: bytes) -> bytes:
    """Share out the one record of annotations that edfio writes, if it is over EDF's limit."""
    header, record = bytearray(edf[:512]), edf[512:]
    if len(record) <= _LARGEST_RECORD:
        return edf
    # Each record begins with its own time. They are a second apart, as EDFbrowser writes them.
    first, *annotations = (tal + b"\0" for tal in record.rstrip(b"\0").split(b"\0"))
    fraction = first.partition(b"\x14")[0].removeprefix(b"+0")
    records = [first]
    for annotation in annotations:
        if len(records[-1]) + len(annotation) > _LARGEST_RECORD:
            records.append(b"+%d%b\x14\x14\0" % (len(records), fraction))
        records[-1] += annotation
    header[236:252] = b"%-8d%-8d" % (len(records), 1)
    header[472:480] = b"%-8d" % (_LARGEST_RECORD // 2)
    return bytes(header) + b"".join(own.ljust(_LARGEST_RECORD, b"\0") for own in records)


def _mne(reviewed: Reviewed) -> bytes:
    """Write annotations on the samples of MNE's ``Raw``, in which the pauses are closed up."""
    night, events, extras = reviewed.night, [], []
    # MNE holds the date in UTC.
    began = night.began if night.is_dated else None
    start = began and began - timedelta(seconds=night.utc_offset)
    paused = np.zeros(len(night.onsets)) if night.paused is None else night.paused
    stored_onsets = np.r_[night.onsets - paused, np.inf]
    for onset, duration, text in _events(reviewed):
        current = max(int(np.searchsorted(night.onsets, onset, "right")) - 1, 0)
        following = int(np.searchsorted(night.onsets, onset))
        # A switch of the lights within a pause lies where the pause is.
        stored = min(onset - paused[current], stored_onsets[following])
        events.append((stored, duration, text))
        extras.append({"software": MARK, PAUSED: float(onset - stored)})
    with TemporaryDirectory() as folder:
        path = Path(folder, "stages-annot.fif")
        mne.Annotations(*zip(*events, strict=True), start, extras=extras).save(path)
        return path.read_bytes()


def _yasa(reviewed: Reviewed) -> bytes:
    """Write what ``yasa.Hypnogram.from_json`` reads. A pause is unscored."""
    night = reviewed.night
    known = {stages_in(name): name for name in _YASA.get(len(night.names), ())}
    if set(known) != set(groups := meanings(night.names)):
        raise ValueError(f"YASA has no hypnogram of the classes {list(night.names)}. Export CSV.")
    names = np.array([*(known[group] for group in groups), "UNS"])
    content = {
        "scorer": MARK,
        "n_stages": len(known),
        "freq": f"{round(1000 * night.duration)}ms"
        if night.duration % 1
        else f"{night.duration:.0f}s",
        "start": night.start if night.is_dated else None,
        "proba": None,
        "lights": night.lights.marks(),
        "values": names[night.laid(reviewed.classes, -1)].tolist(),
    }
    return json.dumps(content).encode()


def _csv(reviewed: Reviewed) -> bytes:
    night, content = reviewed.night, io.StringIO()
    writer, labels, sources = (
        csv.writer(content),
        reviewed.labels[reviewed.classes],
        reviewed.sources(),
    )
    # Each switch stands beside the epoch that it falls in, with its own second.
    switches: dict[int, list[str]] = {}
    for time, text in night.lights.marks():
        row = max(int(np.searchsorted(night.onsets, time, "right")) - 1, 0)
        switches.setdefault(row, []).append(f"{text.split()[1]} {time:.10g}")
    writer.writerow(["epoch", "onset", "duration", "clock", "stage", "source", "lights"])
    for row, (slot, onset) in enumerate(zip(night.slots, night.onsets, strict=True)):
        times = slot + 1, f"{onset:.10g}", f"{night.duration:.10g}", night.clock(onset)
        lights = " ".join(switches.get(row, ()))
        writer.writerow([*times, tables.text(labels[row]), sources[row], lights])
    return content.getvalue().encode()


def _events(reviewed: Reviewed) -> list[tuple[float, float, str]]:
    night, labels = reviewed.night, reviewed.labels[reviewed.classes]
    events = [(t, night.duration, x) for t, x in zip(night.onsets.tolist(), labels, strict=True)]
    return sorted([*events, *((time, 0.0, text) for time, text in night.lights.marks())])


def remark_on(kind: str, night: Night) -> str | None:
    """Warn of an export whose times are not those of the ``Raw`` that MNE reads."""
    has_pause = (
        np.diff(night.slots).max(initial=1) > 1 if night.paused is None else night.paused.any()
    )
    if not has_pause or kind == "csv" or (kind == "mne" and night.paused is not None):
        return None
    cure = "Export with --format mne" if night.paused is not None else "Stage the night again"
    return (
        "The recording has a pause, and this file keeps its length. MNE and YASA close pauses up, "
        f"so on their Raw the later stages are shifted. {cure} for stages on that Raw's samples."
    )


# The end of each format's file name, and its writer.
FORMATS: dict[str, tuple[str, Callable[[Reviewed], bytes]]] = {
    "edf": ("_hypnogram.edf", _edf),
    "mne": ("_hypnogram-annot.fif", _mne),
    "yasa": ("_hypnogram.json", _yasa),
    "csv": ("_hypnogram.csv", _csv),
}
