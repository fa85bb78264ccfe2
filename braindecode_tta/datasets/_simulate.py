"""Simulated nights of sleep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ..utils.checks import Count, NonNegative, check_choice, check_value

# One cycle: the stages in order, with their usual lengths in epochs early and late in a night.
_CYCLE = ((1, 6, 7), (2, 35, 45), (3, 55, 6), (2, 20, 35), (4, 22, 50), (0, 3, 9))
_FULL_NIGHT = 900
# The rhythms, as (centre in Hz, width in Hz, whether it comes in bursts).
_RHYTHMS = ((1, 0.6, False), (5.5, 1.5, False), (10, 0.8, False), (13, 0.6, True), (24, 7, False))
# Microvolts of slow waves, theta, alpha, spindles and beta in W, N1, N2, N3 and REM.
_EEG = np.array(
    [
        [9, 4, 11, 1, 6],
        [9, 7, 5, 1.5, 3.5],
        [15, 7, 3, 5, 2.2],
        [32, 8, 3, 3, 1.6],
        [7, 7.5, 3, 1, 2.6],
    ]
)
# Microvolts of slow and of rapid eye movements, and of muscle, in the same stages.
_EYES = ((0.3, 0.15, False), (2, 1, True), (30, 10, False))
_EOG = np.array([[20, 30, 7], [32, 6, 4], [7, 3, 2.5], [6, 3, 2], [10, 30, 1.3]])


def make_sleep_recordings(
    n_subjects: int = 4,
    n_epochs: int = 900,
    *,
    n_nights: int = 1,
    channels: Sequence[str] = ("eeg",),
    sfreq: float = 100.0,
    epoch_length: float = 30.0,
    gain: float = 1.0,
    lowpass: float | None = None,
    noise: float = 0.0,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate nights of sleep, optionally as another device would record them.

    A night starts awake and goes through cycles, with deep sleep early and REM late. Each
    stage has its own mix of slow waves, theta, alpha, spindles and beta, and subjects differ
    in amplitude and rhythms. The nights serve examples and tests; they are no evidence of how
    a method does on real EEG.

    Parameters
    ----------
    n_subjects : int, default=4
        Number of subjects.
    n_epochs : int, default=900
        Epochs in a night. A short night has shorter runs, and still at least one cycle.
    n_nights : int, default=1
        Nights per subject.
    channels : sequence of {"eeg", "eog"}, default=("eeg",)
        The kind of each channel.
    sfreq : float, default=100
        Sampling rate in Hz.
    epoch_length : float, default=30
        Seconds in an epoch.
    gain : float, default=1
        The device's factor on the amplitude.
    lowpass : float, optional
        The corner in Hz of the device's first-order low-pass filter.
    noise : float, default=0
        The device's white noise, in microvolts before the gain.
    random_state : int or RandomState, optional
        The same seed gives the same nights, whatever the device.

    Returns
    -------
    X : ndarray of float32, shape (n, n_chans, n_times)
        Simulated epochs in microvolts, in time order.
    y : ndarray, shape (n,)
        Stages: 0 W, 1 N1, 2 N2, 3 N3, 4 REM.
    groups : ndarray, shape (n,)
        The number of each epoch's night. Its subject is ``groups // n_nights``.
    """
    n_times = round(sfreq * epoch_length)
    counts = {"n_subjects": n_subjects, "n_epochs": n_epochs, "n_nights": n_nights}
    counts |= {"The number of channels": len(channels), "sfreq * epoch_length / 8": n_times // 8}
    for name, count in counts.items():
        check_value(name, count, Count)
    check_value("noise", noise, NonNegative)
    if lowpass is not None and not lowpass > 0:
        raise ValueError(f"lowpass must be a frequency above 0 Hz, got {lowpass!r}.")
    for kind in channels:
        check_choice("channel", kind, ("eeg", "eog"))

    seed = None if random_state is None else check_random_state(random_state).randint(2**31)
    frequencies = np.fft.rfftfreq(n_times, 1 / sfreq)
    nights, stages = [], []
    for rng in np.random.default_rng(seed).spawn(n_subjects):
        subject = _Subject(rng, frequencies, n_times)
        for device_rng in rng.spawn(n_nights):
            stages.append(_hypnogram(rng, n_epochs))
            night = subject.night(stages[-1], channels)
            if lowpass is not None:
                night = np.fft.irfft(np.fft.rfft(night) / (1 + 1j * frequencies / lowpass), n_times)
            if noise:
                night += noise * device_rng.standard_normal(night.shape)
            nights.append((gain * night).astype(np.float32))
    groups = np.repeat(np.arange(len(nights)), n_epochs)
    return np.concatenate(nights), np.concatenate(stages), groups


def _hypnogram(rng: np.random.Generator, n_epochs: int) -> np.ndarray:
    pace = min(1.0, (n_epochs / _FULL_NIGHT) ** 0.7)
    stages = [0] * max(1, round(50 * pace * rng.lognormal(0, 0.3)))
    while len(stages) < n_epochs:
        lateness = len(stages) / n_epochs
        for stage, early, late in _CYCLE:
            length = pace * (early + lateness * (late - early)) * rng.lognormal(0, 0.3)
            run = np.full(max(1, round(length)), stage)
            if stage in (2, 4):  # an arousal now and then
                run[rng.random(len(run)) < 0.03] = 1
            stages += run.tolist()
    return np.array(stages[:n_epochs])


class _Subject:
    def __init__(self, rng: np.random.Generator, frequencies: np.ndarray, n_times: int) -> None:
        self._rng, self._frequencies, self._n_times = rng, frequencies, n_times
        self._size = rng.lognormal(0, 0.12)
        self._traits = rng.lognormal(0, 0.12, len(_RHYTHMS))
        self._tempo = rng.normal(1, 0.04)

    def night(self, stages: np.ndarray, channels: Sequence[str]) -> np.ndarray:
        eeg, eog = _EEG[stages] * self._traits, _EOG[stages]
        signals = []
        for kind in channels:
            signal = self._mix(_RHYTHMS, eeg)
            signal += 6 * self._noise(1 / (1 + self._frequencies), len(stages))
            # An EOG electrode also picks up some of the frontal EEG.
            signals.append(signal if kind == "eeg" else 0.4 * signal + self._mix(_EYES, eog))
        return self._size * np.stack(signals, axis=1)

    def _mix(self, rhythms: Sequence[tuple[float, float, bool]], sizes: np.ndarray) -> np.ndarray:
        n_epochs = len(sizes)
        sizes = sizes * self._rng.lognormal(0, 0.25, sizes.shape)
        signal = np.zeros((n_epochs, self._n_times))
        for (centre, width, in_bursts), size in zip(rhythms, sizes.T, strict=True):
            wave = self._noise(self._bump(centre * self._tempo, width), n_epochs)
            if in_bursts:
                wave *= self._noise(self._bump(0, 0.25), n_epochs) ** 2 / 3**0.5
            signal += size[:, None] * wave
        return signal

    def _bump(self, centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((self._frequencies - centre) / width) ** 2)

    def _noise(self, spectrum: np.ndarray, n_epochs: int) -> np.ndarray:
        """Draw noise of unit variance with this amplitude spectrum; none if it is out of band."""
        white = self._rng.standard_normal((n_epochs, len(spectrum), 2)).view(complex)[..., 0]
        scale = self._n_times / 2 / max(float(np.linalg.norm(spectrum)), 1e-3)
        return np.fft.irfft(white * (spectrum * scale), self._n_times)
