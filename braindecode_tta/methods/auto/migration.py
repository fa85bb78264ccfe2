"""Resume a stream of format 1, which kept running statistics and no windows."""

from math import log
from typing import Any

import numpy as np
import torch

from ...network import Network
from ...network.norms import BatchNorm, Moments
from .layers import distance
from .watch import HORIZON


def from_format_1(path: str, saved: dict[str, Any], network: Network) -> dict[str, Any]:
    """Put the saved correction in force, until the judge has as much evidence as lay behind it."""
    old = saved.get(path, {})
    if "weight" not in old:
        return saved
    spectrum, n_chans = saved.get(f"{path}/spectrum0"), network.window_shape[-2]
    log_response = spectrum["log_gain"] if spectrum else np.zeros((n_chans, 1))
    level = log_response.mean(1)
    gain, log_response = old["gain"] * np.exp(level), log_response - level[:, None]
    # It was added after the filter, and is now subtracted before it.
    passed = gain * np.exp(log_response[:, :2]).mean(1)
    offset = -spectrum["offset"] / passed if spectrum else np.zeros(n_chans)

    followed = [layer for layer in network.batch_norms if layer.per_window]
    held = {
        layer: _moments(layer, saved.get(f"{path}/drifts{index}", {}).get("correction"), network)
        for index, layer in enumerate(followed)
    }
    moments = tuple(held.get(layer, layer.source) for layer in network.batch_norms)
    moved = distance(moments, tuple(layer.source for layer in network.batch_norms))
    size = float(np.sqrt(np.mean((np.log(gain)[:, None] + log_response) ** 2)))
    state: dict[str, Any] = {"moments": moments}
    account = {}
    if size or moved or offset.any():
        evidence = max(old["weight"], spectrum["weight"] if spectrum else 0)
        state |= {
            "applied": (offset, gain, log_response),
            "next_decision": min(int(evidence), HORIZON // 2),
            "backing": min(evidence / HORIZON, 1.0) * (evidence > HORIZON // 8),
        }
        words = ("layers and input as saved by an earlier release",)
        account = {"words": words, "input": size, "layers": moved, "log_gain": log(gain.mean())}
    return {
        **saved,
        path: state,
        f"{path}/watch0": saved[f"{path}/level0"],
        f"{path}/account0": account,
    }


def _moments(layer: BatchNorm, correction: np.ndarray | None, network: Network) -> Moments | None:
    """Convert a shift and a log scale, both in source units."""
    if correction is None:
        return layer.source
    eps, (shift, log_scale) = layer.module.eps, correction[:, 0]
    mean, variance = (m.cpu().double().numpy() for m in layer.source) if layer.source else (0, 1)
    renewed = np.maximum((variance + eps) * np.exp(2 * log_scale), 1e-3 * eps) - eps
    like = torch.empty(0, dtype=network.dtype, device=network.device)
    return like.new_tensor(mean + np.sqrt(variance + eps) * shift), like.new_tensor(renewed)
