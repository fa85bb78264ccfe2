"""What a live stream needs of its input: windows cut from samples, and gaps between pushes."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from math import inf
from typing import Any

import numpy as np

from ..utils.checks import NonNegativeCount, check_value
from ..utils.stateful import Stateful
from .arrays import as_array
from .channels import Channels
from .layout import Layout
from .preparation import Preparation, first_samples
from .scaling import Scaler
from .screening import is_zero
from .signal import Steps
from .windows import CROP, GAP, NEXT, Windows, is_gap

# Prepared windows, and their links.
Cut = Iterator[tuple[np.ndarray, np.ndarray]]


class Clock(Stateful):
    """Finds the gaps between one push and the next, where windows state their time."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.least_step = inf

    def links(self, windows: Windows) -> np.ndarray:
        """Give the links of a push's windows, of which the first is to the last push."""
        links, onsets = windows.links(), windows.onsets()
        if onsets is None or not len(onsets):
            return links
        # A push whose clock has gone back counts from its own start, which says nothing.
        steps = np.diff(onsets, prepend=onsets[0] if self.last is None else self.last)
        self.least_step = float(steps[steps > 0].min(initial=self.least_step))
        self.last = float(onsets[-1])
        is_late = is_gap(steps, max(windows.layout.duration or 0, self.least_step))
        return np.where(is_late, GAP, links)


