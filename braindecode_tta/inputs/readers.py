"""Recordings as they are stored: channels at their own rates, units, pauses and bad spans."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.signal import resample_poly

from ..utils.storage import as_path
from . import private
from .channels import Channels, numbered, plain_name
from .edf import ANONYMOUS, NO_DATE, Edf, is_edf, read_header
from .filters import antialias
from .joins import LONGEST_PAUSES, stretches_of, with_pauses
from .units import VOLTS_OR_MICROVOLTS, check_unit, microvolts_in, scale_applied_by_mne

# The annotations at whose end MNE, BrainVision and EEGLAB say that a recording was interrupted,
# and those of them at which time may be missing.
_BREAK = re.compile(r"(bad |edge )?boundary$|edge\b|bad_acq_skip|new segment/", re.IGNORECASE)
JOIN = re.compile(r"(bad |edge )?boundary$|new segment/", re.IGNORECASE)

# An annotation: its stored onset, its duration, its text, and the channels that it is limited to.
Note = tuple[float, float, str, tuple[str, ...]]


@dataclass(frozen=True)
class Recorded:
    """A recording that is read on demand. Stored times leave the pauses out, true ones do not."""

    channels: Channels
    # Reads channels of one rate, from one stored sample to another: (n_picks, stop - start).
    read: Callable[[Sequence[int], int, int], np.ndarray]
    duration: float
    # Each unbroken stretch's start in stored and in true seconds, of shape (n, 2).
    stretches: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))
    # The stored start and end of each bad span, with the channels that it is limited to.
    bad_spans: Sequence[tuple[float, float, tuple[str, ...]]] = ()
    # When the first sample was, and the true and the stored seconds that were cropped before it.
    start: datetime | None = None
    first_time: float = 0.0
    first_stored: float = 0.0
    warnings: Sequence[str] = ()
    # Whether its units come from an EDF header, where they are often wrong.
    has_header: bool = False
    # The true onset, duration and text of its own annotations.
    annotations: Sequence[tuple[float, float, str]] = ()
    # The stored times of the joins at which an unknown time is missing.
    unknown_joins: Sequence[float] = ()
    # The seconds by which the start, a local time, is ahead of the date that MNE holds in UTC.
    utc_offset: float = 0.0
    # The type that the file declares for each channel, such as "eog"; empty where it has none.
    types: Sequence[str] = ()

    def spans(self) -> np.ndarray:
        """Give each stretch's true start and end, of shape (n, 2)."""
        begins, onsets = self.stretches.T
        return np.c_[onsets, onsets + np.diff(begins, append=self.duration)]

    def true(self, stored: Any) -> Any:
        """Convert stored times to true ones."""
        begins, onsets = self.stretches.T
        return stored + (onsets - begins)[np.searchsorted(begins[1:], np.add(stored, 0.01))]

    def stored(self, true: float) -> float:
        """Convert a true time to a stored one. A time within a pause goes to where that is."""
        firsts, ends = self.spans().T
        return float((np.clip(true, firsts, ends) - firsts).sum())

    def n_breaks_before(self, begins: np.ndarray, length: float) -> np.ndarray:
        """Count the breaks before windows. Each adds a window to the onsets, which shows a gap."""
        return np.searchsorted(self.stretches[1:, 0], begins + length / 2)

    def locate(self, onsets: np.ndarray, length: float, slack: float) -> np.ndarray:
        """Give the stored time of windows by their true onsets; NaN if one is not whole."""
        firsts, ends = self.spans().T
        stretch = np.searchsorted(firsts, onsets + slack, side="right") - 1
        first, latest = firsts[stretch], ends[stretch] - length
        is_whole = (stretch >= 0) & (onsets <= latest + slack) & (first <= latest + 1e-9)
        begins = self.stretches[stretch, 0] + np.minimum(np.maximum(onsets, first), latest) - first
        return np.where(is_whole, begins, np.nan)


def open_recording(psg: Any, unit: str | None = None) -> Recorded:
    """Open a file or a ``Raw``. ``unit`` is that of the stored values, whatever the file says."""
    check_unit(unit)
    if isinstance(psg, mne.io.BaseRaw):
        recorded = of_raw(psg, "the recording", unit, as_file=True)
    elif not (path := as_path(psg)).exists():
        raise FileNotFoundError(f"There is no recording at {path}.")
    elif path.is_file() and is_edf(path):
        recorded = _with_sidecars(_of_edf(read_header(path), unit), path)
    else:
        recorded = _with_sidecars(of_raw(read_with_mne(path), str(path), unit, as_file=True), path)
    if recorded.spans()[-1, 1] - recorded.duration > LONGEST_PAUSES:
        owner = recorded.channels.owner
        raise ValueError(f"{owner} pauses for over the limit of 7 days. Split it there.")
    return recorded


