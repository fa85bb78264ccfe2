"""Learn how a module behaves by running it on seeded noise."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .norms import is_plain_batch_norm

# Of a layer's input, only about this many values of each row are kept.
_SAMPLE = 2048

# Recent GPUs round a convolution's inputs to 10 bits by default. This allows for a few such layers.
TF32_ROUNDING = 5e-3


@dataclass
class Probe:
    """What one forward pass showed."""

    returned: Any
    called: list[nn.Module]
    # For each BatchNorm layer and each of its calls: the length of the input, and samples of it.
    norm_inputs: dict[nn.Module, list[tuple[int, Tensor]]]
    largest_activation: int
    is_random: bool
    writes_input: bool
    changed_attributes: list[str]


def probe_windows(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Make two rows of noise and, third, their midpoint, which exposes nonlinearity."""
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
        if on_accelerator:
            seeded = torch.Generator(device).manual_seed(0).get_state()
            torch.get_device_module(device).set_rng_state(seeded, device)
        yield


def run_probe(module: nn.Module, x: Tensor, run: Callable[[Tensor], Any] | None = None) -> Probe:
    """Run a module once, by ``run`` if given, and note which layers ran, and on what."""
    called: list[nn.Module] = []
    norm_inputs: dict[nn.Module, list[tuple[int, Tensor]]] = {}
    sizes = [x.numel()]

    def note_input(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        for value in inputs:
            rows = value.reshape(len(value), -1)
            # An odd step, so that the samples do not all fall on one feature.
            sample = rows[:, :: rows.shape[1] // _SAMPLE | 1].to(x, copy=True)
            norm_inputs.setdefault(layer, []).append((len(value), sample))

    def note_output(layer: nn.Module, inputs: Any, output: Any) -> None:
        called.append(layer)
        if isinstance(output, Tensor):
            sizes.append(output.numel())

    layers = [part for part in module.modules() if not isinstance(part, torch.jit.ScriptModule)]
    attributes = _attributes(module)
    with (
        torch.no_grad(),
        own_random_state(x.device),
        hooked(filter(is_plain_batch_norm, layers), note_input, before=True),
        hooked(layers, note_output),
    ):
        before = torch.get_rng_state()
        given = x.clone()
        returned = (run or module)(given)
        is_random = not torch.equal(before, torch.get_rng_state())
    writes_input = given.shape != x.shape or not torch.equal(given, x)
    changed = [name for name, mark in _attributes(module).items() if attributes.get(name) != mark]
    largest = max(sizes) // len(x)
    return Probe(returned, called, norm_inputs, largest, is_random, writes_input, changed)


def _attributes(module: nn.Module) -> dict[str, Any]:
    """Mark each attribute and buffer, so that one that a forward pass changes can be named."""
    marks = {}
    for path, part in module.named_modules():
        for name, value in {**vars(part), **dict(part.named_buffers(recurse=False))}.items():
            if name not in _OF_EVERY_MODULE:
                marks[f"{path}.{name}".lstrip(".")] = _mark(value)
    return marks


_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def _mark(value: Any) -> Any:
    if isinstance(value, Tensor):
        return id(value), nn.parameter.is_lazy(value) or value.is_inference() or value._version
    if isinstance(value, dict):
        return [id(item) for item in value.values()]
    return [id(item) for item in value] if isinstance(value, list) else id(value)


def agree(first: Tensor, second: Tensor, tolerance: float = 1e-3) -> bool:
    """Tell whether two tensors are equal, up to a share of their spread and rounding."""
    if first.shape != second.shape:
        return False
    if first.is_cuda:  # where the size of a batch decides whether a kernel rounds so
        tolerance = max(tolerance, TF32_ROUNDING)
    slack = tolerance * (first - first.mean()).abs().max() + 1e-6 * first.abs().max()
    return bool((first - second).abs().max() <= slack)
