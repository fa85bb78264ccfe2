"""BatchNorm layers for a network that has none, put in so that its function stays the same.

A layer follows each convolution. Its running mean and its bias are the mean of the source data
there, and its running variance and squared weight are their variance.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .copying import copy_module
from .norms import is_plain_batch_norm, row_moments
from .probing import hooked

# For each convolution, its mean and variance as (2, n_features); None if it gets no layer.
ConvolutionMoments = tuple[np.ndarray | None, ...]
_NAME = "inserted_norm"
# As torch's default, but relative, since the features may be of a signal in volts.
_EPS = 1e-5


def convolutions(module: nn.Module) -> list[Any]:
    """List the convolutions that could get a layer: none, if the network has BatchNorm already."""
    if any(map(is_plain_batch_norm, module.modules())):
        return []
    return [layer for layer in module.modules() if isinstance(layer, nn.Conv1d | nn.Conv2d)]


@contextmanager
def measuring(module: nn.Module, n_outputs: int) -> Iterator[list[np.ndarray | None]]:
    """Give a list that, after the block, holds the moments of all that the module was run on."""
    layers, found = convolutions(module), list[np.ndarray | None]()
    sums: dict[nn.Module, np.ndarray] = {}

    def note(layer: Any, inputs: Any, output: Tensor) -> None:
        if output.ndim == layer.weight.ndim:
            mean, square = row_moments(output.float())
            rows = np.stack([np.ones_like(mean), mean, square])
            sums[layer] = sums.get(layer, 0) + rows[:, np.isfinite(square).all(1)].sum(1)

    with hooked(layers, note):
        yield found
    # To normalise the class scores themselves would force an even mix of classes.
    head = next((layer for layer in reversed(sums) if layer.out_channels == n_outputs), None)
    for layer in layers:
        if layer is head or layer not in sums or not sums[layer][0, 0]:
            found.append(None)
            continue
        mean, square = sums[layer][1:] / sums[layer][0]
        found.append(np.stack([mean, np.maximum(square - mean**2, 0)]))


def with_batch_norms(module: nn.Module, moments: ConvolutionMoments) -> nn.Module:
    """Copy a module, and put a layer after each convolution that has moments."""
    module = copy_module(module)
    for layer, measured in zip(convolutions(module), moments, strict=True):
        if measured is None:
            continue
        mean, variance = (torch.as_tensor(values).to(layer.weight) for values in measured)
        eps = max(_EPS * float(measured[1].mean()), 1e-30)
        kind = nn.BatchNorm1d if isinstance(layer, nn.Conv1d) else nn.BatchNorm2d
        norm = kind(len(mean), eps).eval()
        norm.running_mean, norm.running_var = mean.clone(), variance.clone()
        norm.weight, norm.bias = nn.Parameter((variance + eps).sqrt()), nn.Parameter(mean.clone())
        # Inside the convolution, which so keeps its name and attributes for the code around it.
        layer.add_module(_NAME, norm)
        layer.register_forward_hook(_through_inserted_norm)
    return module


def cures(module: nn.Module) -> str:
    """Say how a network with no BatchNorm layer can get some; empty if it cannot."""
    said = ""
    if convolutions(module):
        said += (
            " Call fit on the source data, or pass a profile that fit has made in this release: "
            "BatchNorm layers are then put into a copy of the network."
        )
    parts = (part for part in module.modules() if not isinstance(part, torch.jit.ScriptModule))
    for kind in dict.fromkeys(map(type, parts)):
        if said and "apply_batch_norm" in signature(kind).parameters:
            return f"{said} Or build and train {kind.__name__} with apply_batch_norm=True."
    return said


def _through_inserted_norm(layer: nn.Module, inputs: Any, output: Tensor) -> Tensor:
    return layer.get_submodule(_NAME)(output)
