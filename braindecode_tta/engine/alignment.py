"""The stage that whitens a recording in front of any method."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from ..network.corrections import Corrected, SpatialMixing
from ..utils.alignment import AlignName, RunningAlignment, whitened, whitener_of
from ..utils.stateful import Stateful


class Aligner(Stateful):
    """Whitens each window by those up to it or, once it has been shown them, by all."""

    def __init__(self, kind: AlignName) -> None:
        self._kind, self._is_whole = kind, False
        self.running = RunningAlignment(kind)
        self.whitener: np.ndarray | None = None

    def see_whole(self, blocks: Iterable[Tensor]) -> None:
        """Take the whitener from a whole recording."""
        matrix, self._is_whole = whitener_of(blocks, self._kind), True
        self.whitener = None if matrix is None else matrix.numpy()

    def __call__(self, x: Tensor) -> Tensor:
        """Whiten the next windows, which are all usable."""
        if self._is_whole:
            return whitened(x, torch.from_numpy(self.whitener))
        matrices = self.running.whiteners(x)
        self.whitener = matrices[-1].numpy().copy()
        return whitened(x, matrices)

    def before(self, network: nn.Module, like: Tensor) -> nn.Module:
        """Put the latest whitening in front of a network."""
        if self.whitener is None:
            return network
        return Corrected(SpatialMixing(like.new_tensor(self.whitener)), network)
