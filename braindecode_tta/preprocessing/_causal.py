"""Causal filters and scaling, as scikit-learn transformers."""

from fractions import Fraction
from typing import Any

import numpy as np
from scipy import signal

from ..utils.storage import PathLike
from ._base import PerRecording
from ._steps import Operation, Resampler, Sections, Standardizer
from ._stream import PreprocessingStream


class _Causal(PerRecording):
    def stream(self, resume: PathLike | None = None) -> PreprocessingStream:
        """Open a live stream, whose output equals that of :meth:`transform`.

        Parameters
        ----------
        resume : path-like, optional
            A file written by :meth:`PreprocessingStream.save`, to go on from.

        Returns
        -------
        PreprocessingStream
            The stream.
        """
        return PreprocessingStream(self, resume)

    def _recording(self, windows: np.ndarray) -> np.ndarray:
        return self.stream().push(windows)

    def _steps(self) -> list[Operation]:
        raise NotImplementedError


def _check_rates(**rates: Any) -> None:
    for name, rate in rates.items():
        if not (isinstance(rate, int | float | np.number) and 0 < rate < np.inf):
            raise ValueError(f"{name} must be a frequency above 0 Hz, got {rate!r}.")


class Notch(_Causal):
    """Remove mains hum with a narrow causal filter, where the sampling rate allows one.

    Parameters
    ----------
    sfreq : float
        Sampling rate in Hz.
    freq : float, default=50
        Mains frequency. At or above half the sampling rate, the signal passes unchanged.
    """

    def __init__(self, sfreq: float, freq: float = 50.0) -> None:
        self.sfreq = sfreq
        self.freq = freq

    def _steps(self) -> list[Operation]:
        _check_rates(sfreq=self.sfreq, freq=self.freq)
        if self.freq >= self.sfreq / 2:
            return []
        return [Sections(signal.tf2sos(*signal.iirnotch(self.freq, 30, self.sfreq)))]


class BandPass(_Causal):
    """A causal Butterworth band-pass filter of order 4.

    Parameters
    ----------
    sfreq : float
        Sampling rate in Hz.
    l_freq, h_freq : float, default=0.3 and 45
        The band. An upper edge at or above half the sampling rate leaves a high-pass.
    """

    def __init__(self, sfreq: float, l_freq: float = 0.3, h_freq: float = 45.0) -> None:
        self.sfreq = sfreq
        self.l_freq = l_freq
        self.h_freq = h_freq

    def _steps(self) -> list[Operation]:
        _check_rates(sfreq=self.sfreq, l_freq=self.l_freq, h_freq=self.h_freq)
        if self.l_freq >= min(self.h_freq, self.sfreq / 2):
            raise ValueError(f"l_freq ({self.l_freq}) must be below h_freq and half of sfreq.")
        is_band = self.h_freq < self.sfreq / 2
        edges, kind = ((self.l_freq, self.h_freq), "band") if is_band else (self.l_freq, "high")
        return [Sections(signal.butter(4, edges, kind, fs=self.sfreq, output="sos"))]


class Resample(_Causal):
    """Causal polyphase resampling. It delays the signal by ten samples of the lower rate.

    Parameters
    ----------
    sfreq : float
        Sampling rate of the input, in Hz.
    new_sfreq : float, default=100
        Sampling rate of the output.
    """

    def __init__(self, sfreq: float, new_sfreq: float = 100.0) -> None:
        self.sfreq = sfreq
        self.new_sfreq = new_sfreq

    def _steps(self) -> list[Operation]:
        _check_rates(sfreq=self.sfreq, new_sfreq=self.new_sfreq)
        ratio = Fraction(self.new_sfreq / self.sfreq).limit_denominator(10_000)
        return [] if ratio == 1 else [Resampler(ratio)]


class RunningStandardizer(_Causal):
    """Standardise each channel by its mean and spread over the recording up to this window."""

    def _steps(self) -> list[Operation]:
        return [Standardizer()]


class StableSleepPreprocessor(_Causal):
    """Section 3.2 of the StableSleep paper: notch, 0.3 to 45 Hz, 100 Hz, running z-scores.

    Parameters
    ----------
    sfreq : float
        Sampling rate of the input, in Hz.
    line_freq : float, default=50
        Mains frequency.
    """

    def __init__(self, sfreq: float, line_freq: float = 50.0) -> None:
        self.sfreq = sfreq
        self.line_freq = line_freq

    def _steps(self) -> list[Operation]:
        rate = self.sfreq
        parts = Notch(rate, self.line_freq), BandPass(rate), Resample(rate), RunningStandardizer()
        return [step for part in parts for step in part._steps()]
