"""SAR: sharpness-aware, reliable entropy minimisation."""

from math import log

from torch import Tensor

from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState
from .parts.losses import entropy


class SAR(GradientMethod):
    """Tent on confident windows, towards flat minima, with a reset when entropy collapses.

    Parameters
    ----------
    batch_size : int, default=64
        Windows in a block.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by; see :ref:`statistics`.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=2.5e-4
        Learning rate of SGD.
    max_entropy : float, default=0.4
        Windows with less entropy than this fraction of ln K are reliable.
    radius : float, default=0.05
        Length of the climb at which the gradient is taken.
    collapse_entropy : float, default=0.029
        The source weights return when the average loss falls below this fraction of ln K.

    Notes
    -----
    The last quarter of the normalisation layers stands for the paper's top block, and is
    left alone. The collapse threshold scales with the number of classes, and its average
    starts afresh after a reset. The trace has ``reset``.

    References
    ----------
    Niu et al. (2023). Towards stable test-time adaptation in dynamic wild world. ICLR.
    """

    batch_size: Count = 64
    lr: NonNegative = 2.5e-4
    max_entropy: Fraction = 0.4
    radius: NonNegative = 0.05
    collapse_entropy: Fraction = 0.029

    def start(self, context: Context) -> State:
        return _SARState(context, self)


class _SARState(GradientState):
    def __init__(self, context: Context, method: SAR) -> None:
        parameters = context.network.norm_parameters(skip_last=0.25)
        super().__init__(context, method, parameters=parameters, rule="sgd")
        self._method, self._nats = method, log(context.network.n_classes)
        self.average_loss: float | None = None

    def idle(self) -> Trace:
        return {"updated": False, "reset": False}

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        trace = self._descend(x, entropy(logits))
        self.statistics.refresh()
        return trace

    def _descend(self, x: Tensor, entropies: Tensor) -> Trace:
        method, learner = self._method, self.learner
        limit = method.max_entropy * self._nats
        reliable = entropies < limit
        if not reliable.any():
            return self.idle()
        uphill = learner.gradient(entropies[reliable].mean())
        with learner.using(learner.values + method.radius * uphill / (uphill.norm() + 1e-12)):
            entropies = entropy(self.statistics.forward(x))
            reliable = reliable & (entropies < limit)
            if not reliable.any():
                return self.idle()
            loss = entropies[reliable].mean()
            gradient = learner.gradient(loss)
        updated = learner.apply(gradient)

        previous = loss.item() if self.average_loss is None else self.average_loss
        self.average_loss = 0.9 * previous + 0.1 * loss.item()
        reset = self.average_loss < method.collapse_entropy * self._nats
        if reset:
            learner.reset(learner.source)
            self.average_loss = None
        return {"updated": updated, "reset": reset}
