"""From whatever a network returns to logits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral
from typing import Any, Literal

import torch
from torch import Tensor

Output = int | str | Callable[[Any], Any] | None
OutputKind = Literal["logits", "probabilities"]


class OutputError(TypeError):
    """The class scores cannot be found in what the network returns."""


@dataclass(frozen=True)
class AsEstimator:
    """An ``output`` that reads a module's scores as the skorch net around it does."""

    output: Output = None
    nonlinearity: Callable[[Tensor], Any] | None = None
    # Whether the net puts a softmax or a sigmoid on whatever the module gives.
    are_logits: bool = False

    def __call__(self, returned: Any) -> Any:
        """Pick the scores, and apply the net's own ``predict_nonlinearity``."""
        scores = pick_scores(returned, self.output)
        return scores if self.nonlinearity is None else torch.as_tensor(self.nonlinearity(scores))


def check_output(output: Any) -> None:
    """Refuse a value of ``output`` that can pick nothing."""
    is_valid = output is None or isinstance(output, Integral | str) or callable(output)
    if not is_valid or isinstance(output, bool):
        raise TypeError(f"output must be an index, a key or a function, got {output!r:.80}.")


def entries(returned: Any) -> dict[Any, Any]:
    """Give the parts of a network's result by index or key; empty for a tensor."""
    if isinstance(returned, Mapping):
        return dict(returned)
    if isinstance(returned, tuple | list):
        names = getattr(returned, "_fields", range(len(returned)))
        return dict(zip(names, returned, strict=True))
    if is_dataclass(returned):
        return {field.name: getattr(returned, field.name) for field in fields(returned)}
    return {"logits": returned.logits} if hasattr(returned, "logits") else {}


def pick_scores(returned: Any, output: Output = None) -> Tensor:
    """Take the class scores: a tensor, the entry that is named, ``logits``, or a tuple's first."""
    if output is None and isinstance(returned, Tensor):
        return returned
    parts, scores = entries(returned), None
    if callable(output):
        scores = output(returned)
    elif (key := "logits" if output is None else output) in parts:
        scores = parts[key]
    elif isinstance(returned, tuple | list) and not isinstance(output, str):
        index = output or 0
        scores = returned[index] if -len(returned) <= index < len(returned) else None
    if isinstance(scores, Tensor):
        return scores
    listing = f" with the entries {list(parts)}" if parts else ""
    asked = "" if output is None else f", in which output={output!r} finds no tensor"
    raise OutputError(
        f"Expected a tensor of class scores, but the network returns a {type(returned).__name__}"
        f"{listing}{asked}. Pass output= with the index or key of the scores, or with a function "
        "that picks them."
    )


def are_distributions(scores: Tensor, tolerance: float = 1e-4) -> Tensor:
    """Flag the rows of (n, n_classes, ...) that are non-negative and sum to one."""
    return (scores.amin(1) >= 0) & ((scores.sum(1) - 1).abs() < tolerance)


def output_kind(scores: Tensor) -> OutputKind:
    """Tell probabilities from logits. Log-probabilities serve as logits."""
    # The tolerance is that of a softmax in half precision.
    return "probabilities" if are_distributions(scores, 1e-2).all() else "logits"


def is_squashed(scores: Tensor) -> bool:
    """Tell whether a sigmoid or softmax lies between the last weighted layer and the scores.

    A single output within 0 and 1 may be a logit all the same, so its range proves nothing.
    """
    if scores.grad_fn is None:  # the network cut its graph, and the range is all there is
        return True
    nodes, seen = [scores.grad_fn], {scores.grad_fn}
    while nodes:
        node = nodes.pop()
        if node.name().startswith(("Sigmoid", "Softmax", "Hardsigmoid")):
            return True
        if not node.name().startswith(("Addmm", "Mm", "Mv", "Bmm", "Convolution", "Linear")):
            parents = {parent for parent, _ in node.next_functions if parent is not None} - seen
            seen |= parents
            nodes += parents
    return False


def as_logits(scores: Tensor, kind: OutputKind) -> Tensor:
    """Average (n, n_outputs, ...) over crops, as ``EEGClassifier`` does; one output becomes two."""
    if scores.ndim > 2:
        scores = scores.flatten(2).mean(2)
    if scores.shape[1] == 1:
        other = 1 - scores if kind == "probabilities" else torch.zeros_like(scores)
        scores = torch.cat([other, scores], dim=1)
    if kind == "probabilities":
        return scores.clamp_min(torch.finfo(scores.dtype).tiny).log()
    return scores
