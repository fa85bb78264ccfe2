"""What the lines above a table say about its timing."""

import re
from dataclasses import dataclass
from datetime import datetime

from .clocks import as_time, moment

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_UNITS = {
    "ms": r"ms|msec|milli\w*",
    "s": r"s|secs?|sek\w*|second\w*|segundos?",
    "min": r"mins?|minut\w*",
    "h": r"h|hrs?|hours?",
}
_NUMBER, _UNIT = r"(\d+(?:[.,]\d+)?)", f"({'|'.join(_UNITS.values())})"
_BETWEEN = r"[\s:=,;\"]*"
_LENGTH = r"(?:length|len|duration|dur|size|width|l(?:ä|ae)nge|dauer)"
_EPOCH = r"(?:[eé]po[ckq]\w*?|window|page)"
_KEY = (
    rf"(?:{_EPOCH}[ _-]?{_LENGTH}|(?:{_LENGTH}|dur[eé]e)\b[\w ']{{1,12}}{_EPOCH}"
    r"|scoring interval|time[ _]?base)"
)
_EPOCH_LENGTHS = (
    # Epoch length (s): 20
    re.compile(rf"{_KEY}[ _]?(?:[\[(]?(?:in )?{_UNIT}\b[\])]?)?{_BETWEEN}{_NUMBER}\s*{_UNIT}?\b"),
    # Rate: 20 s
    re.compile(
        rf"\b(?:rate|{_EPOCH}|scored in|scoring)(){_BETWEEN}(?:of )?{_NUMBER}[ -]*{_UNIT}\b"
    ),
    # 20-s epochs
    re.compile(rf"(){_NUMBER}[ -]*{_UNIT}[ -]+{_EPOCH}"),
)
_RATE = re.compile(
    rf"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bsfreq|\bs?rate|\bfs)"
    rf"(?: ?\(hz\))?{_BETWEEN}{_NUMBER}(\s*hz)?"
)
_START = re.compile(
    r"^\W*(?:(?:recording|study|scoring|hypnogram)[ _])?"
    rf"(?:start(?:[ _]?(?:time|date|zeit))?|orig_time|beginn?){_BETWEEN}(\d.*?)[\s,;\"]*$",
    re.IGNORECASE,
)


@dataclass
class Stated:
    """An epoch's length in seconds, the sampling rate and the start, where they are given."""

    epoch_length: float | None = None
    sfreq: float | None = None
    start: datetime | None = None
    has_heading: bool = False


def unit_named(word: str) -> str | None:
    """Give the short name of a unit of time."""
    return next((unit for unit, form in _UNITS.items() if re.fullmatch(form, word)), None)


def stated_in(lines: list[str]) -> Stated:
    """Read titles, settings and comments."""
    stated, lengths = Stated(has_heading=bool(lines)), set()
    for line in lines:
        lower = line.lower()
        if match := next(filter(None, (form.search(lower) for form in _EPOCH_LENGTHS)), None):
            unit = unit_named(match[3] or match[1] or "s") or "s"
            lengths.add(float(match[2].replace(",", ".")) * SECONDS[unit])
        elif (match := _RATE.search(lower)) and (match[2] or not match[0].startswith("rate")):
            stated.sfreq = float(match[1].replace(",", ".")) or None
        elif match:
            raise ValueError(f"its line {line.strip()!r} has no unit. Write 's' or 'Hz' after it")
        elif (match := _START.search(line)) and (time := as_time(match[1])):
            stated.start = moment(time)
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"it states the epoch lengths {sorted(lengths)} s. Keep the right one")
    stated.epoch_length = next(iter(lengths), None)
    return stated
