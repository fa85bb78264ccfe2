"""The samples on the screen: one epoch and a little of its neighbours, filtered for display."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import butter, iirnotch, sosfiltfilt, tf2sos

from ...inputs.channels import find_channel
from ...inputs.readers import open_recording
from ...inputs.roles import Lead, montage, roles_of


@dataclass(frozen=True)
class _Display:
    """How the channels of one role are shown."""

    # The AASM's filter, in Hz.
    band: tuple[float, float]
    # The microvolts from the middle of a lane to its edge.
    reach: float
    # A unit is wrong if it puts the signal's spread outside these microvolts.
    credible: tuple[float, float]


_BRAIN, _MUSCLE = _Display((0.3, 35), 100, (0.5, 2000)), _Display((10, 100), 25, (0.05, 5000))
_DISPLAYS = {"EEG": _BRAIN, "EOG": _BRAIN, "mastoid": _BRAIN, "chin": _MUSCLE, "leg": _MUSCLE}
_DISPLAYS["ECG"] = _Display((0.3, 70), 1000, (2, 20_000))
# The seconds in which the filters settle, and the most points that a trace is drawn with.
_MARGIN, _POINTS = 6, 4000


@dataclass(frozen=True)
class _Scale:
    """What holds for one lane all night."""

    # The weight of each of its channels, and the sum that reaches a lane's edge.
    weights: np.ndarray
    reach: float
    is_in_microvolts: bool
    # What is wrong with its unit.
    trouble: str | None = None


class Traces:
    """The channels of one recording, and the pairs that a scorer needs of them."""

    def __init__(
        self, path: Path, unit: str | None, staged: tuple[str, ...], duration: float
    ) -> None:
        self.path = path
        self._recorded = recorded = open_recording(path)
        channels, self._duration = recorded.channels, duration
        # Each channel's microvolts by --unit, for those that were staged or have no good unit.
        self._by_option = unit and open_recording(path, unit).channels.microvolts
        roles, usual = roles_of(channels, recorded.types), montage(channels, recorded.types)
        self._staged: set[int] = set()
        for label in staged:
            own = ((channels.labels.index(label), 1),) if label in channels.labels else None
            if derivation := own or find_channel(label, channels.labels):
                self._staged |= {index for index, _ in derivation}
                if derivation not in [lead.derivation for lead in usual]:
                    usual.append(Lead(label, derivation, roles[derivation[0][0]] or "EEG"))
        self._leads = {lead.name: lead for lead in usual[:12]}
        self.usual = sorted(self._leads, key=lambda name: _place(self._leads[name]))
        for index, label in enumerate(channels.labels):
            name = f"{label} ({index + 1})" if label in channels.labels[:index] else label
            self._leads.setdefault(name, Lead(name, ((index, 1),), roles[index]))
        self.names = list(self._leads)
        self._scale = cache(self._scale_of)

    def around(self, onset: float, names: list[str], is_filtered: bool) -> dict[str, Any]:
        """Give the traces of an epoch. Values are in thousandths of the way to a lane's edge."""
        start, stop = onset - self._duration / 6, onset + 7 / 6 * self._duration
        lanes = []
        for name in names:
            if name not in self._leads:
                raise ValueError(f"The recording has no channel {name!r}.")
            lead, scale = self._leads[name], self._scale(name)
            band = self._band(lead) if is_filtered else None
            x, is_envelope = (
                self._read(lead, scale.weights, start, stop, band),
                self._is_envelope(lead),
            )
            if not (band or is_envelope) and np.isfinite(x).any():
                x = x - np.median(x[np.isfinite(x)])
            shares = np.rint(1000 * (_thinned(x) / scale.reach).clip(-99, 99))
            values = np.nan_to_num(shares).astype(int).astype(object)
            values[np.isnan(shares)] = None
            about = (
                f"{band[0]:g}\u2013{band[1]:g} Hz"
                if band
                else "envelope"
                if is_envelope
                else "unfiltered"
            )
            lanes.append(
                {
                    "name": name,
                    "about": about,
                    "role": lead.role,
                    "is_negative_up": lead.role is not None and not is_envelope,
                    "microvolts": scale.reach if scale.is_in_microvolts else None,
                    "trouble": scale.trouble,
                    "values": values.tolist(),
                }
            )
        return {"start": start, "stop": stop, "lanes": lanes}

    def _rate(self, lead: Lead) -> float:
        return self._recorded.channels.rates[lead.derivation[0][0]]

    def _band(self, lead: Lead) -> tuple[float, float] | None:
        """Give no band for a channel that is too slow for its role's."""
        low, high = _DISPLAYS[lead.role].band if lead.role else (np.inf, 0)
        rate = self._rate(lead)
        return (low, min(high, round(0.45 * rate))) if rate > max(6 * low, 20) else None

    def _is_envelope(self, lead: Lead) -> bool:
        """Tell an EMG that is stored as its size, whose level is what a scorer reads."""
        return lead.role in ("chin", "leg") and self._rate(lead) <= 20

    def _scale_of(self, name: str) -> _Scale:
        """Take the first unit that makes a lane credible: the header's, or that of --unit."""
        lead, header = self._leads[name], self._recorded.channels.microvolts
        picks, signs = map(np.array, zip(*lead.derivation, strict=True))
        units = [header, self._by_option][:: -1 if self._staged >= set(picks) else 1]
        trouble = "no unit" if lead.role else None
        for factors in ([own[pick] for pick in picks] for own in units if own and lead.role):
            if all(factors) and lead.role:
                weights, display = signs * np.array(factors), _DISPLAYS[lead.role]
                size = self._size(lead, weights)
                if not size or display.credible[0] < size < display.credible[1]:
                    is_own = self._is_envelope(lead) and size
                    return _Scale(weights, _rounded_up(size) if is_own else display.reach, True)
                trouble = f"unit is wrong: it gives {size:.2g} \u00b5V"
        return _Scale(signs, 4 * self._size(lead, signs) or 1.0, False, trouble)

    def _size(self, lead: Lead, weights: np.ndarray) -> float:
        """Give a lane's usual spread over the night or, for an envelope, its highest level."""
        first, last = self._recorded.spans()[[0, -1], [0, 1]]
        starts = np.linspace(first, max(last - 10, first), 9)
        pieces = (
            self._read(lead, weights, start, start + 10, self._band(lead)) for start in starts
        )
        finite = [x[np.isfinite(x)] for x in pieces if np.isfinite(x).any()]
        if not finite:
            return 0.0
        if self._is_envelope(lead):
            return float(max(np.abs(x).mean() for x in finite))
        # What the filter leaves of a constant is no signal.
        return float(np.quantile([x.std() for x in finite], 0.75).round(15))

    def _read(
        self, lead: Lead, weights: np.ndarray, start: float, stop: float, band: tuple | None
    ) -> np.ndarray:
        """Read true seconds. What was not recorded is NaN."""
        recorded, rate = self._recorded, self._rate(lead)
        picks = [index for index, _ in lead.derivation]
        margin = round(_MARGIN * rate) if band else 0
        x = np.full(round((stop - start) * rate) + 2 * margin, np.nan)
        for (begin, _), (first, end) in zip(recorded.stretches, recorded.spans(), strict=True):
            shift = round((start - first) * rate) - margin
            low, high = max(shift, 0), min(shift + len(x), round((end - first) * rate))
            if low < high:
                offset = round(begin * rate)
                piece = weights @ recorded.read(picks, offset + low, offset + high)
                x[low - shift : high - shift] = _filtered(piece, rate, band) if band else piece
        return x[margin : len(x) - margin]