def read_with_mne(path: Path) -> mne.io.BaseRaw:
    """Open a file of any format that MNE knows, without loading it."""
    try:
        return mne.io.read_raw(path, verbose="error")
    except Exception as error:  # each of MNE's readers fails in its own way
        raise ValueError(
            f"Cannot read {path} as a recording ({error}). Copy it again, or export it as EDF."
        ) from error


def of_raw(
    raw: mne.io.BaseRaw, owner: str = "X", unit: str | None = None, *, as_file: bool = False
) -> Recorded:
    """Describe a ``Raw``, with what MNE left out of its file: units, pauses, a time of day.

    ``as_file`` takes every channel for a voltage, and leaves a unit unknown if the file has none.
    """
    channels, edf = Channels.of_info(raw.info, owner=owner), _header(raw.filenames[0])
    start, stretches, stated = raw.info["meas_date"], stretches_of(raw), dict[str, str]()
    if edf is not None:
        is_undated = edf.start and edf.start.date() in (NO_DATE.date(), ANONYMOUS.date())
        start = start or (edf.start if is_undated else None)
        stretches = np.array(edf.stretches()) if len(raw.filenames) == 1 else stretches
        # MNE reads a label as Latin-1, whatever it is in.
        as_read = [x.encode().decode("latin-1") for x in numbered(edf.labels)]
        for labels in (numbered(edf.labels), as_read):
            stated |= dict(zip(map(plain_name, labels), edf.units, strict=True))
    factors = []
    for index, known in enumerate(channels.microvolts):
        factor = _microvolts(raw, index, stated.get(plain_name(raw.ch_names[index])), unit)
        factors.append(
            factor if as_file or (factor and channels.kinds[index] != "other") else known
        )
    stretches, first_time = _cropped(stretches, raw.first_time, raw.duration)
    recorded = as_annotated(raw, replace(channels, microvolts=tuple(factors)), stretches)
    if edf is not None and is_discontinuous(raw):
        notes = [
            (onset - first_time, length, text) for onset, length, text in edf.annotations(False)
        ]
        recorded = replace(recorded, annotations=notes)
    utc_offset = _utc_offset(raw.info.get("utc_offset"))
    return replace(
        recorded,
        start=start and start + timedelta(seconds=first_time + utc_offset),
        utc_offset=utc_offset,
        types=raw.get_channel_types(),
        first_time=first_time,
        first_stored=raw.first_time,
        has_header=edf is not None,
    )


def _utc_offset(written: Any) -> float:
    """Read MNE's "-0600" or "+05:30" as seconds."""
    match = re.fullmatch(r"([+-]?)(\d\d?):?(\d\d)", str(written).strip())
    return float(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3])) if match else 0.0


def is_discontinuous(raw: mne.io.BaseRaw) -> bool:
    """Tell a Raw of an EDF+D, whose samples MNE closes up while its annotations keep their time."""
    edf = _header(raw.filenames[0])
    return edf is not None and edf.is_discontinuous and len(raw.filenames) == 1


def as_annotated(
    raw: mne.io.BaseRaw, channels: Channels, stretches: np.ndarray | None = None
) -> Recorded:
    """Describe a ``Raw`` by its annotations, and by the pauses that are known otherwise."""
    notes, read = raw.annotations, partial(_read_raw, raw)
    headers = [] if raw.preload or raw.proj else list(filter(None, map(_header, raw.filenames)))
    if len(headers) == len(raw.filenames):
        is_mixed = any(
            len({edf.samples_per_record[i] for i in edf.signals()}) > 1 for edf in headers
        )
        read = partial(_read_mixed_rates, raw, headers) if is_mixed else read
    stretches = np.zeros((1, 2)) if stretches is None else stretches
    columns = notes.onset - raw.first_time, notes.duration, notes.description, notes.ch_names
    recorded = Recorded(channels, read, float(raw.duration), stretches)
    return _with_notes(recorded, list(zip(*columns, strict=True)))


