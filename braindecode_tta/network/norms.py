"""Normalisation layers: finding them, measuring their input, and normalising it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

Moments = tuple[Tensor, Tensor]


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
        """Normalise by given constants or, with none, each row by its own statistics."""
        layer = self.module
        if moments is not None:
            return F.batch_norm(x, *moments, layer.weight, layer.bias, eps=layer.eps)
        if x[0, 0].numel() == 1:
            raise ValueError(
                f"The BatchNorm layer {self.name!r} has no running statistics and gets one value "
                "per window, so it needs a block: use method='bn' or 'tent'."
            )
        return F.instance_norm(x, weight=layer.weight, bias=layer.bias, eps=layer.eps)

    def normalise_batch(self, x: Tensor) -> tuple[Tensor, Moments]:
        """Normalise by the batch's own statistics, and return these too (biased variance)."""
        layer = self.module
        n_values = x.numel() // x.shape[1]
        if n_values == 1:  # no variance to be had
            moments = self.source or (x.detach().flatten(), x.new_ones(x.shape[1]))
            return self.normalise(x, moments), moments
        mean, variance = x.new_zeros(x.shape[1]), x.new_ones(x.shape[1])
        y = F.batch_norm(x, mean, variance, layer.weight, layer.bias, True, 1.0, layer.eps)
        return y, (mean, variance * (1 - 1 / n_values))

    def normalise_rows(self, x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Normalise by statistics of shape (1 or n_rows, n_features), keeping their gradient."""
        layer = self.module
        scale = torch.rsqrt(variance + layer.eps)
        if layer.affine:
            scale = scale * layer.weight
        shift = -mean * scale if layer.bias is None else layer.bias - mean * scale
        if (wide := _widened(x)) is not None:
            scale, shift = (
                v.repeat(1, wide.shape[2] // x.shape[1])[:, None] for v in (scale, shift)
            )
            return torch.addcmul(shift, wide, scale).view(x.movedim(1, -1).shape).movedim(-1, 1)
        shape = scale.shape + (1,) * (x.ndim - 2)
        return (x * scale.view(shape)).add_(shift.view(shape))


Normaliser = Callable[[BatchNorm, Tensor], Tensor]


class StopForward(Exception):
    """Raised by a normaliser that has seen all it needs, to skip the rest of the network."""


def is_plain_batch_norm(module: nn.Module) -> bool:
    """Tell whether a layer computes BatchNorm and nothing else, so that we can stand in for it."""
    return isinstance(module, _BatchNorm) and type(module).forward is _BatchNorm.forward


def is_norm(module: nn.Module) -> bool:
    """Tell whether a layer is one of torch's normalisation layers, or is named as one."""
    if isinstance(module, _NormBase | nn.LayerNorm | nn.GroupNorm | nn.RMSNorm):
        return True
    return type(module).__name__.endswith(("LayerNorm", "RMSNorm"))


def row_moments(x: Tensor) -> Moments:
    """Mean and mean square of each row and feature of (n_rows, n_features, ...), in double."""
    x = x.detach()
    if x.ndim == 2:
        return x.double(), x.double().square()
    # Two plain reductions are several times faster than torch.var_mean.
    x = x.flatten(2)
    norm = torch.linalg.vector_norm(x, dim=2).double()
    return x.mean(2).double(), norm * norm / x.shape[2]


def batch_moments(x: Tensor) -> Moments:
    """Mean and biased variance of each feature over the whole batch, with no gradient."""
    mean, square = (moment.mean(0) for moment in row_moments(x))
    return mean.to(x.dtype), (square - mean * mean).clamp_min(0).to(x.dtype)


def _widened(x: Tensor) -> Tensor | None:
    """View a channels-last tensor with several positions to a row, so that loops vectorise."""
    flat = x.flatten(2) if x.ndim > 2 else None
    if flat is None or not 1 < x.shape[1] < 64 or flat.shape[2] < 256:
        return None
    if not flat.mT.is_contiguous():
        return None
    n_positions = next(k for k in range(256 // x.shape[1], 0, -1) if flat.shape[2] % k == 0)
    return flat.mT.view(len(x), -1, n_positions * x.shape[1])
