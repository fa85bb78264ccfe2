"""The frame of the methods that whiten a buffer of recent windows and train every weight."""

from typing import Any

import torch
from torch import Tensor, nn

from ...network.corrections import Corrected, SpatialMixing
from ..base import Context, Method, State
from .blocks import StatisticsChoice, make_statistics, require_work
from .learner import Learner
from .statistics import BatchStatistics


class AlignedState(State):
    """Takes one window, or one sequence, at a time, and keeps the latest with their whitening."""

    def __init__(
        self, context: Context, method: Method, choice: StatisticsChoice, momentum: float, lr: float
    ) -> None:
        super().__init__(context)
        parameters = context.network.all_parameters()
        self.statistics = make_statistics(choice, context.network, momentum)
        require_work(method, parameters, self.statistics)
        self.learner = Learner(parameters, lr)
        self.buffer: tuple[Tensor, ...] = ()
        self.whitening: Tensor | None = None
        self.count = 0

    def room(self) -> int:
        return 1

    def keep(self, x: Tensor, size: int) -> Tensor:
        """Add a step's windows to the buffer, and give the buffer's raw windows."""
        self.buffer = (*self.buffer, x.clone())[-self._network.whole(size) // len(x) :]
        self.count += len(x)
        return torch.cat(self.buffer)

    def predict(self, windows: Tensor, n_new: int) -> tuple[Tensor, Tensor]:
        """Whiten the buffer; give it, and the logits of its newest windows."""
        windows = windows if self.whitening is None else self.whitening @ windows
        is_batch = isinstance(self.statistics, BatchStatistics)
        return windows, self.statistics.forward_and_track(
            windows if is_batch else windows[-n_new:]
        )[-n_new:]

    def inspect(self) -> dict[str, Any]:
        return {} if self.whitening is None else {"whitening": self.whitening}

    def summary(self) -> dict[str, Any]:
        return {"changes": () if self.whitening is None else ("aligned",)}

    def export(self) -> nn.Module:
        frozen = self.statistics.export()
        if self.whitening is None:
            return frozen
        return Corrected(SpatialMixing(self.whitening.clone()), frozen)
