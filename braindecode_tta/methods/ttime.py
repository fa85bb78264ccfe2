"""T-TIME: test-time information maximisation."""

from typing import Annotated

import torch
from torch import Tensor

from ..utils.alignment import RunningAlignment
from ..utils.checks import Between, Count, Fraction, NonNegative
from .base import Context, Published, State, Trace
from .parts.aligned import AlignedState
from .parts.blocks import StatisticsChoice
from .parts.losses import entropy


class TTIME(Published):
    """Align by the mean covariance so far, and make predictions confident but diverse.

    After each prediction all weights take a step on the latest windows. That assumes mixed
    classes among them, which sleep does not have. It expects a network that was trained on
    aligned data. The adapter's ``align`` does that, and then takes the place of this method's own.
    The delay is 0.

    Parameters
    ----------
    buffer_size : int, default=8
        Windows that a step learns from.
    align : bool, default=True
        Whether to whiten the input.
    statistics : {"running", "source", "batch", "auto"}, default="running"
        What BatchNorm layers normalise by; see :ref:`statistics`. The batch is the buffer.
    momentum : float, default=0.1
        Weight of the buffer in the running statistics.
    lr : float, default=1e-3
        Learning rate of Adam.
    temperature : float, default=2.0
        Softens the probabilities in the loss.

    Notes
    -----
    This is one model, with dropout off. The paper's ensemble over seeds and its variant for
    two imbalanced classes are not included.

    References
    ----------
    Li et al. (2024). T-TIME: test-time information maximization ensemble for plug-and-play
    BCIs. IEEE Transactions on Biomedical Engineering.
    """

    buffer_size: Count = 8
    align: bool = True
    statistics: StatisticsChoice = "running"
    momentum: Fraction = 0.1
    lr: NonNegative = 1e-3
    temperature: Annotated[float, Between(1e-3)] = 2.0

    _reads_waveforms = True

    def start(self, context: Context) -> State:
        return _TTIMEState(context, self)


def information_loss(logits: Tensor) -> Tensor:
    """Mean entropy of the windows, less the entropy of their mean prediction."""
    marginal = logits.softmax(1).mean(0)
    return entropy(logits).mean() + (marginal * (marginal + 1e-5).log()).sum()


class _TTIMEState(AlignedState):
    def __init__(self, context: Context, method: TTIME) -> None:
        super().__init__(context, method, method.statistics, method.momentum, method.lr)
        self._method, self._aligns = method, method.align and not context.is_aligned
        self.alignment = RunningAlignment("euclid")

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        method = self._method
        windows = self.keep(x, method.buffer_size)
        if self._aligns:
            self.whitening = self.alignment.whiteners(x)[-1].to(x)
        windows, logits = self.predict(windows, len(x))
        updated = self._aligns
        if self.count >= method.buffer_size:
            with torch.enable_grad():
                trained = self.statistics.training_pass(windows)
                updated |= self.learner.step(information_loss(trained / method.temperature))
        return logits, {"updated": updated}
