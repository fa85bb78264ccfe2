"""Resume a stream of an earlier format with the correction that it had."""

from typing import Any

import numpy as np
import torch

from ..network import Network
from ..network.corrections import Correction
from ..network.norms import AllMoments, BatchNorm, Moments

# The longest that a correction of format 1 or 2 stands before the first vote, in windows.
_LONGEST_WAIT = 256


def is_corrector(member: Any) -> bool:
    """Tell the part of a method's state that :func:`upgraded_corrector` is for."""
    return type(member).__name__ == "OnlineCorrector"


def upgraded_corrector(path: str, saved: dict[str, Any], corrector: Any) -> dict[str, Any]:
    """Convert the state of a corrector, among all that a method saved."""
    network, idle = corrector._network, corrector.columns
    old, watch = saved.get(path, {}), saved.get(f"{path}/watch0")
    if "weight" in old:
        (applied, moments, count), watch = (
            _of_format_1(path, saved, network),
            saved[f"{path}/level0"],
        )
    elif "setting" in old:
        applied, moments, count = old["applied"], old["moments"], old["count"]
    else:
        state = {k: v for k, v in old.items() if k in vars(corrector)}
        state["columns"] = idle | old.get("columns", {})
        if repairs := old.get("repairs"):
            state["repairs"] = {"lift": 0 * repairs["gap"]} | repairs
        guess = {name: old[name] for name in ("frozen", "shows_runs") if name in old}
        return {**saved, path: state, f"{path}/guess0": guess}
    source = tuple(layer.source for layer in network.batch_norms)
    state = {"n_sequences": old.get("n_sequences", 0)}
    if (applied is not None and not Correction(*applied).is_idle) or _have_moved(moments, source):
        gain = 1.0 if applied is None else float(np.abs(applied[1]).mean())
        words = saved.get(f"{path}/account0", {}).get("words") or ["as saved by an earlier release"]
        columns = idle | {"updated": True, "choice": ", ".join(words), "gain": gain}
        state |= {"applied": applied, "moments": moments, "columns": columns}
        # It stands until there is as much evidence as lay behind it.
        state["next_vote"] = min(int(count), _LONGEST_WAIT)
        n_chans, n_bins = network.welch(network.noise()).shape[1:]
        state["repairs"] = dict.fromkeys(("log_gain", "offset"), np.zeros(n_chans))
        state["repairs"] |= dict.fromkeys(("notch", "lift", "gap"), np.zeros((n_chans, n_bins)))
    others = {name: value for name, value in saved.items() if not name.startswith(f"{path}/")}
    return {**others, path: state, f"{path}/watch0": watch}


def _of_format_1(path: str, saved: dict[str, Any], network: Network) -> tuple[Any, Any, float]:
    """Convert running statistics to a correction, the layers' moments, and a count of windows."""
    old = saved[path]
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
    evidence = max(old["weight"], spectrum["weight"] if spectrum else 0)
    return (offset, gain, log_response), moments, evidence


def _moments(layer: BatchNorm, correction: np.ndarray | None, network: Network) -> Moments | None:
    """Convert a shift and a log scale, both in source units."""
    if correction is None:
        return layer.source
    eps, (shift, log_scale) = layer.module.eps, correction[:, 0]
    mean, variance = (m.cpu().double().numpy() for m in layer.source) if layer.source else (0, 1)
    renewed = np.maximum((variance + eps) * np.exp(2 * log_scale), 1e-3 * eps) - eps
    like = torch.empty(0, dtype=network.dtype, device=network.device)
    return like.new_tensor(mean + np.sqrt(variance + eps) * shift), like.new_tensor(renewed)


def _have_moved(moments: AllMoments, source: AllMoments) -> bool:
    pairs = zip(moments, source, strict=True)
    return any(now and then and not all(map(torch.equal, now, then)) for now, then in pairs)
