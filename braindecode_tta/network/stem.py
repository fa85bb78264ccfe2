"""Shorter ways through the first layers of a network, where its activations are largest."""

from collections import OrderedDict
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from .kernels import Forward, is_plain_convolution, zeros_around
from .norms import Moments

# Mixing the electrodes first saves nothing with 8 of them, and half of the time with 22.
_MANY_CHANNELS = 12


class StemMemory:
    """Stands in for a frozen layer's ``forward``, and computes each distinct row only once."""

    def __init__(self, forward: Forward, capacity: int) -> None:
        self._forward, self._capacity = forward, capacity
        self._outputs: OrderedDict[bytes, Tensor] = OrderedDict()

    def __call__(self, x: Tensor) -> Tensor:
        """Give the layer's output, from memory for the rows that it has seen lately."""
        if x.requires_grad:  # the layer also runs further on, behind one that is trained
            return self._forward(x)
        outputs = self._outputs
        keys = [row.tobytes() for row in x.numpy()]
        missing = {key: row for row, key in enumerate(keys) if key not in outputs}
        if missing:
            fresh = self._forward(x[list(missing.values())]).movedim(1, -1)
            # Copies, so that one row does not keep its whole batch alive.
            outputs.update(zip(missing, map(torch.clone, fresh), strict=True))
        for key in keys:
            outputs.move_to_end(key)
        result = torch.stack([outputs[key] for key in keys]).movedim(-1, 1)
        while len(outputs) > self._capacity:
            outputs.popitem(last=False)
        return result


class FoldedStem:
    """Stands in for a convolution, its BatchNorm and a depthwise convolution, as in EEGNet.

    BatchNorm scales and shifts each feature, and a depthwise layer is linear in each feature
    apart, so the two can swap places. What is remembered is then the small output of the third
    layer, and the large one of the first is computed once and never differentiated.
    """

    def __init__(self, first: Forward, normalise: Forward, depthwise: Any, capacity: int) -> None:
        self._first, self._normalise, self._depthwise = first, normalise, depthwise
        self._memory = StemMemory(self._summarise, capacity) if capacity else self._summarise
        self._response_to_ones: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """Give the output of the third layer."""
        summary, layer = self._memory(x), self._depthwise
        ones = self._response_to_ones
        assert ones is not None
        # Two values with a row's mean and variance, which is all that normalisation asks about.
        low, high = self._normalise(summary[..., :2].contiguous())[..., None].unbind(2)
        per_feature = ones.view(layer.in_channels, -1)
        y = torch.addcmul((high + low) / 2 * per_feature, (high - low) / 2, summary[..., 2:])
        y = y.reshape(len(x), *ones.shape[1:])
        return y if layer.bias is None else y + layer.bias.view(-1, *[1] * (y.ndim - 2))

    def _summarise(self, x: Tensor) -> Tensor:
        """Give, per row and feature, those two values and the response to the standardised rest."""
        z, layer = self._first(x).contiguous(), self._depthwise
        if self._response_to_ones is None:
            ones = layer._conv_forward(torch.ones_like(z[:1]), layer.weight, None)
            self._response_to_ones = ones.contiguous()
        rows = z.flatten(2)
        mean = rows.mean(2, keepdim=True)
        spread = torch.linalg.vector_norm(rows.sub_(mean), dim=2, keepdim=True)
        low, high = (mean + sign * spread / rows.shape[2] ** 0.5 for sign in (-1, 1))
        response = layer._conv_forward(z, layer.weight, None).reshape(*mean.shape[:2], -1)
        return _summary(low, high, response)


