"""Faster ways to compute some of torch's layers on a CPU, with the same result to rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Forward = Callable[[Tensor], Tensor]

# With no more electrodes than this, a batch of them does not repay oneDNN's start.
_FEW_ROWS = 3
# oneDNN is up to ten times slower if it has to pad this much itself.
_WIDE_PADDING = 16


def faster_forward(layer: nn.Module) -> Forward | None:
    """Give a stand-in for a layer's ``forward``, if it is faster or has to go with those."""
    if "forward" in vars(layer):  # its owner has replaced it already
        return None
    if is_plain_convolution(layer):
        return _Convolution(layer)
    if _computes(layer, nn.MaxPool1d) and not layer.return_indices:
        return partial(_max_pool, layer)
    if isinstance(layer, nn.GroupNorm):
        return partial(_in_usual_order, layer)
    is_repeat = _computes(layer, nn.Upsample) and layer.mode == "nearest"
    if is_repeat and isinstance(layer.scale_factor, float) and not layer.recompute_scale_factor:
        return partial(_upsample, layer)
    return None


def is_plain_convolution(layer: nn.Module) -> bool:
    """Tell whether a layer is a zero-padded 1-D or 2-D convolution and nothing else."""
    kind = nn.Conv1d if isinstance(layer, nn.Conv1d) else nn.Conv2d
    return (
        _computes(layer, kind)
        and type(layer)._conv_forward is kind._conv_forward  # type: ignore[attr-defined]
        and layer.padding_mode == "zeros"
    )


def has_channels_last(x: Tensor) -> bool:
    """Tell whether the features of (n, n_features, ...) lie side by side in memory."""
    return x.ndim > 2 and x.shape[1] > 1 and x.stride(1) == 1 and not x.is_contiguous()


def _computes(layer: nn.Module, kind: type[nn.Module]) -> bool:
    return type(layer).forward is kind.forward


def zeros_around(layer: Any) -> list[tuple[int, int]]:
    """Give the number of zeros that a convolution adds before and after each axis."""
    if layer.padding == "valid":
        return [(0, 0)] * len(layer.kernel_size)
    if layer.padding == "same":
        totals = [d * (k - 1) for d, k in zip(layer.dilation, layer.kernel_size, strict=True)]
        return [(n // 2, n - n // 2) for n in totals]
    return [(n, n) for n in layer.padding]


class _Convolution:
    """Convolves batches in channels-last order, which saves oneDNN two transposes a layer."""

    def __init__(self, layer: Any) -> None:
        self._layer = layer
        (top, bottom), (left, right) = [(0, 0), *zeros_around(layer)][-2:]
        is_padded_here = left >= _WIDE_PADDING or (left, top) != (right, bottom)
        self._margins = (left, right, top, bottom) if is_padded_here else None
        stride, dilation = (1, *layer.stride)[-2:], (1, *layer.dilation)[-2:]
        self._geometry = stride, (0, 0) if is_padded_here else (top, left), dilation
        is_row = isinstance(layer, nn.Conv2d) and layer.kernel_size[0] == layer.stride[0] == 1
        self._is_rowwise = is_row and not top
        self._converted: tuple[Tensor, int, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if len(x) == 1 and x.ndim == 4 and self._is_rowwise and x.shape[2] > _FEW_ROWS:
            return self(x.transpose(0, 2)).transpose(0, 2)  # its electrodes make a batch
        layer, weight = self._layer, self._layer.weight
        # torch keeps a single window away from oneDNN, and is then slower in this order.
        if len(x) == 1 or x.ndim != weight.ndim:
            return layer._conv_forward(x, weight, layer.bias)
        planes = x if x.ndim == 4 else x.unsqueeze(2)
        planes = planes if self._margins is None else F.pad(planes, self._margins)
        y = F.conv2d(planes, self._kernel(weight), layer.bias, *self._geometry, layer.groups)
        return y if x.ndim == 4 else y.squeeze(2)

    def _kernel(self, weight: Tensor) -> Tensor:
        if self._converted is not None and not weight.requires_grad:
            source, version, kernel = self._converted
            if source.is_set_to(weight) and version == weight._version:
                return kernel
        planes = weight if weight.ndim == 4 else weight.unsqueeze(2)
        kernel = planes.clone(memory_format=torch.channels_last)
        is_fixed = not (weight.requires_grad or weight.is_inference())
        self._converted = (weight.detach(), weight._version, kernel) if is_fixed else None
        return kernel


def _max_pool(layer: Any, x: Tensor) -> Tensor:
    if not has_channels_last(x):
        return nn.MaxPool1d.forward(layer, x)
    sizes = layer.kernel_size, layer.stride, layer.padding, layer.dilation
    kernel, stride, padding, dilation = (s if isinstance(s, int) else s[0] for s in sizes)
    geometry = (1, kernel), (1, stride), (0, padding), (1, dilation)
    return F.max_pool2d(x.unsqueeze(2), *geometry, ceil_mode=layer.ceil_mode).squeeze(2)


def _upsample(layer: Any, x: Tensor) -> Tensor:
    if x.ndim != 3 or not has_channels_last(x):
        return nn.Upsample.forward(layer, x)
    return F.interpolate(x.unsqueeze(2), scale_factor=(1.0, layer.scale_factor)).squeeze(2)


def _in_usual_order(layer: nn.Module, x: Tensor, *more: Any, **options: Any) -> Tensor:
    # torch 2.9 crashes when it differentiates a channels-last GroupNorm for its parameters alone.
    return type(layer).forward(layer, x.contiguous(), *more, **options)
