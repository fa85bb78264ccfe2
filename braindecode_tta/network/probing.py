"""Learn how a module behaves by running it on seeded noise."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .norms import is_plain_batch_norm
from .shapes import first_output


@dataclass
class Probe:
    """What one forward pass showed."""

    scores: Tensor
    called: list[nn.Module]
    norm_inputs: dict[nn.Module, list[Tensor]]
    largest_activation: int
    is_random: bool
    writes_input: bool


def probe_windows(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Make two windows of noise and, third, their midpoint, which exposes nonlinearity."""
    generator = torch.Generator().manual_seed(0)
    pair = torch.randn((2, *shape), generator=generator, device=generator.device).to(like)
    return torch.cat([pair, pair.mean(0, keepdim=True)])


@contextmanager
def hooked(modules: Iterable[nn.Module], hook: Any, *, before: bool = False) -> Iterator[None]:
    """Attach a forward hook, or a pre-hook, to modules for the length of a block."""
    handles = [
        module.register_forward_pre_hook(hook) if before else module.register_forward_hook(hook)
        for module in modules
    ]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


@contextmanager
def own_random_state(device: torch.device) -> Iterator[None]:
    """Run a block from a fixed seed, leaving torch's global generators as they were."""
    on_accelerator = device.type not in ("cpu", "meta")
    with torch.random.fork_rng(
        [device] if on_accelerator else [], device_type=device.type if on_accelerator else "cpu"
    ):
        torch.default_generator.manual_seed(0)
        yield


def run_probe(module: nn.Module, x: Tensor) -> Probe:
    """Run a module once and note which layers ran, and on what."""
    called: list[nn.Module] = []
    norm_inputs: dict[nn.Module, list[Tensor]] = {}
    sizes = [x.numel()]

    def note_input(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        norm_inputs.setdefault(layer, []).extend(value.clone() for value in inputs)

    def note_output(layer: nn.Module, inputs: Any, output: Any) -> None:
        called.append(layer)
        if isinstance(output, Tensor):
            sizes.append(output.numel())

    layers = [part for part in module.modules() if not isinstance(part, torch.jit.ScriptModule)]
    with (
        torch.no_grad(),
        own_random_state(x.device),
        hooked(filter(is_plain_batch_norm, layers), note_input, before=True),
        hooked(layers, note_output),
    ):
        before = torch.get_rng_state()
        given = x.clone()
        scores = first_output(module(given))
        is_random = not torch.equal(before, torch.get_rng_state())
    writes_input = given.shape != x.shape or not torch.equal(given, x)
    return Probe(scores, called, norm_inputs, max(sizes) // len(x), is_random, writes_input)


def agree(first: Tensor, second: Tensor, tolerance: float = 1e-3) -> bool:
    """Tell whether two tensors are equal, up to a share of their spread and rounding."""
    if first.shape != second.shape:
        return False
    slack = tolerance * (first - first.mean()).abs().max() + 1e-6 * first.abs().max()
    return bool((first - second).abs().max() <= slack)
