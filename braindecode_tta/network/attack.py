"""Projected gradient descent: the worst perturbation within a bound, as far as a search finds."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F


def pgd(
    logits_of: Callable[[Tensor], Tensor],
    x: Tensor,
    y: Tensor,
    epsilon: float,
    *,
    n_steps: int = 10,
    step: float | None = None,
    bounds: tuple[float, float] | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Move each sample by at most ``epsilon`` to raise the cross-entropy, from a random start.

    The default step lets the search cross the allowed range a little more than once.
    """
    step = 2.5 * epsilon / n_steps if step is None else step
    low, high = x - epsilon, x + epsilon
    if bounds is not None:
        low, high = low.clamp(min=bounds[0]).minimum(x), high.clamp(max=bounds[1]).maximum(x)
    device = x.device if generator is None else generator.device
    start = torch.rand(x.shape, generator=generator, device=device).to(x)
    attacked = (x + epsilon * (2 * start - 1)).clamp(low, high)
    with torch.enable_grad():
        for _ in range(n_steps):
            attacked.requires_grad_()
            loss = F.cross_entropy(logits_of(attacked), y, reduction="sum")
            (gradient,) = torch.autograd.grad(loss, attacked)
            attacked = (attacked.detach() + step * gradient.sign()).clamp(low, high)
    return attacked
