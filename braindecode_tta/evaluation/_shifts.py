"""Seeded corruptions and device shifts."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from braindecode.augmentation import Transform
from scipy import signal
from torch import Tensor

from ..estimator.source.models import trained_module
from ..inputs import as_array, per_window
from ..network import Network
from ..network.attack import pgd
from ..utils.checks import Count, NonNegative, check_choice, check_parameters, check_value
from ..utils.shapes import canonical

Level = Literal["low", "medium", "high"] | float


@dataclass(frozen=True)
class Shift:
    """Base class of the shifts. Call one on windows to get a shifted copy.

    The same input always gives the same output. Each shift takes ``random_state`` (0).
    """

    random_state: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_parameters(self)

    def __call__(self, X: Any) -> np.ndarray:
        """Shift windows.

        Parameters
        ----------
        X : array-like, shape (n, ..., n_chans, n_times)
            Windows. They are not changed.

        Returns
        -------
        ndarray of float32, shape (n, ..., n_chans, n_times)
            The shifted windows.
        """
        rng = np.random.default_rng(self.random_state)
        return self._shifted(as_array(X).astype(np.float32), rng).astype(np.float32, copy=False)

    def as_augmentation(self, probability: float = 0.5) -> Transform:
        """Make a braindecode augmentation, which draws afresh for each batch.

        Parameters
        ----------
        probability : float, default=0.5
            The share of windows to shift.

        Returns
        -------
        braindecode.augmentation.Transform
            For ``AugmentedDataLoader``.
        """
        return _Augmentation(self, probability)

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError


class _Augmentation(Transform):
    def __init__(self, shift: Shift, probability: float) -> None:
        super().__init__(probability, shift.random_state)
        self.shift = shift

    def operation(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng(self.rng.randint(2**31 - 1))
        return X.new_tensor(self.shift._shifted(as_array(X).copy(), rng)), y


def _strength(level: Level, low: float, medium: float, high: float) -> float:
    levels = {"low": low, "medium": medium, "high": high}
    if isinstance(level, str):
        check_choice("level", level, levels)
        return levels[level]
    check_value("level", level, NonNegative)
    return level


def _finite(X: np.ndarray) -> np.ndarray:
    values = X[np.isfinite(X)]
    return values if len(values) else np.zeros(1)


@dataclass(frozen=True)
class GaussianNoise(Shift):
    """White noise, as in REST's equation 8, but with zero mean.

    Parameters
    ----------
    level : {"low", "medium", "high"} or float, default="medium"
        Its standard deviation as a share of ``scale``: 0.1, 0.2, 0.3, or the number given.
    scale : float, optional
        The standard deviation of the training data. By default, that of ``X``.
    """

    level: Level = "medium"
    scale: float | None = None

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        scale = _finite(X).std() if self.scale is None else self.scale
        return X + _strength(self.level, 0.1, 0.2, 0.3) * scale * rng.standard_normal(X.shape, "f4")


@dataclass(frozen=True)
class ShotNoise(Shift):
    """Poisson noise, as in REST's equation 9.

    Parameters
    ----------
    level : {"low", "medium", "high"} or float, default="medium"
        Counts over the whole range: 5000, 2500, 1000, or the number given. Fewer is noisier.
    bounds : tuple of float, optional
        The least and greatest value of the training data. By default, those of ``X``.
    """

    level: Level = "medium"
    bounds: tuple[float, float] | None = None

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        low, high = self.bounds or (_finite(X).min(), _finite(X).max())
        counts = _strength(self.level, 5000, 2500, 1000)
        if not counts:
            raise ValueError("The level of ShotNoise must be above 0.")
        share = np.nan_to_num((X - low) / ((high - low) or 1)).clip(0, 1)
        noisy = low + (rng.poisson(counts * share) / counts).clip(0, 1) * (high - low)
        return np.where(np.isfinite(X), noisy, X)


@dataclass(frozen=True)
class AdversarialNoise(Shift):
    """The perturbation within a bound that most misleads a given network (PGD).

    Call it as ``shift(X, y, model)``. It is no augmentation: to train against attacks, use
    :class:`~braindecode_tta.training.RESTClassifier`.

    Parameters
    ----------
    level : {"low", "medium", "high"} or float, default="medium"
        The most that a sample may change, in microvolts: 2, 6, 12, or the number given.
    microvolts_per_unit : float, default=1
        The scale of ``X``.
    n_steps : int, default=10
        Steps of the attack.
    step : float, optional
        Their size in microvolts. By default 2.5 times the bound over ``n_steps``. REST's code
        has 0.01, which is hardly more than uniform noise.
    """

    level: Level = "medium"
    microvolts_per_unit: NonNegative = 1.0
    n_steps: Count = 10
    step: float | None = None

    def __call__(self, X: Any, y: Any = None, model: Any = None) -> np.ndarray:
        """Attack windows.

        Parameters
        ----------
        X : array-like, shape (n, ..., n_chans, n_times)
            Windows. They are not changed.
        y : array-like, shape (n,), optional
            The true output numbers. Where they are missing or -1, the network's own are used.
        model : torch.nn.Module or fitted skorch net
            The network to mislead.

        Returns
        -------
        ndarray of float32, shape (n, ..., n_chans, n_times)
            The attacked windows.
        """
        if model is None:
            raise TypeError("An attack needs a network to mislead: call shift(X, y, model).")
        X = as_array(X).astype(np.float32)
        labels = np.full(len(X), -1) if y is None else per_window("y", y, len(X))
        epsilon = _strength(self.level, 2, 6, 12) / self.microvolts_per_unit
        search: dict[str, Any] = {
            "n_steps": self.n_steps,
            "step": self.step and self.step / self.microvolts_per_unit,
            "generator": torch.Generator("cpu").manual_seed(self.random_state),
        }
        with torch.inference_mode(False), torch.no_grad():
            is_ready = isinstance(model, Network)
            network = model if is_ready else Network(trained_module(model), X.shape[1:])
            if network.window_shape != canonical(X.shape[1:]):
                raise ValueError(
                    "An attack needs a network that answers for each window that it reads. Make "
                    "rows of sequences with preprocessing.with_context, and leave sequence= out."
                )
            for start in range(0, len(X), network.whole(64)):
                rows = slice(start, start + network.whole(64))
                x = torch.from_numpy(X[rows]).to(network.device, network.dtype)
                target = torch.tensor(labels[rows], dtype=torch.long, device=network.device)
                target = torch.where(target < 0, network(x).argmax(1), target)
                X[rows] = pgd(network, x, target, epsilon, **search).cpu().numpy()
        return X

    def as_augmentation(self, probability: float = 0.5) -> Transform:
        """Refuse: an attack depends on the network."""
        raise TypeError("An attack depends on the network. Train with RESTClassifier instead.")


@dataclass(frozen=True)
class Gain(Shift):
    """Another amplifier, or another unit.

    Parameters
    ----------
    factor : float
        The factor on the amplitude.
    """

    factor: float

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.factor * X


@dataclass(frozen=True)
class Polarity(Shift):
    """Swapped leads: every channel changes sign."""

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return -X


def _check_frequency(freq: float, sfreq: float) -> None:
    if not 0 < freq < sfreq / 2:
        raise ValueError(f"{freq} Hz must lie between 0 and half the sampling rate of {sfreq} Hz.")


@dataclass(frozen=True)
class LowPass(Shift):
    """A causal Butterworth low-pass filter, run on each window by itself.

    Parameters
    ----------
    cutoff : float
        Its corner in Hz.
    sfreq : float
        Sampling rate in Hz.
    order : int, default=1
        Its order.
    """

    cutoff: float
    sfreq: float
    order: Count = 1

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        _check_frequency(self.cutoff, self.sfreq)
        sections = signal.butter(self.order, self.cutoff, fs=self.sfreq, output="sos")
        return signal.sosfilt(sections, X - X[..., :1]) + X[..., :1]


@dataclass(frozen=True)
class MainsHum(Shift):
    """A sine at the mains frequency, with a random phase in each window.

    Parameters
    ----------
    amplitude : float
        Its peak, in the units of ``X``.
    sfreq : float
        Sampling rate in Hz. Hum at or above half of it is aliased, as in a real recording.
    freq : float, default=50
        Mains frequency.
    """

    amplitude: NonNegative
    sfreq: NonNegative
    freq: NonNegative = 50.0

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        phase = rng.random((len(X),) + (1,) * (X.ndim - 1))
        cycles = self.freq * np.arange(X.shape[-1]) / self.sfreq + phase
        return X + self.amplitude * np.sin(2 * np.pi * cycles)


@dataclass(frozen=True)
class DroppedChannel(Shift):
    """An electrode that gives only zeros.

    Parameters
    ----------
    channel : int, optional
        Its index. By default one is drawn.
    """

    channel: int | None = None

    def _shifted(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        n_chans = X.shape[-2]
        if self.channel is not None and not 0 <= self.channel < n_chans:
            raise ValueError(f"Channel {self.channel} is out of range: X has {n_chans} channels.")
        X[..., rng.integers(n_chans) if self.channel is None else self.channel, :] = 0
        return X


@dataclass(frozen=True)
class Shuffle:
    """The windows of a recording in random order, which interleaves its classes.

    Call it as ``X, y = shift(X, y)``, since the labels move too.

    Parameters
    ----------
    then : Shift, optional
        A shift to put on the signal as well.
    random_state : int, default=0
        Seeds the order.
    """

    then: Shift | None = None
    random_state: int = field(default=0, repr=False)

    def __call__(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Reorder windows of shape (n, ...) and their labels of shape (n,) together."""
        order = np.random.default_rng(self.random_state).permutation(len(X))
        X = as_array(X)[order]
        return X if self.then is None else self.then(X), per_window("y", y, len(X))[order]
