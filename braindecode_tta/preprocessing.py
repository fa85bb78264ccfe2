"""Causal preprocessing: scikit-learn transformers that also run live.

The windows of a recording must follow each other without gaps, because the filters carry
their state from one to the next. A channel that is flat or non-finite in a window stays so,
and leaves that state alone.
"""

from fractions import Fraction
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy import signal
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags

from . import _storage
from ._checks import Count, check_choice, check_value
from ._screening import usable
from ._stateful import Ledger, Stateful
from ._storage import PathLike
from .inputs import as_array, as_windows, split_recordings
from .methods.parts.alignment import covariances, riemannian_mean, whitener

__all__ = [
    "Alignment",
    "BandPass",
    "Notch",
    "PreprocessingStream",
    "Resample",
    "RunningStandardizer",
    "StableSleepPreprocessor",
    "with_context",
]


class _PerRecording(TransformerMixin, BaseEstimator):
    """A transformer that learns nothing, and treats each recording by itself."""

    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__transform = {"groups": True}  # noqa: RUF012

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Do nothing: no state passes from one recording to another."""
        return self

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """Do as :meth:`transform` does."""
        return self.transform(X, groups)

    def transform(self, X: Any, groups: Any = None) -> np.ndarray:
        """Transform each recording from its start.

        Parameters
        ----------
        X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
            Windows, in time order within each recording.
        groups : array-like, shape (n,), optional
            Recording ids. By default those of the dataset; otherwise ``X`` is one recording.

        Returns
        -------
        ndarray of float32, shape (n, n_chans, n_times_out)
            The windows, in the order of ``X``.
        """
        windows = as_windows(X)
        output = None
        for rows in list(split_recordings(windows, groups).values()) or [np.arange(0)]:
            part = self._recording(_checked(windows.take(rows).read(0, len(rows))))
            if output is None:
                output = np.empty((len(windows), *part.shape[1:]), dtype=np.float32)
            output[rows] = part
        assert output is not None
        return output

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def _recording(self, windows: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _checked(windows: np.ndarray) -> np.ndarray:
    if windows.ndim != 3:
        raise ValueError(f"Expected X of shape (n, n_chans, n_times), got {windows.shape}.")
    return windows


class _Step(Stateful):
    """One operation on one channel of one recording."""

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return samples

    def length(self, n_times: int) -> int:
        return n_times


class _Causal(_PerRecording):
    def stream(self, resume: PathLike | None = None) -> "PreprocessingStream":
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

    def _steps(self) -> list[_Step]:
        raise NotImplementedError


class _Channel(Stateful):
    def __init__(self, steps: list[_Step]) -> None:
        self.steps = tuple(steps)


class PreprocessingStream:
    """One recording going through a causal transformer, as its ``stream`` method makes it."""

    def __init__(self, transformer: _Causal, resume: PathLike | None = None) -> None:
        self._transformer = clone(transformer)
        self._template = transformer._steps()
        self._settings = repr((type(transformer).__name__, transformer.get_params()))
        self.reset()
        if resume is not None:
            saved = _storage.read(resume, "preprocessing stream")
            if saved["settings"] != self._settings:
                raise ValueError(f"{resume} was saved by {saved['settings']}. Resume it with that.")
            self._start(len(saved["channels"]))
            for channel, state in zip(self._channels, saved["channels"], strict=True):
                Ledger(channel).restore(state)

    def push(self, windows: Any) -> np.ndarray:
        """Transform the next windows.

        Parameters
        ----------
        windows : array-like, shape (k, n_chans, n_times) or (n_chans, n_times)
            Windows in time order, or a single one.

        Returns
        -------
        ndarray of float32, shape (k, n_chans, n_times_out)
            The transformed windows.
        """
        windows = as_array(windows)
        windows = _checked(windows[None] if windows.ndim == 2 else windows)
        n_windows, n_chans, n_times = windows.shape
        if not self._channels:
            self._start(n_chans)
        if n_chans != len(self._channels):
            raise ValueError(f"This stream has {len(self._channels)} channels, got {n_chans}.")
        for step in self._template:
            n_times = step.length(n_times)
        output = np.empty((n_windows, n_chans, n_times), dtype=np.float32)
        for row, column in np.ndindex(n_windows, n_chans):
            samples = windows[row, column].astype(float)
            if not np.isfinite(samples).all():
                output[row, column] = np.nan
            elif samples.min() == samples.max():
                output[row, column] = 0
            else:
                for step in self._channels[column].steps:
                    samples = step(samples)
                output[row, column] = samples
        return output

    def reset(self) -> None:
        """Start a new recording."""
        self._start(0)

    def save(self, path: PathLike) -> None:
        """Write the state atomically, for ``transformer.stream(resume=path)``.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        states = [Ledger(channel).to_save() for channel in self._channels]
        content = {"settings": self._settings, "channels": states}
        _storage.write(path, "preprocessing stream", content)

    def _start(self, n_chans: int) -> None:
        self._channels = [_Channel(self._transformer._steps()) for _ in range(n_chans)]


