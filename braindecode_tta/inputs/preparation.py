"""The one road from recorded samples to a network's windows: pick, screen, filter, resample.

Files, ``Raw``, ``Epochs``, datasets and live samples all come here. ``scaling`` follows.
"""

import re
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from ..utils.shapes import ShapeError
from . import screening
from .channels import Channels, choose_channels
from .filters import Filter
from .layout import Layout
from .readers import Recorded

# The most recorded values that are prepared at once.
_AT_ONCE = 2**20
# Muscle at rest is as faint and as flat as an amplifier's noise.
_NO_EEG = re.compile(r"emg|chin|leg|ment|e[ck]g", re.IGNORECASE)


@dataclass(frozen=True)
class Leads:
    """The recorded channels of one rate, and their part in the network's channels."""

    rate: float
    picks: list[int]
    # Shape (n_chans, n_picks): the weight of each pick, in microvolts for one of its units.
    mixing: np.ndarray
    n_samples: int
    filter: Filter
    # For each of the network's channels: whether it goes around the filter.
    is_bypassed: np.ndarray
    # For each pick, in its own unit: the spread below which white noise is a dead lead, and that
    # below which anything is. Then whether it is the recording's reference, which holds 0. A survey
    # of the recording refines all three.
    floors: np.ndarray
    noise_levels: np.ndarray
    is_reference: np.ndarray
    # Whether the survey has set a pick's floor. Any other follows the EEG so far, as in a stream.
    is_surveyed: np.ndarray

    def __call__(
        self, x: np.ndarray, is_reference: np.ndarray | None, levels: np.ndarray
    ) -> np.ndarray:
        """Prepare windows of shape (n, n_picks, margin + n_samples + margin)."""
        mixed = np.zeros((len(x), len(self.mixing), x.shape[-1]))
        # Not a matrix product, through which one channel's NaN would reach the others.
        with np.errstate(invalid="ignore"):
            for row, pick in np.argwhere(self.mixing):
                mixed[:, row] += self.mixing[row, pick] * x[:, pick]
            is_reference = self.is_reference if is_reference is None else is_reference
            mixed[self.dead(self.inner(x), is_reference, levels)] *= 0
        rows, is_bypassed = mixed.reshape(-1, x.shape[-1]), np.tile(self.is_bypassed, len(x))
        return self.filter(rows, is_bypassed).reshape(*mixed.shape[:2], -1)

    @property
    def is_paired(self) -> np.ndarray:
        """Flags, like ``mixing``, for the picks that are one electrode of a pair."""
        return (self.mixing != 0) & (np.count_nonzero(self.mixing, axis=1) > 1)[:, None]

    def levels_so_far(self, x: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Follow the size of each pick's EEG through consecutive windows; shape (n, n_picks)."""
        return screening.levels_so_far(x, self.rate, before, self.floors * ~self.is_surveyed)

    def is_settled(self, levels: np.ndarray) -> bool:
        """Tell whether no later window can change these levels."""
        return bool(((levels >= screening.DEAD_LEAD_RATIO * self.floors) | self.is_surveyed).all())

    def dead(self, x: np.ndarray, is_reference: np.ndarray, levels: Any = 0) -> np.ndarray:
        """Flag, with shape (n, n_chans), the channels that only look alive in windows of picks."""
        is_flat, spreads = screening.is_flat(x), screening.spread(x)
        floors = screening.floors_at(levels * ~self.is_surveyed, self.floors)
        is_noise = screening.is_faint_noise(x, self.rate, spreads < floors)
        is_noise = (is_noise | (spreads < self.noise_levels)) & ~is_flat
        return is_noise @ (self.mixing != 0).T | (is_flat & ~is_reference) @ self.is_paired.T

    def inner(self, x: np.ndarray) -> np.ndarray:
        """Take the margins off windows."""
        return x[..., self.filter.margin : self.filter.margin + self.n_samples]

    def windows(self, samples: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Cut samples (n_picks, n) into windows with their margins, which begin at ``firsts``."""
        length = self.n_samples + 2 * self.filter.margin
        return np.stack([samples[:, first : first + length] for first in firsts.tolist()])


class Preparation:
    """How to get the expected windows from some channels; ``n_samples`` if those are cut.

    What would mislead a network is refused. If the windows are ``only_read``, as the caller has
    asked for them and for no network, it is put among the ``warnings``.
    """

    def __init__(
        self,
        channels: Channels,
        expected: Layout,
        n_samples: int | None = None,
        only_read: bool = False,
    ) -> None:
        self.only_read, self.warnings = only_read, list[str]()
        self.channels, self.expected, self.given_samples = channels, expected, n_samples
        if expected.unrepeated:
            raise ValueError(
                f"The network's source data were preprocessed with {list(expected.unrepeated)}, "
                f"which cannot be repeated on {channels.owner}. Declare the network's whole input "
                "with set_params(signal=Signal(...)), or pass a dataset with the same steps."
            )
        choice = choose_channels(channels, expected, is_cut=n_samples is not None)
        self.labels = choice.labels
        steps = expected.steps and expected.steps.for_channels(choice.names or choice.labels)
        self.needs_unit = steps is None or steps.needs_unit
        weights = np.zeros((len(choice.derivations), len(channels.labels)))
        for row, derivation in enumerate(choice.derivations):
            for index, weight in derivation:
                weights[row, index] += weight * self._microvolts(index)
        used, rates = weights.any(0), np.array(channels.rates)
        highest = float(rates[used].max())
        n_times, sfreq = _length(n_samples, highest, expected), expected.sfreq or highest
        self.layout = Layout(choice.names, sfreq, n_times, len(weights), steps=steps)
        is_bypassed = np.isin(np.arange(len(weights)), list(dict(steps.bypass if steps else ())))
        self.duration = expected.duration or n_times / sfreq
        self.leads = []
        # Where a survey has found a loose electrode: the network's channel, and stored times.
        self.loose: list[tuple[int, float, float]] = []
        for rate in np.unique(rates[used]).tolist():
            picks, length = np.flatnonzero(used & (rates == rate)), round(self.duration * rate)
            if n_samples is not None:
                # MNE counts both ends of an epoch, and the last sample is the next one's first.
                length = n_samples if expected.steps is None else min(n_samples, length)
            self._check_rate(rate, length, [channels.labels[pick] for pick in picks])
            mixing, filtering = weights[:, picks], Filter(rate, length, n_times, steps, sfreq)
            floors = np.array(list(map(self._floor, picks.tolist())))
            screens = floors, np.zeros(len(picks)), *np.zeros((2, len(picks)), bool)
            self.leads.append(
                Leads(rate, picks.tolist(), mixing, length, filtering, is_bypassed, *screens)
            )

    @property
    def delay(self) -> int:
        """The number of later windows that the filters look into."""
        return max(ceil(leads.filter.margin / leads.n_samples) for leads in self.leads)

    @property
    def at_once(self) -> int:
        """The number of windows to prepare together."""
        size = sum(len(x.picks) * (x.n_samples + 2 * x.filter.margin) for x in self.leads)
        return max(1, _AT_ONCE // size)

    def _floor(self, index: int) -> float:
        channels = self.channels
        if channels.kinds[index] == "other" or _NO_EEG.search(channels.labels[index]):
            return 0.0
        # With no unit, nothing is faint until a survey has found EEG to compare it with.
        return screening.NOISE_MICROVOLTS / (channels.microvolts[index] or 1e100)

    def _microvolts(self, index: int) -> float:
        factor = self.channels.microvolts[index]
        if factor is None and self.needs_unit:
            raise ValueError(
                f"The header gives no unit of voltage for the channel "
                f"{self.channels.labels[index]!r} of {self.channels.owner}. Pass unit='uV', 'mV' "
                "or 'V'."
            )
        return factor or 1.0

    def _check_rate(self, rate: float, n_samples: int, labels: list[str]) -> None:
        sfreq, owner = self.layout.sfreq or rate, self.channels.owner
        if not (n_samples and 1e-3 < sfreq / rate < 1e3):
            raise ValueError(
                f"{labels} of {owner} has a rate of {rate:g} Hz. Choose an EEG channel."
            )
        if rate < sfreq / 2 and self.only_read:
            self.warnings.append(
                f"{labels} of {owner} has {rate:g} Hz. It is resampled to {sfreq:g} Hz, but holds "
                f"nothing above {rate / 2:g} Hz."
            )
        elif rate < sfreq / 2:
            raise ValueError(
                f"The network expects {sfreq:g} Hz, and {labels} of {owner} has {rate:g} Hz, so it "
                f"holds nothing above {rate / 2:g} Hz. Use the recording at its full rate. If the "
                "network needs no more than that, resample the recording yourself."
            )


class Prepared:
    """The windows of a recording that begin at given stored times, prepared when they are read."""

    def __init__(self, recorded: Recorded, preparation: Preparation, begins: np.ndarray) -> None:
        self.recorded, self.preparation, self.begins = recorded, preparation, begins
        # No filter runs across these stored times.
        self.breaks = np.r_[recorded.stretches[:, 0], recorded.duration]
        self._spans = np.array([span[:2] for span in recorded.bad_spans]).reshape(-1, 2)
        self._in_time_order = np.unique(begins)
        # For each of the leads: zeros, and then the levels at each window as far as they are known.
        self._followed: dict[int, np.ndarray] = {}

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Give windows of shape (n, n_chans, n_times). One that was not recorded whole is NaN."""
        batches, prepared = self._batches(self.begins[rows]), []
        for batch in batches:
            first, *others = (
                leads(self._cut(batch, leads), None, self._levels(number, batch))
                for number, leads in enumerate(self.preparation.leads)
            )
            prepared.append(sum(others, first))
        x, begins = np.concatenate(prepared), self.begins[rows]
        for row, begin, end in self.preparation.loose:  # flat, like any other dead lead
            x[(begins < end) & (begins + self.preparation.duration > begin), row] *= 0
        return x

    def as_recorded(self, rows: np.ndarray) -> np.ndarray:
        """Give the picked channels as they are, for a recording of one rate."""
        (leads,), batches = self.preparation.leads, self._batches(self.begins[rows])
        return np.concatenate([leads.inner(self._cut(batch, leads)) for batch in batches])

    def _levels(self, number: int, begins: np.ndarray) -> np.ndarray:
        """Give the levels that a stream would have reached at some windows, for one of the leads.

        They are followed from the start, and nearly always settle at the first window.
        """
        leads, ordered = self.preparation.leads[number], self._in_time_order
        levels = self._followed.get(number, np.zeros((1, len(leads.picks))))
        places = 1 + np.searchsorted(ordered, begins)
        while len(levels) <= places.max() and not leads.is_settled(levels[-1]):
            following = ordered[len(levels) - 1 : 2 * len(levels) - 1]
            x = leads.inner(self._cut(self._batches(following)[0], leads))
            levels = np.r_[levels, leads.levels_so_far(x, levels[-1])]
        self._followed[number] = levels
        return levels[places.clip(max=len(levels) - 1)]

    def _batches(self, begins: np.ndarray) -> list[np.ndarray]:
        """Split times into runs that lie close together, and that fit in memory."""
        steps = np.diff(begins, prepend=-np.inf)
        is_first = (steps < 0) | (steps > 2 * self.preparation.duration)
        is_first |= np.arange(len(begins)) % self.preparation.at_once == 0
        return np.split(begins, np.flatnonzero(is_first)[1:])

    def _cut(self, begins: np.ndarray, leads: Leads) -> np.ndarray:
        """Read windows with their margins, and NaN for what is bad or lies beyond a break."""
        rate, margin, recorded = leads.rate, leads.filter.margin, self.recorded
        starts = first_samples(begins, rate)
        first, stop = starts[0] - margin, starts[-1] + leads.n_samples + margin
        low, high = max(first, 0), min(stop, round(recorded.duration * rate))
        samples = np.full((len(leads.picks), stop - first), np.nan)
        samples[:, low - first : high - first] = recorded.read(leads.picks, low, high)
        spans = np.rint(self._spans * rate).astype(int) - first
        for number in np.flatnonzero((spans[:, 1] > 0) & (spans[:, 0] < stop - first)).tolist():
            names = recorded.bad_spans[number][2]
            hit = [not names or recorded.channels.labels[pick] in names for pick in leads.picks]
            samples[hit, max(spans[number, 0], 0) : spans[number, 1]] = np.nan
        x = leads.windows(samples, starts - starts[0])
        # By its middle, so that a window is not lost to a break that was rounded otherwise.
        stretch = np.searchsorted(self.breaks[:-1], begins + leads.n_samples / rate / 2) - 1
        edges = np.rint(self.breaks[np.c_[stretch, stretch + 1]] * rate).astype(int)
        edges -= starts[:, None] - margin
        edges[edges[:, 0] == margin + 1, 0] -= 1
        edges[edges[:, 1] == margin + leads.n_samples - 1, 1] += 1
        for row in np.flatnonzero((edges[:, 0] > 0) | (edges[:, 1] < x.shape[-1])):
            x[row, :, : max(edges[row, 0], 0)] = x[row, :, edges[row, 1] :] = np.nan
        return x


def first_samples(times: np.ndarray, rate: float) -> np.ndarray:
    """Give the sample at each time, with no drift at any rate."""
    return np.floor(times * rate + 1e-6).astype(int)


def _length(n_samples: int | None, rate: float, expected: Layout) -> int:
    """Give the number of samples that a window has at the expected rate."""
    sfreq, duration = expected.sfreq or rate, expected.duration
    if n_samples is None:
        if duration is None:
            raise TypeError(
                "X is continuous data, and nothing gives the sampling rate and window length that "
                "the network expects. Declare them with signal=Signal(sfreq=..., window=...), or "
                "call fit on Epochs of the source data. Cut it into windows yourself otherwise."
            )
        return expected.n_times or round(duration * sfreq)
    is_checked = duration is not None and expected.steps is not None
    if np.isclose(rate, sfreq, rtol=1e-6) and not is_checked:
        return n_samples
    n_times = n_samples * sfreq / rate
    wanted = expected.n_times or round(duration * sfreq if duration else n_times)
    # MNE counts both ends of an epoch, and rates need not divide: allow a sample for either.
    if abs(n_times - wanted) > max(1, sfreq / rate) + 1e-6:
        raise ShapeError(
            f"The network expects windows of {duration:g} s ({wanted} samples at {sfreq:g} Hz), "
            f"got {n_samples / rate:g} s ({n_samples} samples at {rate:g} Hz). Cut windows of "
            f"{duration:g} s, or pass the Raw itself."
        )
    return wanted
