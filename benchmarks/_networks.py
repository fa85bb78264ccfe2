"""The source networks of the benchmarks, untrained."""

from braindecode.models import EEGNet, SleepStagerChambon2018
from torch import nn


def sleep_cnn(n_in=1):
    """Four convolutions, each with BatchNorm."""
    widths, kernels, strides = (n_in, 24, 32, 48, 64), (25, 7, 7, 5), (3, 2, 2, 2)
    network = nn.Sequential()
    for before, after, kernel, stride in zip(widths, widths[1:], kernels, strides, strict=False):
        convolution = nn.Conv1d(before, after, kernel, stride=stride, padding=kernel // 2)
        network.extend([convolution, nn.BatchNorm1d(after), nn.ReLU()])
    return network.extend(
        [nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Dropout(0.2), nn.Linear(64, 5)]
    )


def late_norm():
    """Keep one BatchNorm layer, after the pooling, where it sees the class and not the device."""
    layers = [layer for layer in sleep_cnn() if not isinstance(layer, nn.BatchNorm1d)]
    layers.insert(-2, nn.BatchNorm1d(64))
    return nn.Sequential(*layers)


class SkippedNorm(nn.Module):
    """A block in which the signal also goes around the BatchNorm layer."""

    def __init__(self):
        super().__init__()
        self.conv = nn.Conv1d(1, 8, 5, padding="same")
        self.norm = nn.BatchNorm1d(8)

    def forward(self, x):
        return (3 * x + self.norm(self.conv(x))).relu()


class InContext(nn.Module):
    """The CNN's features through a GRU: (n, length, 1, 500) to (n, length, 5)."""

    def __init__(self):
        super().__init__()
        self.body, self.head = sleep_cnn()[:-1], nn.Linear(64, 5)
        self.gru = nn.GRU(64, 32, batch_first=True, bidirectional=True)

    def forward(self, x):
        features = self.body(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        return self.head(self.gru(features)[0])


# The length of the sequences that a network takes.
SEQUENCES = {"context": 20}
NETWORKS = {
    "context": InContext,
    "cnn": sleep_cnn,
    "chambon": lambda: SleepStagerChambon2018(n_chans=1, sfreq=100, n_times=500, n_outputs=5),
    "late_norm": late_norm,
    "residual": lambda: nn.Sequential(SkippedNorm(), *sleep_cnn(8)),
    "eegnet": lambda: EEGNet(n_chans=19, n_outputs=2, n_times=384, kernel_length=32),
    "ssvep": lambda: EEGNet(n_chans=8, n_outputs=4, n_times=384, F1=16, D=2, kernel_length=64),
    "p300": lambda: EEGNet(
        n_chans=8,
        n_outputs=2,
        n_times=52,
        kernel_length=17,
        pool1_kernel_size=2,
        pool2_kernel_size=2,
    ),
}
