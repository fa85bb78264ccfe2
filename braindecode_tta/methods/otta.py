"""Online test-time adaptation for motor imagery, after Wimpff et al."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..utils.alignment import covariances, mean_covariance, whitener
from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, Published, State, Trace
from .parts.aligned import AlignedState
from .parts.blocks import StatisticsChoice
from .parts.losses import entropy

Weighting = Literal["exponential", "linear", "uniform"]


class OTTA(Published):
    """Align and normalise each window with a buffer of the latest ones, and minimise entropy.

    It expects a network that was trained on aligned data. The adapter's ``align`` does that, and
    then takes the place of ``alignment``. The delay is 0.

    Parameters
    ----------
    buffer_size : int, default=32
        Windows in the buffer, and between two gradient steps.
    alignment : {"riemann", "euclid", None}, default="riemann"
        The mean of the buffer's covariances that whitens it.
    weighting : {"exponential", "linear", "uniform"}, default="exponential"
        How that mean favours recent windows.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by; see :ref:`statistics`. The batch is the buffer.
    momentum : float, default=0.1
        Weight of a window in the running statistics.
    lr : float, default=5e-4
        Learning rate of Adam, on all weights.

    Notes
    -----
    Covariances are centred and divided by the window length, so aligned channels have unit
    variance. The authors' code does neither, which changes the scale alone.

    References
    ----------
    Wimpff et al. (2024). Calibration-free online test-time adaptation for
    electroencephalography motor imagery decoding.
    """

    buffer_size: Count = 32
    alignment: Literal["riemann", "euclid", None] = "riemann"
    weighting: Weighting = "exponential"
    statistics: StatisticsChoice = "batch"
    momentum: Fraction = 0.1
    lr: NonNegative = 5e-4

    _reads_waveforms = True

    def start(self, context: Context) -> State:
        return _OTTAState(context, self)


def buffer_weights(n_windows: int, weighting: Weighting) -> np.ndarray:
    """Give weights that sum to 1, from the oldest window to the newest."""
    ages = np.arange(n_windows)[::-1]
    exponential = np.where(ages == n_windows - 1, 1, 0.1) * 0.9**ages
    choices = {"exponential": exponential, "linear": n_windows - ages, "uniform": 1 + 0 * ages}
    return choices[weighting] / choices[weighting].sum()


class _OTTAState(AlignedState):
    def __init__(self, context: Context, method: OTTA) -> None:
        super().__init__(context, method, method.statistics, method.momentum, method.lr)
        self._method, self._kind = method, None if context.is_aligned else method.alignment

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        method = self._method
        windows = self.keep(x, method.buffer_size)
        if self._kind is not None:
            weights = torch.from_numpy(buffer_weights(len(windows), method.weighting))
            self.whitening = whitener(
                mean_covariance(covariances(windows), self._kind, weights)
            ).to(x)
        windows, logits = self.predict(windows, len(x))
        updated = self.statistics.refresh() or self._kind is not None
        if self.count % self._network.whole(method.buffer_size) == 0:
            with torch.enable_grad():
                updated |= self.learner.step(entropy(self.statistics.forward(windows)).mean())
        return logits, {"updated": updated}
