"""The backbone of the ATTA paper."""

from typing import Any

import torch
from braindecode.models.base import EEGModuleMixin
from torch import Tensor, nn
from torch.nn import functional as F

_POOLS = (10, 8, 6, 4, 2)


class SalientSleepNet(EEGModuleMixin, nn.Module):
    """ATTA's simplified SalientSleepNet: an encoder of five U-blocks over a sequence of epochs.

    Like ``USleep``, it maps sequences of shape (n, n_epochs, n_chans, n_times) to logits of
    shape (n, n_outputs, n_epochs), and single epochs to (n, n_outputs). It is one modality's
    network: put one per modality into a :class:`MultiModal`.

    Parameters
    ----------
    width : int, default=16
        Filters of the first U-block; each later one has twice as many.
    scored_epoch : int, optional
        Return the logits of this epoch of the sequence alone, such as -1 for the last. By
        default it answers for every epoch, as in the paper: give the adapter ``sequence=35``.
    activation : type, default=torch.nn.ReLU
        The activation function.
    """

    # Properties of the mixin, which has no type information.
    n_chans: int
    n_outputs: int

    def __init__(
        self,
        n_chans: int | None = None,
        n_outputs: int | None = None,
        n_times: int | None = None,
        chs_info: Any = None,
        input_window_seconds: float | None = None,
        sfreq: float | None = None,
        width: int = 16,
        scored_epoch: int | None = None,
        activation: type[nn.Module] = nn.ReLU,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        self.scored_epoch = scored_epoch
        layers: list[nn.Module] = []
        n_in = self.n_chans
        for stage, pool in enumerate(_POOLS):
            n_out = width * 2**stage
            layers.append(_UBlock(n_in, n_out, max(width // 2, 1), pool, activation))
            n_in = max(n_out // 2, 1)
            layers.append(_unit(2 * n_out, n_in, 1, activation))
            if stage < len(_POOLS) - 1:
                layers.append(nn.MaxPool1d(pool, ceil_mode=True))
        self.encoder = nn.Sequential(*layers, _unit(n_in, width, 1, activation))
        self.projection = nn.Conv1d(width, width, 1)
        # A convolution across five epochs, written so that one epoch can be scored alone.
        self.final_layer = nn.Linear(5 * width, self.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map a sequence of epochs, or one epoch, to logits."""
        sequence = x if x.ndim == 4 else x[:, None]
        n_epochs = sequence.shape[1]
        encoded = self.projection(self.encoder(sequence.transpose(1, 2).flatten(2)))
        # Repeating each step once per epoch weighs it as upsampling to the signal's rate would.
        epochs = encoded.repeat_interleave(n_epochs, -1).unflatten(-1, (n_epochs, -1)).mean(-1)
        contexts = F.pad(epochs, (2, 2)).unfold(-1, 5, 1).transpose(1, 2).flatten(2)
        if x.ndim == 3 or self.scored_epoch is not None:
            return self.final_layer(contexts[:, self.scored_epoch if x.ndim == 4 else 0])
        return self.final_layer(contexts).transpose(1, 2)


def _unit(n_in: int, n_out: int, kernel: int, activation: type[nn.Module]) -> nn.Sequential:
    convolution = nn.Conv1d(n_in, n_out, kernel, padding=kernel // 2)
    return nn.Sequential(convolution, nn.BatchNorm1d(n_out), activation())


class _UBlock(nn.Module):
    """A small U-net, whose output is joined to its entry."""

    def __init__(
        self, n_in: int, n_out: int, inner: int, pool: int, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.pool = nn.MaxPool1d(pool, ceil_mode=True)
        self.entry = _unit(n_in, n_out, 5, activation)
        self.down = nn.ModuleList(_unit(n, inner, 5, activation) for n in (n_out, *[inner] * 3))
        self.up = nn.ModuleList(_unit(2 * inner, n, 5, activation) for n in (*[inner] * 3, n_out))

    def forward(self, x: Tensor) -> Tensor:
        x = entry = self.entry(x)
        skips: list[Tensor] = []
        for unit in self.down:
            x = unit(self.pool(x) if skips else x)
            skips.append(x)
        for unit, skip in zip(self.up, reversed(skips), strict=True):
            x = unit(torch.cat([F.interpolate(x, skip.shape[-1], mode="linear"), skip], dim=1))
        return torch.cat([x, entry], dim=1)