class Cutter(Stateful):
    """Holds samples until a window and its margins have come, and cuts as ``predict`` would."""

    def __init__(self, preparation: Preparation, offline: bool) -> None:
        self._preparation, (self._leads,) = preparation, preparation.leads
        self._margin = self._leads.filter.margin
        # The samples from the next window's margin on, and that window's number.
        self.samples = self._nothing(self._margin)
        self.n_windows = 0
        # The windows, by number, that are the first to follow a gap.
        self.after_loss: tuple[int, ...] = ()
        # And those that are further crops of a trial.
        self.crops: tuple[int, ...] = ()
        # For windows that came cut: the time at which the next would follow on.
        self.expected_onset = -inf
        # A pick that has only ever held 0 is the recording's reference, and no dead electrode.
        self.is_reference = np.ones(len(self._leads.picks), bool)
        # For each pick, the size of its EEG so far, by which faint noise is told from faint EEG.
        self.levels = np.zeros(len(self._leads.picks))
        # Offline, the scale has to wait for the end of the recording.
        steps, n_chans = preparation.layout.steps, len(self._leads.mixing)
        self.scaler = None if steps is None or offline else Scaler(steps, n_chans)

    @property
    def preparation(self) -> Preparation:
        """How its windows are prepared."""
        return self._preparation

    @property
    def n_samples(self) -> int:
        """The number of samples that were added or lost so far."""
        return int(self._start(self.n_windows)) + self.samples.shape[1] - self._margin

    @property
    def n_waiting(self) -> int:
        """The number of whole windows that wait for their margin."""
        return (self.samples.shape[1] - self._margin) // self._leads.n_samples

    @classmethod
    def described(cls, description: dict[str, Any], expected: Layout, offline: bool) -> "Cutter":
        """Make the cutter of which :meth:`description` was saved."""
        expected = replace(expected, steps=Steps(**description["steps"]))
        channels = Channels(**description["channels"])
        return cls(Preparation(channels, expected, description["n_samples"]), offline)

    def description(self) -> dict[str, Any]:
        """Give in plain values what decides how windows that came cut are prepared."""
        return _description(self._preparation)

    def suits(self, preparation: Preparation) -> bool:
        """Tell whether windows with another preparation can go on from those that it holds."""
        return _description(preparation) == self.description()

    def add_samples(self, chunk: Any, n_lost: int) -> Cut:
        """Add samples, after some that were lost."""
        chunk, n_rows = as_array(chunk), len(self._preparation.channels.labels)
        check_value("n_lost", n_lost, NonNegativeCount)
        if chunk.ndim != 2 or len(chunk) != n_rows:
            raise ValueError(
                f"Expected samples of shape ({n_rows}, n_samples), a row for each channel of info, "
                f"got {chunk.shape}.{' Pass chunk.T.' * (chunk.shape[1:] == (n_rows,))}"
            )
        if n_lost:
            end = self.n_samples + n_lost
            number = int(np.ceil(end / self._leads.rate / self._preparation.duration - 1e-9))
            self.after_loss = (*self.after_loss, number)
        piece = self._preparation.at_once * self._leads.n_samples
        for start in range(0, n_lost, piece):
            yield from self._add(self._nothing(min(piece, n_lost - start)))
        for start in range(0, chunk.shape[1], piece):
            yield from self._add(chunk[self._leads.picks, start : start + piece])

    def add_windows(self, recorded: np.ndarray, onsets: np.ndarray, links: np.ndarray) -> Cut:
        """Add windows of the picked channels. Those that adjoin are each other's context."""
        length, rate = self._leads.n_samples, self._leads.rate
        for window, onset, link in zip(recorded, onsets.tolist(), links, strict=True):
            if not abs(onset - self.expected_onset) * rate < 1:
                yield from self.finish()
                self.samples = self._nothing(self._margin)
            number = self.n_windows + self.n_waiting
            if link == GAP:
                self.after_loss = (*self.after_loss, number)
            elif link == CROP:
                self.crops = (*self.crops, number)
            self.expected_onset = onset + length / rate
            yield from self._add(window, step=length)

    def finish(self) -> Cut:
        """Give the whole windows that wait for their margin, as if the recording ended here."""
        is_cut = self.expected_onset > -inf
        return self._add(self._nothing(0), self._leads.n_samples if is_cut else 0, is_end=True)

    def _nothing(self, n_samples: int) -> np.ndarray:
        return np.full((len(self._leads.picks), n_samples), np.nan)

    def _start(self, numbers: Any) -> Any:
        return first_samples(np.asarray(numbers) * self._preparation.duration, self._leads.rate)

    def _add(self, samples: np.ndarray, step: int = 0, is_end: bool = False) -> Cut:
        samples, leads = np.concatenate([self.samples, samples], axis=1), self._leads
        counts = np.arange(samples.shape[1] // max(leads.n_samples - 1, 1) + 2)
        numbers = self.n_windows + counts
        starts = counts * step if step else self._start(numbers) - self._start(self.n_windows)
        # A window is cut once the next one can begin, which at odd rates is a sample later.
        ends = np.maximum(
            starts[:-1] + leads.n_samples + (0 if is_end else self._margin), starts[1:]
        )
        n_whole = int((self._margin + ends <= samples.shape[1]).sum())
        marked = [np.isin(numbers[:n_whole], own) for own in (self.after_loss, self.crops)]
        self.samples, self.n_windows = samples[:, starts[n_whole] :].copy(), int(numbers[n_whole])
        self.after_loss = tuple(number for number in self.after_loss if number >= self.n_windows)
        self.crops = tuple(number for number in self.crops if number >= self.n_windows)
        if n_whole:
            links = np.select(marked, [GAP, CROP], NEXT)
            samples = np.c_[samples, self._nothing(self._margin)]
            x = leads.windows(samples, starts[:n_whole])
            is_silent = is_zero(leads.inner(x), leads.floors) | np.isnan(leads.inner(x)).any(-1)
            is_reference = np.logical_and.accumulate(is_silent) & self.is_reference
            levels = leads.levels_so_far(leads.inner(x), self.levels)
            x, self.is_reference, self.levels = (
                leads(x, is_reference, levels),
                is_reference[-1],
                levels[-1],
            )
            yield x if self.scaler is None else self.scaler.running(x), links


def _description(preparation: Preparation) -> dict[str, Any]:
    return {
        "channels": asdict(replace(preparation.channels, projectors=())),
        "n_samples": preparation.given_samples,
        "steps": asdict(preparation.expected.steps or Steps()),
    }
