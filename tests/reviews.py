"""A staged folder, and the files that a scorer works with in it."""

import shutil
from pathlib import Path

import numpy as np

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES
from tests import nights

N = 120
STAGE = ["predict", "starter", "in", "--out", "out", "--no-report"]


def truth(seed=0):
    return np.array(STAGES)[nights.simulated(N, 100, seed)[1]]


def record(name="a", seed=0, **options):
    Path("in").mkdir(exist_ok=True)
    x = nights.eeg(N, 100, seed)
    channels = {"ECG": x[::-1], "C3-M2": x, "EOG E1-M2": x[::-1], "EMG Chin": np.roll(x, 7)}
    return nights.edf(f"in/{name}.edf", channels, **options)


def staged(name="a", **options):
    record(name, **options)
    assert main(STAGE) == 0


def real(data_folder):
    """Stage the UCD night as "a", and give its scorer's stages."""
    Path("in").mkdir()
    shutil.copy(data_folder / "files" / "ucddb018.edf", "in/a.edf")
    assert main(STAGE) == 0
    return nights.real_night(data_folder)[1]


def table(kind, stem="a"):
    return nights.table(f"out/{stem}_{kind}.tsv")


def summary():
    return nights.table("out/summary.tsv").iloc[0]


def answered(stem="a"):
    """Give the stage of each epoch, from 1, that the reviewed table has from a scorer."""
    rows = table("reviewed", stem).query("source == 'scorer'")
    return dict(zip(rows.onset // 30 + 1, rows.stage, strict=True))


def review(*flags):
    return main(["review", "out", *map(str, flags)])


def fill(stages, stem="a"):
    asked = table("ask", stem)
    asked["stage"] = stages[asked.epoch - 1]
    asked.to_csv(f"out/{stem}_ask.tsv", sep="\t", index=False)
    return dict(zip(asked.epoch, asked.stage, strict=True))


def tell(answers):
    rows = "".join(f"{epoch}\t{stage}\n" for epoch, stage in answers.items())
    Path("out/a_ask.tsv").write_text(f"epoch\tstage\n{rows}")
    return review("--apply")
