"""The source network of the StableSleep paper."""

from itertools import pairwise
from typing import Any

from braindecode.models.base import EEGModuleMixin
from torch import Tensor, nn


class StableSleepNet(EEGModuleMixin, nn.Module):
    """A compact sleep stager: separable convolutions, squeeze-excitation and attention pooling.

    It maps windows of shape (n, n_chans, n_times), of any length, to logits of shape
    (n, n_outputs). Section 3.3 of Arasu and Jahangiri (2025) names the parts but gives no
    sizes; these suit 100 Hz.

    Parameters
    ----------
    widths : tuple of int, default=(32, 48, 64, 96)
        Filters of the stem, then of each separable block. Each block halves the length.
    drop_prob : float, default=0.2
        Dropout before the last layer.
    activation : type, default=torch.nn.ReLU
        The activation function.
    crop_length : int, optional
        Cut each window into crops of this many samples, and average their log-probabilities. A
        network that was trained on short windows can so answer for longer ones.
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
        widths: tuple[int, ...] = (32, 48, 64, 96),
        drop_prob: float = 0.2,
        activation: type[nn.Module] = nn.ReLU,
        crop_length: int | None = None,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        self.crop_length = crop_length
        self.stem = nn.Sequential(
            nn.Conv1d(self.n_chans, widths[0], 25, stride=3, padding=12, bias=False),
            nn.BatchNorm1d(widths[0]),
            activation(),
        )
        self.blocks = nn.Sequential(
            *(_separable_block(n_in, n_out, activation) for n_in, n_out in pairwise(widths))
        )
        self.attention = nn.Conv1d(widths[-1], 1, 1)
        self.dropout = nn.Dropout(drop_prob)
        self.final_layer = nn.Linear(widths[-1], self.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map windows of shape (n, n_chans, n_times) to logits of shape (n, n_outputs)."""
        length = self.crop_length or x.shape[-1]
        crops = (
            x
            if length >= x.shape[-1]
            else x.unfold(-1, length, length).transpose(1, 2).flatten(0, 1)
        )
        features = self.blocks(self.stem(crops))
        pooled = (features * self.attention(features).softmax(-1)).sum(-1)
        if crops is not x:  # the last layer is linear, so this averages the log-probabilities
            pooled = pooled.unflatten(0, (x.shape[0], -1)).mean(1)
        return self.final_layer(self.dropout(pooled))


class _SqueezeExcitation(nn.Module):
    def __init__(self, width: int, activation: type[nn.Module]) -> None:
        super().__init__()
        hidden = max(width // 8, 2)
        self.gate = nn.Sequential(
            nn.AdaptiveAvgPool1d(1),
            nn.Conv1d(width, hidden, 1),
            activation(),
            nn.Conv1d(hidden, width, 1),
            nn.Sigmoid(),
        )

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gate(x)


def _separable_block(n_in: int, n_out: int, activation: type[nn.Module]) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv1d(n_in, n_in, 9, stride=2, padding=4, groups=n_in, bias=False),
        nn.Conv1d(n_in, n_out, 1, bias=False),
        nn.BatchNorm1d(n_out),
        activation(),
        _SqueezeExcitation(n_out, activation),
    )