class SpatialFirstStem(FoldedStem):
    """A folded stem of temporal filters and spatial filters, with the spatial ones run first.

    The temporal filters then run on a few mixtures, and not on every electrode. BatchNorm still
    needs the moments of their output over every electrode, which the spectra give.
    """

    def __init__(self, temporal: Any, normalise: Forward, spatial: Any, capacity: int) -> None:
        super().__init__(temporal.forward, normalise, spatial, capacity)
        # torch correlates, so a filter's taps are its kernel reversed.
        kernels = temporal.weight.detach().flatten(1)
        self._taps = kernels.flip(1)  # (n_filters, n_taps)
        self._bias = 0 if temporal.bias is None else temporal.bias.detach()
        self._mixtures = spatial.weight.detach().flatten(1)  # (n_mixtures, n_chans)
        # Of a full convolution, the layer leaves out this many samples at either end.
        self._n_first, self._n_last = (kernels.shape[1] - 1 - n for n in zeros_around(temporal)[1])
        # Those follow from as many samples at the signal's ends, the last ones read backwards.
        n_outer = self._n_first + self._n_last
        self._to_left_out = kernels.new_zeros(n_outer, len(kernels), n_outer)
        first, last = slice(self._n_first), slice(self._n_first, None)
        self._to_left_out[first, :, first] = _leading_outputs(self._taps, self._n_first)
        self._to_left_out[last, :, last] = _leading_outputs(kernels, self._n_last)

    @staticmethod
    def fits(temporal: Any, spatial: Any) -> bool:
        """Tell whether the layers are such filters, and the first keeps the signal's length."""
        if not (isinstance(temporal, nn.Conv2d) and is_plain_convolution(temporal)):
            return False
        (height, n_taps), (rows, sides) = temporal.kernel_size, zeros_around(temporal)
        return (
            all(layer.stride == layer.dilation == (1, 1) for layer in (temporal, spatial))
            and (temporal.in_channels, height, rows) == (1, 1, (0, 0))
            and all((n_taps - 1) // 2 <= n_zeros <= n_taps // 2 for n_zeros in sides)
            and n_taps > 1
            and spatial.kernel_size[0] >= _MANY_CHANNELS
            and spatial.kernel_size[1] == 1
            and zeros_around(spatial) == [(0, 0), (0, 0)]
        )

    def _summarise(self, x: Tensor) -> Tensor:
        (n, _, n_chans, n_times), (n_filters, n_taps) = x.shape, self._taps.shape
        if n_chans != self._mixtures.shape[1] or n_times < n_taps or x.requires_grad:
            return super()._summarise(x)
        n_full = n_times + n_taps - 1
        n_kept = n_full - self._n_first - self._n_last
        n_fft = 2 * next_fast_len(-(-n_full // 2), real=True)
        ones = self._mixtures.sum(1)
        if self._response_to_ones is None:
            self._response_to_ones = ones.view(1, -1, 1, 1).repeat(1, 1, 1, n_kept)

        # Real and imaginary parts side by side, as real products are the faster.
        spectra = torch.view_as_real(torch.fft.rfft(x[:, 0], n_fft)).flatten(2)
        filters = torch.fft.rfft(self._taps, n_fft)
        mean, deviation = self._moments(x[:, 0], spectra, filters, n_kept)

        mixed = (self._mixtures @ spectra).view(n, n_filters, -1, filters.shape[1], 2)
        full = torch.fft.irfft(torch.view_as_complex(mixed) * filters[:, None], n_fft)
        response = full[..., self._n_first : self._n_first + n_kept]
        response = response - mean[..., None, None] * ones.view(n_filters, -1, 1)
        low, high = ((mean + self._bias + sign * deviation)[..., None] for sign in (-1, 1))
        return _summary(low, high, response.flatten(2))

    def _moments(self, x: Tensor, spectra: Tensor, filters: Tensor, n_kept: int) -> Moments:
        """Give the mean and standard deviation of each filter's output; each (n, n_filters)."""
        (n, n_chans, n_times), n_fft = x.shape, 2 * (filters.shape[1] - 1)
        ends = torch.cat([x[..., : self._n_first], x[..., n_times - self._n_last :].flip(2)], 2)
        left_out = (ends @ self._to_left_out.flatten(1)).view(n, n_chans, len(filters), -1)

        # Parseval's theorem. A bin stands for its mirror image too, but for the first and last.
        gains = filters.abs().square() / n_fft
        gains[:, 1:-1] *= 2
        full_energy = spectra.square().sum(1) @ gains.repeat_interleave(2, 1).T
        energy = full_energy - torch.linalg.vector_norm(left_out, dim=3).square().sum(1)
        total = x.sum((1, 2))[:, None] * self._taps.sum(1) - left_out.sum(1).sum(2)

        n_values = n_chans * n_kept
        mean = total / n_values
        # Rounding must not leave zero, which would drop a faint signal on a large offset.
        least = torch.finfo(x.dtype).eps * full_energy / n_values
        return mean, torch.maximum(energy / n_values - mean.square(), least).sqrt()


def _summary(low: Tensor, high: Tensor, response: Tensor) -> Tensor:
    return torch.cat([low, high, response * torch.where(high > low, 2 / (high - low), 0)], 2)


def _leading_outputs(taps: Tensor, n: int) -> Tensor:
    """Give the map from the first n samples to the first n of each filter; (n, n_filters, n)."""
    samples = torch.arange(n, device=taps.device)
    lags = samples - samples[:, None]
    return (taps[:, lags.clamp_min(0)] * (lags >= 0)).transpose(0, 1)


def depthwise_after(module: nn.Module, first: nn.Module, norm: nn.Module) -> nn.Module | None:
    """Find a depthwise convolution that alone takes the output of two consecutive layers."""
    for parent in module.modules():
        layers = list(parent) if type(parent).forward is nn.Sequential.forward else []  # type: ignore[call-overload]
        for trio in zip(layers, layers[1:], layers[2:], strict=False):
            if trio[:2] == (first, norm) and is_plain_convolution(trio[2]):
                has_hooks = any(part._forward_hooks or part._forward_pre_hooks for part in trio)
                return trio[2] if trio[2].groups == trio[2].in_channels and not has_hooks else None
    return None
