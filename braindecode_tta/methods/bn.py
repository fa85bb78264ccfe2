"""Adaptation of the normalisation statistics alone."""

from contextlib import suppress
from typing import Any, ClassVar, Literal

import numpy as np
from torch import Tensor, nn

from ..network.norms import BatchNorm, Moments, StopForward, row_moments
from ..utils.checks import Fraction
from .base import Context, Reader, State, Trace
from .parts.blocks import BlockMethod, BlockState, make_statistics, require_work
from .parts.statistics import BatchStatistics, Statistics


class BN(BlockMethod):
    """Replace the BatchNorm statistics by those of the stream, with no gradient steps.

    Under ``mode="offline"`` it uses the exact statistics of the whole recording, whatever the
    parameters say. That takes a partial pass over the recording for each layer.

    Parameters
    ----------
    batch_size : int, default=16
        Windows in a block.
    statistics : {"batch", "running"}, default="batch"
        Those of each block, with a delay of ``batch_size - 1``; or a moving average of the
        blocks before, with none.
    momentum : float, default=0.1
        Weight of a block in the moving average.

    Notes
    -----
    :meth:`as_published` has blocks of 200, as this baseline has in Tent's code.

    References
    ----------
    Li et al. (2016). Revisiting batch normalization for practical domain adaptation.
    """

    statistics: Literal["batch", "running"] = "batch"
    momentum: Fraction = 0.1

    _published: ClassVar[dict[str, Any]] = {"batch_size": 200}

    def start(self, context: Context) -> State:
        require_work(self, [], BatchStatistics(context.network))
        if context.offline:
            return _WholeRecording(context)
        statistics = make_statistics(self.statistics, context.network, self.momentum)
        return _Blockwise(context, self, statistics)


class _Blockwise(BlockState):
    def wants_graph(self) -> bool:
        return False

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        return {"updated": self.statistics.refresh()}


class _WholeRecording(State):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.statistics = Statistics(context.network)

    def calibrate(self, read: Reader) -> None:
        for layer in self._network.batch_norms:
            self.statistics.hold(layer, self._measure(layer, read))

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        return self.statistics.forward(x), {"updated": True}

    def export(self) -> nn.Module:
        return self.statistics.export()

    def _measure(self, layer: BatchNorm, read: Reader) -> Moments:
        n_rows, sums = 0, np.zeros(())

        def normalise(other: BatchNorm, z: Tensor) -> Tensor:
            nonlocal n_rows, sums
            if other is layer:
                n_rows, sums = n_rows + len(z), sums + np.stack(row_moments(z)).sum(1)
                if layer.per_window:  # otherwise it may run again
                    raise StopForward
            return self.statistics.held(other, z)

        for x in read(0, None):
            with suppress(StopForward):
                self._network(x, normalise)
        mean, square = sums / n_rows
        return x.new_tensor(mean), x.new_tensor(np.maximum(square - mean * mean, 0))
