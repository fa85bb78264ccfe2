"""The time that is missing within a ``Raw``, which MNE closes up, from the files behind it."""

import re
from datetime import datetime
from pathlib import Path

import mne
import numpy as np
from mne.io.brainvision.brainvision import RawBrainVision
from mne.io.eeglab.eeglab import RawEEGLAB

# A night's timeline is filled in memory, so pauses may last no longer than this, in seconds.
LONGEST_PAUSES = 7 * 86400


def stretches_of(raw: mne.io.BaseRaw) -> np.ndarray:
    """Give each unbroken stretch's stored and true start, (n, 2), as before any cropping."""
    files = [Path(name) for name in raw.filenames if name and Path(name).is_file()]
    joins: list[tuple[float, float]] = []
    if len(files) == len(raw.filenames) > 1:
        joins = _between_files(raw, files)
    elif files and isinstance(raw, RawBrainVision):
        joins = _between_segments(raw, marker_file(files[0].with_suffix(".vhdr")))
    elif files and isinstance(raw, RawEEGLAB) and files[0].with_suffix(".set").is_file():
        # The Raw's own copy is cut short where a removed stretch is longer than what follows.
        notes = mne.read_annotations(files[0].with_suffix(".set"))
        notes = notes[(notes.description == "boundary") & (notes.duration > 0)]
        rate = raw.info["sfreq"]
        joins = list(zip(np.ceil(notes.onset * rate - 1e-6) / rate, notes.duration, strict=True))
    return with_pauses(np.zeros((1, 2)), joins)


def with_pauses(stretches: np.ndarray, joins: list[tuple[float, float]]) -> np.ndarray:
    """Break stretches at stored times, each with the seconds that are missing there."""
    for time, pause in joins:
        row = int(np.searchsorted(stretches[:, 0], max(time, 0) + 1e-6))
        stored, true = stretches[row - 1]
        if time > stored + 1e-6:
            stretches, row = np.insert(stretches, row, (time, true + time - stored), 0), row + 1
        stretches = stretches + np.outer(np.arange(len(stretches)) >= row - 1, (0, pause))
    return stretches


def marker_file(header: Path) -> Path:
    """Find the markers of a BrainVision header."""
    named = header.is_file() and re.search(rb"^MarkerFile=(.+?)\s*$", header.read_bytes(), re.M)
    path = named and header.parent / named[1].decode(errors="replace")
    return path if path and path.is_file() else header.with_suffix(".vmrk")


def _between_segments(raw: mne.io.BaseRaw, markers: Path) -> list[tuple[float, float]]:
    """Read the dates of BrainVision's segments, which MNE drops."""
    pattern = rb"^Mk\d+=New Segment,[^,\n]*,\d+,\d+,-?\d+,([12]\d{19})"
    dates = re.findall(pattern, markers.read_bytes(), re.M) if markers.is_file() else []
    # The places come from the annotations, which follow any resampling.
    begins = np.r_[0, raw.annotations.onset[raw.annotations.description == "New Segment/"]]
    begins = np.unique(begins)
    if len(dates) != len(begins):  # the segments are then gaps of unknown length
        return []
    times = [datetime.strptime(date.decode(), "%Y%m%d%H%M%S%f") for date in dates]
    pauses = np.diff([(time - times[0]).total_seconds() for time in times]) - np.diff(begins)
    return list(zip(begins[1:], pauses.clip(0), strict=True))


def _between_files(raw: mne.io.BaseRaw, files: list[Path]) -> list[tuple[float, float]]:
    """Time joined Raws by their files' clocks, if each was joined whole and in order."""
    joins = raw.annotations.onset[raw.annotations.description == "EDGE boundary"]
    if len(joins) != len(files) - 1:
        return []
    try:
        parts = [mne.io.read_raw(file, verbose="error") for file in files]
    except (ValueError, OSError):  # such as samples whose header is another file
        return []
    lengths = np.diff(np.r_[raw.first_time, joins, raw.first_time + raw.duration])
    is_whole = np.allclose(lengths, [part.duration for part in parts], rtol=0, atol=0.05)
    if not (is_whole and all(part.info["meas_date"] for part in parts)):
        return []
    starts = [part.info["meas_date"].timestamp() + part.first_time for part in parts]
    # A header's clock has whole seconds.
    pauses = np.diff(starts) - lengths[:-1]
    is_known = (pauses > -1).all() and pauses.sum() < LONGEST_PAUSES
    return list(zip(joins, pauses * (pauses >= 1), strict=True)) if is_known else []
