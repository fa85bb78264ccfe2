"""The starter, YASA and their mean on the UCD night, through the command.

The night has no unit, so it is scaled to a spread of 25 microvolts. The reviewer is simulated.
"""

import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from _shared import folder, show
from sklearn.metrics import cohen_kappa_score

from braindecode_tta.app.cli import main

sys.path.append(str(Path(__file__).parents[1]))
from tests import nights

STAGERS = {"starter": ["starter"], "YASA": ["yasa"], "both": ["starter", "--with", "yasa"]}


def kappas(name, stages):
    first, *more = STAGERS[name]
    assert main(["predict", first, "night.edf", "--out", name, "--no-report", *more]) == 0
    for _ in range(4):
        main(["review", name, "--list", "10"])
        asked = nights.table(path := Path(name, "night_ask.tsv"))
        asked.assign(stage=stages[asked.epoch - 1]).to_csv(path, sep="\t", index=False)
        main(["review", name, "--apply"])
    return {
        heading: cohen_kappa_score(stages, nights.table(Path(name, f"night_{kind}.tsv")).stage)
        for heading, kind in (("no answers", "stages"), ("40 answers", "reviewed"))
    }


if __name__ == "__main__":
    x, stages = nights.real_night(folder())
    with TemporaryDirectory() as scratch, chdir(scratch):
        nights.edf("night.edf", {"C3-A2": np.asarray(x)}, sfreq=128)
        table = pd.DataFrame({name: kappas(name, stages) for name in STAGERS})
        print(nights.table("both/summary.tsv").filter(like="agreement"))
    show("stagers", table.rename_axis("kappa"), 3)
