"""A safeguard that needs no labels: predict with the adapted network only once it does better."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...utils.order import INTERLEAVED, RUNS
from ...utils.stateful import Stateful
from ..auto.states import coherence, neighbour_table
from ..base import Context, State, Trace
from .statistics import RunningStatistics

# The sample: every fourth of the last 512 windows. It decides from this many on.
_SPACING, _CAPACITY, _FEWEST = 4, 128, 24
# The lead that the adapted predictions need, as a share of the reference's coherence: the better
# that is, the more there is to lose.
_TO_WIN = 0.25
# A reference that has proved sound and now gives one class this share is in one long state.
_ONE_STATE = 0.85
# Predictions whose coherence is below this share of ln K do not follow the states.
_INCOHERENT = 0.085
# A shift in log amplitude that no night of sleep explains, from which the source is not preferred.
_OTHER_DEVICE = 0.6


class WithFallback(State):
    """Answers with the source weights while those do better. The method adapts on behind them.

    ``method`` is a state with a ``learner`` and ``statistics``. The choice is made again after
    ``every`` windows. With ``keeps_statistics``, the source weights run under the method's.
    """

    def __init__(
        self, context: Context, method: Any, every: int, *, keeps_statistics: bool = False
    ) -> None:
        super().__init__(context)
        self._every, self._keeps_statistics = context.network.whole(every), keeps_statistics
        self.method, self.fallback = method, Fallback(context.network.n_classes)
        # Coherence says nothing of interleaved classes. But each block then stands for all of them.
        self._is_interleaved = context.network.order.declared == INTERLEAVED
        if self._is_interleaved and isinstance(method.statistics, RunningStatistics):
            method.statistics.count_blocks_alike()

    def room(self) -> int:
        return min(self.method.room(), self._every - self.fallback.n_seen % self._every)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        is_source, order = self._prefers_source(), self._network.order
        logits, trace = self.method.step(x)
        trace = {"order": order.declared or RUNS, "order_basis": order.basis} | trace
        if self._is_interleaved:
            return logits, trace | {"source": False}
        rows = self.fallback.wanted(len(x))
        if is_source or self._keeps_statistics or self._network.span > 1:
            sampled = (source := self._source_logits(x))[rows]
        else:
            sampled = self._source_logits(x[rows]) if len(rows) else logits[:0]
        self.fallback.add(len(x), logits[rows], sampled)
        if self.fallback.n_seen % self._every == 0:
            self.fallback.decide()
        return source if is_source else logits, trace | {"source": is_source}

    def export(self) -> nn.Module:
        if not self._prefers_source():
            return self.method.export()
        with self.method.learner.using(self.method.learner.source):
            if self._keeps_statistics:
                return self.method.statistics.export()
            return self._network.frozen_copy()

    def inspect(self) -> dict[str, Any]:
        return self.method.inspect() | {"source": self._prefers_source()}

    def _prefers_source(self) -> bool:
        if self._is_interleaved or not self.fallback.prefers_reference:
            return False
        return self._keeps_statistics or abs(self.method.statistics.level_shift()) < _OTHER_DEVICE

    @torch.no_grad()
    def _source_logits(self, x: Tensor) -> Tensor:
        with self.method.learner.using(self.method.learner.source):
            run = self.method.statistics.replay if self._keeps_statistics else self._network
            return run(x)[:, : self._network.n_classes]


class Fallback(Stateful):
    """Compares adapted predictions with a reference, such as the source network's.

    The reference is preferred while it follows the stream's states and the other is no better.
    Where it does not, as under a large shift or with classes that do not come in runs, the
    method is left alone.
    """

    def __init__(self, n_classes: int) -> None:
        self.n_seen = 0
        # Probabilities of the adapted network and of the reference, the newest last.
        self.sample = np.zeros((2, _CAPACITY, n_classes), np.float32)
        self.prefers_reference = self.has_won = False

    def wanted(self, n_windows: int) -> np.ndarray:
        """Give the rows, among the next windows, that :meth:`add` needs."""
        return np.flatnonzero((self.n_seen + np.arange(n_windows)) % _SPACING == 0)

    def add(self, n_windows: int, adapted: Tensor, reference: Tensor) -> None:
        """Take both logits for the rows that were wanted."""
        self.n_seen += n_windows
        if len(adapted):
            new = [logits.detach().softmax(1).cpu().numpy() for logits in (adapted, reference)]
            sample = np.concatenate([self.sample, np.nan_to_num(new, nan=1)], axis=1)
            self.sample = sample[:, -_CAPACITY:].astype(np.float32)

    def decide(self) -> None:
        """Choose who predicts from now on."""
        adapted, reference = self.sample[:, self.sample[0].any(1)]
        if len(adapted) < _FEWEST:
            return
        largest_share = np.bincount(reference.argmax(1)).max() / len(reference)
        if self.prefers_reference and largest_share > _ONE_STATE:
            return  # whatever splits that state would look more coherent
        health, rival, n_classes = coherence(reference), coherence(adapted), adapted.shape[1]
        lead = min(rival - health, persistence(adapted) - persistence(reference))
        is_ahead = lead > (0 if self.has_won else _TO_WIN * health)
        self.has_won = bool(is_ahead and is_coherent(rival, n_classes))
        is_sound = self.prefers_reference or is_coherent(health, n_classes)
        self.prefers_reference = is_sound and not self.has_won


def persistence(probabilities: np.ndarray) -> float:
    """Give how well neighbours agree on each class, as a mean over classes.

    Coherence is ruled by the common classes, and can rise as a rare one is lost. This cannot.
    It is scaled so that a change in it compares with the same change in coherence.
    """
    table = neighbour_table(probabilities)
    shares = table.sum(0)
    # Cohen's kappa of each class against the rest, shrunk where the class is rare.
    kappas = np.maximum(table.diagonal() - shares**2, 0) / (shares - shares**2 + 0.04)
    return 1.3 * float(np.mean((kappas + 0.03) ** 0.7))


def is_coherent(value: float, n_classes: int) -> bool:
    """Tell whether predictions with this coherence follow a stream's states."""
    return bool(value >= _INCOHERENT * np.log(n_classes))
