"""Draw the manual's figures: from the tables of auto.py and methods.py, a night, and the walks."""

import re
import shutil
import sys
from base64 import b64decode
from contextlib import chdir
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from _shared import TABLES, folder, ucd_stages
from PIL import Image

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import STAGES
from braindecode_tta.report import make_report

sys.path.append(str(Path(__file__).parents[1]))
from tests import walks

PICTURES = TABLES.parent / "_static"


def gains(table, size):
    results = pd.read_csv(TABLES / f"{table}.csv")
    shifts = results["shift"].unique()
    figure, axes = plt.subplots(1, len(shifts), figsize=size, sharey=True, layout="constrained")
    for ax, shift in zip(axes, shifts, strict=True):
        viz.plot_gains(results, shift=shift, ax=ax)
        ax.set(title=shift, xlabel="")
    figure.supxlabel("Gain in macro-F1 over the frozen network, for each night", size="medium")
    figure.savefig(PICTURES / f"{table}.png", dpi=100)


def night():
    """Take the picture of a night from the report that the starter makes of it."""
    raw = mne.io.read_raw_edf(folder() / "files" / "ucddb018.edf", verbose="error")
    report = make_report(TestTimeAdapter.pretrained("starter"), raw, np.array(STAGES)[ucd_stages()])
    kind, picture = re.search(r'data:image/(\w+);base64,([^"]+)', "".join(report.html)).groups()
    Image.open(BytesIO(b64decode(picture)), formats=[kind]).save(PICTURES / "night.png")


def of_the_walks():
    """Keep their pictures, and print their outputs, which the pages show."""
    for page in walks.WALKS:
        plt.close("all")
        with TemporaryDirectory() as scratch, chdir(scratch):
            print(*(printed for _, printed in walks.follow(page)), sep="\n\n")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, PICTURES)


if __name__ == "__main__":
    gains("auto_nights", (11, 3.4))
    gains("methods_nights", (10, 4.8))
    night()
    of_the_walks()
