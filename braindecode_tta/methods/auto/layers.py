"""BatchNorm statistics, measured on the bank."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.norms import BatchNorm, Moments, StopForward, row_moments
from .correction import beyond
from .settings import FEW_CHANNELS

AllMoments = tuple[Moments | None, ...]

# How far one class alone moves the features of one channel, in log amplitude.
_ONE_CLASS = 0.55
# Enough windows for the statistics of a layer that has many channels and a time axis.
SAMPLE = 16


class _Running:
    """The mean and variance of what each layer has been given so far."""

    def __init__(self) -> None:
        self._sums: dict[BatchNorm, tuple[int, np.ndarray]] = {}

    def add(self, layer: BatchNorm, z: Tensor) -> tuple[np.ndarray, np.ndarray]:
        count, sums = self._sums.get(layer, (0, np.zeros(())))
        count, sums = count + len(z), sums + np.stack(row_moments(z)).sum(1)
        self._sums[layer] = count, sums
        mean, square = sums / count
        return mean, np.maximum(square - mean**2, 0)


def renewed(network: Network, x: Tensor) -> tuple[AllMoments, Tensor]:
    """Give every layer the statistics of these windows; give these and the logits, in one pass."""
    running, moments = _Running(), {}

    def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
        mean, variance = running.add(layer, z)
        moments[layer] = z.new_tensor(mean), z.new_tensor(variance)
        return layer.normalise(z, moments[layer])

    # Each batch is drawn from the whole bank, so that the first already stands for all.
    n_batches = -(-len(x) // network.whole(max(network.batch_size, 64)))
    rows = [np.arange(first, len(x), n_batches) for first in range(n_batches)]
    logits = torch.cat([network(x[batch], normalise) for batch in rows])
    in_order = logits[np.argsort(np.concatenate(rows))]
    return tuple(moments.get(layer, layer.source) for layer in network.batch_norms), in_order


def montage_layers(network: Network) -> list[BatchNorm]:
    """List the layers at which one cap can be told from another, and neither from a class.

    Their input is linear in the signal, and it has many channels: a class moves the electrodes
    together, while head and cap move each on its own.
    """
    if network.window_shape[-2] <= FEW_CHANNELS:
        return []
    return [layer for layer in network.batch_norms if layer.linear and layer.source]


def realigned(network: Network, x: Tensor) -> AllMoments:
    """Undo a drift that no class explains at the :func:`montage_layers`, and leave the others.

    A class may make everything louder or fainter, so what all features share counts for less.
    """
    layers, moments = montage_layers(network), {}
    n_chans = network.window_shape[-2]

    def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
        if layer in layers and layer.source is not None:
            source_mean, source_variance = (m.cpu().double().numpy() for m in layer.source)
            mean, variance = _Running().add(layer, z)
            scale = np.sqrt(source_variance + layer.module.eps)
            shift = (mean - source_mean) / scale
            log_scale = np.log(np.sqrt(variance + layer.module.eps) / scale)
            common = log_scale.mean()
            apart = np.mean(shift**2 + (log_scale - common) ** 2)
            share = beyond((common**2 + apart * n_chans) / _ONE_CLASS**2)
            variance = (scale * np.exp(share * log_scale)) ** 2 - layer.module.eps
            if share:
                mean = source_mean + share * shift * scale
                moments[layer] = z.new_tensor(mean), z.new_tensor(variance.clip(0))
            if layer is layers[-1]:
                raise StopForward
        return layer.normalise(z, moments.get(layer, layer.source))

    with suppress(StopForward):
        network(x, normalise, together=True)
    return tuple(moments.get(layer, layer.source) for layer in network.batch_norms)


def distance(moments: AllMoments, source: AllMoments) -> float:
    """Give the largest move of a layer's statistics, in source standard deviations."""
    sizes = [0.0]
    for now, then in zip(moments, source, strict=True):
        if now is not then and now is not None and then is not None:
            variance, source_variance = now[1] + 1e-5, then[1] + 1e-5
            squares = (now[0] - then[0]) ** 2 / source_variance
            sizes.append(
                float((squares + (variance / source_variance).log() ** 2 / 4).mean()) ** 0.5
            )
    return max(sizes)