def of_windows(
    read: Callable[[np.ndarray], np.ndarray], onsets: np.ndarray, n_samples: int, channels: Channels
) -> Recorded:
    """Lay windows end to end, with a break before each that does not follow on from the last."""
    rate = channels.rates[0]
    follows = np.abs(np.diff(onsets, prepend=-np.inf) * rate - n_samples) < 0.75
    begins = np.flatnonzero(~follows) * n_samples / rate
    samples = partial(_read_windows, read, n_samples)
    return Recorded(channels, samples, len(onsets) * n_samples / rate, np.c_[begins, begins])


def bids_sidecars(path: Path) -> list[Path]:
    """List the BIDS tables of a recording's channels and events, as far as there are any."""
    prefix, found = re.subn(r"(_split-\d+)?_(i?eeg|meg)\..*$", "", path.name)
    tables = (path.with_name(f"{prefix}_{kind}.tsv") for kind in ("channels", "events"))
    return [table for table in tables if found and table.is_file()]


def _with_sidecars(recorded: Recorded, path: Path) -> Recorded:
    """Take the channels' types, the bad ones, the bad spans and the lights from BIDS's tables."""
    bads, spans = list(recorded.channels.bads), list(recorded.bad_spans)
    types, notes = dict(zip(recorded.channels.labels, recorded.types, strict=False)), []
    for table in bids_sidecars(path):
        lines = table.read_text("utf-8-sig", "replace").splitlines()
        for row in csv.DictReader(lines, delimiter="\t", restval=""):
            if row.get("name") and row.get("type"):
                types[row["name"].strip()] = row["type"].strip().lower()
            if (text := _switch_in(row)) and re.fullmatch(r"-?[\d.]+", row.get("onset", "")):
                lasts = re.fullmatch(r"\d+(\.\d*)?", row.get("duration", ""))
                notes.append((float(row["onset"]), float(lasts[0]) if lasts else 0.0, text))
            if row.get("status", "").strip().lower() == "bad":
                bads.append(row.get("name", "").strip())
            elif row.get("trial_type", "").lower().startswith("bad"):
                try:
                    onset, length = float(row["onset"]), float(row["duration"].replace("n/a", "0"))
                except (KeyError, ValueError) as error:
                    raise ValueError(
                        f"{table} has a bad span with no onset or duration. Give it both."
                    ) from error
                names = () if row.get("channel", "n/a") in ("n/a", "") else (row["channel"],)
                spans.append((recorded.stored(onset), recorded.stored(onset + length), names))
    return replace(
        recorded,
        channels=replace(recorded.channels, bads=(*bads,)),
        bad_spans=spans,
        annotations=[*recorded.annotations, *notes],
        types=[types.get(label, "") for label in recorded.channels.labels],
    )


def _switch_in(row: dict[str, Any]) -> str | None:
    """Give the cell of an event that speaks of the lights, whichever column has it."""
    cells = (cell for name, cell in row.items() if name != "name" and isinstance(cell, str))
    return next((cell for cell in cells if re.search("light|licht", cell, re.IGNORECASE)), None)


def _with_notes(recorded: Recorded, notes: list[Note]) -> Recorded:
    """Take the breaks and the bad spans from annotations."""
    rate, joins, bad_spans, unknown = max(recorded.channels.rates, default=1), [], [], []
    for onset, length, written, names in notes:
        text = re.sub("^comment/", "", written, flags=re.IGNORECASE)  # as BrainVision has it
        is_bad, is_break = text.lower().startswith("bad"), _BREAK.match(text)
        if is_bad and (length or not is_break):
            bad_spans.append((onset, onset + max(length, 1 / rate), tuple(names)))
        # EEGLAB puts a boundary half a sample early, and gives it the length of what was removed.
        time = (
            np.floor((onset + length if is_bad else onset) * rate + 0.51) / rate if is_break else -1
        )
        is_new = np.abs(recorded.stretches[:, 0] - time).min() > 1.5 / rate
        if 0 <= time < recorded.duration and is_new:
            is_whole = text == "boundary" and 0 < length < recorded.duration - onset - 1.5 / rate
            joins.append((time, length if is_whole else 0))
            if JOIN.match(text) and not is_whole:
                unknown.append(time)
    recorded = replace(recorded, stretches=with_pauses(recorded.stretches, joins))
    annotations = [(float(recorded.true(note[0])), note[1], str(note[2])) for note in notes]
    joined = sorted(set(unknown))
    return replace(recorded, bad_spans=bad_spans, annotations=annotations, unknown_joins=joined)


