"""What a calibration holds, and how it is applied along a recording.

A lab's is a linear correction of the log-probabilities, from themselves and from band amplitudes.
One person's is the decoder of :mod:`..decoder.labelled` on their trials.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import softmax

from ...utils.bands import CLIP, band_amplitudes
from ...utils.stateful import Stateful
from ..decoder.labelled import LabelledDecoder, scalings_of
from ..decoder.views import Measures, Vectors

# A probability counts as at least this, so that no class is beyond recall.
FLOOR = 1e-4
# The inputs' copy over time: a Gaussian of this many windows, or online a mean that fades so fast.
_SMOOTHING = 2
# Online, the lab's usual band amplitudes count as this many windows of the recording so far.
_USUAL_WEIGHT = 100
# And a person's usual power as this many. It moves with each fitting of the electrodes.
_SESSION_WEIGHT = 8


@dataclass(frozen=True, eq=False)
class Calibration:
    """What :meth:`TestTimeAdapter.calibrate` has learnt."""

    # The network's digest and the method's name, whose outputs it corrects.
    fingerprint: str = field(repr=False)
    method: str
    sfreq: float = field(repr=False)
    has_runs: bool = field(repr=False)
    # The mean and the mean square of the band amplitudes in the lab: (2, n_bands).
    usual: np.ndarray = field(repr=False)
    # For "online" and "offline": weights of shape (n_inputs, n_classes), and what the check found.
    weights: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    checks: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    # One person's, in place of the weights. For each mode: the labelled windows' vectors around
    # their session's mean, probabilities, labels and trials; and the usual means.
    person: dict[str, Any] | None = field(default=None, repr=False)

    def is_used(self, mode: str) -> bool:
        """Tell whether it changes anything in a mode."""
        return bool(self.checks[mode]["strength"] if self.person else self.weights[mode].any())

    def digest(self) -> str:
        """Identify it, so that a stream is resumed with the one that it began with."""
        arrays = [*self.weights.values()]
        arrays += [
            own[key] for own in (self.person or {}).values() for key in ("probabilities", "labels")
        ]
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def calibrator_of(calibration: Calibration, offline: bool) -> "Calibrator | PersonCalibrator":
    """Begin to apply a calibration along one recording."""
    return (PersonCalibrator if calibration.person else Calibrator)(calibration, offline)


class PersonCalibrator(Stateful):
    """Applies one person's labelled windows to another of their sessions.

    Each session's power is taken around its own mean: online, that of the windows so far.
    """

    def __init__(self, calibration: Calibration, offline: bool) -> None:
        assert calibration.person is not None
        mode = "offline" if offline else "online"
        person, self._is_used = calibration.person[mode], calibration.is_used(mode)
        self._offline, self._sfreq, self._decoder = offline, calibration.sfreq, decoder_of(person)
        # The windows that have no output yet, and their vectors.
        self.positions = np.zeros(0, int)
        self.vectors = {name: own[:0] for name, own in person["vectors"].items()}
        self.count = _SESSION_WEIGHT
        self.sums = {name: _SESSION_WEIGHT * own for name, own in person["usual"].items()}

    def admit(self, windows: np.ndarray, positions: np.ndarray) -> None:
        """Measure usable windows as they arrive."""
        if len(windows):
            new = Measures.of(windows, self._sfreq).vectors()
            self.positions = np.r_[self.positions, positions]
            self.vectors = {name: np.r_[own, new[name]] for name, own in self.vectors.items()}

    def __call__(self, positions: np.ndarray, probabilities: np.ndarray, gaps: Any) -> np.ndarray:
        """Correct the outputs of windows that were admitted."""
        rows = np.searchsorted(self.positions, positions)
        vectors, done = {name: own[rows] for name, own in self.vectors.items()}, rows[-1] + 1
        self.positions = self.positions[done:]
        self.vectors = {name: own[done:] for name, own in self.vectors.items()}
        sums = {name: own + vectors[name].cumsum(0) for name, own in self.sums.items()}
        counts = self.count + 1 + np.arange(len(rows))[:, None]
        for name, own in sums.items():
            vectors[name] = vectors[name] - (
                own[-1] / counts[-1] if self._offline else own / counts
            )
        self.count, self.sums = self.count + len(rows), {name: v[-1] for name, v in sums.items()}
        return self._decoder(vectors, probabilities) if self._is_used else probabilities


def session_means(vectors: Vectors) -> Vectors:
    """Give the means of the views that move from one session to the next."""
    return {name: own.mean(0) for name, own in vectors.items() if name != "waveform"}


def decoder_of(person: dict[str, Any]) -> LabelledDecoder:
    """Fit the decoder to a person's labelled windows."""
    labelled = (person[key] for key in ("vectors", "probabilities", "labels", "trials"))
    return LabelledDecoder(scalings_of(person["vectors"]), *labelled)


