"""Removal of whole filters, and files for networks whose sizes it has changed."""

from math import ceil
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..estimator.source.models import trained_module
from ..network.outputs import pick_scores
from ..network.probing import hooked, run_probe
from ..network.weights import weights_of, with_weights, without_parametrizations
from ..utils import storage
from ..utils.checks import import_extra
from ..utils.storage import PathLike
from ._example import copy_with_example

# The share of each layer's filters that is always kept, as in REST's code.
_KEPT = 0.1


def check_amount(amount: Any) -> None:
    """Refuse a share of filters that is outside [0, 1)."""
    if not (isinstance(amount, Real) and 0 <= float(amount) < 1):
        raise ValueError(f"The amount to prune must be at least 0 and below 1, got {amount!r}.")


def scaled_norms(module: nn.Module) -> list[_BatchNorm]:
    """List the BatchNorm layers that have a scale, or say that there is none."""
    layers = [part for part in module.modules() if isinstance(part, _BatchNorm) and part.affine]
    if not layers:
        raise ValueError(
            "The network has no BatchNorm scale to rank its filters by. Add BatchNorm layers, "
            "or train with prune_amount=0 and sparsity_weight=0."
        )
    return layers


def prune(model: Any, example: Any, amount: float) -> nn.Module:
    """Make a smaller copy of a network, without the filters whose BatchNorm scales are least.

    All filters are ranked together by absolute scale. Each layer keeps at least a tenth of
    its filters, and the survivors keep their weights and statistics. It needs the ``prune`` extra.

    Parameters
    ----------
    model : torch.nn.Module or fitted skorch net
        The network. It is not changed.
    example : array-like, shape (n, n_chans, n_times)
        Input that the network takes.
    amount : float
        Share of the filters to remove, from 0 to below 1.

    Returns
    -------
    torch.nn.Module
        The pruned copy, in evaluation mode. Retrain it before use. Weight constraints such as
        max-norm are applied once and dropped.
    """
    check_amount(amount)
    torch_pruning = import_extra("torch_pruning", "prune")
    network, x = copy_with_example(model, example)
    scaled_norms(network)
    network = without_parametrizations(network).requires_grad_()
    names = {layer: name for name, layer in network.named_modules()}
    probe = run_probe(network, x)
    weighted = [m for m in probe.called if isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d)]
    with torch.inference_mode(False), torch.enable_grad():
        graph = torch_pruning.DependencyGraph().build_dependency(
            network, x, output_transform=pick_scores, verbose=False
        )
    scale_of = torch_pruning.importance.BNScaleImportance(normalizer=None)
    scales: dict[nn.Module, Tensor] = {}
    for group in graph.get_all_groups(ignored_layers=weighted[-1:]):
        layers = [dependency.target.module for dependency, _ in group]
        if any(isinstance(layer, _BatchNorm) and layer.affine for layer in layers):
            _refuse_grouped(layers, names)
            scale = scale_of(group)
            if scale is not None and len(scale) > 1:
                scales[layers[0]] = scale
    if not scales:
        layer = names[scaled_norms(network)[0]]
        raise ValueError(f"Cannot prune: no removable filters lead to the layer {layer!r}.")

    for layer, filters in _least(scales, amount).items():
        remove = graph.get_pruner_of_module(layer).prune_out_channels
        try:
            graph.get_pruning_group(layer, remove, filters).prune()
        except (IndexError, RuntimeError) as error:
            raise _in_the_way(names[layer], layer, str(error)) from error
        _check_forward(network, x, pick_scores(probe.returned).shape, names, layer)
    return network


def _refuse_grouped(layers: list[Any], names: dict[nn.Module, str]) -> None:
    for layer in layers:
        groups = getattr(layer, "groups", 1)
        if groups > 1 and not groups == layer.in_channels == layer.out_channels:
            raise _in_the_way(names[layer], layer, "its filters come in groups of a fixed size")


def _least(scales: dict[nn.Module, Tensor], amount: float) -> dict[nn.Module, list[int]]:
    """Choose the filters to remove, passing over those that their layer must keep."""
    ranking = [
        (float(scale[index]), number, index)
        for number, scale in enumerate(scales.values())
        for index in scale.argsort()[: len(scale) - ceil(_KEPT * len(scale))].tolist()
    ]
    layers = list(scales)
    chosen: dict[nn.Module, list[int]] = {}
    for _, number, index in sorted(ranking)[: round(amount * sum(map(len, scales.values())))]:
        chosen.setdefault(layers[number], []).append(index)
    return chosen


def _check_forward(
    network: nn.Module, x: Tensor, shape: torch.Size, names: dict[nn.Module, str], cut: nn.Module
) -> None:
    entered = [cut]
    try:
        with torch.no_grad(), hooked(names, lambda layer, _: entered.append(layer), before=True):
            scores = pick_scores(network(x))
    except (RuntimeError, ValueError, AssertionError, IndexError) as error:
        cause = f"it does not take what is left of {names[cut]!r}: {error}"
        raise _in_the_way(names[entered[-1]], entered[-1], cause) from error
    if scores.shape != shape:
        raise _in_the_way(names[cut], cut, "its filters are the network's outputs")


def _in_the_way(name: str, layer: nn.Module, cause: str) -> ValueError:
    return ValueError(
        f"Cannot prune through the layer {name!r} ({type(layer).__name__}): {cause}. Build a "
        "narrower network instead, or train with prune_amount=0."
    )


def save_network(model: Any, path: PathLike) -> None:
    """Save the weights of a network, pruned or not, with no pickle.

    Parameters
    ----------
    model : torch.nn.Module or fitted skorch net
        The network.
    path : path-like
        The file to write.
    """
    storage.write(path, "network", {"weights": weights_of(trained_module(model))})


def load_network(path: PathLike, architecture: nn.Module) -> nn.Module:
    """Load a saved network into a copy of its architecture, narrowed to fit.

    Parameters
    ----------
    path : path-like
        A file written by :func:`save_network`.
    architecture : torch.nn.Module
        A network built as the saved one was before pruning. It is not changed.

    Returns
    -------
    torch.nn.Module
        The network, in evaluation mode.
    """
    return with_weights(architecture, storage.read(path, "network")["weights"], path)
