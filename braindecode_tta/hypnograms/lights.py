"""When the lights were off, which is the time in bed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .stages import simplified

OFF, ON = "Lights off", "Lights on"
# Lights that stay on for this many seconds part two naps. A visit to the bathroom is shorter.
_BETWEEN_NAPS = 1800
NAPS = (
    "The lights part the recording into {} naps or nights. The time between them is left out, and "
    "the latencies are those of the first. For each one's own statistics, crop the recording."
)


@dataclass(frozen=True)
class Lights:
    """The seconds of the first lights off and the last lights on, as far as they are known."""

    off: float | None = None
    on: float | None = None
    # From lights on to lights off again, between naps.
    breaks: tuple[tuple[float, float], ...] = ()

    @classmethod
    def among(cls, annotations: Iterable[tuple[float, float, str]]) -> "Lights":
        """Find them among events, each an onset, a duration and a text."""
        marks = sorted(marks_among(annotations))
        offs = [time for time, text in marks if text == OFF]
        marks = [mark for mark in marks if not offs or mark[0] > offs[0] or mark[1] == OFF]
        # Lights that went off again after they were last on stayed off to the end.
        on = marks[-1][0] if marks and marks[-1][1] == ON else None
        changes = [mark for k, mark in enumerate(marks) if not k or mark[1] != marks[k - 1][1]]
        breaks = [
            (start, end)
            for (start, text), (end, _) in pairwise(changes)
            if text == ON and end - start >= _BETWEEN_NAPS
        ]
        return cls(offs[0] if offs else None, on, tuple(breaks))

    def marks(self) -> list[tuple[float, str]]:
        """Give the events from which :meth:`among` finds the same again."""
        between = [mark for start, end in self.breaks for mark in ((start, ON), (end, OFF))]
        return [(t, x) for t, x in ((self.off, OFF), *between, (self.on, ON)) if t is not None]

    def in_bed(self, onsets: np.ndarray, durations: Any) -> np.ndarray:
        """Flag the epochs whose middle lies in the dark."""
        middles = onsets + durations / 2
        is_dark = middles >= (-np.inf if self.off is None else self.off)
        is_dark &= middles < (np.inf if self.on is None else self.on)
        for start, end in self.breaks:
            is_dark &= (middles < start) | (middles >= end)
        return is_dark


def light_of(text: str) -> str | None:
    """Tell an event that says "lights off" or "lights on", however it is spelt."""
    word = simplified(text)
    if re.search(r"lights?(off|out)|lichtaus", word):
        return OFF
    return ON if re.search(r"lights?on(?!set)|lichtan", word) else None


def marks_among(annotations: Iterable[tuple[float, float, str]]) -> list[tuple[float, str]]:
    """Give the time of each switch of the lights among events."""
    events = [(float(t), length, kind) for t, length, x in annotations if (kind := light_of(x))]
    marks = [(onset, kind) for onset, _, kind in events]
    if all(kind == OFF for _, kind in marks):  # some programs mark the dark as one long event
        marks += [(onset + length, ON) for onset, length, _ in events if length > 60]
    return marks
