"""Times of day and elapsed times as files write them, and columns of them as seconds."""

import re
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from ..inputs.edf import NO_DATE

_DAY = 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./ ]\w{1,9}[-./ ]\d{1,4})[ T,-]+)?"
    r"(?P<hour>\d{1,4})(?::|\.(?=\d\d\.\d\d))(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,:]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Time:
    """Seconds since midnight, with whatever else was written."""

    seconds: float
    date: str = ""
    has_seconds: bool = True
    has_half: bool = False
    # Seconds ahead of UTC.
    offset: float | None = None


def as_time(text: str) -> Time | None:
    """Read a time such as 23:10:30, 11:10:30 PM or 2024-03-01 23:10:30; None if it is not one."""
    match = (
        _CLOCK.fullmatch(text.replace("\u202f", " ").replace("\xa0", " "))
        if len(text) < 64
        else None
    )
    if match is None or int(match["minute"]) > 59:
        return None
    hour, half = int(match["hour"]), (match["half"] or "").lower()
    hour = hour % 12 + 12 * (half == "p") if half else hour
    second = float(re.sub("[,:]", ".", match["second"] or "0"))
    if second >= 61:
        return None
    offset = None
    if zone := match["zone"]:
        offset = 3600 * int(zone) + 60 * int(zone[0] + (match["zone_minutes"] or "0"))
    seconds = 3600 * hour + 60 * int(match["minute"]) + second
    return Time(seconds, match["date"] or "", bool(match["second"]), bool(half), offset)


def moment(time: Time) -> datetime:
    """Give the local time, dated NO_DATE unless the date can be read in one way only."""
    days = _days(time.date)
    return NO_DATE + timedelta(days=days[0] if len(days) == 1 else 0, seconds=time.seconds)


def since_first(times: list[Time | None], is_anchor: np.ndarray) -> tuple[np.ndarray, datetime]:
    """Turn clock times into seconds from the first anchor, across midnight; give that one too.

    Only anchors, which are the stages, must be in order. Other events may be listed anywhere.
    """
    anchors = [time for time, flag in zip(times, is_anchor, strict=True) if time and flag]
    first = anchors[0]
    seconds = np.array([time.seconds if time else np.nan for time in times])
    if first.offset is not None:
        offsets = [
            first.offset if not time or time.offset is None else time.offset for time in times
        ]
        seconds -= np.array(offsets) - first.offset
    days = _dates(times, first)
    if days is not None and not _is_half_day(anchors):
        seconds = _without_change_of_clocks(seconds + _DAY * days, is_anchor, first)
        return seconds - first.seconds, moment(first)
    period, previous = _DAY / 2 if _is_half_day(anchors) else _DAY, first.seconds
    for row in np.flatnonzero(np.isfinite(seconds)):
        seconds[row] = previous + (seconds[row] - previous + period / 3) % period - period / 3
        previous = seconds[row] if is_anchor[row] else previous
    date = moment(first) if period == _DAY else NO_DATE + timedelta(seconds=first.seconds)
    return _without_change_of_clocks(seconds, is_anchor, first) - first.seconds, date


def _without_change_of_clocks(
    seconds: np.ndarray, is_anchor: np.ndarray, first: Time
) -> np.ndarray:
    """Undo a change to or from summer time: a jump of an hour, across a whole hour at night."""
    rows = np.flatnonzero(is_anchor & np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    if first.offset is not None or len(steps) < 3:
        return seconds
    usual, before = float(np.median(steps)), seconds[rows[:-1]] % _DAY
    is_regular = usual < 300 and np.isclose(steps, usual, atol=1).mean() > 0.9
    next_hour = (before // 3600 + 1) * 3600
    goes_forward = (
        is_regular & np.isclose(steps, usual + 3600, atol=1) & (before + usual + 1 >= next_hour)
    )
    goes_back = (
        (steps < 0) & (before + steps + 3600 >= next_hour) & (before + steps >= next_hour - 3600)
    )
    goes_back &= np.isclose(steps, usual - 3600, atol=1) if is_regular else (steps < 0).sum() == 1
    # Wherever clocks change, they do so at 1, 2, 3 or 4 in the morning, or at midnight.
    changes = np.flatnonzero((goes_forward | goes_back) & (next_hour % _DAY <= 4 * 3600))
    if len(changes) != 1:
        return seconds
    row, jump = rows[changes[0] + 1], 3600 if goes_forward[changes[0]] else -3600
    warnings.warn(
        f"A hypnogram's times jump {'forward' if jump > 0 else 'back'} by an hour at "
        f"{next_hour[changes[0]] % _DAY / 3600:.0f}:00. That was taken for a change of the clocks "
        "to or from summer time, and undone. If it is none, give the stages onsets in seconds.",
        stacklevel=2,
    )
    is_later = np.arange(len(seconds)) >= row
    if jump > 0:  # events that are listed apart can then be told by their time
        is_later = seconds >= seconds[row]
    return np.where(is_later, seconds - jump, seconds)


def _is_half_day(times: list[Time]) -> bool:
    """A twelve-hour clock with no AM or PM shows itself by going from 12:59 to 1:00."""
    hours = np.array([time.seconds for time in times]) / 3600
    is_within = hours.min() >= 1 and hours.max() < 13 and not times[0].has_half
    return bool(is_within and (np.diff(hours) < -6).any())


def _dates(times: list[Time | None], first: Time) -> np.ndarray | None:
    """Count each row's days from the first, reading all dates in the one way that is closest."""
    written = {time.date for time in times if time}
    # One date throughout may be that of the study, and says nothing of midnight.
    if len(written) == 1 or not all(map(_days, written)):
        return None
    readings = [
        {date: _days(date)[order] - _days(first.date)[order] for date in written}
        for order in (0, -1)
    ]
    valid = [r for r in readings if np.isfinite(list(r.values())).all()]
    if not valid:
        raise ValueError("its dates mix day and month. Write them as 2024-03-12")
    closest = min(valid, key=lambda reading: np.ptp(list(reading.values())))
    return np.array([closest[time.date] if time else np.nan for time in times])


@lru_cache(256)
def _days(date: str) -> tuple[float, ...]:
    """Give the days since 1970: one value, or two for day first and month first; NaN if invalid."""
    fields = re.split("[-./ ]", date.lower())
    if len(fields) != 3:
        return ()
    if fields[1][:3] in _MONTHS:
        fields[1] = str(_MONTHS.index(fields[1][:3]) + 1)
    if not fields[1].isdecimal():
        return ()
    a, b, c = map(int, fields)
    orders = [(a, b, c)] if len(fields[0]) == 4 else [(c, b, a), (c, a, b)]

    def count(year: int, month: int, day: int) -> float:
        try:
            return (datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC) - NO_DATE).days
        except ValueError:  # the other order may be the valid one
            return np.nan

    days = tuple(count(*order) for order in orders)
    return days if np.isfinite(days).any() else ()
