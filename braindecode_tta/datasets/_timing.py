"""Find when each row of a hypnogram table starts, and how long it lasts."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from ._stages import NO_DATE, as_number, simplified
from ._text import Clock, Row, as_clock

_DAY = 86400
_ONSET = re.compile("onset|start|begin|time|zeit|debut|heure|inici|inizio|hora|tijd|^sec")
_DURATION = re.compile("^dur|dauer|duree|duur|length|laenge")
_END = re.compile("^(end|stop|until|bis$)|(end|ende|stop|fin)$")
_EPOCH = re.compile("epo[ckq]")
_IN_EPOCHS = re.compile(r"^(dur\w*|dauer|length|n|num\w*|count) (in |of )?epoch(s|en)\b")
_NOT_SECONDS = re.compile("sampl|index")
_SCALES = (
    (r"\b(ms|msec|milli\w*)\b", 1e-3),
    (r"\b(min|minut\w*)\b", 60),
    (r"\b(h|hours?)\b", 3600),
)


@dataclass
class Timing:
    """Seconds for each row. In a list of epochs, every row must be a stage."""

    onsets: np.ndarray
    durations: np.ndarray
    is_list: bool
    start: datetime | None = None
    is_by_change: bool = False


@dataclass
class _Column:
    heading: str
    seconds: np.ndarray
    has_unit: bool
    start: datetime | None = None
    # As written, before any unwrapping at midnight: what a duration would be.
    plain: np.ndarray | None = None


def find_timing(
    rows: list[Row], stages: list[str | None], names: list[str], taken: int, epoch_length: float
) -> Timing:
    """Time the rows by onsets, by clock, by epoch number, or else by their order."""
    is_stage = np.array([stage is not None for stage in stages])
    others = [(index, name) for index, name in enumerate(names) if index != taken]
    found = (_column(rows, is_stage, index, name, epoch_length) for index, name in others)
    columns = [column for column in found if column is not None]
    counters = [c for c in columns if _counts_epochs(c, is_stage)]
    times = [
        c for c in columns if _could_be_onsets(c, is_stage) and not any(c is k for k in counters)
    ]
    lengths = np.full(len(rows), float(epoch_length))

    if times:
        onset = min(times, key=_rank)
    elif counters:
        numbers = counters[0].seconds
        onset = _Column("", (numbers - min(1, np.nanmin(numbers))) * epoch_length, True)
    else:
        named = [c for c in columns if _DURATION.search(c.heading)]
        if any(_ONSET.search(simplified(name)) for _, name in others):
            raise ValueError("its onsets repeat or cannot be read. Give each stage its own onset")
        lengths = named[0].seconds if named else lengths
        _require_numbers(rows, lengths, is_stage, "duration")
        return Timing(np.cumsum(lengths) - lengths, lengths, is_list=True)

    onsets, start = onset.seconds, onset.start
    _require_numbers(rows, onsets, is_stage, "time")
    for clock in (c for c in times if c.start is not None and onset.start is None):
        lead = (onsets - clock.seconds)[is_stage]
        if start is None and clock.start is not None and np.ptp(lead) <= 1:
            start = clock.start - timedelta(seconds=float(lead[0]))

    steps = np.diff(np.sort(onsets[is_stage]))
    durations = _durations([c for c in columns if c is not onset], onset, is_stage)
    if _END.search(onset.heading):
        return _from_ends(onset, durations, is_stage, epoch_length)
    usual = float(np.median(steps)) if len(steps) else epoch_length
    is_regular = 2 * np.isclose(steps, usual, atol=0.01).sum() > len(steps) - (len(steps) == 0)
    if is_regular and not onset.has_unit and len(steps) > 2 and not 1 < usual <= 10 * epoch_length:
        raise ValueError(
            f"its onsets go in steps of {usual:g}, which cannot be epochs in seconds. Put the unit "
            "in the heading, as in 'onset (ms)' or 'onset (min)', or convert them"
        )
    if durations is not None:
        return Timing(onsets, durations, False, start)
    never_repeats = all(a != b for a, b in pairwise(filter(None, stages)))
    is_by_change = never_repeats and not np.allclose(steps, usual, atol=0.01)
    if is_regular and usual <= epoch_length + 0.01 and not is_by_change:
        on_grid = np.allclose(np.diff(onsets), usual, atol=0.01)
        return Timing(onsets, np.full(len(rows), usual), on_grid or not times, start)
    # A row marks each change of stage.
    order = np.flatnonzero(is_stage)[np.argsort(onsets[is_stage])]
    lengths[order[:-1]] = steps
    return Timing(onsets, lengths, not times, start, is_by_change=True)


def _require_numbers(rows: list[Row], values: np.ndarray, is_stage: np.ndarray, what: str) -> None:
    for index in np.flatnonzero(is_stage & ~np.isfinite(values)):
        raise ValueError(f"line {rows[index].line} has a stage, but no {what} that can be read")


def _from_ends(
    ends: _Column, durations: np.ndarray | None, is_stage: np.ndarray, epoch_length: float
) -> Timing:
    """Time a table that says only when each stage is over."""
    is_list = durations is None  # an unknown stage would be swallowed by the next
    if durations is None:
        staged = ends.seconds[is_stage]
        steps = np.diff(staged)
        if ends.start is not None and not np.allclose(steps, epoch_length, atol=0.01):
            raise ValueError(
                "its times are ends, so its first stage has no start. Add a column of onsets or "
                "of durations"
            )
        durations = np.zeros(len(is_stage))
        durations[is_stage] = [staged[0] if ends.start is None else epoch_length, *steps]
    onsets = ends.seconds - durations
    if ends.start is None:
        return Timing(onsets, durations, is_list)
    first = float(onsets[is_stage].min())
    return Timing(onsets - first, durations, is_list, ends.start + timedelta(seconds=first))


def _column(
    rows: list[Row], is_stage: np.ndarray, index: int, name: str, epoch_length: float
) -> _Column | None:
    """Read a column of numbers or of clock times; None for any other."""
    heading, cells = simplified(name.partition("\t")[0]), [row[index] for row in rows]
    numbers = np.array([as_number(cell) for cell in cells], dtype=float)
    if 2 * np.isfinite(numbers[is_stage]).sum() > is_stage.sum():
        words = re.sub(r"[\W_]+", " ", name.lower())
        scale = next((scale for unit, scale in _SCALES if re.search(unit, words)), None)
        if scale is None and _IN_EPOCHS.search(words):
            return _Column("duration", numbers * epoch_length, True)
        return _Column(heading, numbers * (scale or 1), scale is not None)
    clocks = [as_clock(cell) for cell in cells]
    staged = [clock for clock, flag in zip(clocks, is_stage, strict=True) if clock and flag]
    if 2 * len(staged) <= is_stage.sum():
        return None
    plain = np.array([clock.seconds if clock else np.nan for clock in clocks])
    seconds, start = _unwrapped(clocks, is_stage, staged)
    return _Column(heading, seconds, True, start, plain)


def _unwrapped(
    clocks: list[Clock | None], is_stage: np.ndarray, staged: list[Clock]
) -> tuple[np.ndarray, datetime | None]:
    """Turn clock times into seconds from the first stage, across midnight."""
    first = staged[0]
    seconds = np.full(len(clocks), np.nan)
    hours = np.array([clock.seconds for clock in staged]) / 3600
    # A twelve-hour clock with no AM or PM shows itself by going from 12:59 to 1:00.
    is_half_day = hours.min() >= 1 and hours.max() < 13 and (np.diff(hours) < -6).any()
    period = _DAY / 2 if is_half_day and not first.is_12_hour else _DAY
    previous = first.seconds
    for row, clock in enumerate(clocks):
        if clock is None:
            continue
        if clock.date and first.date:
            seconds[row] = (clock.date - first.date).total_seconds() + clock.seconds
        else:
            seconds[row] = previous + (clock.seconds - previous + period / 3) % period - period / 3
        previous = seconds[row] if is_stage[row] else previous
    # Times from 0:00:00, or dated 1970 as MNE writes them, count from the recording's start.
    if first.date == NO_DATE or (first.date is None and first.seconds == 0):
        return seconds, None
    if period < _DAY:
        return seconds - first.seconds, None  # evening or morning cannot be told
    return seconds - first.seconds, (first.date or NO_DATE) + timedelta(seconds=first.seconds)


def _counts_epochs(column: _Column, is_stage: np.ndarray) -> bool:
    values = column.seconds[is_stage]
    if column.has_unit or not np.array_equal(values, values.round()):
        return False
    steps = np.diff(values)
    if _EPOCH.search(column.heading) and not _ONSET.search(column.heading):
        return bool((steps > 0).all()) and not _DURATION.search(column.heading)
    is_counter = len(steps) > 0 and (steps > 0).all() and np.median(steps) == 1
    return bool(is_counter) and not _ONSET.search(column.heading)


def _could_be_onsets(column: _Column, is_stage: np.ndarray) -> bool:
    values = column.seconds[is_stage]
    steps = np.diff(values[np.isfinite(values)])
    if _DURATION.search(column.heading):
        return False
    if _ONSET.search(column.heading):
        return not len(steps) or bool(steps.any())
    is_probability = len(steps) > 0 and not column.has_unit and np.nanmax(values) <= 1
    return not is_probability and (not len(steps) or (steps > 0).mean() > 0.9)


def _rank(column: _Column) -> tuple[bool, ...]:
    """Put seconds before samples, starts before ends, named first, and numbers before clocks."""
    return (
        bool(_NOT_SECONDS.search(column.heading)),
        bool(_END.search(column.heading)),
        not _ONSET.search(column.heading),
        column.plain is not None,
    )


def _durations(columns: list[_Column], onset: _Column, is_stage: np.ndarray) -> np.ndarray | None:
    """Find a column of durations, or of ends, by how well it fills the time between onsets."""
    order = np.flatnonzero(is_stage)[np.argsort(onset.seconds[is_stage])]
    steps = np.diff(onset.seconds[order])
    for column in sorted(columns, key=lambda column: not _DURATION.search(column.heading)):
        values = column.seconds if column.plain is None else column.plain
        if _DURATION.search(column.heading):
            if (values[order] > 0).all():
                return values
            if (values[order] > 0).any():
                # Markers have no duration; anything else is for the final checks to refuse.
                return np.nan_to_num(values)
            continue
        ends = values - (onset.seconds if onset.plain is None else onset.plain)
        for lengths in (values, ends if onset.plain is None else ends % _DAY):
            fills = np.isclose(lengths[order[:-1]], steps, atol=0.01)
            if (lengths[order] > 0).all() and 2 * fills.sum() >= len(steps):
                return lengths
    return None
