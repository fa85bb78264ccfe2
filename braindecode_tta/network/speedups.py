"""Put the faster kernels and the folded stem into a working copy.

They change no result beyond rounding. ``BRAINDECODE_TTA_PLAIN=1`` switches them all off.
"""

import os
from collections import Counter
from collections.abc import Collection

import torch
from torch import Tensor, nn

from .kernels import Forward, faster_forward
from .norms import is_norm
from .stem import FoldedStem, SpatialFirstStem, StemMemory, depthwise_after

StandIns = dict[nn.Module, Forward]


def _are_on(like: Tensor) -> bool:
    return like.device.type == "cpu" and os.environ.get("BRAINDECODE_TTA_PLAIN", "0") == "0"


def faster_kernels(module: nn.Module, like: Tensor) -> StandIns:
    """Give stand-ins for the layers that have a faster form."""
    if not _are_on(like) or like.dtype != torch.float32:
        return {}
    layers = [part for part in module.modules() if not isinstance(part, torch.jit.ScriptModule)]
    return {layer: kernel for layer in layers if (kernel := faster_forward(layer)) is not None}


def shorter_stem(
    module: nn.Module,
    calls: list[nn.Module],
    per_window: Collection[nn.Module],
    n_remembered: int,
    learns: bool,
    like: Tensor,
) -> StandIns:
    """Give stand-ins that fold the layers around the first norm layer, or remember their work."""
    position = next((i for i, layer in enumerate(calls) if is_norm(layer)), 0)
    if not position or not _are_on(like):
        return {}
    stem, norm = calls[position - 1 : position + 1]
    if norm not in per_window or not isinstance(stem, nn.Conv1d | nn.Conv2d):
        return {}
    depthwise, counts = depthwise_after(module, stem, norm), Counter(calls)
    if depthwise is not None and counts[stem] == counts[depthwise] == 1:
        if SpatialFirstStem.fits(stem, depthwise):
            folded: FoldedStem = SpatialFirstStem(stem, norm.forward, depthwise, n_remembered)
        elif learns:  # the plain fold saves time only in a backward pass
            folded = FoldedStem(stem.forward, norm.forward, depthwise, n_remembered)
        else:
            return {}
        return {stem: folded, norm: _unchanged, depthwise: _unchanged}
    return {stem: StemMemory(stem.forward, n_remembered)} if n_remembered else {}


def _unchanged(x: Tensor) -> Tensor:
    return x
