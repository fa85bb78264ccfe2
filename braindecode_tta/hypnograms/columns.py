"""Read a table's columns of times, going by their headings."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np

from ..inputs.edf import NO_DATE
from .clocks import Time, as_time, since_first
from .scoring import Clock
from .stages import GROUPED, as_number, plain_words, simplified
from .stated import SECONDS, unit_named

Role = Literal["onset", "end", "duration", "epoch", None]

_ONSET = re.compile(
    "onset|start|begin|time|zeit|debut|heure|inici|inizio|hora|tijd|^sec|^from|^first|^von$|clock|elapsed|latency|^t$"
)
_DURATION = re.compile("^dur|duration|dauer|duree|duur|length|laenge|lange|^len$")
_END = re.compile(
    "^(end|stop|until|last|offset|bis$|to$|toepoch)|(end|ende|stop|fin)(time|s|sec|ms|min)?$"
)
_EPOCH = re.compile("epo[ckq]|^page")
# A number of epochs, as against the number of an epoch.
_COUNT = re.compile(
    r"^((n|num\w*|nr|no|count|anzahl) (of )?)?epoch(s|en)( count)?$|^(epoch )?count$|^n$|^nepochs$"
)
_IN_EPOCHS = re.compile(r"\w (in )?epoch(s|en|e)?$")
_ELAPSED = re.compile("elaps|relativ|since|offset|fromstart|laufzeit|ecoule")
_WALL = re.compile("clock|uhr|timeofday|date|heure|hora|local|absolut")
_IDENTIFIER = re.compile(r"\b(id|uu?id|guid|hash|subject|patient|participant)\b")
_MINUTES_SECONDS = re.compile(r"(?<![h:])\bm{1,2}(in)?:s")


@dataclass
class Column:
    """One column as numbers: seconds, unless the unit says epochs or samples."""

    heading: str
    role: Role
    values: np.ndarray
    # "s" where a unit of time is stated or follows from the form, and None where none is.
    unit: Literal["s", "epochs", "samples", None]
    clock: Clock = "recording"
    start: datetime | None = None
    # Times as written, before any unwrapping at midnight: what a duration would be.
    plain: np.ndarray | None = None


def role_of(name: str) -> Role:
    """Tell from a heading, with its unit after a tab, what a column says."""
    heading = name.partition("\t")[0]
    word, words = simplified(re.sub(r"[\[(].*", "", heading)), plain_words(heading)
    if _DURATION.search(word) or _COUNT.search(words):
        return "duration"
    if _END.search(word):
        return "end"
    if _ONSET.search(word) or word.startswith("sample"):
        return "onset"
    return "epoch" if _EPOCH.search(word) else None


def read_column(
    name: str, cells: list[str], is_stage: np.ndarray, epoch_length: float
) -> Column | None:
    """Read a column of numbers or of times; None for any other."""
    heading, role = name.partition("\t")[0], role_of(name)
    # An identifier may look like a number in some rows, or in all.
    has_exponent = any(re.fullmatch(r"\d+[eE]\d+", cell) for cell in set(cells))
    if role is None and (has_exponent or _IDENTIFIER.search(plain_words(heading))):
        return None
    numbers = _read_all(_without_thousands(heading, cells, is_stage), as_number)
    if _is_mostly(numbers, is_stage):
        return _numbers(name, role, numbers, is_stage)
    if role and _is_mostly(with_units := _read_all(cells, _with_unit), is_stage):
        return Column(heading, role, with_units, "s")
    if _MINUTES_SECONDS.search(name.lower()):
        return Column(heading, role or "onset", _read_all(cells, _minutes_seconds), "s")
    times = [as_time(cell) for cell in cells]
    plain = np.array([time.seconds if time else np.nan for time in times])
    return (
        _times(heading, role, times, plain, is_stage, epoch_length)
        # A day with no time, as a workbook gives it, is that of the study.
        if _is_mostly(plain, is_stage) and (plain[is_stage].any() or is_stage.sum() == 1)
        else None
    )


def is_date(name: str, cells: list[str], is_stage: np.ndarray) -> bool:
    """Tell dates such as 01.03.24 from times: by their heading, or as they hardly ever change."""
    staged = [cell for cell, flag in zip(cells, is_stage, strict=True) if flag]
    if not all(re.fullmatch(r"[0-3]?\d\.[0-3]\d\.\d\d", cell) for cell in set(staged)):
        return False
    is_named = re.fullmatch(
        r"(start|end|recording)?(date|datum|day|tag|jour|fecha)", simplified(name)
    )
    return bool(is_named) or len(set(staged)) <= min(3, len(staged) / 3)


def _without_thousands(heading: str, cells: list[str], is_stage: np.ndarray) -> list[str]:
    """Drop the marks that group digits, where they cannot be decimal marks."""
    staged = {cell for cell, flag in zip(cells, is_stage, strict=True) if flag}
    grouped = [match for cell in staged if (match := GROUPED.fullmatch(cell))]
    if not grouped:
        return cells
    mark = grouped[0][1]
    if mark in ".," and not any(as_number(match[0]) is None for match in grouped):
        others = staged - {match[0] for match in grouped}
        if not others or any(mark in cell or len(cell) > 3 for cell in others):
            return cells
        # What writes 600 without decimals would not write 1.8 as 1.800.
        if not any(match[0].endswith("0") for match in grouped):
            if mark == ".":
                return cells
            raise ValueError(
                f"{grouped[0][0]!r} in its column {heading!r} may have thousands or decimals. "
                "Save the numbers with no separator of thousands"
            )
    return [cell.replace(mark, "") if GROUPED.fullmatch(cell) else cell for cell in cells]


def _read_all(cells: list[str], read: Callable[[str], float | None]) -> np.ndarray:
    known = {cell: read(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=float)


def _is_mostly(values: np.ndarray, is_stage: np.ndarray) -> bool:
    return bool(2 * (~np.isnan(values[is_stage])).sum() > is_stage.sum())


def _with_unit(cell: str) -> float | None:
    match = re.fullmatch(r"([\d.,]+)\s*([a-z]+)\.?", cell.lower())
    number, unit = (as_number(match[1]), unit_named(match[2])) if match else (None, None)
    return None if number is None or unit is None else number * SECONDS[unit]


def _minutes_seconds(cell: str) -> float | None:
    match = re.fullmatch(r"(\d{1,6}):([0-5]\d(?:[.,]\d+)?)", cell)
    return 60 * int(match[1]) + float(match[2].replace(",", ".")) if match else None


def _numbers(name: str, role: Role, values: np.ndarray, is_stage: np.ndarray) -> Column:
    heading, words = name.partition("\t")[0], plain_words(name)
    units = [unit_named(word) for word in words.split()]
    if "sampl" in words and role:
        return Column(heading, role, values, "samples")
    if unit := next(filter(None, units), None):
        return Column(heading, role, values * SECONDS[unit], "s")
    staged = values[is_stage]
    counts_up = len(staged) > 2 and bool((np.diff(staged) == 1).all())
    if _COUNT.search(plain_words(heading)):
        return Column(heading, "epoch" if counts_up else role, values, "epochs")
    # "Start epoch" is in epochs, and "Epoch start" in seconds unless it counts up.
    is_of_epochs = _EPOCH.search(words) and counts_up
    if role == "epoch" or (role and (_IN_EPOCHS.search(words) or is_of_epochs)):
        return Column(heading, role, values, "epochs")
    return Column(heading, role, values, None)


def _times(
    heading: str,
    role: Role,
    times: list[Time | None],
    plain: np.ndarray,
    is_stage: np.ndarray,
    epoch_length: float,
) -> Column:
    staged = [time for time, flag in zip(times, is_stage, strict=True) if time and flag]
    first, word, steps = staged[0], simplified(heading), np.diff([time.seconds for time in staged])
    is_bare = not (first.date or first.has_half or first.offset is not None)
    has_seconds = any(time.has_seconds for time in staged)
    if is_bare and not has_seconds and "hh" not in word:
        # As hours and minutes, these would be epochs of half an hour.
        usual = first.seconds if role == "duration" or not len(steps) else np.median(steps)
        if usual > 0 and usual % (60 * epoch_length) == 0:
            return Column(heading, role, plain / 60, "s")
    if role == "duration" or (
        is_bare and (_ELAPSED.search(word) or np.nanmax(plain) >= 24 * 3600 + 60)
    ):
        return Column(heading, role, plain, "s")
    seconds, start = since_first(times, is_stage)
    if not has_seconds and (steps == 0).any():
        seconds, start = _with_seconds_restored(seconds, start, is_stage, epoch_length)
    since_epoch = (start - NO_DATE).total_seconds()
    if first.date.startswith("1970"):  # how MNE writes onsets that have no clock
        return Column(heading, role, seconds + since_epoch, "s")
    could_be_elapsed = is_bare and first.seconds < 3600 and not _WALL.search(word)
    return Column(
        heading, role, seconds, "s", "either" if could_be_elapsed else "clock", start, plain
    )


def _with_seconds_restored(
    seconds: np.ndarray, start: datetime, is_stage: np.ndarray, epoch_length: float
) -> tuple[np.ndarray, datetime]:
    """Spread rows over the minute that they share, as after Excel has saved them."""
    minutes, counts = np.unique(seconds[is_stage], return_counts=True)
    is_whole = (counts[1:-1] * epoch_length == 60).all() and counts.max() * epoch_length == 60
    if not (
        is_whole and (np.diff(minutes) == 60).all() and (np.diff(seconds[is_stage]) >= 0).all()
    ):
        raise ValueError(
            "its times have lost their seconds, as when Excel saves them, and its rows do not fill "
            "each minute. Export it again with seconds"
        )
    restored = seconds.copy()
    restored[is_stage] = epoch_length * np.arange(is_stage.sum())
    return restored, start + timedelta(seconds=60 - float(counts[0]) * epoch_length)
