"""Which means and variances the BatchNorm layers use: source, running or batch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...network import Network
from ...network.norms import AllMoments, BatchNorm, Moments, batch_moments
from ...utils.stateful import Stateful
from ..auto.constants import CONSTANTS
from ..auto.online import OnlineCorrector


class Statistics(Stateful):
    """The source statistics, which never move.

    Subclasses differ in what the three kinds of forward pass do.
    """

    _moves = False

    def __init__(self, network: Network) -> None:
        self._network = network
        self._index = {layer: index for index, layer in enumerate(network.batch_norms)}
        self.moments = network.source_moments

    @property
    def network(self) -> Network:
        """The working copy whose layers these statistics serve."""
        return self._network

    @property
    def adapts(self) -> bool:
        """Whether these statistics can move in this network."""
        return self._moves and bool(self._index)

    def forward_and_track(self, x: Tensor) -> Tensor:
        """Compute the logits of the stream's next windows."""
        return self.forward(x)

    def forward(self, x: Tensor) -> Tensor:
        """Compute logits and change nothing."""
        return self.forward_with(x, self.current_moments())

    def replay(self, x: Tensor) -> Tensor:
        """Compute logits for the windows last seen, each as it was corrected then."""
        return self.forward(x)

    def forward_with(self, x: Tensor, moments: AllMoments) -> Tensor:
        """Compute logits with other statistics, one pair per layer, and change nothing."""
        return self._network.with_moments(x, moments)

    def current_moments(self) -> AllMoments:
        """Give each layer's mean and variance, as last used."""
        return self.moments

    def training_pass(self, x: Tensor) -> Tensor:
        """Compute logits as a training pass over stored windows would."""
        return self.forward(x)

    def refresh(self) -> bool:
        """Move towards the windows last seen, and tell whether the statistics follow them."""
        return self.adapts

    def assumed(self) -> dict[str, np.ndarray]:
        """Give the trace's columns on the order of the classes, for the windows last seen."""
        return {}

    def level_shift(self) -> float:
        """Give how far the stream's log amplitude lies from the source's, if that is followed."""
        return 0.0

    def export(self) -> nn.Module:
        """Make a frozen copy of the network with the present statistics."""
        return self._network.copy_with(self.current_moments())

    def summary(self) -> dict[str, Any]:
        has_moved = self.moments is not self._network.source_moments
        return {"changes": ("statistics updated",) if has_moved else ()}

    def held(self, layer: BatchNorm, x: Tensor) -> Tensor:
        """Normalise one layer's input by the statistics in force."""
        return layer.normalise(x, self.moments[self._index[layer]])

    def hold(self, layer: BatchNorm, moments: Moments) -> None:
        """Put one layer's statistics in force."""
        index = self._index[layer]
        self.moments = (*self.moments[:index], moments, *self.moments[index + 1 :])


class CorrectedStatistics(Statistics):
    """Puts the default's correction in front of a method, with the statistics that it chooses."""

    _moves = True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.corrector = OnlineCorrector(network)

    def forward_and_track(self, x: Tensor) -> Tensor:
        return self.corrector.forward_and_track(x)

    def replay(self, x: Tensor) -> Tensor:
        return self.corrector.replay(x)

    def forward_with(self, x: Tensor, moments: AllMoments) -> Tensor:
        return super().forward_with(self.corrector.corrected(x), moments)

    def current_moments(self) -> AllMoments:
        return self.corrector.current_moments()

    def assumed(self) -> dict[str, np.ndarray]:
        trace = self.corrector.trace()
        return {name: trace[name] for name in ("order", "order_basis")}

    def export(self) -> nn.Module:
        return self.corrector.export()


class BatchStatistics(Statistics):
    """Each batch is normalised by its own statistics, as in training."""

    _moves = True

    def forward_and_track(self, x: Tensor) -> Tensor:
        return self._network(x, self._own_and_held, together=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._network(x, lambda layer, z: layer.normalise_batch(z)[0], together=True)

    def _own_and_held(self, layer: BatchNorm, x: Tensor) -> Tensor:
        y, moments = layer.normalise_batch(x)
        self.hold(layer, moments)  # for export
        return y


class RunningStatistics(Statistics):
    """Windows are normalised by a moving average that starts from the source."""

    _moves = True

    def __init__(self, network: Network, momentum: float) -> None:
        super().__init__(network)
        self._momentum = momentum
        self._seen: dict[BatchNorm, list[Tensor]] = {}
        self.n_refreshed = self._n_windows = 0
        self._counts_alike = False

    def count_blocks_alike(self) -> None:
        """Average all blocks so far, for as long as that moves faster than the momentum."""
        self._counts_alike = True

    def forward_and_track(self, x: Tensor) -> Tensor:
        self._seen, self._n_windows = {}, len(x)
        return self._network(x, self._held_and_noted)

    def training_pass(self, x: Tensor) -> Tensor:
        return self._network(x, self.in_training, together=True)

    def refresh(self) -> bool:
        # Measured only now, so that a block that is turned away costs nothing.
        for layer, inputs in self._seen.items():
            means, variances = map(torch.stack, zip(*map(batch_moments, inputs), strict=True))
            mean = means.mean(0)
            self.move(layer, (mean, (variances + (means - mean).square()).mean(0)))
        self._seen, self.n_refreshed = {}, self.n_refreshed + 1
        return self.adapts

    def level_shift(self) -> float:
        layer = next(iter(self._index), None)
        share = 1 - (1 - self._momentum) ** self.n_refreshed
        if layer is None or layer.source is None or not (share and layer.linear):
            return 0.0
        # The running variance holds this share of the stream's, and the rest of the source's.
        ratios = (self.moments[0] or layer.source)[1] / (layer.source[1] + layer.module.eps)
        return float((1 + (ratios - 1) / share).clamp_min(1e-6).log().mean()) / 2

    def _held_and_noted(self, layer: BatchNorm, x: Tensor) -> Tensor:
        self._seen.setdefault(layer, []).append(x)
        return self.held(layer, x)

    def in_training(self, layer: BatchNorm, x: Tensor) -> Tensor:
        """Normalise by the batch and move the running statistics, as torch does."""
        y, moments = layer.normalise_batch(x)
        self.move(layer, moments)
        return y

    def move(self, layer: BatchNorm, target: Moments) -> Moments:
        """Move one layer towards a target, and give the result with the target's gradient."""
        old, weight = self.moments[self._index[layer]] or target, self._momentum
        if self._counts_alike:
            n_all = CONSTANTS.source_windows + self._n_windows * (self.n_refreshed + 1)
            weight = max(weight, self._n_windows / n_all)
        mean, variance = (a.lerp(b, weight) for a, b in zip(old, target, strict=True))
        self.hold(layer, (mean.detach(), variance.detach()))
        return mean, variance
