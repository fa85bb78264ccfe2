"""BatchNorm statistics, for the two cases in which they do not follow the class."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..network import Network
from ..network.norms import AllMoments, BatchNorm, Moments, StopForward, row_moments
from ..utils.stateful import Stateful
from .constants import CONSTANTS as C
from .repairs import beyond


class Layers(Stateful):
    """Sums of what the layers were given: of the rows, their means and their mean squares."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # The last layer whose input is linear in many channels. A class moves the electrodes
        # together there, while head and cap move each on its own.
        linear = [layer for layer in network.batch_norms if layer.linear and layer.source]
        self._montage = linear[-1] if linear and network.window_shape[-2] > C.few_channels else None
        self.restart()

    @property
    def has_montage(self) -> bool:
        """Whether the network has a layer at which one cap differs from another."""
        return self._montage is not None

    def restart(self) -> None:
        """Forget the stream so far."""
        self.renewed: tuple[np.ndarray | None, ...] = (None,) * len(self._network.batch_norms)
        self.montage: np.ndarray | None = None
        self.n_renewed = 0

    def renew(self, x: Tensor) -> Tensor:
        """Run windows with each layer normalised by all that it has been given, these included."""
        sums = dict(zip(self._network.batch_norms, self.renewed, strict=True))

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            sums[layer] = total = _added(sums[layer], z)
            return layer.normalise(z, self._placed(*_moments(total)))

        logits = self._network(x, normalise)
        self.renewed, self.n_renewed = tuple(sums.values()), self.n_renewed + len(x)
        return logits

    def renewed_moments(self) -> AllMoments:
        """Give every layer the statistics of this recording."""
        pairs = zip(self._network.batch_norms, self.renewed, strict=True)
        return tuple(a.source if s is None else self._placed(*_moments(s)) for a, s in pairs)

    def follow_montage(self, x: Tensor) -> None:
        """Measure the layer at which one cap differs from another, if there is one."""

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            if layer is self._montage:
                self.montage = _added(self.montage, z)
                raise StopForward
            return layer.normalise(z, layer.source)

        if self._montage is not None and len(x):
            with suppress(StopForward):
                self._network(x, normalise, together=True)

    def realigned_moments(self) -> AllMoments:
        """Undo a drift at that layer as far as no class explains it, and leave the other layers."""
        layer, moments = self._montage, {}
        if layer is not None and layer.source is not None and self.montage is not None:
            source_mean, source_variance = (m.cpu().double().numpy() for m in layer.source)
            (mean, variance), eps = _moments(self.montage), layer.module.eps
            scale = np.sqrt(source_variance + eps)
            shift, log_scale = (mean - source_mean) / scale, np.log(np.sqrt(variance + eps) / scale)
            # A class may make everything louder or fainter, so what all features share counts less.
            apart = np.mean(shift**2) + np.var(log_scale)
            size = np.sqrt(log_scale.mean() ** 2 + apart * self._network.window_shape[-2])
            if share := beyond(size / C.class_shift):
                variance = (scale * np.exp(share * log_scale)) ** 2 - eps
                moments[layer] = self._placed(source_mean + share * shift * scale, variance.clip(0))
        return tuple(moments.get(layer, layer.source) for layer in self._network.batch_norms)

    def _placed(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        like = {"dtype": self._network.dtype, "device": self._network.device}
        return torch.tensor(mean, **like), torch.tensor(variance, **like)  # type: ignore[arg-type]


def _added(sums: np.ndarray | None, z: Tensor) -> np.ndarray:
    mean, square = row_moments(z)
    new = np.stack([np.ones_like(mean), mean, square]).sum(1)
    return new if sums is None else sums + new


def _moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, square = sums[1:] / sums[0]
    return mean, np.maximum(square - mean**2, 0)


def distance(moments: AllMoments, source: AllMoments) -> float:
    """Give the largest move of a layer's statistics, in source standard deviations."""
    sizes = [0.0]
    for now, then in zip(moments, source, strict=True):
        if now is not then and now is not None and then is not None:
            variance, source_variance = now[1] + 1e-5, then[1] + 1e-5
            squares = (now[0] - then[0]) ** 2 / source_variance
            sizes.append(float((squares + (variance / source_variance).log() ** 2 / 4).mean()))
    return max(sizes) ** 0.5
