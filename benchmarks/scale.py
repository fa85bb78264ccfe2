"""How time and memory grow with windows, recordings, file size and workers."""

import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import _command
import mne
import numpy as np
import psutil
import torch
from _networks import sleep_cnn
from _shared import run_parts
from braindecode.datasets import BaseConcatDataset, RawDataset
from braindecode.modules import TimeDistributed
from braindecode.preprocessing import create_fixed_length_windows
from joblib import Parallel, cpu_count, delayed
from speed import interleaved
from torch import nn

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.datasets import STAGES, make_sleep_recordings, read_hypnogram, read_night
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


def workers():
    """Time twenty nights of 30-s epochs, and plain PyTorch too: the most that two cores give."""
    network, X = sleep_cnn().eval(), torch.randn(20_000, 1, 3000)
    groups, n_threads = np.arange(len(X)) // 1000, torch.get_num_threads()
    pools = {n_jobs: Parallel(n_jobs, max_nbytes=None) for n_jobs in (1, 2)}
    runs = {}
    for n_jobs, pool in pools.items():
        adapter = TestTimeAdapter(network, n_jobs=n_jobs)
        runs[f"ours {n_jobs}"] = partial(adapter.predict, X, groups)
        runs[f"plain {n_jobs}"] = partial(pool, [delayed(plain_night)(network)] * 20)
    torch.set_num_threads(1)
    times = interleaved(runs, 3).min()
    torch.set_num_threads(n_threads)
    ours, plain = (times[f"{name} 1"] / times[f"{name} 2"] for name in ("ours", "plain"))
    print(f"Two warm workers: {ours:.2f}x as fast as one thread; plain PyTorch {plain:.2f}x")
    # joblib keeps the workers that predict has just used.
    counts = pools[2]([delayed(plain_night)(network)] * 4)
    print(f"Threads in each of them: {max(counts)}, on {cpu_count()} cores", flush=True)


@torch.no_grad()
def plain_night(network):
    batch = torch.randn(50, 1, 3000)
    for _ in range(20):
        network(batch)
    return torch.get_num_threads()


def write_files(folder, gigabytes=3):
    """Write ten-hour nights of 20 channels, as FIF files and as one array of windows."""
    signal, path = torch.randn(20, 3_600_000).numpy(), folder / "0_raw.fif"
    mne.io.RawArray(signal, mne.create_info(20, 100, "eeg")).save(path)
    with (folder / "windows").open("wb") as file:
        for night in range(round(gigabytes * 1e9 / signal.nbytes)):
            signal.tofile(file)
            if night:
                shutil.copy(path, folder / f"{night}_raw.fif")


def memory_map(folder):
    return np.memmap(folder / "windows", "f4", "r").reshape(-1, 20, 3000)


def lazy_dataset(folder):
    nights = [RawDataset(mne.io.read_raw(path)) for path in folder.glob("*.fif")]
    sizes = {"window_size_samples": 3000, "window_stride_samples": 3000, "drop_last_window": True}
    return create_fixed_length_windows(BaseConcatDataset(nights), **sizes)


def peak_memory(open_input, folder):
    X, peak, network = open_input(folder), [0.0], tiny_network(20)
    network.register_forward_hook(lambda *_: peak.append(max(peak.pop(), private_megabytes())))
    before = private_megabytes()
    TestTimeAdapter(network).predict(X)
    size = len(X) * 20 * 3000 * 4 / 1e9
    print(f"{open_input.__name__}, {size:.1f} GB: peak +{peak[0] - before:.0f} MB", flush=True)