def _of_edf(edf: Edf, unit: str | None) -> Recorded:
    kept, warnings = edf.signals(), []
    channels = Channels(
        str(edf.path),
        tuple(edf.labels[index] for index in kept),
        ("eeg",) * len(kept),
        tuple(map(edf.rate, kept)),
        tuple(microvolts_in(unit or edf.units[index]) for index in kept),
    )
    if 0 <= edf.n_stated < edf.n_records:
        warnings.append(
            f"The header of {edf.path} counts {edf.n_stated} records, and the file holds "
            f"{edf.n_records}. All of them were read: check the end of the recording."
        )
    read, duration = partial(_read_edf, edf, kept), edf.n_records * edf.record_duration
    recorded, notes = Recorded(channels, read, duration, np.array(edf.stretches())), []
    for onset, length, written in edf.annotations(is_limited=False):
        text, *names = written.split("@@")  # as MNE writes an annotation of one channel
        begin, end = recorded.stored(onset), recorded.stored(onset + length)
        notes.append((begin, end - begin, text, tuple(names)))
    return replace(
        _with_notes(recorded, notes), start=edf.first_sample, warnings=warnings, has_header=True
    )


def _read_edf(edf: Edf, kept: list[int], picks: Sequence[int], start: int, stop: int) -> np.ndarray:
    return np.stack([edf.samples(kept[pick], start, stop) for pick in picks])


def _read_raw(raw: mne.io.BaseRaw, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
    return raw.get_data(picks, start, stop, verbose=None if raw.preload else "warning")


def _read_mixed_rates(
    raw: mne.io.BaseRaw, headers: list[Edf], picks: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """Read a lazy Raw from its files: MNE misplaces slow channels within a record."""
    pieces = []
    for edf, (first, length, signals, scales) in zip(headers, private.edf_parts(raw), strict=True):
        low, high, rate = first + max(start, 0), first + min(stop, length), raw.info["sfreq"]
        if low < high:
            pieces.append([scales[i] * _at_rate(edf, signals[i], rate, low, high) for i in picks])
        start, stop = start - length, stop - length
    return np.concatenate(pieces, axis=1)


def _at_rate(edf: Edf, index: int, rate: float, start: int, stop: int) -> np.ndarray:
    count = edf.samples_per_record[index]
    up, down = Fraction(round(rate * edf.record_duration), count).as_integer_ratio()
    if up == down:
        return edf.samples(index, start, stop)
    # Whole periods of the two rates, with enough on either side for the filter.
    first, last = max(start // up - 11, 0), min(stop // up + 12, edf.n_records * count // down)
    samples = edf.samples(index, first * down, last * down)
    samples = resample_poly(samples, up, down, window=antialias(up, down), padtype="edge")
    return samples[start - first * up : stop - first * up]


def _read_windows(
    read: Callable[[np.ndarray], np.ndarray], n: int, picks: Sequence[int], start: int, stop: int
) -> np.ndarray:
    windows = read(np.arange(start // n, -(-stop // n)))[:, picks, :n]
    return np.concatenate(windows, axis=1)[:, start % n : start % n + stop - start]


def _header(source: Any) -> Edf | None:
    is_file = source is not None and Path(source).is_file() and is_edf(Path(source))
    return read_header(Path(source), may_be_short=True) if is_file else None


def _microvolts(raw: mne.io.BaseRaw, index: int, stated: str | None, unit: str | None) -> Any:
    """Give the microvolts in one unit of what MNE returns. ``stated`` is an EDF header's unit."""
    if stated is None:
        given = unit and microvolts_in(unit)
        return given / scale_applied_by_mne(raw, index) if given else 1e6
    applied, factor = private.edf_parts(raw)[0][3][index], microvolts_in(unit or stated)
    if factor is None:  # read_raw_edf(units=...) may have made up for the header
        return None if applied == 1 else 1e6
    if not unit and not np.isclose(factor / applied, 1e6):
        # MNE took an unusual spelling for volts, which the user may since have put right.
        middle = raw.n_times // 2
        samples = raw.get_data([index], middle, middle + 2000, verbose="error")
        if 0 < samples.std() < VOLTS_OR_MICROVOLTS:
            return 1e6
    return factor / applied


def _cropped(stretches: np.ndarray, skipped: float, duration: float) -> tuple[np.ndarray, float]:
    """Count stretches from the first sample that is left, and give that sample's true time."""
    first = np.searchsorted(stretches[:, 0], skipped + 1e-6) - 1
    origin = float(stretches[first, 1] + skipped - stretches[first, 0]) if skipped else 0.0
    kept = (stretches[first:] - (skipped, origin)).clip(0)
    return kept[kept[:, 0] < duration], origin
