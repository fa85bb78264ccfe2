"""Play simulated EEG through a real LSL outlet to the live command. test_live.py runs this.

It is a process of its own, since LSL reads its configuration once, and Ctrl-C is a signal.
"""

import io
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
from mne_lsl.lsl import StreamInfo, StreamOutlet

from braindecode_tta.app.cli import main

NAME, OUT, SAMPLES = f"simulated-{os.getpid()}", Path("stages.tsv"), np.load("samples.npy")


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    print(sys.stderr.getvalue(), flush=True)
    os._exit(3)


def said(words, times=1):
    wait_until(lambda: sys.stderr.getvalue().count(words) >= times)


def written(n_windows):
    wait_until(lambda: OUT.exists() and len(OUT.read_text().splitlines()) > n_windows)


def outlet(n_connections):
    """Send millivolts of a tenth each, with no names: only the type tells the EEG from the ECG."""
    info = StreamInfo(NAME, "eeg", 2, 100, "float32", NAME)
    info.set_channel_names(["1", "2"])
    info.set_channel_types(["ecg", "eeg"])
    info.set_channel_units("millivolts")
    info.desc.child("channels").child("channel").next_sibling().append_child_value(
        "scaling_factor", "0.1"
    )
    made = StreamOutlet(info)
    said("Reading", n_connections)
    return made


def push(source, start, stop, stamps=None):
    chunk = np.c_[np.ones(stop - start), 1e-2 * SAMPLES[start:stop]].astype("f4")
    source.push_chunk(chunk, 1000 + np.arange(start, stop) / 100 if stamps is None else stamps)


def play():
    source = outlet(1)
    push(source, 0, 1050)
    written(5)
    said("stalled")
    push(source, 1420, 2100)
    written(10)
    del source
    # LSL tells an inlet of that only at times. At others the stream just stalls.
    source = outlet(2)
    push(source, 2100, 2500)
    written(12)
    os.kill(os.getpid(), signal.SIGINT)
    said("Reading", 3)
    # A second's samples are sent late, all at once, and none is dropped.
    push(
        source,
        2500,
        3000,
        1000 + np.maximum(np.arange(2500, 3000), 2800 * (np.arange(500) >= 200)) / 100,
    )
    written(15)
    successor = outlet(4)  # while the first hangs, and never closes
    push(successor, 3000, 3500)
    push(successor, 3500, 4000, 9e6 + np.arange(500) / 100)  # its clock jumps
    written(20)
    os.kill(os.getpid(), signal.SIGINT)
    said("Stopped", 2)


if __name__ == "__main__":
    sys.stderr = io.StringIO()
    (player := threading.Thread(target=play, daemon=True)).start()
    command = f"live adapter --stream {NAME} --out {OUT} --architecture tests.helpers:cnn".split()
    status = main(command) or main(command)
    print(sys.stderr.getvalue())
    sys.exit(status)
