"""The private working copy of a network that a method adapts."""

import copy
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..utils.shapes import ShapeError, canonical
from ..utils.spectra import Welch
from .copying import copy_module
from .inspection import Inspection, inspect
from .norms import AllMoments, BatchNorm, Moments, Normaliser, is_norm, is_plain_batch_norm
from .order import Order
from .outputs import Output
from .probing import TF32_ROUNDING, agree, own_random_state, probe_windows, run_probe
from .recurrent import allow_backward, put_back
from .refusals import FORWARD_ERRORS
from .speedups import faster_kernels, shorter_stem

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
    n_windows : int, optional
        The number of consecutive windows that the module reads at once.
    output : int, str or callable, optional
        Picks the scores from what the module returns.

    Attributes
    ----------
    module : torch.nn.Module
        The working copy.
    n_classes : int
        Number of outputs.
    window_shape : tuple of int
        Shape of a window as methods see it: (..., n_chans, n_times). Where the module gives
        one answer for a sequence, that is the whole sequence around the window.
    span : int
        The number of consecutive windows that are answered together. A step is always given a
        multiple of it. It is 1 unless the module answers for each window of a sequence.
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
        n_windows: int | None = None,
        output: Output = None,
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
        self._like = torch.empty(0, dtype=self.dtype, device=self.device)
        self._n_windows, self._given_shape = n_windows, canonical(window_shape)
        # The engine sets these: how many sequences each window is part of, and, where a row is a
        # sequence, the window in it that is answered.
        self.overlap = 1
        self.target: int | None = None
        # And what branches and views share: the order of the classes, and how to take spectra.
        self.order, self.welch = Order(), Welch.of(self._given_shape[-1])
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
        self._adopt(self._inspect(window_shape, output))
        if not all(map(nn.parameter.is_lazy, lazy)):
            raise ValueError(
                "The network has lazy parameters that were never initialised, so it is not "
                "trained. Train it or load its weights first."
            )
        for parameter in self.module.parameters():
            parameter.requires_grad = False
        self._dropouts = allow_backward(self.module)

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
        n_rows, inputs = len(x), self.as_input(x)
        if self._writes_input:
            inputs = inputs.clone()
        try:
            if self.mixes_windows and not together:
                logits = torch.cat([self._forward(one) for one in inputs.split(1)])
            else:
                logits = self._forward(inputs)
        finally:
            self._current.normalise = None
        return logits if len(logits) == n_rows else logits[:n_rows]

    def with_moments(self, x: Tensor, moments: AllMoments) -> Tensor:
        """Compute logits with other statistics, a pair for each BatchNorm layer.

        :meta private:
        """
        held = dict(zip(self.batch_norms, moments, strict=True))
        return self(x, lambda layer, z: layer.normalise(z, held[layer]))

    def copy_with(self, moments: AllMoments) -> nn.Module:
        """Make a frozen copy with such statistics.

        :meta private:
        """
        held = zip(self.batch_norms, moments, strict=True)
        return self.frozen_copy({layer.name: pair for layer, pair in held if pair})

    def as_input(self, x: Tensor) -> Tensor:
        """Give windows the shape that the module itself takes, in whole sequences.

        :meta private:
        """
        if n_missing := -len(x) % self.span:  # as when a method trains on what it has stored
            x = torch.cat([x, x[-1:].expand(n_missing, *x.shape[1:])])
        return x.reshape(len(x) // self.span, *self.contract.input_shape)

    def whole(self, n_windows: int) -> int:
        """Round a number of windows up to whole sequences.

        :meta private:
        """
        return -(-n_windows // self.span) * self.span

    def branch(self, module: nn.Module, n_chans: int) -> "Network":
        """Make the working copy of a part that takes some of the channels.

        :meta private:
        """
        *rows, _, n_times = self._given_shape
        branch = Network(module, (*rows, n_chans, n_times), self.device, self._n_windows)
        branch.overlap, branch.target, branch.order = self.overlap, self.target, self.order
        branch.welch = self.welch
        return branch

    def all_parameters(self) -> list[nn.Parameter]:
        """List the parameters that a gradient step could change."""
        return [p for p in self.module.parameters() if p.dtype == self.dtype and p.numel()]

    def norm_parameters(self, skip_last: float = 0.0) -> list[nn.Parameter]:
        """List the scales and shifts of the normalisation layers, but for a last share of them."""
        layers = list(filter(is_norm, self.called))
        layers = layers[: len(layers) - int(skip_last * len(layers))]
        return list(dict.fromkeys(p for layer in layers for p in layer.parameters(recurse=False)))

    def shorten_stem(self, n_remembered: int = 0, *, learns: bool = True) -> None:
        """Fold the layers around the first norm layer, and keep their work for recent windows.

        Only for methods that train no more than normalisation layers, and whose statistics
        depend on no more than the mean and variance of each window.

        :meta private:
        """
        if self._is_random:
            return
        per_window = [layer.module for layer in self.batch_norms if layer.per_window]
        calls, like = self._calls, self._like
        shorter = shorter_stem(self.module, calls, per_window, n_remembered, learns, like)
        if len(shorter) > 1:
            self._fold(shorter)
        else:
            self._stand_in(shorter)

    def reading(self, read: Reading) -> "Network":
        """Give a view of this copy whose output is ``read(compute_logits, inputs)``.

        :meta private:
        """
        view = copy.copy(self)
        view._read = read
        return view

    def noise(self) -> Tensor:
        """Make seeded windows to probe the network with: three, or one sequence.

        :meta private:
        """
        if self.span == 1:
            return probe_windows(self.window_shape, self._like)
        return probe_windows((self.span, *self.window_shape), self._like)[0]

    def frozen_copy(self, moments: Mapping[str, Moments] | None = None) -> nn.Module:
        """Copy the module as it is now, with BatchNorm statistics given by layer name."""
        for layer in self._stand_ins:
            del layer.forward
        put_back(self._dropouts)
        try:
            frozen = copy_module(self.module)
        finally:
            allow_backward(self.module)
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
        return self.contract.logits(self.contract.call(self.module, x), x)

    def _stand_in(self, forwards: dict[nn.Module, Any]) -> None:
        self._stand_ins = self._stand_ins | forwards
        for layer, forward in forwards.items():
            layer.forward = forward

    def _fold(self, folded: dict[nn.Module, Any]) -> None:
        """Stand in for several layers at once, unless the module reaches between them."""
        noise, earlier = self.noise(), self._stand_ins
        own = {layer: layer.forward for layer in folded if "forward" in vars(layer)}
        run = partial(self, normalise=_while_probing)
        with torch.no_grad():
            expected = run(noise)
        self._stand_in(folded)
        with suppress(*FORWARD_ERRORS):
            probe = run_probe(self.module, noise, run)
            if agree(probe.returned, expected):
                self.batch_size = self._fitting(probe.largest_activation)
                return
        for layer in folded:
            del layer.forward
        for layer, forward in own.items():
            layer.forward = forward
        self._stand_ins = earlier

    def _inspect(self, given: tuple[int, ...], output: Output) -> Inspection:
        """Probe with the faster kernels, and keep them if the module takes their output."""
        probe = partial(inspect, self.module, given, self._n_windows, output, self._like)
        kernels = faster_kernels(self.module, self._like)
        self._stand_in(kernels)
        self._current.normalise = _while_probing
        try:
            found = probe()
            # The form that is tried last may run only because the kernels spoilt the first.
            if found.contract.form != "batch" or not kernels:
                return found
        except ShapeError:  # some modules reshape in ways that need the usual memory order
            if not kernels:
                raise
        for layer in kernels:
            del layer.forward, self._stand_ins[layer]
        return probe()

    def _adopt(self, found: Inspection) -> None:
        self._current.normalise = None
        self.contract = found.contract
        self.n_classes, self.span = self.contract.n_classes, self.contract.answers_per_input
        is_around = self._n_windows is not None and self.contract.form == "row"
        self.window_shape = self.contract.input_shape if is_around else self._given_shape
        self._is_random, self._writes_input = found.three.is_random, found.three.writes_input
        self._calls, self.called = found.three.called, list(dict.fromkeys(found.three.called))
        self.mixes_windows = found.mixes_inputs
        self.batch_norms = [self._layers[module] for module in found.three.norm_inputs]
        self.source_moments = tuple(layer.source for layer in self.batch_norms)
        for layer in self.batch_norms:
            alone = found.one.norm_inputs.get(layer.module, [])
            _characterise(layer, found.three.norm_inputs[layer.module], alone)
        self.batch_size = self._fitting(found.largest_activation)

    def _fitting(self, largest_activation: int) -> int:
        """Give a batch size for a network whose largest layer has so many values a window."""
        fitting = _BATCH_BYTES // (largest_activation * self.dtype.itemsize)
        return self.whole(1 if self.mixes_windows else min(max(fitting, 8), 256))


def _characterise(
    layer: BatchNorm, three: list[tuple[int, Tensor]], one: list[tuple[int, Tensor]]
) -> None:
    """Tell from a layer's input for two rows and their midpoint how it depends on them."""
    if len(one) != 1 or sum(length for length, _ in three) != 3 * one[0][0]:
        return
    first, second, midpoint = torch.cat([sample for _, sample in three]).chunk(3)
    layer.per_window = len(three) == 1 and agree(second, one[0][1])
    layer.linear = agree((first + second) / 2, midpoint, TF32_ROUNDING)


class _Current:
    """Stands in for the BatchNorm layers, with the normaliser of the pass that is under way."""

    normalise: Normaliser | None = None

    def __call__(self, layer: BatchNorm, x: Tensor) -> Tensor:
        if x.dtype.itemsize < 4:  # the module casts its own layers to half precision
            x = x.float()
        if self.normalise is None:
            return layer.normalise(x, layer.source)
        return self.normalise(layer, x)


def _source_moments(layer: Any) -> Moments | None:
    return None if layer.running_mean is None else (layer.running_mean, layer.running_var)


def _while_probing(layer: BatchNorm, x: Tensor) -> Tensor:
    """Normalise as usual, but let through a layer that only a block could normalise."""
    return x if layer.source is None else layer.normalise(x, layer.source)
