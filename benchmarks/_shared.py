"""The real recordings and the source networks that the benchmarks share.

``BRAINDECODE_TTA_DATA`` names their folder; docs/results.rst says how to build one.
"""

import os
import platform
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from braindecode.models import EEGNet, SleepStagerChambon2018
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import compare, summarize

N_FOLDS = 3
MICROVOLTS_PER_UNIT = 25.0


@dataclass
class Data:
    X: np.ndarray
    y: np.ndarray
    recordings: np.ndarray
    subjects: np.ndarray

    def __getitem__(self, rows):
        return Data(self.X[rows], self.y[rows], self.recordings[rows], self.subjects[rows])

    def held_out(self, fold):
        return self[self.subjects % N_FOLDS == fold]

    def training(self, fold):
        return self[self.subjects % N_FOLDS != fold]

    def first_per_subject(self):
        firsts = [self.recordings[self.subjects == s][0] for s in np.unique(self.subjects)]
        return self[np.isin(self.recordings, firsts)]


def folder():
    if "BRAINDECODE_TTA_DATA" not in os.environ:
        print("Skipped: set BRAINDECODE_TTA_DATA to the folder of real recordings.")
        sys.exit(0)
    return Path(os.environ["BRAINDECODE_TTA_DATA"])


def load(name):
    """Load "sleep" or "workload", in units of 25 microvolts."""
    paths = sorted((folder() / {"sleep": "sleep_edf_5s", "workload": "eegmat"}[name]).glob("*.npz"))
    files = [np.load(path) for path in paths]
    lengths = [len(file["y"]) for file in files]
    return Data(
        np.concatenate([file["X"] for file in files]).astype("f4") / MICROVOLTS_PER_UNIT,
        np.concatenate([file["y"] for file in files]).astype(int),
        np.repeat([path.stem for path in paths], lengths),
        np.repeat([int(file["subject"]) for file in files], lengths),
    )


def sleep_cnn():
    """Build the four-layer network that the saved ``cnn`` weights belong to."""
    widths, kernels, strides = (1, 24, 32, 48, 64), (25, 7, 7, 5), (3, 2, 2, 2)
    network = nn.Sequential()
    for n_in, n_out, kernel, stride in zip(widths, widths[1:], kernels, strides, strict=False):
        convolution = nn.Conv1d(n_in, n_out, kernel, stride=stride, padding=kernel // 2)
        network.extend([convolution, nn.BatchNorm1d(n_out), nn.ReLU()])
    return network.extend([nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Dropout(), nn.Linear(64, 5)])


def source_network(name, fold):
    """Load the network that did not train on the subjects of this fold."""
    if name == "eegnet":
        network = EEGNet(n_chans=19, n_outputs=2, n_times=384, kernel_length=32)
    elif name == "chambon":
        network = SleepStagerChambon2018(n_chans=1, sfreq=100, n_times=500, n_outputs=5)
    else:
        network = sleep_cnn()
    path = folder() / "networks" / f"{name}_fold{fold}.pt"
    network.load_state_dict(torch.load(path, weights_only=True))
    return network.eval()


def show(title, table, digits=1):
    """Print a table as reStructuredText-friendly CSV, under its title."""
    print(f"\n{title}\n{table.round(digits).to_csv()}", flush=True)


def hardware():
    return f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def compare_folds(name, data, methods, shifts, *, fitted_on=None, network=None, n_jobs=None):
    """Run compare on each fold's held-out subjects, with that fold's network."""
    tables = []
    for fold in range(N_FOLDS):
        model = source_network(name, fold) if network is None else network(fold)
        test, profile = data.held_out(fold), None
        if fitted_on is not None:
            train = fitted_on.training(fold)
            profile = TestTimeAdapter(model).fit(train.X, train.y, train.recordings).profile_
        options = {"shifts": shifts, "subjects": test.subjects, "profile": profile}
        with warnings.catch_warnings():
            # The tables show which methods never updated: their gain is exactly zero.
            warnings.filterwarnings("ignore", ".*(never updated|nothing to adapt)")
            arguments = model, test.X, test.y, test.recordings, methods
            tables.append(compare(*arguments, **options, n_jobs=n_jobs, verbose=False))
    return pd.concat(tables, ignore_index=True)


def gains(results):
    """Tabulate macro-F1 in points: frozen's own, and each method's mean (worst) gain."""
    summary = summarize(results)
    cells = [
        f"{100 * row.score:.1f}"
        if row.method == "frozen"
        else f"{100 * row.gain:+.1f} ({100 * row.worst:+.0f})"
        for row in summary.itertuples()
    ]
    table = summary.assign(cell=cells).pivot(index="method", columns="shift", values="cell")
    return table.loc[summary.method.unique(), summary["shift"].unique()]


def subjects_up_to(data, n_subjects):
    return data[np.isin(data.subjects, np.unique(data.subjects)[:n_subjects])]
