"""EDF and BDF files as labs have them.

MNE refuses other suffixes and a second of 60, drops the time of day with an invalid date, and
does not apply the pauses of an EDF+D, so the few fields that are needed are read here.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

_BLOCK = 256
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_MAX_ANNOTATION_BYTES = 50 * 10**6
# The records whose annotations are read at once.
_RECORDS = 1024
# The date of a clock that has a time of day and nothing more.
NO_DATE = datetime(1970, 1, 1, tzinfo=UTC)
# The date that EDF prescribes for anonymised files.
ANONYMOUS = datetime(1985, 1, 1, tzinfo=UTC)
_TAL = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14([^\0]*)")


@dataclass
class Edf:
    """The header of a file, from which single channels can be read."""

    path: Path
    labels: list[str]
    units: list[str]
    # For each signal: its physical minimum and maximum, then its digital ones, as written.
    ranges: list[tuple[str, ...]]
    samples_per_record: list[int]
    n_records: int
    record_duration: float
    sample_size: int
    # Dated NO_DATE if only the time of day is valid.
    start: datetime | None
    is_discontinuous: bool
    # The number of records that the header states, which may be fewer than there are.
    n_stated: int

    @property
    def first_sample(self) -> datetime | None:
        """The start, with the fraction of a second that EDF+ may add."""
        return self.start and self.start + timedelta(seconds=self._fraction())

    def signals(self) -> list[int]:
        """List the channels that hold samples."""
        return [i for i, label in enumerate(self.labels) if label not in _ANNOTATIONS]

    def rate(self, index: int) -> float:
        """Give a channel's sampling rate."""
        if not (self.record_duration > 0 and self.samples_per_record[index]):
            raise ValueError(
                f"{self.path} gives no sampling rate for {self.labels[index]!r}. Export it again."
            )
        return self.samples_per_record[index] / self.record_duration

    def samples(self, index: int, start: int, stop: int) -> np.ndarray:
        """Read part of one channel, in its physical unit, with the records end to end."""
        first, skip = divmod(start, count := self.samples_per_record[index])
        stored = self._bytes(index, slice(first, -(-stop // count))).reshape(-1, self.sample_size)
        stored = stored[skip : skip + stop - start]
        if self.sample_size == 2:
            values = stored.view("<i2")[:, 0].astype(float)
        else:
            values = stored[:, 0] + 256.0 * stored[:, 1] + 65536.0 * stored[:, 2].view("i1")
        try:
            low, high, least, most = (float(v.replace(",", ".")) for v in self.ranges[index])
            step = (high - low) / (most - least)
        except (ValueError, ZeroDivisionError) as error:
            raise ValueError(
                f"{self.path} gives no valid range for {self.labels[index]!r}. Export it again."
            ) from error
        values *= step
        values += low - least * step
        return values

    def annotations(self, is_limited: bool = True) -> list[tuple[float, float, str]]:
        """Read the onset, counted from the first sample, duration and text of each annotation."""
        events, fraction = [], self._fraction()
        for index in self._annotation_channels(is_limited):
            for first in range(0, self.n_records, _RECORDS):
                stored = self._bytes(index, slice(first, first + _RECORDS)).tobytes()
                events += [
                    (round(float(onset) - fraction, 9), float(duration or 0), _text(word))
                    for onset, duration, texts in _TAL.findall(stored)
                    for word in filter(None, texts.split(b"\x14"))
                ]
        return events

    def stretches(self) -> list[tuple[float, float]]:
        """Give each unbroken stretch's start in the stored signal, and its true onset."""
        channels = self._annotation_channels() if self.is_discontinuous else []
        if not channels or not self.n_records:
            return [(0.0, 0.0)]
        stamps = [_TAL.match(record.tobytes()) for record in self._bytes(channels[0])]
        onsets = np.array([float(stamp[1]) if stamp else np.nan for stamp in stamps])
        pauses = np.diff(onsets) - self.record_duration
        if not np.isfinite(onsets).all() or (pauses < -0.01).any() or onsets[0] < 0:
            raise ValueError(
                f"{self.path} is discontinuous (EDF+D), but the onsets of its records are missing "
                "or out of order. Export it again."
            )
        firsts = np.flatnonzero(np.r_[True, pauses > 0.01])
        onsets = (onsets - self._fraction()).round(9)
        return [(first * self.record_duration, float(onsets[first])) for first in firsts]

    def _fraction(self) -> float:
        """Give how far into the header's second the first sample lies, by EDF+'s first stamp."""
        channels = self._annotation_channels(False)
        stamp = channels and _TAL.match(self._bytes(channels[0], slice(1)).tobytes())
        is_clock = stamp and stamp[3].startswith(b"\x14")
        return float(stamp[1]) if stamp and is_clock and 0 < float(stamp[1]) < 1 else 0.0

    def _annotation_channels(self, is_limited: bool = True) -> list[int]:
        channels = [i for i, label in enumerate(self.labels) if label in _ANNOTATIONS]
        n_samples = self.n_records * sum(self.samples_per_record[i] for i in channels)
        if is_limited and n_samples * self.sample_size > _MAX_ANNOTATION_BYTES:
            raise ValueError(
                f"{self.path} has annotations over the limit of 50 MB. Export the stages alone."
            )
        return channels

    def _bytes(self, index: int, rows: slice = slice(None)) -> np.ndarray:
        edges = self.sample_size * np.cumsum([0, *self.samples_per_record])
        if not self.n_records * edges[-1]:
            return np.zeros((0, 0), np.uint8)
        offset = _BLOCK * (1 + len(self.labels))
        records = np.memmap(self.path, np.uint8, "r", offset, (self.n_records, edges[-1]))
        return np.array(records[rows, edges[index] : edges[index + 1]])


def is_placeholder(start: datetime) -> bool:
    """Tell the midnights that programs write where the start is unknown, or is to be hidden."""
    days = (1899, 12, 30), (1900, 1, 1), (1970, 1, 1), (1985, 1, 1), (2000, 1, 1)
    return start.replace(tzinfo=UTC) in [datetime(*day, tzinfo=UTC) for day in days]


def is_edf(path: Path) -> bool:
    """Recognise EDF and BDF by their suffix or their first bytes."""
    with path.open("rb") as file:
        first = file.read(_BLOCK)
    has_mark = first[:8] in (b"0       ", b"\xffBIOSEMI") and b"\n" not in first
    return path.suffix.lower() in (".edf", ".bdf") or (has_mark and len(first) == _BLOCK)


def read_header(path: Path, *, may_be_short: bool = False) -> Edf:
    """Read the header, count the records, and refuse a file that is shorter than it says."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK).decode("latin-1").replace("\0", " ")
        try:
            n_stated, n_signals = int(fixed[236:244]), int(fixed[252:256])
            duration = float(fixed[244:252].replace(",", "."))
            table = file.read(_BLOCK * max(n_signals, 0)).decode("latin-1").replace("\0", " ")

            def column(offset: int, width: int) -> list[str]:
                starts = range(offset * n_signals, (offset + width) * n_signals, width)
                return [table[start : start + width].strip() for start in starts]

            counts = list(map(int, column(216, 8)))
            if min(counts) < 0 or not 0 <= duration < 1e8:
                raise ValueError("a negative size")
        except ValueError as error:
            raise ValueError(
                f"{path} is truncated, or is not an EDF file: its header cannot be read. Copy or "
                "export it again."
            ) from error
    sample_size, data_size = (
        3 if fixed[0] == "\xff" else 2,
        path.stat().st_size - _BLOCK * (1 + n_signals),
    )
    record_size = max(sum(counts) * sample_size, 1)
    # A recorder that never closed the file leaves -1, 0 or an early count in the header.
    n_records = max(data_size, 0) // record_size
    if n_records < n_stated and not may_be_short:
        raise ValueError(
            f"{path} is truncated: its header promises {n_stated * record_size} bytes of data, "
            f"and it has {data_size}. Copy or download it again."
        )
    ranges = list(zip(*(column(offset, 8) for offset in (104, 112, 120, 128)), strict=True))
    sizes = counts, n_records, duration, sample_size
    timing = _start(fixed), fixed[193:197] == "DF+D"
    labels = [_text(label.encode("latin-1")) for label in column(0, 16)]
    return Edf(path, labels, column(96, 8), ranges, *sizes, *timing, n_stated)


def _start(fixed: str) -> datetime | None:
    time = [int(field) for field in re.findall(r"[0-9]+", fixed[176:184])]
    if len(time) != 3 or time[0] > 24 or max(time[1:]) > 60:
        return None
    # Added up, since some recorders round to a second of 60.
    since_midnight = timedelta(hours=time[0], minutes=time[1], seconds=time[2])
    try:
        day, month, year = map(int, re.findall(r"[0-9]+", fixed[168:176]))
        # Two digits mean 1985 to 2084, unless EDF+ spells the year out.
        spelled = re.match(r"Startdate \d\d-\w{3}-([12]\d{3})", fixed[88:168])
        year = int(spelled[1]) if spelled else year + (1900 if year >= 85 else 2000)
        return datetime(year, month, day, tzinfo=UTC) + since_midnight
    except ValueError:
        return NO_DATE + since_midnight


def _text(word: bytes) -> str:
    try:
        return word.decode()
    except UnicodeDecodeError:  # the standard says UTF-8, and older software writes this
        return word.decode("latin-1")
