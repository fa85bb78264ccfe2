"""Fixed corrections of the input, as modules that go in front of an adapted network."""

from typing import Any

import torch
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
