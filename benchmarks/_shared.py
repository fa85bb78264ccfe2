"""The real recordings and the source networks that the benchmarks share.

``BRAINDECODE_TTA_DATA`` names their folder; prepare.py builds one.
"""

import argparse
import os
import platform
import sys
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch
from _networks import NETWORKS, SEQUENCES

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import read_night
from braindecode_tta.evaluation import compare, summarize

TABLES = Path(__file__).parents[1] / "docs" / "tables"
FOLDERS = {"sleep": "sleep_edf_5s", "workload": "eegmat", "ssvep": "ssvep", "p300": "p300"}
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
    """Load "sleep", "workload", "ssvep" or "p300", in units of 25 microvolts."""
    paths = sorted((folder() / FOLDERS[name]).glob("*.npz"))
    files = [np.load(path) for path in paths]
    lengths = [len(file["y"]) for file in files]
    return Data(
        np.concatenate([file["X"] for file in files]).astype("f4") / MICROVOLTS_PER_UNIT,
        np.concatenate([file["y"] for file in files]).astype(int),
        np.repeat([path.stem for path in paths], lengths),
        np.repeat([int(file["subject"]) for file in files], lengths),
    )


@cache
def recordings(name="sleep"):
    data = load(name)
    return [data[data.recordings == own] for own in np.unique(data.recordings)]


def other_lab(subject=18):
    """Load a UCD night as the networks take it: centred, and standardised as it has no unit."""
    psg = folder() / "files" / f"ucddb{subject:03d}.edf"
    codes = dict(enumerate(["W", "REM", "N1", "N2", "N3", "N3"]))
    channel = mne.io.read_raw_edf(psg, verbose="error").ch_names[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no EEG has")
        night = read_night(
            psg, psg.with_name(f"{psg.stem}_stage.txt"), channels=channel, unit="uV", codes=codes
        )
    X = np.array([x[:, :500] for x, *_ in night])
    return 0.95 * (X - X.mean()) / X.std(), night.get_metadata().target.to_numpy()


def ucd_stages():
    return np.array([0, 4, 1, 2, 3, 3])[np.loadtxt(folder() / "files" / "ucddb018_stage.txt", int)]


def source_network(name, fold):
    """Load the network that did not train on the subjects of this fold."""
    network, path = NETWORKS[name](), folder() / "networks" / f"{name}_fold{fold}.pt"
    network.load_state_dict(torch.load(path, weights_only=True))
    return network.eval()


def fitted_profile(model, train):
    return TestTimeAdapter(model).fit(train.X, train.y, train.recordings).profile_


@cache
def source_profile(name, fold):
    """Fit a sleep network's profile on the subjects that it trained on."""
    return fitted_profile(source_network(name, fold), load("sleep").training(fold))


def ucd_network(name):
    """Load a network that was trained on other UCD nights, and the path of its profile."""
    network, path = NETWORKS[name](), folder() / "networks" / f"{name}_ucd.pt"
    network.load_state_dict(torch.load(path, weights_only=True))
    return network.eval(), path.with_suffix(".profile")


def show(name, table, digits=1):
    """Print a table, and keep it where the manual reads it."""
    text = table.round(digits).to_csv()
    print(f"\n{name}\n{text}", flush=True)
    TABLES.mkdir(exist_ok=True)
    (TABLES / f"{name}.csv").write_text(text)


def hardware():
    return f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def run_parts(description, parts, data=tuple):
    """Run the parts that the command line names, or all; ``data`` loads their arguments."""
    parts, parser = {p.__name__: p for p in parts}, argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    names, arguments = parser.parse_args().parts, data()
    print(hardware())
    for name in names:
        parts[name](*arguments)


def compare_folds(name, data, methods, shifts, *, fitted_on=None, network=None, n_jobs=None):
    """Run compare on each fold's held-out subjects, with that fold's network."""
    tables = []
    for fold in range(N_FOLDS):
        model = source_network(name, fold) if network is None else network(fold)
        test = data.held_out(fold)
        profile = None if fitted_on is None else fitted_profile(model, fitted_on.training(fold))
        options = {"shifts": shifts, "subjects": test.subjects, "profile": profile}
        options["sequence"] = SEQUENCES.get(name)
        with warnings.catch_warnings():
            # The tables show what came of a method that was idle, or had doubts.
            warnings.filterwarnings(
                "ignore", ".*(never updated|held it back|doubtful|harmed|unit is)"
            )
            arguments = model, test.X, test.y, test.recordings, methods
            tables.append(compare(*arguments, **options, n_jobs=n_jobs, verbose=False))
    return pd.concat(tables, ignore_index=True)


def gains(results):
    """Tabulate macro-F1 in points: frozen's own, and each method's mean (worst) gain."""
    summary = summarize(results)

    def cell(row):
        if row.method == "frozen":
            return f"{100 * row.score:.1f}"
        if np.isnan(row.gain):
            return "cannot run"
        return f"{100 * row.gain:+.1f} ({100 * row.worst:+.0f})"

    cells = list(map(cell, summary.itertuples()))
    table = summary.assign(cell=cells).pivot(index="method", columns="shift", values="cell")
    return table.loc[summary.method.unique(), summary["shift"].unique()]


def subjects_up_to(data, n_subjects):
    return data[np.isin(data.subjects, np.unique(data.subjects)[:n_subjects])]
