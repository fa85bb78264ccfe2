"""The samples on the screen: one epoch and a little of its neighbours, filtered for display."""

import re
from dataclasses import dataclass
from functools import cache
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import butter, iirnotch, sosfiltfilt, tf2sos

from ..inputs.channels import Derivation, find_channel
from ..inputs.readers import open_recording

_KINDS = {
    "EOG": r"eog|^(e[12]|[lr]oc|(left|right) ?eye)\b",
    "chin": r"chin|ment(al|on)|kinn|^emg[ _]?\d?([-:].*)?$",
    "EEG": r"eeg|^(fp|af|fc|cp|po|[fcpotma])(z|\d{1,2})($|[\W_]|[am][12])",
    "EMG": r"emg|leg|tib",
    "ECG": r"e[ck]g",
}
# The AASM's display filters in Hz, and the microvolts from the middle of a lane to its edge.
_BANDS = {"EEG": (0.3, 35), "EOG": (0.3, 35), "chin": (10, 100), "EMG": (10, 100), "ECG": (0.3, 70)}
_REACH = {"EEG": 100, "EOG": 100, "chin": 50, "EMG": 50, "ECG": 1000}
# A unit is wrong if it puts the signal's spread outside these microvolts.
_CREDIBLE = (0.01, 5000)
# The seconds in which the filters settle, and the most points that a trace is drawn with.
_MARGIN, _POINTS = 6, 4000


@dataclass(frozen=True)
class _Lane:
    derivation: Derivation
    rate: float
    kind: str | None


class Traces:
    """The channels of one recording, with the stager's own first."""

    def __init__(
        self, path: Path, unit: str | None, staged: tuple[str, ...], duration: float
    ) -> None:
        self._recorded, self._duration = open_recording(path, unit), duration
        channels, self._lanes = self._recorded.channels, dict[str, _Lane]()
        for label in staged:
            own = ((channels.labels.index(label), 1),) if label in channels.labels else None
            if derivation := own or find_channel(label, channels.labels):
                rate = channels.rates[derivation[0][0]]
                self._lanes[label] = _Lane(derivation, rate, _kind(label) or "EEG")
        used = list(self._lanes)
        for index, label in enumerate(channels.labels):
            is_twin = label in channels.labels[:index]
            lane = _Lane(((index, 1),), channels.rates[index], _kind(label))
            self._lanes.setdefault(f"{label} ({index + 1})" if is_twin else label, lane)
        self.names = list(self._lanes)

        def some(kind: str, count: int) -> list[str]:
            return [n for n in self.names if self._lanes[n].kind == kind and n not in used][:count]

        self.usual = [*some("EOG", 2), *used[:8], *some("chin", 1)]
        self._scale = cache(self._scale_of)

    def around(self, onset: float, names: list[str], is_filtered: bool) -> dict[str, Any]:
        """Give the traces of an epoch. Values are in thousandths of the way to a lane's edge."""
        start, stop = onset - self._duration / 6, onset + 7 / 6 * self._duration
        lanes = []
        for name in names:
            if name not in self._lanes:
                raise ValueError(f"The recording has no channel {name!r}.")
            lane, (reach, unit) = self._lanes[name], self._scale(name)
            band = _band(lane) if is_filtered else None
            x = self._read(lane, start, stop, band)
            x = _thinned(
                x - (0 if band else np.median(x[np.isfinite(x)] if np.isfinite(x).any() else 0))
            )
            shares = np.rint(1000 * (x / reach).clip(-99, 99)).tolist()
            values = [None if isnan(share) else int(share) for share in shares]
            about = f"{band[0]:g}\u2013{band[1]:g} Hz" if band else "unfiltered"
            lanes.append({"name": name, "about": about, "microvolts": unit, "values": values})
        return {"start": start, "stop": stop, "lanes": lanes}

    def _scale_of(self, name: str) -> tuple[float, float | None]:
        """Give the value at a lane's edge for the whole night, and its microvolts if known."""
        lane, (first, last) = self._lanes[name], self._recorded.spans()[[0, -1], [0, 1]]
        starts = np.linspace(first, max(last - 10, first), 9)
        pieces = [self._read(lane, start, start + 10, _band(lane)) for start in starts]
        spreads = [x[np.isfinite(x)].std() for x in pieces if np.isfinite(x).any()]
        spread = float(np.quantile(spreads, 0.75)) if spreads else 0.0
        factors = [self._recorded.channels.microvolts[index] for index, _ in lane.derivation]
        is_credible = not spread or _CREDIBLE[0] < spread < _CREDIBLE[1]
        if lane.kind in _REACH and all(factors) and is_credible:
            return _REACH[lane.kind], _REACH[lane.kind]
        return 4 * spread or 1.0, None

    def _read(self, lane: _Lane, start: float, stop: float, band: tuple | None) -> np.ndarray:
        """Read true seconds, in microvolts if the unit is known. What was not recorded is NaN."""
        recorded, rate = self._recorded, lane.rate
        picks = [index for index, _ in lane.derivation]
        weights = np.array([s * (recorded.channels.microvolts[i] or 1) for i, s in lane.derivation])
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


def _kind(label: str) -> str | None:
    return next((k for k, form in _KINDS.items() if re.search(form, label.strip().lower())), None)


def _band(lane: _Lane) -> tuple[float, float] | None:
    """Give no band for a channel that is too slow for its kind's, such as an EMG's envelope."""
    low, high = _BANDS.get(lane.kind or "", (np.inf, 0))
    return (low, min(high, round(0.45 * lane.rate))) if lane.rate > max(6 * low, 20) else None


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
