"""The command against a plain loop, and the time from a window's last sample to its answer."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep

import mne
import numpy as np
import psutil
import torch

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.models import StableSleepNet
from braindecode_tta.training import SleepClassifier

LOOP = """
import sys
from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import read_night
adapter = TestTimeAdapter.load(sys.argv[1])
for path in sys.argv[2:]:
    adapter.predict(read_night(path, channels="C3-M2"))
"""


def run(*arguments):
    """Give a program's seconds and peak megabytes."""
    start, quiet, peak = perf_counter(), subprocess.DEVNULL, 0
    process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet)
    # The system's own peak is no use: a child inherits its parent's.
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        sleep(0.01)
    assert process.returncode == 0, arguments
    return perf_counter() - start, peak / 1e6


def night(gain, n_chans):
    signal = make_sleep_recordings(1, 960, gain=gain, random_state=1)[0].ravel()
    names = ["C3-M2", *(f"other {number}" for number in range(1, n_chans))]
    return mne.io.RawArray(1e-6 * np.tile(signal, (n_chans, 1)), mne.create_info(names, 100, "eeg"))


def measure():
    torch.manual_seed(0)
    X, y, _ = make_sleep_recordings(4, 200, random_state=0)
    network = StableSleepNet(
        1, 5, 3000, mne.create_info(["C3-M2"], 100)["chs"], sfreq=100, widths=(8, 16, 16)
    )
    adapter = TestTimeAdapter(
        SleepClassifier(network, max_epochs=5, lr=0.01, verbose=0).fit(X, y).module_
    )
    with TemporaryDirectory() as name:
        folder = Path(name)
        adapter.save(folder / "adapter")
        # Every other night needs a correction, and so a second pass for its verdict.
        paths = [folder / f"{number}.edf" for number in range(20)]
        for path, gain in zip(paths, (1, 0.3), strict=False):
            night(gain, 2).export(path)
        for earlier, path in zip(paths, paths[2:], strict=False):
            shutil.copy(earlier, path)
        night(1, 24).export(folder / "wide.edf")

        def command(out, *files):
            arguments = "predict", folder / "adapter", *files, "--out", folder / out, "--no-report"
            return run("-m", "braindecode_tta", *arguments)

        start_up, plain = (run("-c", LOOP, folder / "adapter", *files)[0] for files in ([], paths))
        seconds, many = command("a", *paths)
        few, wide = command("b", *paths[:4])[1], command("c", folder / "wide.edf", *paths[1:4])[1]
    print(
        f"The command on 20 nights: {seconds / plain:.2f}x a plain loop, which took {plain:.0f} s; "
        f"{(seconds - start_up) / (plain - start_up):.2f}x with the start-up taken from both"
    )
    print(
        f"Its peak memory, {many:.0f} MB: {many / few:.2f}x that on 4 nights; "
        f"{wide / few:.2f}x with 24 channels for 2"
    )

    raw, waits = night(0.3, 1), []
    stream = adapter.stream(info=raw.info)
    for chunk in np.split(raw.get_data(), raw.n_times // 100, axis=1):
        start = perf_counter()
        if len(stream.push_samples(chunk)):
            waits.append(1000 * (perf_counter() - start))
    median, high = np.percentile(waits, (50, 99))
    print(f"From the last sample to the answer: {median:.1f} ms; 99th percentile {high:.0f} ms")