class Calibrator(Stateful):
    """Applies a calibration along one recording. Online it uses only the windows so far."""

    def __init__(self, calibration: Calibration, offline: bool) -> None:
        self._calibration, self._offline = calibration, offline
        # The windows that have no output yet, and their band amplitudes.
        self.positions, self.bands = np.zeros(0, int), calibration.usual[:0]
        self.count, self.sums = _USUAL_WEIGHT, _USUAL_WEIGHT * calibration.usual
        self.smoothed: np.ndarray | None = None

    def admit(self, windows: np.ndarray, positions: np.ndarray) -> None:
        """Measure usable windows as they arrive."""
        if len(windows):
            self.positions = np.r_[self.positions, positions]
            self.bands = np.r_[self.bands, band_amplitudes(windows, self._calibration.sfreq)]

    def __call__(self, positions: np.ndarray, probabilities: np.ndarray, gaps: Any) -> np.ndarray:
        """Correct the outputs of windows that were admitted. ``gaps`` lists those after a gap."""
        rows = np.searchsorted(self.positions, positions)
        bands, done = self.bands[rows], rows[-1] + 1
        self.positions, self.bands = self.positions[done:], self.bands[done:]
        weights = self._calibration.weights["offline" if self._offline else "online"]
        starts = np.searchsorted(positions, [gap for gap in gaps if gap <= positions[-1]])
        return corrected(probabilities, self.inputs(probabilities, bands, starts) @ weights)

    def inputs(self, probabilities: np.ndarray, bands: np.ndarray, starts: Any) -> np.ndarray:
        """Give the model's inputs for the next windows, some of which start a new stretch."""
        if self._offline:
            mean, variance = bands.mean(0), bands.var(0)
        else:
            sums = self.sums + np.stack([bands, bands**2], axis=1).cumsum(0)
            mean, square = (
                sums / (self.count + 1 + np.arange(len(bands)))[:, None, None]
            ).swapaxes(0, 1)
            self.count, self.sums, variance = self.count + len(bands), sums[-1], square - mean**2
        logs = np.log(probabilities + FLOOR)
        z = ((bands - mean) / np.sqrt(variance.clip(1e-6))).clip(-CLIP, CLIP)
        x = np.c_[(logs - logs.mean(1, keepdims=True)) / 2, z]
        if self._calibration.has_runs:
            stretches = enumerate(np.split(x, starts))
            x = np.c_[
                x, np.concatenate([self._over_time(s, number > 0) for number, s in stretches])
            ]
        return np.c_[x, np.ones(len(x))]

    def _over_time(self, x: np.ndarray, is_new: bool) -> np.ndarray:
        self.smoothed = None if is_new else self.smoothed
        if self._offline or not len(x):
            return gaussian_filter1d(x, _SMOOTHING, axis=0)
        kept, before = np.exp(-1 / _SMOOTHING), x[:1] if self.smoothed is None else self.smoothed
        smoothed = lfilter([1 - kept], [1, -kept], x, axis=0, zi=kept * before)[0]
        self.smoothed = smoothed[-1:]
        return smoothed


def corrected(probabilities: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Add to the log-probabilities."""
    return softmax(np.log(probabilities + FLOOR) + shifts, 1) if shifts.any() else probabilities
