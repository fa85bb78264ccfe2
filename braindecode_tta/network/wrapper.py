"""The private working copy of a network that a method adapts."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from itertools import chain
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

from .copying import copy_module
from .kernels import faster_forward
from .norms import BatchNorm, Moments, Normaliser, is_norm, is_plain_batch_norm
from .probing import Probe, agree, own_random_state, probe_windows, run_probe
from .shapes import (
    ShapeError,
    as_logits,
    canonical,
    declared,
    first_output,
    output_kind,
    shape_error,
)
from .stem import FoldedStem, StemMemory, depthwise_after

Reading = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]

# Batches whose largest activation is about this size stay in the processor's cache.
_BATCH_BYTES = 6 * 2**20


class Network:
    """A private copy of a trained module, in evaluation mode, that returns logits.

    Methods receive one, and call it on windows of shape (n, ..., n_chans, n_times) for logits of
    shape (n, n_classes). Users need not make it.

    Parameters
    ----------
    module : torch.nn.Module
        The source network. It is never changed.
    window_shape : tuple of int
        Shape of one row of ``X``.
    device : str or torch.device, optional
        Where the copy runs. By default, where the module is.

    Attributes
    ----------
    module : torch.nn.Module
        The working copy.
    n_classes : int
        Number of outputs.
    window_shape : tuple of int
        Shape of a window as methods see it: (..., n_chans, n_times).
    batch_size : int
        A number of windows that is fast to forward at once.
    device : torch.device
        Where its tensors live.
    dtype : torch.dtype
        Their precision.
    """

    def __init__(
        self,
        module: nn.Module,
        window_shape: tuple[int, ...],
        device: str | torch.device | None = None,
    ) -> None:
        self.module = copy_module(module).eval()
        tensors = chain(self.module.parameters(), self.module.buffers())
        weight = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        is_double = weight is not None and weight.dtype == torch.float64
        self.dtype = torch.float64 if is_double else torch.float32
        if device is None:
            device = torch.get_default_device() if weight is None else weight.device
        self.device = torch.device(device)
        self.module.to(self.device)
        if weight is not None and weight.dtype != self.dtype:
            self.module.float()  # half precision cannot hold small steps
        self.window_shape = canonical(window_shape)
        self._current = _Current()
        self._read: Reading | None = None

        self._layers = {
            layer: BatchNorm(name, layer, _source_moments(layer))
            for name, layer in self.module.named_modules()
            if is_plain_batch_norm(layer)
        }
        self._stand_ins: dict[nn.Module, Any] = {}
        # A BatchNorm layer's own mode is then ignored, which some models switch by themselves.
        self._stand_in({m: partial(self._current, layer) for m, layer in self._layers.items()})
        lazy = [tensor for tensor in self.module.parameters() if nn.parameter.is_lazy(tensor)]
        self._inspect(window_shape)
        if not all(map(nn.parameter.is_lazy, lazy)):
            raise ValueError(
                "The network has lazy parameters that were never initialised, so it is not "
                "trained. Train it or load its weights first."
            )
        for parameter in self.module.parameters():
            parameter.requires_grad = False

    def __call__(
        self, x: Tensor, normalise: Normaliser | None = None, *, together: bool = False
    ) -> Tensor:
        """Compute logits.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            Windows.
        normalise : callable, optional
            Stands in for every BatchNorm layer. By default the source statistics are used.
        together : bool, default=False
            Use one pass even if the network lets the windows of a batch affect each other.

        Returns
        -------
        Tensor, shape (n, n_classes)
            Logits, averaged over crops.
        """
        self._current.normalise = normalise
        x = self.as_input(x)
        if self._writes_input:
            x = x.clone()
        try:
            if self.mixes_windows and not together:
                return torch.cat([self._forward(row) for row in x.split(1)])
            return self._forward(x)
        finally:
            self._current.normalise = None

    def as_input(self, x: Tensor) -> Tensor:
        """Give windows the shape that the module itself takes.

        :meta private:
        """
        return x.reshape(len(x), *self._input_shape)

    def all_parameters(self) -> list[nn.Parameter]:
        """List the parameters that a gradient step could change."""
        return [p for p in self.module.parameters() if p.dtype == self.dtype and p.numel()]

    def norm_parameters(self, skip_last: float = 0.0) -> list[nn.Parameter]:
        """List the scales and shifts of the normalisation layers, but for a last share of them."""
        layers = list(filter(is_norm, self.called))
        layers = layers[: len(layers) - int(skip_last * len(layers))]
        return list(dict.fromkeys(p for layer in layers for p in layer.parameters(recurse=False)))

    def shorten_stem(self, n_remembered: int = 0) -> None:
        """Fold the layers around the first norm layer, and keep their work for recent windows.

        Only for methods that train nothing but normalisation layers, and whose statistics
        depend on no more than the mean and variance of each window.

        :meta private:
        """
        position = next((i for i, layer in enumerate(self.called) if is_norm(layer)), 0)
        if not position or self.device.type != "cpu" or self._is_random:
            return
        stem, norm = self.called[position - 1 : position + 1]
        is_per_window = norm in self._layers and self._layers[norm].per_window
        if not (is_per_window and isinstance(stem, nn.Conv1d | nn.Conv2d)):
            return
        depthwise = depthwise_after(self.module, stem, norm)
        if depthwise is not None and not {stem, depthwise} & self._shared:
            folded = FoldedStem(stem.forward, norm.forward, depthwise, n_remembered)
            self._stand_in({stem: folded, norm: _unchanged, depthwise: _unchanged})
        elif n_remembered:
            self._stand_in({stem: StemMemory(stem.forward, n_remembered)})

    def reading(self, read: Reading) -> "Network":
        """Give a view of this copy whose output is ``read(compute_logits, x)``.

        :meta private:
        """
        view = copy.copy(self)
        view._read = read
        return view

    def noise(self) -> Tensor:
        """Make the three seeded windows that the network is probed with.

        :meta private:
        """
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        return probe_windows(self.window_shape, like)

    def frozen_copy(self, moments: Mapping[str, Moments] | None = None) -> nn.Module:
        """Copy the module as it is now, with BatchNorm statistics given by layer name."""
        for layer in self._stand_ins:
            del layer.forward
        try:
            frozen = copy_module(self.module)
        finally:
            self._stand_in(self._stand_ins)
        for parameter in frozen.parameters():
            # Trained parameters are views of one vector, and would be saved with all of it.
            parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)
            parameter.requires_grad = False
        for name, (mean, variance) in (moments or {}).items():
            copied: Any = frozen.get_submodule(name)
            copied.running_mean, copied.running_var = mean.clone(), variance.clone()
        return frozen.eval()

    def _forward(self, x: Tensor) -> Tensor:
        with own_random_state(self.device) if self._is_random else nullcontext():
            return self._logits(x) if self._read is None else self._read(self._logits, x)

    def _logits(self, x: Tensor) -> Tensor:
        return as_logits(first_output(self.module(x)), self._output_kind)

    def _stand_in(self, forwards: dict[nn.Module, Any]) -> None:
        self._stand_ins = self._stand_ins | forwards
        for layer, forward in forwards.items():
            layer.forward = forward

    def _inspect(self, given: tuple[int, ...]) -> None:
        n_chans, n_times = self.window_shape[-2:]
        if declared(self.module, "n_chans") not in (None, n_chans):
            raise shape_error(self.module, given)
        self._current.normalise = _while_probing
        three, one = self._probe_fastest(given)
        self._current.normalise = None
        is_cropped = three.scores[0, 0].numel() > 1
        lengths = (None, n_times, prod(self.window_shape) // n_chans)  # a sequence may be joined
        if declared(self.module, "n_times") not in lengths and not is_cropped:
            raise shape_error(self.module, given)

        self.n_classes = three.scores.shape[1]
        self._output_kind = output_kind(three.scores)
        self._is_random = three.is_random
        self.called = list(dict.fromkeys(three.called))
        self._shared = {layer for layer, count in Counter(three.called).items() if count > 1}
        self.mixes_windows = three.is_random or not agree(three.scores[:1], one.scores, 1e-2)
        self.batch_norms = [self._layers[module] for module in three.norm_inputs]
        for layer in self.batch_norms:
            together, alone = three.norm_inputs[layer.module], one.norm_inputs.get(layer.module)
            if len(together) == 1 and alone and len(together[0]) == 3 * len(alone[0]):
                first, second, midpoint = together[0].chunk(3)
                layer.per_window = agree(first, alone[0])
                layer.linear = agree((first + second) / 2, midpoint, 1e-4)
        fitting = _BATCH_BYTES // (three.largest_activation * self.dtype.itemsize)
        self.batch_size = 1 if self.mixes_windows else min(max(fitting, 8), 256)

    def _probe_fastest(self, given: tuple[int, ...]) -> tuple[Probe, Probe]:
        """Probe with the faster kernels, and keep them if the module takes their output."""
        if self.device.type == "cpu" and self.dtype == torch.float32:
            kernels = {layer: faster_forward(layer) for layer in self.module.modules()}
            kernels = {layer: kernel for layer, kernel in kernels.items() if kernel is not None}
            self._stand_in(kernels)
            try:
                return self._probe(given)
            except ShapeError:  # some modules reshape in ways that need the usual memory order
                for layer in kernels:
                    del layer.forward, self._stand_ins[layer]
        return self._probe(given)

    def _probe(self, given: tuple[int, ...]) -> tuple[Probe, Probe]:
        """Find the form of the windows that the module takes, and run it on three and on one."""
        failures: list[Exception] = []
        for shape in dict.fromkeys([self.window_shape, given]):
            x = self.noise().reshape(3, *shape)
            try:
                three = run_probe(self.module, x)
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                failures.append(error)
                continue
            scores = three.scores
            if scores.ndim < 2 or len(scores) != 3 or scores.shape[1] < 2:
                failures.append(
                    ValueError(
                        f"three windows gave scores of shape {tuple(scores.shape)}, not "
                        "(3, n_classes) with two classes or more"
                    )
                )
                continue
            self._input_shape = shape
            self._writes_input = three.writes_input
            return three, run_probe(self.module, x[:1])
        cause = f"The forward pass failed: {failures[0]}"
        raise shape_error(self.module, given, cause) from failures[0]


class _Current:
    """Stands in for the BatchNorm layers, with the normaliser of the pass that is under way."""

    normalise: Normaliser | None = None

    def __call__(self, layer: BatchNorm, x: Tensor) -> Tensor:
        if self.normalise is None:
            return layer.normalise(x, layer.source)
        return self.normalise(layer, x)


def _unchanged(x: Tensor) -> Tensor:
    return x


def _source_moments(layer: Any) -> Moments | None:
    return None if layer.running_mean is None else (layer.running_mean, layer.running_var)


def _while_probing(layer: BatchNorm, x: Tensor) -> Tensor:
    """Normalise as usual, but let through a layer that only a block could normalise."""
    needs_block = layer.source is None and x[0, 0].numel() == 1
    return x if needs_block else layer.normalise(x, layer.source)