class _Filter(_Step):
    def __init__(self, sections: np.ndarray) -> None:
        self._sections = sections
        self.memory: np.ndarray | None = None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if self.memory is None:  # as if the first value had always been there: no step response
            self.memory = signal.sosfilt_zi(self._sections) * samples[0]
        filtered, self.memory = signal.sosfilt(self._sections, samples, zi=self.memory)
        return filtered


class _Resampler(_Step):
    def __init__(self, ratio: Fraction) -> None:
        self._up, self._down = ratio.numerator, ratio.denominator
        rate = max(self._up, self._down)
        self._taps = self._up * signal.firwin(20 * rate + 1, 1 / rate, window=("kaiser", 5.0))
        self._n_past = self._down * (len(self._taps) // (self._up * self._down) + 1)
        self.past: np.ndarray | None = None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        past = np.full(self._n_past, samples[0]) if self.past is None else self.past
        joined = np.concatenate([past, samples])
        self.past = joined[-self._n_past :]
        resampled = signal.upfirdn(self._taps, joined, self._up, self._down)
        return resampled[self.length(len(past)) : self.length(len(joined))]

    def length(self, n_times: int) -> int:
        if n_times % self._down:
            raise ValueError(
                f"A window of {n_times} samples does not resample to a whole number of them. "
                f"Use windows of a multiple of {self._down} samples."
            )
        return n_times * self._up // self._down


class _Standardizer(_Step):
    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        gap, total = samples.mean() - self.mean, self.count + len(samples)
        self.squares += len(samples) * (samples.var() + gap**2 * self.count / total)
        self.mean += gap * len(samples) / total
        self.count = total
        return (samples - self.mean) / (np.sqrt(self.squares / total) or 1.0)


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

    def _steps(self) -> list[_Step]:
        _check_rates(sfreq=self.sfreq, freq=self.freq)
        if self.freq >= self.sfreq / 2:
            return []
        return [_Filter(signal.tf2sos(*signal.iirnotch(self.freq, 30, self.sfreq)))]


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

    def _steps(self) -> list[_Step]:
        _check_rates(sfreq=self.sfreq, l_freq=self.l_freq, h_freq=self.h_freq)
        if self.l_freq >= min(self.h_freq, self.sfreq / 2):
            raise ValueError(f"l_freq ({self.l_freq}) must be below h_freq and half of sfreq.")
        is_band = self.h_freq < self.sfreq / 2
        edges, kind = ((self.l_freq, self.h_freq), "band") if is_band else (self.l_freq, "high")
        return [_Filter(signal.butter(4, edges, kind, fs=self.sfreq, output="sos"))]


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

    def _steps(self) -> list[_Step]:
        _check_rates(sfreq=self.sfreq, new_sfreq=self.new_sfreq)
        ratio = Fraction(self.new_sfreq / self.sfreq).limit_denominator(10_000)
        return [] if ratio == 1 else [_Resampler(ratio)]


class RunningStandardizer(_Causal):
    """Standardise each channel by its mean and spread over the recording up to this window."""

    def _steps(self) -> list[_Step]:
        return [_Standardizer()]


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

    def _steps(self) -> list[_Step]:
        rate = self.sfreq
        parts = Notch(rate, self.line_freq), BandPass(rate), Resample(rate), RunningStandardizer()
        return [step for part in parts for step in part._steps()]


class Alignment(_PerRecording):
    """Whiten each recording by its mean covariance, to train a network for ``otta`` or ``ttime``.

    It uses the whole recording. At test time those methods align causally by themselves, so
    give them the signal as it is.

    Parameters
    ----------
    kind : {"euclid", "riemann"}, default="euclid"
        The arithmetic mean, as in ``ttime``, or the geometric one, as in ``otta``.
    """

    def __init__(self, kind: Literal["euclid", "riemann"] = "euclid") -> None:
        self.kind = kind

    def _recording(self, windows: np.ndarray) -> np.ndarray:
        check_choice("kind", self.kind, ("euclid", "riemann"))
        x = torch.from_numpy(windows.astype(float))
        good = x[usable(x)] if len(x) else x
        if not len(good):
            return windows
        matrices = covariances(good)
        weights = matrices.new_full((len(matrices),), 1 / len(matrices))
        mean = riemannian_mean(matrices, weights) if self.kind == "riemann" else matrices.mean(0)
        return (whitener(mean) @ x).numpy()


def with_context(X: Any, groups: Any = None, n_epochs: int = 4) -> np.ndarray:
    """Put each window behind the ones before it, for networks that take sequences.

    At the start of a recording its first window is repeated, so that rows and labels still match.

    Parameters
    ----------
    X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
        Windows, in time order within each recording.
    groups : array-like, shape (n,), optional
        Recording ids.
    n_epochs : int, default=4
        Length of a sequence, which ends with the window itself.

    Returns
    -------
    ndarray, shape (n, n_epochs, n_chans, n_times)
        The sequences.
    """
    check_value("n_epochs", n_epochs, Count)
    windows = as_windows(X)
    sources = np.empty((len(windows), n_epochs), dtype=int)
    for rows in split_recordings(windows, groups).values():
        sources[rows] = rows[(np.arange(len(rows))[:, None] + np.arange(1 - n_epochs, 1)).clip(0)]
    return _checked(windows.read(0, len(windows)))[sources]
