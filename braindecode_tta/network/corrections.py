"""Fixed corrections of the input, as modules that go in front of an adapted network."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional as F


class Corrected(nn.Module):
    """A network with a fixed correction of its input."""

    def __init__(self, correction: nn.Module, network: nn.Module) -> None:
        super().__init__()
        self.correction, self.network = correction, network

    def forward(self, x: Tensor) -> Any:
        """Correct windows, then run the network."""
        return self.network(self.correction(x))


class InputCorrection(nn.Module):
    """Shift and scale each channel, then filter each window by itself with centred taps."""

    offset: Tensor
    gain: Tensor
    taps: Tensor | None

    def __init__(self, offset: Tensor, gain: Tensor, taps: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("offset", offset)
        self.register_buffer("gain", gain)
        self.register_buffer("taps", taps)

    def forward(self, x: Tensor) -> Tensor:
        """Correct windows of shape (n, ..., n_chans, n_times)."""
        x = (x - self.offset) * self.gain
        if self.taps is None:
            return x
        n_chans, n_taps = self.taps.shape
        rows = mirrored(x.reshape(-1, n_chans, x.shape[-1]), n_taps // 2)
        return F.conv1d(rows, self.taps[:, None], groups=n_chans).reshape(x.shape)


def mirrored(x: Tensor, n_samples: int) -> Tensor:
    """Extend the last axis at both ends by its mirror image, so that a filter meets no jump."""
    return torch.cat(
        [x[..., 1 : n_samples + 1].flip(-1), x, x[..., -n_samples - 1 : -1].flip(-1)], -1
    )


class SpatialMixing(nn.Module):
    """Multiply the channels of each window by a matrix."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        """Mix windows of shape (n, ..., n_chans, n_times)."""
        return self.matrix @ x


@dataclass(frozen=True, eq=False)
class Correction:
    """Subtract an offset, multiply by a gain, and filter with no phase shift; by channel."""

    offset: np.ndarray
    gain: np.ndarray
    # Shape (n_chans, n_bins), from zero to the highest frequency.
    log_response: np.ndarray

    def __call__(self, x: Tensor) -> Tensor:
        """Correct windows of shape (n, ..., n_chans, n_times), each by itself."""
        if self.offset.any():
            x = x - x.new_tensor(self.offset[:, None])
        if not self.log_response.any():
            return x * x.new_tensor(self.gain[:, None]) if (self.gain != 1).any() else x
        # The same as the exported convolution, and several times faster.
        n_times, n_taps = x.shape[-1], self._taps.shape[1]
        length = next_fast_len(n_times + n_taps - 1, real=True)
        response = torch.fft.rfft(x.new_tensor(self.gain[:, None] * self._taps), length)
        filtered = torch.fft.irfft(
            torch.fft.rfft(mirrored(x, n_taps // 2), length) * response, length
        )
        return filtered[..., n_taps - 1 : n_taps - 1 + n_times].contiguous()

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing."""
        return not (self.offset.any() or self.log_response.any() or (self.gain != 1).any())

    def equals(self, other: "Correction | None") -> bool:
        """Tell whether it does the same as another, or as none."""
        if other is None:
            return self.is_idle
        return all(map(np.array_equal, self.fields(), other.fields()))

    def fields(self) -> tuple[np.ndarray, ...]:
        """Give the arguments that make it again."""
        return self.offset, self.gain, self.log_response

    def as_module(self, like: Tensor) -> InputCorrection:
        """Give the correction as a module that can be exported."""
        offset, gain = (like.new_tensor(values[:, None]) for values in (self.offset, self.gain))
        taps = like.new_tensor(self._taps) if self.log_response.any() else None
        return InputCorrection(offset, gain, taps)

    @cached_property
    def _taps(self) -> np.ndarray:
        response = np.fft.irfft(np.exp(self.log_response))
        half = response.shape[1] // 2
        return response[:, np.arange(1 - half, half)] * np.hanning(2 * half + 1)[1:-1]
