"""Tent: entropy minimisation."""

from torch import Tensor

from .._checks import Fraction, NonNegative
from .base import Context, State, Trace
from .parts.blocks import BlockMethod, BlockState, make_statistics, require_work
from .parts.learner import Learner
from .parts.losses import entropy


class Tent(BlockMethod):
    """Predict a block, then take one Adam step on its mean entropy.

    The step changes the scales and shifts of the normalisation layers. With its published
    batch statistics it does great harm where a block holds one class, as in sleep.

    Parameters
    ----------
    batch_size : int, default=16
        Windows in a block.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by; see :ref:`statistics`.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=1e-3
        Learning rate.

    Notes
    -----
    Unlike the authors' code, it covers every kind of normalisation layer and keeps dropout off.

    References
    ----------
    Wang et al. (2021). Tent: fully test-time adaptation by entropy minimization. ICLR.
    """

    momentum: Fraction = 0.1
    lr: NonNegative = 1e-3

    def start(self, context: Context) -> State:
        return _TentState(context, self)


class _TentState(BlockState):
    def __init__(self, context: Context, method: Tent) -> None:
        network = context.network
        statistics = make_statistics(method.statistics, network, method.momentum)
        require_work(method, network.norm_parameters(), statistics)
        super().__init__(context, method, statistics)
        self.learner = Learner(network.norm_parameters(), method.lr)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        updated = self.learner.step(entropy(logits).mean())
        self.statistics.refresh()
        return {"updated": updated}
