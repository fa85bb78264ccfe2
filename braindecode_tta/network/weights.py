"""Put saved weights into a network that was built before it was pruned."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils import parametrize

from .copying import bare, copy_module


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """Give a module's weights and buffers in a form that can be saved."""
    weights = bare(module).state_dict()
    return {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in weights.items()}


def with_weights(
    architecture: nn.Module,
    weights: Mapping[str, Tensor],
    origin: object,
    any_width: bool = False,
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """Copy a network, narrowed to fit these weights, in evaluation mode."""
    network = copy_module(architecture).to(dtype=dtype)
    if set(weights) != set(network.state_dict()):
        network = without_parametrizations(network)
    present = network.state_dict(keep_vars=True)
    for name in set(weights) & set(present):
        if nn.parameter.is_lazy(present[name]):
            present[name].materialize(weights[name].shape)
    odd = sorted(set(weights) ^ set(present)) or [
        name for name in weights if not (any_width or _is_narrower(weights[name], present[name]))
    ]
    if odd:
        raise ValueError(
            f"{origin} was saved from another architecture: {odd[0]!r} does not match. Build the "
            "network with the arguments that it was trained with."
        )
    for name, value in weights.items():
        present[name].data = value.to(present[name])
    for layer in network.modules():
        _fit_sizes(layer)
    return network.eval()


def without_parametrizations(network: nn.Module) -> nn.Module:
    """Apply each weight constraint once, and drop it."""
    for layer in list(network.modules()):
        if parametrize.is_parametrized(layer):
            # torch's own removal edits a class that copies share with the caller's layer.
            values = {name: getattr(layer, name) for name in layer.parametrizations}  # type: ignore[union-attr]
            layer.__class__ = parametrize.type_before_parametrizations(layer)
            del layer.parametrizations
            for name, value in values.items():
                layer.register_parameter(name, nn.Parameter(value.detach().clone()))
    return network


def _is_narrower(saved: Tensor, built: Tensor) -> bool:
    fits = all(a <= b for a, b in zip(saved.shape, built.shape, strict=False))
    return fits and saved.ndim == built.ndim and saved.shape[2:] == built.shape[2:]


def _fit_sizes(layer: nn.Module) -> None:
    """Make the sizes that a layer declares agree with its weights."""
    if isinstance(layer, nn.Conv1d | nn.Conv2d):
        if layer.groups == layer.in_channels == layer.out_channels > 1:
            layer.groups = len(layer.weight)
        layer.out_channels = len(layer.weight)
        layer.in_channels = layer.weight.shape[1] * layer.groups
    elif isinstance(layer, nn.Linear):
        layer.out_features, layer.in_features = layer.weight.shape
    elif isinstance(layer, _BatchNorm) and layer.running_mean is not None:
        layer.num_features = len(layer.running_mean)
    elif isinstance(layer, nn.LayerNorm) and layer.weight is not None:
        layer.normalized_shape = tuple(layer.weight.shape)