def _place(lead: Lead) -> int:
    """Put the eyes at the top, and the chin at the bottom."""
    return {"EOG": 0, "chin": 2}.get(lead.role or "", 1)


def _rounded_up(value: float) -> float:
    """Give the next of 1, 2, 5, 10, 20 and so on."""
    decade = 10.0 ** np.floor(np.log10(value))
    return float(next(step * decade for step in (2, 5, 10) if step * decade > value))


def _filtered(x: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    is_there = np.isfinite(x)
    filled = np.where(is_there, x - (x[is_there].mean() if is_there.any() else 0), 0)
    padding = min(len(x) - 1, round(rate))
    return np.where(is_there, sosfiltfilt(_sections(rate, band), filled, padlen=padding), np.nan)


@cache
def _sections(rate: float, band: tuple[float, float]) -> np.ndarray:
    notches = [tf2sos(*iirnotch(mains, 20, rate)) for mains in (50, 60) if mains < rate / 2]
    return np.concatenate([butter(2, band, "bandpass", fs=rate, output="sos"), *notches])


def _thinned(x: np.ndarray) -> np.ndarray:
    """Keep the extremes of a trace that has more samples than a screen has pixels."""
    if len(x) <= _POINTS:
        return x
    firsts = np.linspace(0, len(x), _POINTS // 2, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(x, firsts), np.fmax.reduceat(x, firsts)
    rises = x[firsts] <= x[np.r_[firsts[1:], len(x)] - 1]
    return np.ravel([np.where(rises, low, high), np.where(rises, high, low)], order="F")
