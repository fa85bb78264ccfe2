"""Normalisation layers: finding them, measuring their input, and normalising it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from .kernels import has_channels_last

Moments = tuple[Tensor, Tensor]
# For each BatchNorm layer of a network, if it has any.
AllMoments = tuple[Moments | None, ...]


@dataclass(eq=False)
class BatchNorm:
    """One BatchNorm layer of a working copy, and what probing it showed.

    Attributes
    ----------
    name : str
        Its name in the module.
    module : torch.nn.Module
        The layer.
    source : tuple of Tensor or None
        Mean and variance from training, each of shape (n_features,), if it kept any.
    per_window : bool
        It runs once per forward pass, with the rows of each window side by side.
    linear : bool
        Its input is an affine function of the signal.
    """

    name: str
    module: _BatchNorm
    source: Moments | None
    per_window: bool = False
    linear: bool = False

    def normalise(self, x: Tensor, moments: Moments | None) -> Tensor:
        """Normalise by given constants."""
        layer = self.module
        if moments is None:
            raise ValueError(
                f"The BatchNorm layer {self.name!r} keeps no running statistics, so the network "
                "has no answer for one window: that depends on the rest of its batch. Use "
                "method='bn' or 'tent', which normalise by the batch. For any other, build it with "
                "track_running_stats=True, load the weights with strict=False, and call "
                "torch.optim.swa_utils.update_bn on the training data."
            )
        return _batch_norm(x, *moments, layer.weight, layer.bias, eps=layer.eps)

    def normalise_batch(self, x: Tensor) -> tuple[Tensor, Moments]:
        """Normalise by the batch's own statistics, and return these too (biased variance)."""
        layer = self.module
        n_values = x.numel() // x.shape[1]
        if n_values == 1:  # no variance to be had
            moments = self.source or (x.detach().flatten(), x.new_ones(x.shape[1]))
            return self.normalise(x, moments), moments
        mean, variance = x.new_zeros(x.shape[1]), x.new_ones(x.shape[1])
        y = _batch_norm(x, mean, variance, layer.weight, layer.bias, True, 1.0, layer.eps)
        return y, (mean, variance * (1 - 1 / n_values))

    def normalise_rows(self, x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Normalise by statistics of shape (1 or n_rows, n_features), keeping their gradient."""
        layer = self.module
        scale = torch.rsqrt(variance + layer.eps)
        if layer.affine:
            scale = scale * layer.weight
        shift = -mean * scale if layer.bias is None else layer.bias - mean * scale
        if has_channels_last(x):
            wide = _widened(x)
            # As v.repeat would, with less overhead.
            tiled = (v[:, None].expand(-1, wide.shape[2] // x.shape[1], -1) for v in (scale, shift))
            scale, shift = (v.reshape(len(v), 1, -1) for v in tiled)
            return torch.addcmul(shift, wide, scale).reshape(x.movedim(1, -1).shape).movedim(-1, 1)
        shape = scale.shape + (1,) * (x.ndim - 2)
        return (x * scale.view(shape)).add_(shift.view(shape))


Normaliser = Callable[[BatchNorm, Tensor], Tensor]


class StopForward(Exception):
    """Raised by a normaliser that has seen all it needs, to skip the rest of the network."""


def is_plain_batch_norm(module: nn.Module) -> bool:
    """Tell whether a layer computes BatchNorm and nothing else, so that we can stand in for it."""
    plain = (_BatchNorm.forward, nn.SyncBatchNorm.forward)
    return isinstance(module, _BatchNorm) and type(module).forward in plain


def is_norm(module: nn.Module) -> bool:
    """Tell whether a layer is one of torch's normalisation layers, or is named as one."""
    if isinstance(module, _NormBase | nn.LayerNorm | nn.GroupNorm | nn.RMSNorm):
        return True
    return type(module).__name__.endswith(("LayerNorm", "RMSNorm"))


def row_moments(x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Mean and mean square of each row and feature of (n_rows, n_features, ...), in double."""
    x = x.detach()
    n_rows, n_features = x.shape[:2]
    n_values = x.numel() // (n_rows * n_features)
    # Two plain reductions are several times faster than torch.var_mean.
    if has_channels_last(x):
        wide = _widened(x)
        # A product with ones is faster than a sum. With out=, autocast leaves its precision alone.
        ones = wide.new_ones(n_rows, 1, wide.shape[1])
        products = (torch.bmm(ones, part, out=x.new_empty(0)) for part in (wide, wide * wide))
        sums = (product.numpy(force=True) for product in products)
        total, square = (v.reshape(n_rows, -1, n_features).sum(1, dtype=float) for v in sums)
    else:
        rows = x.reshape(n_rows, n_features, n_values)
        total = rows.sum(2).numpy(force=True).astype(float)
        square = torch.linalg.vector_norm(rows, dim=2).numpy(force=True).astype(float) ** 2
    return total / n_values, square / n_values


def batch_moments(x: Tensor) -> Moments:
    """Mean and biased variance of each feature over the whole batch, with no gradient."""
    mean, square = (moment.mean(0) for moment in row_moments(x))
    return x.new_tensor(mean), x.new_tensor(np.maximum(square - mean * mean, 0))


def _widened(x: Tensor) -> Tensor:
    """Lay channels-last values out with several positions to a row, so that loops vectorise."""
    n_positions = x.numel() // (len(x) * x.shape[1])
    together = next(k for k in range(max(256 // x.shape[1], 1), 0, -1) if n_positions % k == 0)
    return x.movedim(1, -1).reshape(len(x), -1, together * x.shape[1])


def _batch_norm(x: Tensor, *arguments: Any, **options: Any) -> Tensor:
    if x.ndim == 3 and has_channels_last(x):  # torch knows this order only in four dimensions
        return F.batch_norm(x.unsqueeze(2), *arguments, **options).squeeze(2)
    return F.batch_norm(x, *arguments, **options)
