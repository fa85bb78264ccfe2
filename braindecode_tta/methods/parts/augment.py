"""Perturbed copies of windows.

braindecode's transforms draw from NumPy generators that they own. These draw from the
recording's torch generator, which is saved with the stream.
"""

import torch
from torch import Tensor


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Draw from [0, 1) on the generator's device."""
    return torch.rand(shape, generator=generator, device=generator.device)


def with_noise(x: Tensor, strength: float, generator: torch.Generator) -> Tensor:
    """Add white noise, scaled to each channel's own standard deviation."""
    noise = torch.randn(x.shape, generator=generator, device=generator.device).to(x)
    spread = torch.linalg.vector_norm(x - x.mean(-1, keepdim=True), dim=-1, keepdim=True)
    return torch.addcmul(x, noise, spread, value=strength / x.shape[-1] ** 0.5)


def permuted(x: Tensor, n_segments: int, generator: torch.Generator) -> Tensor:
    """Cut each window into segments and shuffle them."""
    rows = []
    for row in x:
        segments = row.tensor_split(n_segments, dim=-1)
        order = uniform(generator, n_segments).argsort().tolist()
        rows.append(torch.cat([segments[index] for index in order], dim=-1))
    return torch.stack(rows)


def jittered(x: Tensor, strength: float, generator: torch.Generator) -> Tensor:
    """Rescale each window by up to ``strength``, roll it in time and add noise of that size."""
    gain = 1 + strength * (2 * uniform(generator, len(x), *[1] * (x.ndim - 1)) - 1)
    shift = int(uniform(generator) * strength * x.shape[-1])
    return with_noise(gain.to(x) * x.roll(shift, -1), strength, generator)
