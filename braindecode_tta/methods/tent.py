"""Tent: entropy minimisation."""

from typing import Any, ClassVar

from torch import Tensor

from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState
from .parts.losses import entropy


class Tent(GradientMethod):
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

    :meth:`as_published` has the authors' blocks of 200.

    References
    ----------
    Wang et al. (2021). Tent: fully test-time adaptation by entropy minimization. ICLR.
    """

    _published: ClassVar[dict[str, Any]] = {"batch_size": 200}

    def start(self, context: Context) -> State:
        context.network.shorten_stem()
        return _TentState(context, self)


class _TentState(GradientState):
    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        updated = self.learner.step(entropy(logits).mean())
        self.statistics.refresh()
        return {"updated": updated}
