"""A memory of what lies before the first adapted layer, for windows that are run again."""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from .kernels import Forward, is_plain_convolution


class StemMemory:
    """Stands in for a frozen layer's ``forward``, and computes each distinct row only once."""

    def __init__(self, forward: Forward, capacity: int) -> None:
        self._forward, self._capacity = forward, capacity
        self._outputs: OrderedDict[bytes, Tensor] = OrderedDict()

    def __call__(self, x: Tensor) -> Tensor:
        """Give the layer's output, from memory for the rows that it has seen lately."""
        if x.requires_grad:  # the layer also runs further on, behind one that is trained
            return self._forward(x)
        outputs = self._outputs
        keys = [row.tobytes() for row in x.numpy()]
        missing = {key: row for row, key in enumerate(keys) if key not in outputs}
        if missing:
            fresh = self._forward(x[list(missing.values())]).movedim(1, -1)
            # Copies, so that one row does not keep its whole batch alive.
            outputs.update(zip(missing, map(torch.clone, fresh), strict=True))
        for key in keys:
            outputs.move_to_end(key)
        result = torch.stack([outputs[key] for key in keys]).movedim(-1, 1)
        while len(outputs) > self._capacity:
            outputs.popitem(last=False)
        return result


class FoldedStem:
    """Stands in for a convolution, its BatchNorm and a depthwise convolution, as in EEGNet.

    BatchNorm scales and shifts each feature, and a depthwise layer is linear in each feature
    apart, so the two can swap places. What is remembered is then the small output of the third
    layer, and the large one of the first is computed once and never differentiated.
    """

    def __init__(self, first: Forward, normalise: Forward, depthwise: Any, capacity: int) -> None:
        self._first, self._normalise, self._depthwise = first, normalise, depthwise
        self._memory = StemMemory(self._summarise, capacity) if capacity else self._summarise
        self._response_to_ones: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """Give the output of the third layer."""
        summary, layer = self._memory(x), self._depthwise
        ones = self._response_to_ones
        assert ones is not None
        # Two values with a row's mean and variance, which is all that normalisation asks about.
        low, high = self._normalise(summary[..., :2].contiguous())[..., None].unbind(2)
        per_feature = ones.view(layer.in_channels, -1)
        y = torch.addcmul((high + low) / 2 * per_feature, (high - low) / 2, summary[..., 2:])
        y = y.reshape(len(x), *ones.shape[1:])
        return y if layer.bias is None else y + layer.bias.view(-1, *[1] * (y.ndim - 2))

    def _summarise(self, x: Tensor) -> Tensor:
        """Give, per row and feature, those two values and the response to the standardised rest."""
        z, layer = self._first(x).contiguous(), self._depthwise
        if self._response_to_ones is None:
            ones = layer._conv_forward(torch.ones_like(z[:1]), layer.weight, None)
            self._response_to_ones = ones.contiguous()
        rows = z.flatten(2)
        mean = rows.mean(2, keepdim=True)
        spread = torch.linalg.vector_norm(rows.sub_(mean), dim=2, keepdim=True)
        low, high = (mean + sign * spread / rows.shape[2] ** 0.5 for sign in (-1, 1))
        response = layer._conv_forward(z, layer.weight, None).reshape(*mean.shape[:2], -1)
        return torch.cat([low, high, response * torch.where(high > low, 2 / (high - low), 0)], 2)


def depthwise_after(module: nn.Module, first: nn.Module, norm: nn.Module) -> nn.Module | None:
    """Find a depthwise convolution that alone takes the output of two consecutive layers."""
    for parent in module.modules():
        layers = list(parent) if type(parent).forward is nn.Sequential.forward else []  # type: ignore[call-overload]
        for trio in zip(layers, layers[1:], layers[2:], strict=False):
            if trio[:2] == (first, norm) and is_plain_convolution(trio[2]):
                has_hooks = any(part._forward_hooks or part._forward_pre_hooks for part in trio)
                return trio[2] if trio[2].groups == trio[2].in_channels and not has_hooks else None
    return None
