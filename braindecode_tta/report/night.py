"""One staged recording: its stages by each who gave them, its clock, and its statistics."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from ..hypnograms.lights import NAPS, Lights
from ..hypnograms.stages import UNSCORED, meanings
from ..hypnograms.statistics import sleep_statistics
from ..inputs.edf import ANONYMOUS, NO_DATE, is_placeholder

if TYPE_CHECKING:
    from ..engine.assessment import Assessed
    from ..inputs import Layout


class Information(str):
    """A note on a night that is no fault."""


@dataclass
class Night:
    """All that is kept of one recording. A class is a column number, and -1 is unscored."""

    name: str
    names: tuple[str, ...]
    onsets: np.ndarray
    duration: float
    adapted: np.ndarray
    frozen: np.ndarray
    bad: np.ndarray
    log_spectra: np.ndarray
    ch_names: tuple[str, ...] | None
    sfreq: float | None
    summary: dict[str, Any]
    scored: np.ndarray | None = None
    # When the recording began, on the axis of the onsets and by the clock (ISO 8601).
    origin: float = 0.0
    start: str | None = None
    lights: Lights = field(default_factory=Lights)
    # The seconds by which that clock is ahead of the date that MNE holds.
    utc_offset: float = 0.0
    # For each window, the seconds of pauses before it. None where they are not known.
    paused: np.ndarray | None = None
    # Each window's class with the classes' names, from a "Scorer" and as "Reviewed".
    hypnograms: dict[str, tuple[np.ndarray, Sequence[str]]] = field(default_factory=dict)
    # What a review needs of the signal, and the unit that it was read in.
    for_review: dict[str, Any] | None = None

    @classmethod
    def of(
        cls,
        name: str,
        outcome: "Assessed",
        names: Sequence[str],
        onsets: np.ndarray,
        signal: "Layout",
        duration: float = 30.0,
        origin: float | None = None,
    ) -> "Night":
        """Take what is needed from an assessment."""
        windows = (
            onsets,
            signal.duration or duration,
            outcome.probabilities,
            outcome.frozen,
            outcome.columns["bad"],
        )
        spectra = outcome.log_spectra, signal.ch_names, signal.sfreq
        origin = float(onsets[:1].sum()) if origin is None else origin
        return cls(name, tuple(names), *windows, *spectra, dict(outcome.summary), origin=origin)

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> "Night":
        """Make it again from :meth:`content`."""
        fields: dict[str, Any] = content | {"lights": Lights(*content["lights"])}
        return cls(**fields)

    def content(self) -> dict[str, Any]:
        """Give what is saved."""
        return vars(self) | {"lights": astuple(self.lights)}

    @property
    def slots(self) -> np.ndarray:
        """Each window's place on an even grid of time: its epoch number, less one."""
        return np.rint((self.onsets - self.origin) / self.duration).astype(int)

    def laid(self, values: np.ndarray, blank: Any) -> np.ndarray:
        """Put a value per window on that grid, so that pauses stay blank."""
        grid = np.full((self.slots.max(initial=0) + 1, *values.shape[1:]), blank, values.dtype)
        grid[self.slots] = values
        return grid

    def classes(self, probabilities: np.ndarray) -> np.ndarray:
        """Give the likeliest class of each window that is not bad."""
        return np.where(self.bad, -1, probabilities.argmax(1))

    def in_bed(self) -> np.ndarray:
        """Flag the places on the grid from lights off to lights on."""
        times = self.origin + self.duration * np.arange(self.slots.max(initial=0) + 1)
        return self.lights.in_bed(times, self.duration)

    def is_whole(self, scored: np.ndarray) -> bool:
        """Tell whether enough of the time in bed is scored for sleep statistics: nine tenths."""
        return bool(np.mean(self.laid((scored >= 0) | self.bad, True)[self.in_bed()]) >= 0.9)

    @property
    def is_mean(self) -> bool:
        """Whether ``adapted`` is the mean of several stagers."""
        return "agreement" in self.summary

    @property
    def final(self) -> str:
        """Whose stages stand: the reviewed ones, if there are any."""
        return "Reviewed" if "Reviewed" in self.hypnograms else "Adapted"

    def statistics(self, only: str | None = None) -> dict[str, dict[str, float]]:
        """Give the sleep statistics by all who staged it, or by one, if the classes are stages."""
        ours = {"Frozen": self.frozen, "Adapted": self.adapted}
        found = {who: (self.classes(p), self.names) for who, p in ours.items()} | self.hypnograms
        return {
            who: sleep_statistics(
                np.array([*_spelt_out(names), UNSCORED])[self.laid(classes, -1)[self.in_bed()]],
                self.duration,
            )
            for who, (classes, names) in found.items()
            if only in (None, who) and all(meanings(names))
        }

    def results(self) -> dict[str, Any]:
        """Give the summary's lights, in seconds, and the final stages' statistics."""
        off, on = (None if t is None else round(t) for t in (self.lights.off, self.lights.on))
        final = self.statistics(self.final).get(self.final, {})
        return final | {"lights_off": off, "lights_on": on}

    def take_clock(
        self,
        start: datetime | None,
        first_time: float,
        annotations: Sequence[tuple[float, float, str]],
    ) -> list[str]:
        """Note when the recording began, and the lights among its annotations. Give any doubt."""
        if start is not None and not is_placeholder(start - timedelta(seconds=first_time)):
            self.start = start.isoformat()
            self.summary["start_time"] = f"{start:%Y-%m-%d %H:%M:%S}"[0 if self.is_dated else 11 :]
        return self.take_lights(Lights.among(annotations), "its annotations")

    def take_lights(self, lights: Lights, source: str) -> list[str]:
        """Keep the statistics within these lights, and give any doubt."""
        self.lights = lights
        if not (share := self.in_bed().mean()):
            self.lights = Lights()
            return [f"By {source} no epoch lies from lights off to on, so these are not used."]
        if lights.breaks:
            return [NAPS.format(len(lights.breaks) + 1)]
        if share <= 0.5:
            return [f"By {source} the lights were off for {share:.0%} of the recording only."]
        return []

    @property
    def began(self) -> datetime | None:
        """The start by the clock, if it is known."""
        return datetime.fromisoformat(self.start) if self.start else None

    @property
    def is_dated(self) -> bool:
        """Whether the day of the start is known, and not only its time."""
        start = self.began
        return bool(start and start - NO_DATE > timedelta(31) and start.date() != ANONYMOUS.date())

    def clock(self, seconds: float) -> str:
        """Give the time of day at an onset, or nothing if the start is unknown."""
        return f"{self.began + timedelta(seconds=seconds):%H:%M:%S}" if self.began else ""

    def time_of(self, seconds: float) -> str:
        """Give the clock time or, where that is unknown, the time from the start."""
        minutes, rest = divmod(round(seconds), 60)
        return self.clock(seconds) or f"+{minutes // 60}:{minutes % 60:02}:{rest:02}"

    def ticks(self) -> dict[float, str]:
        """Label some round times within the recording: by the clock, or else from the start."""
        start = self.began or NO_DATE
        first = 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6
        end = self.onsets[-1] + self.duration
        step = next((s for s in (60, 300, 900, 3600) if end < 12 * s), 3600 * (end // 43200 + 1))
        times = np.arange(self.origin + -(first + self.origin) % step, end, step).tolist()
        return {
            t: self.clock(t + 0.5)[:5] or f"{t // 3600:.0f}:{t % 3600 // 60:02.0f}" for t in times
        }


def _spelt_out(names: Sequence[str]) -> list[str]:
    """Name classes so that each is understood without the others, which a night may lack."""
    return ["+".join(sorted(group or ())) for group in meanings(names)]
