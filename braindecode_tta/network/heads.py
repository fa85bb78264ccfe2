"""Find a network's last linear map, and read the features that enter it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .contract import Contract
from .copying import script_advice
from .corrections import Corrected
from .probing import agree, hooked
from .wrapper import Network

_LINEAR = (nn.Linear, nn.Conv1d, nn.Conv2d)


def branches_of(module: nn.Module) -> dict[str, list[int]]:
    """Give the channels of each modality of a ``MultiModal`` network; empty for any other."""
    networks, channels = getattr(module, "networks", None), getattr(module, "channels", None)
    is_multimodal = isinstance(networks, nn.ModuleDict) and isinstance(channels, dict)
    return dict(channels) if is_multimodal else {}  # type: ignore[arg-type]


class Head:
    """The layers that turn features into class scores, seen as one linear map.

    Several layers, as in a network with a branch per modality, are joined side by side.

    Attributes
    ----------
    weight : Tensor, shape (n_classes, n_features)
    bias : Tensor, shape (n_classes,)
    reader : Network
        The same working copy, returning the features after the logits in each row.
    """

    def __init__(self, network: Network, name: str | None = None) -> None:
        names = {layer: name for name, layer in network.module.named_modules()}
        candidates = [
            layer
            for layer in network.called
            if isinstance(layer, _LINEAR)
            and layer.weight.shape[0] == network.contract.n_outputs
            and getattr(layer, "groups", 1) == 1
        ]
        found = [names[layer] for layer in candidates]
        branches = branches_of(network.module)
        if name is not None:
            choices = [[name]] if name in found else []
        elif branches:
            inside = [[n for n in found if f"{n}.".startswith(f"networks.{b}.")] for b in branches]
            choices = [[layers[-1] for layers in inside]] if all(inside) else []
        else:
            choices = [found[-1:], found] if found else []

        x, self._contract, self._is_direct = network.noise(), network.contract, True
        for choice in choices:
            self._attach(network, choice)
            theirs, features = self.split(self.reader(x))
            ours = self.logits(features)
            if name or branches or agree(ours.log_softmax(1), theirs.log_softmax(1), 1e-2):
                return
        if len(found) == 1 and name is None and not branches:
            self._is_direct = False
            return
        problem = (
            f"{name!r} is not a linear or convolutional layer with one output per class"
            if name
            else "no linear or convolutional layer gives the network's class scores directly"
        )
        cure = f"Name it with head=, from {found}." if found else "Use method='auto' or 'tent'."
        cure += script_advice(network.module)
        raise ValueError(f"Cannot find the classification head: {problem}. {cure}")

    def split(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """Split the reader's output into the network's logits and the features."""
        return output[:, : len(self.weight)], output[:, len(self.weight) :]

    def logits(self, features: Tensor) -> Tensor:
        """Apply the source head, before any softmax, to features of shape (n, n_features)."""
        return F.linear(features, self.weight, self.bias)

    def rescored(self, output: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Give logits under other class templates, from the reader's output."""
        logits, features = self.split(output)
        scores = F.linear(features, weight, bias)
        # Whatever the layers after the head add, such as context, is kept.
        return scores if self._is_direct else scores + logits - self.logits(features)

    def replaced(self, frozen: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
        """Give an exported copy of the network other class templates."""
        if isinstance(frozen, Corrected):
            return Corrected(frozen.correction, self.replaced(frozen.network, weight, bias))
        source = None if self._is_direct else torch.cat([self.weight, self.bias[:, None]], dim=1)
        return Readout(frozen, self._names, weight, bias, self._contract, source)

    def _attach(self, network: Network, names: list[str]) -> None:
        layers: list[Any] = [network.module.get_submodule(name) for name in names]
        self._names = names
        weights = [layer.weight.detach().flatten(1) for layer in layers]
        self.weight = torch.cat(weights, dim=1) / len(layers)
        self.bias = torch.zeros_like(self.weight[:, 0])
        for layer in layers:
            if layer.bias is not None:
                self.bias += layer.bias.detach() / len(layers)
        if len(self.weight) == 1:  # one logit is that of the second class, against zero
            self.weight, self.bias = F.pad(self.weight, (0, 0, 1, 0)), F.pad(self.bias, (1, 0))
        span = network.span
        self.reader = network.reading(lambda run, x: torch.cat(_tapped(run, layers, x, span), 1))


class Readout(nn.Module):
    """A network whose class scores come from given templates instead of its own head."""

    weight: Tensor
    bias: Tensor | None
    # The head's weight beside its bias, where later layers change what it gives.
    source: Tensor | None

    def __init__(
        self,
        body: nn.Module,
        names: list[str],
        weight: Tensor,
        bias: Tensor | None,
        contract: Contract,
        source: Tensor | None,
    ) -> None:
        super().__init__()
        self.body, self.names, self.contract = body, names, contract
        self.register_buffer("weight", weight.clone())
        self.register_buffer("bias", None if bias is None else bias.clone())
        self.register_buffer("source", source)

    def forward(self, x: Tensor) -> Tensor:
        """Compute logits: (n, n_classes), with an axis of windows where the body has one."""
        contract, layers = self.contract, [self.body.get_submodule(name) for name in self.names]
        inputs = x[None] if contract.form == "batch" else x
        span = 1 if contract.form == "row" else inputs.shape[1]
        contract = replace(contract, input_shape=tuple(inputs.shape[1:]))
        returned, features = _tapped(partial(contract.call, self.body), layers, inputs, span)
        logits = F.linear(features, self.weight, self.bias)
        if self.source is not None:
            own = F.linear(features, self.source[:, :-1], self.source[:, -1])
            logits = logits + contract.logits(returned, inputs) - own
        if contract.form != "sequence":
            return logits
        logits = logits.unflatten(0, (-1, span))
        return logits if contract.classes_last else logits.transpose(1, 2)


def _tapped(
    run: Callable[[Tensor], Any], layers: list[Any], inputs: Tensor, span: int
) -> tuple[Any, Tensor]:
    """Give a pass's output, and what the head layers multiplied for each answer."""
    seen: dict[nn.Module, list[Tensor]] = {layer: [] for layer in layers}

    def note(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        seen[layer].append(_patches(layer, arguments[0]))

    with hooked(layers, note, before=True):
        output = run(inputs)
    n_answers = inputs.shape[0] * span
    return output, torch.cat([_per_answer(calls, n_answers) for calls in seen.values()], dim=1)


def _per_answer(calls: list[Tensor], n_answers: int) -> Tensor:
    """Average a layer's input over crops, and over calls that each served every answer."""
    n_features = calls[0].shape[-1]
    if calls[0].numel() % (n_answers * n_features):  # each call served one sequence
        calls = [torch.cat([call.reshape(-1, n_features) for call in calls])]
    return torch.stack([call.reshape(n_answers, -1, n_features).mean(1) for call in calls]).mean(0)


def _patches(layer: Any, x: Tensor) -> Tensor:
    """Lay out a layer's input as the rows that its flattened weight multiplies."""
    if isinstance(layer, nn.Linear):
        return x
    # The private attribute is the only form of the padding that also covers "same".
    padding = layer._reversed_padding_repeated_twice
    x = F.pad(x, padding) if any(padding) else x
    if x.shape[2:] == layer.kernel_size:
        return x.flatten(1)
    lead = (1,) * (4 - x.ndim)
    x = x.reshape(*x.shape[:2], *lead, *x.shape[2:])
    kernel, dilation, stride = (lead + v for v in (layer.kernel_size, layer.dilation, layer.stride))
    return F.unfold(x, kernel, dilation, 0, stride).transpose(1, 2)
