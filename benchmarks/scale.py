"""How time and memory grow with windows, recordings, file size and workers."""

import argparse
import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
import psutil
import torch
from _shared import hardware, sleep_cnn
from braindecode.datasets import BaseConcatDataset, RawDataset
from braindecode.preprocessing import create_fixed_length_windows
from joblib import Parallel, cpu_count, delayed
from speed import interleaved
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import OTTA, GatedTent

# One method for each kind of state: statistics, blocks, two copies, banks and a buffer.
FAMILIES = {
    "auto": "auto",
    "gated_tent": GatedTent(gate=False),
    **{name: name for name in ("atta", "prototype", "t3a", "rotta", "cotta")},
    "otta": OTTA(buffer_size=4, alignment="euclid"),
}


def private_megabytes():
    """Leave out pages of mapped files, which the system drops when it needs the room."""
    memory = psutil.Process().memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 1e6


def tiny_network(n_chans=1):
    layers = nn.Conv1d(n_chans, 4, 8, 8), nn.BatchNorm1d(4), nn.ReLU(), nn.AdaptiveAvgPool1d(1)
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


def threads_per_worker():
    """Ask the workers that predict has just used; joblib keeps them for the next call."""
    counts = Parallel(2, max_nbytes=None)(delayed(thread_count)() for _ in range(8))
    print(f"Threads in each of them: {max(counts)}, on {cpu_count()} cores", flush=True)


def thread_count():
    return torch.get_num_threads()


def memory_map(folder, gigabytes):
    block, path = torch.randn(1000, 1, 3000).numpy(), folder / "windows"
    with path.open("wb") as file:
        for _ in range(round(gigabytes * 1e9 / block.nbytes)):
            block.tofile(file)
    return np.memmap(path, "f4", "r").reshape(-1, 1, 3000)


def lazy_dataset(folder, gigabytes):
    """Copy one ten-hour night of 20 channels until the files have this size."""
    signal, path = torch.randn(20, 3_600_000).numpy(), folder / "night_raw.fif"
    mne.io.RawArray(signal, mne.create_info(20, 100, "eeg")).save(path)
    n_nights = round(gigabytes * 1e9 / signal.nbytes)
    paths = [shutil.copy(path, folder / f"{night}_raw.fif") for night in range(n_nights)]
    nights = BaseConcatDataset([RawDataset(mne.io.read_raw(path)) for path in paths])
    return create_fixed_length_windows(
        nights, window_size_samples=3000, window_stride_samples=3000, drop_last_window=True
    )


def big_input(name, write, gigabytes=3):
    with TemporaryDirectory() as folder:
        X, peak = write(Path(folder), gigabytes), [0.0]
        window = X[0] if isinstance(X, np.ndarray) else X[0][0]
        network = tiny_network(len(window))
        network.register_forward_hook(lambda *_: peak.append(max(peak.pop(), private_megabytes())))
        before = private_megabytes()
        TestTimeAdapter(network).predict(X)
    size = len(X) * window.size * 4 / 1e9
    print(f"A {name} of {size:.1f} GB: peak +{peak[0] - before:.0f} MB", flush=True)


def long_streams(n_windows):
    for name, method in FAMILIES.items():
        stream, sizes = TestTimeAdapter(tiny_network(), method).stream(), []
        for _ in range(n_windows // 1000):
            stream.push(torch.randn(1000, 1, 64))
            sizes.append(private_megabytes())
        early = sizes[len(sizes) // 10]
        print(
            f"{name}: memory after {n_windows} windows is {sizes[-1] / early:.3f}x that after a "
            f"tenth ({sizes[-1] - early:+.1f} MB)",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["time", "file", "streams"])
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")  # the networks are untrained and the signal is noise
    mne.set_log_level("error")
    print(hardware())
    if "time" in parts:
        growth()
        threads_per_worker()
    if "file" in parts:
        big_input("memory map", memory_map)
        big_input("lazy braindecode dataset", lazy_dataset)
    if "streams" in parts:
        long_streams(100_000)


if __name__ == "__main__":
    main()
