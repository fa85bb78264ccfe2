"""The frame of the methods that predict each window and learn from each block."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ...network import Network
from ...network.copying import script_advice
from ...network.insertion import cures
from ...utils.checks import Count, Fraction, NonNegative
from ...utils.stateful import StateTree
from ..base import Context, Method, NothingToAdaptError, Published, State, Trace
from .learner import Learner
from .statistics import BatchStatistics, CorrectedStatistics, RunningStatistics, Statistics

StatisticsChoice = Literal["source", "running", "batch", "auto"]


def make_statistics(choice: StatisticsChoice, network: Network, momentum: float) -> Statistics:
    """Start the normalisation statistics that a method's ``statistics`` parameter names."""
    if choice == "running":
        return RunningStatistics(network, momentum)
    kinds = {"source": Statistics, "batch": BatchStatistics, "auto": CorrectedStatistics}
    return kinds[choice](network)


def require_work(method: Method, parameters: Sequence[Tensor], *statistics: Statistics) -> None:
    """Refuse a network in which a method could change nothing."""
    if not parameters and not any(item.adapts for item in statistics):
        module = statistics[0].network.module
        raise NothingToAdaptError(
            f"{type(method).__name__} has nothing to adapt: the network has no normalisation "
            f"layer with the statistics or parameters that these settings change.{cures(module)} "
            "method='auto' works on any network, as do 'frozen' and 'cotta'; LayerNorm and "
            f"GroupNorm are enough for 'tent' and 'gated_tent'.{script_advice(module)}"
        )


class BlockMethod(Published):
    """A method that needs its whole block only when it normalises by batch."""

    batch_size: Count = 16
    statistics: StatisticsChoice = "batch"

    @property
    def delay(self) -> int:
        return self.batch_size - 1 if self.statistics == "batch" else 0


class BlockState(State):
    """Predicts first, and calls :meth:`learn` at the end of each block.

    A block that arrives whole takes one forward pass. One that arrives in pieces is predicted
    piece by piece and then run again whole, so the update does not depend on the chunking.
    """

    def __init__(self, context: Context, method: BlockMethod, statistics: Statistics) -> None:
        super().__init__(context)
        self._block_size = context.network.whole(method.batch_size)
        self._is_delayed = method.delay > 0
        self.statistics = statistics
        self._tree = StateTree(statistics)
        self.pending: tuple[Tensor, ...] = ()
        self.block_start: dict[str, Any] = {}

    def predict(self, x: Tensor) -> Tensor:
        """Compute the logits of the next windows. Only the statistics may change.

        :meta private:
        """
        return self.statistics.forward_and_track(x)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        """Update from a block, with gradients on.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            The block.
        logits : Tensor, shape (n, n_classes)
            Its logits, with their graph.

        Returns
        -------
        dict
            The last window's value for each column that :meth:`idle` has.
        """
        raise NotImplementedError

    def wants_graph(self) -> bool:
        """Tell whether :meth:`learn` will differentiate the logits that it is given.

        :meta private:
        """
        return True

    def idle(self) -> Trace:
        """Give the trace of a window that ends no block. It has every column."""
        return {"updated": False}

    def room(self) -> int:
        return self._block_size - sum(map(len, self.pending))

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        trace = self.idle()
        if len(x) < self.room() and not self._is_delayed:
            if not self.pending:
                self.block_start = self._tree.to_save()
            self.pending = (*self.pending, x.clone())
            return self.predict(x), trace | self._assumed(len(x))
        block = x
        if self.pending:
            block = torch.cat([*self.pending, x])
            self._tree.restore(self.block_start)
            self.pending, self.block_start = (), {}
        with torch.set_grad_enabled(self.wants_graph()):
            logits = self.predict(block)
        with torch.enable_grad():
            for name, value in self.learn(block, logits).items():
                trace[name] = np.array([trace[name]] * (len(x) - 1) + [value])
        return logits.detach()[-len(x) :], trace | self._assumed(len(x))

    def export(self) -> nn.Module:
        return self.statistics.export()

    def _assumed(self, n_windows: int) -> Trace:
        columns = self.statistics.assumed() if self._context.tracing else {}
        return {name: values[-n_windows:] for name, values in columns.items()}


class GradientMethod(BlockMethod):
    """Base class of methods that take a gradient step after each block; see :doc:`/new_method`.

    Parameters
    ----------
    batch_size : int, default=16
        Windows in a block.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by. ``"auto"`` also puts the default's correction in front.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=1e-3
        Learning rate.
    """

    momentum: Fraction = 0.1
    lr: NonNegative = 1e-3


class GradientState(BlockState):
    """Predicts windows as they come, and calls ``learn`` with each whole block.

    A subclass implements ``learn``. There, ``self.learner.step(loss)`` takes a step and tells
    whether it was finite, and ``self.statistics.refresh()`` moves running statistics.

    Parameters
    ----------
    context : Context
        As given to ``Method.start``.
    method : GradientMethod
        The settings.
    parameters : sequence of Parameter, optional
        What is trained. By default the scales and shifts of the normalisation layers.
    statistics : object, optional
        For the package's own methods.
    rule : {"adam", "sgd"}, default="adam"
        The optimiser. SGD has a momentum of 0.9.
    """

    def __init__(
        self,
        context: Context,
        method: GradientMethod,
        *,
        parameters: Sequence[nn.Parameter] | None = None,
        statistics: Statistics | None = None,
        rule: Literal["adam", "sgd"] = "adam",
    ) -> None:
        network = context.network
        parameters = network.norm_parameters() if parameters is None else parameters
        statistics = statistics or make_statistics(method.statistics, network, method.momentum)
        require_work(method, parameters, statistics)
        super().__init__(context, method, statistics)
        self.learner = Learner(parameters, method.lr, rule)
