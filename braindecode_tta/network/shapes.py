"""What a module takes and what it returns."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

OutputKind = Literal["logits", "probabilities"]


class ShapeError(ValueError):
    """The network does not take windows of this shape."""


def canonical(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give a window shape in the form (..., n_chans, n_times)."""
    if len(shape) == 1:
        return (1, *shape)
    return shape[:-1] if len(shape) == 3 and shape[-1] == 1 else shape


def declared(module: nn.Module, name: str) -> int | None:
    """Read ``n_chans``, ``n_times`` or ``n_outputs`` from a braindecode model."""
    try:
        value = getattr(module, name, None)
    except ValueError:  # braindecode's way of saying that it was never given
        return None
    return value if isinstance(value, int) else None


def shape_error(module: nn.Module, given: tuple[int, ...], cause: str = "") -> ShapeError:
    """Describe the expected and the given shape, and the likely cure."""
    n_chans, n_times = declared(module, "n_chans"), declared(module, "n_times")
    first = next((part for part in module.modules() if list(part.parameters(False))), None)
    if n_chans is None and isinstance(first, nn.Conv1d):
        n_chans = first.in_channels
    cure = "Give the channels, sampling rate and window length that it was trained on."
    if len(given) > 1 and (given[-1] == n_chans or given[-2] == n_times):
        cure = "Channels and time look swapped: pass X.swapaxes(-1, -2)."
    return ShapeError(
        f"The network expects X of shape (n, {n_chans or 'n_chans'}, {n_times or 'n_times'}), "
        f"got (n, {', '.join(map(str, given))}). {cure} {cause}".strip()
    )


def first_output(output: Any) -> Tensor:
    """Take the class scores from a tensor, or from a tuple that starts with them."""
    scores = output[0] if isinstance(output, tuple | list) else output
    if not isinstance(scores, Tensor):
        raise TypeError(
            f"The network returns a {type(scores).__name__}. Wrap it in a module that returns "
            "class scores of shape (n, n_classes), or a tuple that starts with them."
        )
    return scores


def are_distributions(scores: Tensor) -> Tensor:
    """Flag the rows of (n, n_classes, ...) that are non-negative and sum to one."""
    return (scores.amin(1) >= 0) & ((scores.sum(1) - 1).abs() < 1e-4)


def output_kind(scores: Tensor) -> OutputKind:
    """Tell probabilities from logits. Log-probabilities serve as logits."""
    return "probabilities" if are_distributions(scores).all() else "logits"


def as_logits(scores: Tensor, kind: OutputKind) -> Tensor:
    """Average over crops, as ``EEGClassifier`` does, and give logits of shape (n, n_classes)."""
    if scores.ndim > 2:
        scores = scores.flatten(2).mean(2)
    if kind == "probabilities":
        return scores.clamp_min(torch.finfo(scores.dtype).tiny).log()
    return scores
