"""How time and memory grow with windows, recordings, file size and workers."""

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import torch
from _shared import hardware, sleep_cnn
from speed import interleaved
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import OTTA, GatedTent

FAMILIES = (
    "auto",
    GatedTent(gate=False),
    "atta",
    "prototype",
    "t3a",
    "rotta",
    OTTA(buffer_size=4, alignment="euclid"),
)


def private_megabytes():
    """Leave out pages of mapped files, which the system drops when it needs the room."""
    memory = psutil.Process().memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 1e6


def tiny_network():
    layers = nn.Conv1d(1, 4, 8, 8), nn.BatchNorm1d(4), nn.ReLU(), nn.AdaptiveAvgPool1d(1)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(4, 3)).eval()


def growth():
    adapter, X = TestTimeAdapter(sleep_cnn().eval()), torch.randn(20_000, 1, 500)
    groups = np.arange(len(X)) // 1000
    runs = {
        "few": lambda: adapter.predict(X[:2000]),
        "many": lambda: adapter.predict(X),
        "two nights": lambda: adapter.predict(X[:2000], groups[:2000]),
        "twenty nights": lambda: adapter.predict(X, groups),
    }
    times = interleaved(runs, 3).min()
    print(f"Ten times the windows: {times['many'] / times['few']:.1f}x the time")
    print(f"Ten times the recordings: {times['twenty nights'] / times['two nights']:.1f}x")

    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    runs = {
        n_jobs: lambda n_jobs=n_jobs: adapter.set_params(method="tent", n_jobs=n_jobs).predict(
            X, groups
        )
        for n_jobs in (1, 2)
    }
    times = interleaved(runs, 2).min()
    torch.set_num_threads(n_threads)
    print(f"Two warm workers: {times[1] / times[2]:.2f}x as fast as one thread", flush=True)


def big_file(gigabytes):
    block, peak, network = torch.randn(1000, 1, 3000).numpy(), [0.0], tiny_network()
    network.register_forward_hook(lambda *_: peak.append(max(peak.pop(), private_megabytes())))
    with TemporaryDirectory() as folder:
        path = Path(folder, "windows")
        with path.open("wb") as file:
            for _ in range(int(gigabytes * 1e9 / block.nbytes)):
                block.tofile(file)
        X, before = np.memmap(path, "f4", "r").reshape(-1, 1, 3000), private_megabytes()
        TestTimeAdapter(network).predict(X)
    print(f"A memory map of {X.nbytes / 1e9:.1f} GB: peak +{peak[0] - before:.0f} MB", flush=True)


def long_streams(n_windows):
    for method in FAMILIES:
        stream, sizes = TestTimeAdapter(tiny_network(), method).stream(), []
        for _ in range(n_windows // 1000):
            stream.push(torch.randn(1000, 1, 64))
            sizes.append(private_megabytes())
        ratio = sizes[-1] / sizes[len(sizes) // 10]
        print(
            f"{method}: memory after {n_windows} windows is {ratio:.3f}x that after a tenth",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["time", "file", "streams"])
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")  # the networks are untrained and the signal is noise
    print(hardware())
    if "time" in parts:
        growth()
    if "file" in parts:
        big_file(3)
    if "streams" in parts:
        long_streams(100_000)


if __name__ == "__main__":
    main()
