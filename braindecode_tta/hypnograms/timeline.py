"""Lay a hypnogram's times on those of a signal."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import mne
import numpy as np

from ..inputs.edf import ANONYMOUS, NO_DATE, is_placeholder
from .scoring import Clock, Scoring
from .stages import STAGES

_DAY = 86400
# The epochs that people score in, for a list of stages that does not state its own.
EPOCH_LENGTHS = (30.0, 20.0, 15.0, 10.0, 5.0, 4.0)
# A hypnogram and its signal normally differ by this many epochs at most.
_NORMAL_MISMATCH = 2
_IGNORE_CLOCKS = (
    "If the first stage belongs to the first sample, drop the clock: h = read_hypnogram(path), "
    "then pass mne.Annotations(h.onset, h.duration, h.description)."
)


@dataclass(frozen=True)
class Recording:
    """The signal's side of the timeline."""

    duration: float
    # When the first sample was; dated NO_DATE if only the time of day is known.
    start: datetime | None
    # Seconds that were cropped from the start.
    first_time: float
    # The sampling rates in the file, those of the chosen channels first.
    rates: tuple[float, ...]
    # The seconds of samples that it has, and that were cropped from the start: without pauses.
    stored: float
    first_stored: float
    # Whether it is a whole file, and no Raw that may have been cropped since.
    is_file: bool
    # Converts the time of a sample, without pauses, to its true time.
    true: Callable[[np.ndarray], np.ndarray]
    # The seconds by which ``start`` is ahead of the date that MNE holds in UTC.
    utc_offset: float = 0.0

    @property
    def began(self) -> datetime | None:
        """The start before any cropping."""
        return self.start and self.start - timedelta(seconds=self.first_time)


def without_signal(scoring: Scoring) -> Scoring:
    """Settle an ambiguous clock: a column that starts at 00:00:00 is elapsed time."""
    is_elapsed = scoring.clock == "either" and scoring.start == NO_DATE
    return replace(scoring, clock="recording", start=None) if is_elapsed else scoring


