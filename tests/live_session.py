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

from braindecode_tta.cli import main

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
    info = StreamInfo(NAME, "eeg", 2, 100, "float32", NAME)
    info.set_channel_names(["ECG", "C3-M2"])
    info.set_channel_units("millivolts")
    made = StreamOutlet(info)
    said("Reading", n_connections)
    return made


def push(source, start, stop):
    chunk = np.c_[np.ones(stop - start), 1e-3 * SAMPLES[start:stop]].astype("f4")
    source.push_chunk(chunk, 1000 + np.arange(start, stop) / 100)


def play():
    source = outlet(1)
    push(source, 0, 1050)
    written(5)
    said("stalled")
    push(source, 1420, 2100)
    written(10)
    del source
    said("went away")
    source = outlet(2)
    push(source, 2100, 2500)
    written(12)
    os.kill(os.getpid(), signal.SIGINT)
    said("Reading", 3)
    push(source, 2500, 4000)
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
