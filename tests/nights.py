"""Simulated nights in the files that labs have, and the starter's command on them."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import scipy.io

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, make_sleep_recordings, read_night
from tests import helpers

START = datetime(2025, 6, 7, 23, 10, tzinfo=UTC)
# Each epoch differs from its four neighbours on either side, so that a shift shows.
SCORED = [STAGES[epoch % 5] for epoch in range(40)]


@cache
def simulated(n_epochs=40, sfreq=100, seed=0):
    X, y, _ = make_sleep_recordings(1, n_epochs, sfreq=sfreq, random_state=seed)
    return X.ravel().astype(float), y


def eeg(n_epochs=40, sfreq=100, seed=0):
    return simulated(n_epochs, sfreq, seed)[0].copy()


def raw(channels=None, sfreq=100):
    channels = channels or {"C3-M2": eeg()}
    return helpers.as_raw(np.array(list(channels.values())), list(channels), sfreq)


def edf(path, channels=None, **options):
    channels = channels or {"C3-M2": eeg()}
    return helpers.write_edf(Path(path), list(channels.items()), **{"start": START, **options})


def events(path, stages):
    rows = "".join(f"{30 * epoch}\t30\t{stage}\n" for epoch, stage in enumerate(stages))
    Path(path).write_text("onset\tduration\tstage\n" + rows)
    return Path(path)


def labels(psg, hypnogram):
    return [STAGES[k] for k in read_night(psg, hypnogram, channels="C3-M2").get_metadata().target]


def eeglab(path, cuts):
    """Remove epochs, as (first, count), in the way that EEGLAB records. Flag those that stay."""
    keep, rows = np.ones(40, bool), []
    for first, count in cuts:
        rows.append(("boundary", 3000 * keep[:first].sum() + 0.5, 3000.0 * count))
        keep[first : first + count] = False
    x = eeg()[keep.repeat(3000)]
    content = {"nbchan": 1.0, "pnts": float(len(x)), "trials": 1.0, "srate": 100.0, "xmin": 0.0}
    content |= {"xmax": (len(x) - 1) / 100, "data": x[None].astype("f4"), "setname": "night"}
    content["chanlocs"] = np.array([("C3-M2",)], [("labels", "O")])
    content["event"] = np.array(rows, [("type", "O"), ("latency", "O"), ("duration", "O")])
    scipy.io.savemat(path, content | {"icawinv": [], "icasphere": [], "icaweights": []})
    return keep


def stage(*arguments, out="out"):
    """Run the starter, and give the summary's first row with that recording's stages."""
    main(["predict", "starter", *map(str, arguments), "--out", out, "--no-report"])
    row = table(Path(out, "summary.tsv")).iloc[0]
    stages = Path(out, f"{row.recording}_stages.tsv")
    return row, table(stages).stage.to_numpy() if stages.exists() else None


def table(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False)


def real_night(data_folder):
    """The UCD night in microvolts at 128 Hz, and its scorer's stages."""
    x = mne.io.read_raw_edf(data_folder / "files" / "ucddb018.edf").get_data()[0]
    codes = np.loadtxt(data_folder / "files" / "ucddb018_stage.txt", int)
    return 25 * (x - x.mean()) / x.std(), np.array(["W", "REM", "N1", "N2", "N3", "N3"])[codes]