def lay_on(
    hypnogram: mne.Annotations, clock: Clock, recording: Recording, epoch_length: float, name: str
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Give each epoch's onset in the signal and its label, and what places any other time so."""
    onsets, labels = _epochs(hypnogram, epoch_length, name)
    span = onsets[0], onsets[-1] + epoch_length
    place = _placing(hypnogram.orig_time, clock, span, recording, epoch_length, name)
    return place(onsets), labels, place


def _placing(
    start: datetime | None,
    clock: Clock,
    span: tuple[float, float],
    recording: Recording,
    epoch_length: float,
    name: str,
) -> Callable[[np.ndarray], np.ndarray]:
    is_paused = recording.duration - recording.stored > 0.5
    if clock == "samples" and (is_paused or recording.first_time != recording.first_stored):
        return lambda times: recording.true(times - recording.first_stored)
    if clock == "file" and recording.is_file:
        return lambda times: times
    clock = "recording" if clock in ("file", "samples") else clock
    start, recording = _real_clocks(start, clock, span, recording)
    if start is None and _follows_samples(span, recording, epoch_length, name):
        return recording.true
    lead = _lead(start, clock, span, recording, name)
    return lambda times: times + lead


def _real_clocks(
    start: datetime | None, clock: Clock, span: tuple[float, float], recording: Recording
) -> tuple[datetime | None, Recording]:
    """Set aside a start that only stands in for an unknown one, and bring UTC to local time."""
    if start is None or (began := recording.began) is None:
        return start, recording
    in_local_time = start + timedelta(seconds=recording.utc_offset)
    if abs((in_local_time - began).total_seconds()) <= recording.first_time + 1:
        return in_local_time, recording  # it has the Raw's own date
    if is_placeholder(start) and clock == "recording" and not is_placeholder(began):
        return None, recording
    if is_placeholder(began) and not is_placeholder(start):
        # It may have been scored after the start was replaced, and then shares that clock.
        lead, slack = _by_clock(start, span, recording), 30 * _NORMAL_MISMATCH
        fits = span[0] + lead >= -slack - recording.first_time
        fits &= span[1] + lead <= recording.duration + slack
        return start, recording if fits or clock == "either" else replace(recording, start=None)
    return start, recording


def _follows_samples(span: tuple[float, float], signal: Recording, epoch: float, name: str) -> bool:
    """Tell by its end a hypnogram of the samples that are left from one of the whole night."""
    (first, end), paused = span, signal.duration - signal.stored
    if signal.first_time + paused < 1:
        return False
    to_whole, to_left = abs(end - signal.first_time - signal.duration), abs(end - signal.stored)
    is_of_left = first < max(signal.first_time, 1) and to_left < min(to_whole, epoch)
    if is_of_left and paused >= 1:
        warnings.warn(
            f"{name} is as long as the signal without its {paused:g} s of pauses, and was taken "
            "to leave them out too. Give it clock times to be sure.",
            stacklevel=5,
        )
    is_open = not is_of_left and to_whole >= epoch and (signal.is_file or end < signal.stored)
    if signal.first_time >= 1 and first < signal.first_time - 1 and is_open:
        raise ValueError(
            f"The signal was cropped by {signal.first_time:g} s, and {name} has no clock, so it "
            "may count from before the crop or from after it. Give it clock times, or score the "
            "signal before you crop it."
        )
    return is_of_left


def check_overlap(
    onsets: np.ndarray,
    labels: np.ndarray,
    inside: np.ndarray,
    seconds: float,
    epoch_length: float,
    name: str,
) -> None:
    """Refuse stages that miss the signal, and warn of a mismatch in length."""
    spans = (
        f"{name} runs from {onsets[0]:.0f} to {onsets[-1] + epoch_length:.0f} s, and the "
        f"signal from 0 to {seconds:.0f} s"
    )
    if not (inside & (labels >= 0)).any():
        raise ValueError(
            f"The scored epochs do not overlap the signal: {spans}. Check that the files belong "
            f"together. {_IGNORE_CLOCKS}"
        )
    n_beyond = int((~inside & (labels >= 0)).sum())
    n_bare = int((max(onsets[0], 0) + max(seconds - onsets[-1] - epoch_length, 0)) / epoch_length)
    advice, n_epochs = (
        "Check that the files belong together.",
        (onsets[-1] - onsets[0]) / epoch_length + 1,
    )
    for length in (length for length in EPOCH_LENGTHS if length != epoch_length):
        if abs(n_epochs - seconds / length) <= _NORMAL_MISMATCH:
            advice = f"They would match with epoch_length={length:g}."
    # No stage begins as the signal ends, and the first begins with it.
    last_change = onsets[np.flatnonzero(np.diff(labels, prepend=-2))[-1]]
    if are_ends := onsets[0] > 1 and abs(last_change - seconds) <= 1:
        advice = "Its times may be the ends of the stages. If so, head their column 'end'."
    if max(n_beyond, n_bare) > _NORMAL_MISMATCH or are_ends:
        warnings.warn(
            f"The lengths of hypnogram and signal do not match: {spans}. {n_beyond} scored epochs "
            f"have no signal, and {n_bare} epochs of signal have no stage. {advice}",
            stacklevel=4,
        )


def _epochs(
    hypnogram: mne.Annotations, epoch_length: float, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each run of one stage into whole epochs."""
    runs: list[list[Any]] = []
    for onset, duration, stage in zip(
        hypnogram.onset, hypnogram.duration, hypnogram.description, strict=True
    ):
        if runs and runs[-1][2] == stage and abs(runs[-1][1] - onset) < 0.5:
            runs[-1][1] = onset + duration
        else:
            runs.append([onset, onset + duration, stage])
    counts = [int((end - onset) / epoch_length + 0.02) for onset, end, _ in runs]
    if sum(counts) * epoch_length <= 0.5 * hypnogram.duration.sum():
        raise ValueError(
            f"Most stages of {name} are shorter than an epoch of {epoch_length:g} s. Pass the "
            "epoch_length that it was scored in."
        )
    onsets = [run[0] + epoch_length * np.arange(n) for run, n in zip(runs, counts, strict=True)]
    labels = [STAGES.index(run[2]) if run[2] in STAGES else -1 for run in runs]
    return np.concatenate(onsets), np.repeat(labels, counts)


def _lead(
    start: datetime | None, clock: Clock, span: tuple[float, float], recording: Recording, name: str
) -> float:
    """Give the time in the signal at which the hypnogram's onsets start counting."""
    if start is None or (recording.start is None and clock == "recording"):
        return -recording.first_time
    elapsed = (start - NO_DATE).total_seconds() - recording.first_time
    if recording.start is None:
        if clock == "either" and start == NO_DATE:
            return elapsed
        raise ValueError(
            f"{name} gives times of day, and the signal has no clock to align them with. Give a "
            f"Raw its start with set_meas_date. {_IGNORE_CLOCKS}"
        )
    by_clock = _by_clock(start, span, recording)
    if not start.microsecond:  # it would not know that the recording began within a second
        by_clock += (recording.start - timedelta(seconds=recording.first_time)).microsecond / 1e6
    if clock != "either" or abs(by_clock - elapsed) <= 1:
        return by_clock
    slack = 30 * _NORMAL_MISMATCH
    fits = [
        lead
        for lead in (elapsed, by_clock)
        if span[0] + lead >= -slack - recording.first_time
        and span[1] + lead <= recording.duration + slack
    ]
    if len(fits) == 2:
        raise ValueError(
            f"The times in {name} fit the recording both as a clock and as elapsed time. Head "
            "their column 'Clock time' or 'Elapsed time'."
        )
    return fits[0] if fits else elapsed if start == NO_DATE else by_clock


def _by_clock(start: datetime, span: tuple[float, float], recording: Recording) -> float:
    assert recording.start is not None
    lead = (start - recording.start).total_seconds()
    began = recording.start - timedelta(seconds=recording.first_time)
    if _has_date(start) and _has_date(began):
        return lead
    # Only the time of day is known: take the day that overlaps most.
    first, last = span
    days = range(-2 - int(last // _DAY), 2 + int(recording.duration // _DAY))

    def overlap(lead: float) -> float:
        return min(last + lead, recording.duration) - max(first + lead, 0)

    best = max((lead % _DAY + day * _DAY for day in days), key=overlap)
    # A twelve-hour clock with no AM or PM means the half of the day that the recording covers.
    other = max(best - _DAY / 2, best + _DAY / 2, key=overlap)
    could_be_half = 1 <= start.hour <= 12 and not _has_date(start)
    return other if could_be_half and overlap(other) > max(2 * overlap(best), 0) else best


def _has_date(time: datetime) -> bool:
    return abs(time - NO_DATE) > timedelta(1) and time.date() != ANONYMOUS.date()
