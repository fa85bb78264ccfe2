"""How far the input of one BatchNorm layer has moved from the source, and how much to undo."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._stateful import Stateful
from ...network.norms import BatchNorm, Moments, row_moments
from .watch import Averager

# How far one class alone lies from the source at a front layer, in log amplitude: in the
# level that all features share (REM is quiet), and in their pattern (N3 is slow).
_LEVEL_ALLOWANCE, _PATTERN_ALLOWANCE = 1.0, 0.55
# The share of an allowance that full coverage removes. The rest is how people differ harmlessly.
_EXPLAINED = 0.7
# The shift of a deep layer that a mix of classes explains, in its spread between windows.
_DEEP_ALLOWANCE = 0.56
# A cap on the variance of log amplitudes, so that a change of gain does not pass for spread.
_LOG_SPREAD = 0.3


def beyond(excess: np.ndarray) -> np.ndarray:
    """Give the share of a deviation to undo, from its squared ratio to its allowance.

    None of it within the allowance, and nearly all from twice that: a clear shift must be
    removed whole, which subtracting the allowance would not do.
    """
    return 1 - 1 / np.maximum(excess, 1) ** 2


@dataclass
class Deviation:
    """Running deviation from the source, in source units; each of shape (n, n_features)."""

    mean: np.ndarray
    log_scale: np.ndarray
    variance_between: np.ndarray

    def size(self) -> np.ndarray:
        """Root mean square over features; shape (n,)."""
        return np.sqrt(_pooled(self.mean**2 + self.log_scale**2))[:, 0]

    def level(self) -> np.ndarray:
        """The log scale that all features share; shape (n, 1)."""
        return _pooled(self.log_scale)

    def front_part(self, coverage: np.ndarray, n_chans: int) -> "Deviation":
        """Keep what no class explains at a layer that still sees the signal itself."""
        remaining = (1 - _EXPLAINED * coverage[:, None]) ** 2
        level = self.level()
        pattern = self.log_scale - level
        # A class moves the electrodes together, while head and cap move each on its own.
        allowance = remaining * _PATTERN_ALLOWANCE**2 / n_chans
        share = beyond(_pooled(self.mean**2 + pattern**2) / allowance)
        level = level * beyond(level**2 / (remaining * _LEVEL_ALLOWANCE**2))
        return Deviation(share * self.mean, level + share * pattern, self.variance_between)

    def deep_share(self, coverage: np.ndarray) -> np.ndarray:
        """Give the share to undo at a layer whose features follow the class; shape (n, 1)."""
        distance = _pooled(self.mean**2 / (self.variance_between + 0.01))
        return beyond(distance * (coverage[:, None] ** 2 / _DEEP_ALLOWANCE) ** 2)

    def last(self) -> "Deviation":
        """Keep the last row alone."""
        return Deviation(self.mean[-1:], self.log_scale[-1:], self.variance_between[-1:])

    def part(self, share: np.ndarray) -> "Deviation":
        """Scale the deviation."""
        return Deviation(share * self.mean, share * self.log_scale, self.variance_between)


class LayerDrift(Stateful):
    """Running statistics of one layer's input, and the correction in force."""

    def __init__(self, layer: BatchNorm, is_front: bool) -> None:
        self._layer, self._is_front = layer, is_front
        n_features = layer.module.num_features
        self._mean, variance = np.zeros(n_features), np.ones(n_features)
        if layer.source is not None:
            self._mean, variance = (moment.cpu().double().numpy() for moment in layer.source)
        self._variance = variance + layer.module.eps
        self._scale = np.sqrt(self._variance)
        # What a feature that was silent at the source too looks like, so that it is no shift.
        self._floor = np.where(variance < layer.module.eps, layer.module.eps / self._variance, 1e-8)
        self.restart()

    @property
    def is_front(self) -> bool:
        """Whether the layer sees the signal itself, not features of the class."""
        return self._is_front

    @property
    def has_source(self) -> bool:
        """Whether the layer kept statistics from training."""
        return self._layer.source is not None

    def restart(self) -> None:
        """Forget the stream so far."""
        self.means = np.zeros(1)
        self.correction: np.ndarray | None = None

    def follow(self, x: Tensor, n_windows: int, average: Averager) -> Deviation:
        """Add the layer's input for the next windows, and give the deviation after each."""
        mean, square = row_moments(x)
        if len(mean) > n_windows:  # a sequence of epochs, or one row per channel
            mean, square = (m.reshape(n_windows, -1, m.shape[1]).mean(1) for m in (mean, square))
        centre = (mean - self._mean) / self._scale
        within = np.maximum(square - mean**2, 0) / self._variance
        # Averaging logs lets a drop in gain show as fast as a rise.
        log_scale = 0.5 * np.log(within + self._floor)
        values = np.concatenate([centre, log_scale, centre**2, log_scale**2], axis=1)
        means = average(values, self.means)
        self.means = means[-1]
        means = means.reshape(n_windows, 4, -1)
        centre, log_scale, centre_square, log_square = (means[:, k] for k in range(4))
        between = np.maximum(centre_square - centre**2, 0)
        # The source variance is a plain mean, which for log-normal amplitudes is this.
        within = np.exp(2 * (log_scale + np.minimum(log_square - log_scale**2, _LOG_SPREAD)))
        return Deviation(centre, 0.5 * np.log(within + between), between)

    def hold(self, part: Deviation | None) -> None:
        """Put the last row of a deviation in force as the correction."""
        self.correction = None if part is None else np.array([part.mean[-1:], part.log_scale[-1:]])

    def correct(self, x: Tensor, part: Deviation | None) -> Tensor:
        """Normalise each window with its row of the deviation undone, and hold the last."""
        self.hold(part)
        if part is None or len(part.mean) == 1:
            return self._layer.normalise(x, self.held(x))
        rows = np.array([part.mean, part.log_scale]).repeat(len(x) // len(part.mean), axis=1)
        return self._layer.normalise_rows(x, *self._moments(rows, x))

    def held(self, like: Tensor) -> Moments | None:
        """Give the mean and variance under the correction in force."""
        if self.correction is None:
            return self._layer.source
        return self._moments(self.correction[:, 0], like)

    def _moments(self, rows: np.ndarray, like: Tensor) -> Moments:
        eps = self._layer.module.eps
        mean = self._mean + self._scale * rows[0]
        # The layer adds eps again. It must not vanish in rounding when the two cancel.
        variance = np.maximum(self._variance * np.exp(2 * rows[1]), 1e-3 * eps) - eps
        return torch.from_numpy(mean).to(like), torch.from_numpy(variance).to(like)


def _pooled(values: np.ndarray) -> np.ndarray:
    return np.add.reduce(values, 1, keepdims=True) / values.shape[1]