def long_streams(n_windows):
    adapters = {name: TestTimeAdapter(tiny_network(), method) for name, method in FAMILIES.items()}
    adapters["auto with sequences"] = TestTimeAdapter(TimeDistributed(tiny_network()), sequence=10)
    for name, adapter in adapters.items():
        stream, sizes = adapter.stream(), []
        for _ in range(n_windows // 1000):
            stream.push(torch.randn(1000, 1, 64))
            sizes.append(private_megabytes())
        early = sizes[len(sizes) // 10]
        print(
            f"{name}: memory after {n_windows} windows is {sizes[-1] / early:.3f}x that after a "
            f"tenth ({sizes[-1] - early:+.1f} MB)",
            flush=True,
        )


def time_hypnograms(folder):
    """Read a stage for each sample of a night, and refuse a file that is over the limit."""
    runs, info = {}, mne.create_info(["C3"], 100, "eeg")
    for hours in (1, 10):
        path, raw = folder / f"{hours}.txt", mne.io.RawArray(np.ones((1, 360_000 * hours)), info)
        path.write_text("".join(f"{stage}\n" * 72_000 for stage in STAGES) * hours)
        runs[hours] = partial(read_night, raw, path, channels="C3")
    (folder / "large.txt").write_text("W\n" * 30_000_000)

    def refuse():
        try:
            read_hypnogram(folder / "large.txt")
        except ValueError:
            return
        raise AssertionError("A file over the limit was read.")

    times = interleaved(runs | {"refusal": refuse}, 2).min()
    print(f"A stage a sample: 10 h take {times[10] / times[1]:.1f}x 1 h, or {times[10]:.1f} s")
    print(f"Refusing 60 MB: {1000 * times['refusal']:.1f} ms", flush=True)


def quieten():
    warnings.simplefilter("ignore")  # the networks are untrained and the signal is noise
    mne.set_log_level("error")


def in_new_process(function, *arguments):
    """Start clean: memory that earlier work has freed would be reused, and hide any growth."""
    with ProcessPoolExecutor(1, get_context("spawn"), quieten) as pool:
        return pool.submit(function, *arguments).result()


def time():
    growth()
    workers()


def files():
    with TemporaryDirectory() as folder:
        write_files(Path(folder))
        for open_input in (memory_map, lazy_dataset):
            in_new_process(peak_memory, open_input, Path(folder))


def streams():
    in_new_process(long_streams, 100_000)


def hypnograms():
    with TemporaryDirectory() as folder:
        time_hypnograms(Path(folder))


def long_night(path, hours):
    """Write a simulated night at 256 Hz."""
    signal = make_sleep_recordings(1, 960, sfreq=256, random_state=1)[0].ravel()
    info = mne.create_info(["C3-M2"], 256, "eeg")
    mne.io.RawArray(1e-6 * np.tile(signal, (1, hours // 8)), info).export(path)
    return path


def preparation():
    """Time the way from a file to a network that costs nothing, and weigh the starter's command."""
    signal = Signal(["C3-M2"], 100, 30, band=(0.3, 35), scale="robust")
    adapter = TestTimeAdapter(tiny_network(), "frozen", mode="offline", signal=signal)
    with TemporaryDirectory() as name:
        folder = Path(name)
        paths = {hours: long_night(folder / f"{hours}.edf", hours) for hours in (8, 80)}
        runs = {
            "ours": lambda: adapter.predict(mne.io.read_raw(paths[8])),
            "MNE": lambda: mne.io.read_raw(paths[8], preload=True).filter(0.3, 35).resample(100),
        }
        times = interleaved(runs, 3).min()
        print(f"Preparing 8 h at 256 Hz: {times['ours'] / times['MNE']:.2f}x MNE", flush=True)
        command = "-m", "braindecode_tta", "predict", "starter", "--out"
        short, long = (_command.run(*command, folder / str(h), p)[1] for h, p in paths.items())
        print(f"The command's peak memory on 80 h: {long / short:.2f}x that on 8 h", flush=True)
    in_new_process(long_samples, signal)


def long_samples(signal):
    info, sizes = mne.create_info(["C3-M2"], 256, "eeg"), []
    stream = TestTimeAdapter(tiny_network(), "frozen", signal=signal).stream(info=info)
    for _ in range(80 * 6):
        stream.push_samples(2e-5 * np.random.default_rng(0).normal(size=(1, 600 * 256)))
        sizes.append(private_megabytes())
    print(f"Live with a running median, from 8 h to 80 h: {sizes[-1] - sizes[48]:+.1f} MB")


def starter():
    """Needs YASA."""
    import yasa

    with TemporaryDirectory() as folder:
        path = long_night(Path(folder) / "night.edf", 8)
        runs = {
            "ours": lambda: TestTimeAdapter.pretrained("starter").predict(mne.io.read_raw(path)),
            "YASA": lambda: yasa.SleepStaging(
                mne.io.read_raw(path, preload=True), "C3-M2"
            ).predict(),
        }
        times = interleaved(runs, 3).min()
    print(f"The starter on 8 h at 256 Hz: {times['ours'] / times['YASA']:.2f}x YASA's time")


def command():
    _command.measure()


if __name__ == "__main__":
    quieten()
    run_parts(__doc__, [time, files, streams, hypnograms, preparation, starter, command])
