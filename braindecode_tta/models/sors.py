"""The network that the REST paper trains."""

from typing import Any

from braindecode.models.base import EEGModuleMixin
from torch import Tensor, nn

from ..network.shapes import declared

_FILTERS = (128,) * 6 + (256,) * 6
_KERNELS = (7,) * 7 + (5,) * 3 + (3,) * 2


class SorsNet(EEGModuleMixin, nn.Module):
    """Twelve strided convolutions over an epoch and the three before it (Sors et al., 2018).

    It takes the four epochs joined in time, (n, n_chans, n_times), with ``n_times`` their
    total length: 12000 at 100 Hz, which is the default. A sequence of shape
    (n, 4, n_chans, n_times / 4) is joined for you, so the adapter runs it on single epochs with
    ``sequence=Sequences(4, target=-1)``. It returns logits of shape (n, n_outputs).

    Parameters
    ----------
    width : float, default=1.0
        Factor on the number of filters. At 1, with one channel and five classes, the network
        has the paper's 2,264,485 parameters.
    activation : type, default=torch.nn.ReLU
        The activation function.
    """

    # Properties of the mixin, which has no type information.
    n_chans: int
    n_outputs: int
    # Tells the adapter that n_times is the length of a whole sequence.
    joins_windows = True

    def __init__(
        self,
        n_chans: int | None = None,
        n_outputs: int | None = None,
        n_times: int | None = None,
        chs_info: Any = None,
        input_window_seconds: float | None = None,
        sfreq: float | None = None,
        width: float = 1.0,
        activation: type[nn.Module] = nn.ReLU,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        if not width > 0:
            raise ValueError(f"width must be above 0, got {width!r}.")
        layers: list[nn.Module] = []
        n_in, length = self.n_chans, declared(self, "n_times") or 12000
        for filters, kernel in zip(_FILTERS, _KERNELS, strict=True):
            n_out = max(1, round(filters * width))
            convolution = nn.Conv1d(n_in, n_out, kernel, stride=2, padding=kernel // 2)
            layers += [convolution, nn.BatchNorm1d(n_out), activation()]
            n_in, length = n_out, (length + 1) // 2
        hidden = max(1, round(100 * width))
        self.features = nn.Sequential(*layers)
        self.dense = nn.Sequential(
            nn.Flatten(), nn.Linear(n_in * length, hidden), nn.BatchNorm1d(hidden), activation()
        )
        self.final_layer = nn.Linear(hidden, self.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map joined epochs, or a sequence of them, to logits of shape (n, n_outputs)."""
        if x.ndim == 4:
            x = x.transpose(1, 2).flatten(2)
        return self.final_layer(self.dense(self.features(x)))
