"""How quickly the scorer's page answers, in Chromium, and the manual's picture of it.

The nights and the reviewer are simulated. A time runs until the browser has drawn the result.
"""

import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import mne
import numpy as np
import pandas as pd
from _shared import TABLES, run_parts, show

from braindecode_tta.cli import main
from braindecode_tta.datasets import STAGES, make_sleep_recordings
from braindecode_tta.utils import storage

sys.path.append(str(Path(__file__).parents[1]))
from tests import browsing, nights

SCREEN = {"width": 1280, "height": 720}
CHANNELS = ["C4-M1", "EOG E1-M2", "EOG E2-M1", "EMG Chin", *(f"EEG {n}" for n in range(16))]


def timed(action, *arguments):
    start = perf_counter()
    action(*arguments)
    return perf_counter() - start


def speed(browser):
    page, (X, y, _) = (
        browser.new_page(viewport=SCREEN),
        make_sleep_recordings(1, 960, sfreq=256, random_state=0),
    )
    nights.edf("a.edf", dict.fromkeys(CHANNELS, X.ravel()), sfreq=256)
    main(["predict", "starter", "a.edf", "--out", "out", "--no-report"])
    with browsing.command("out") as (_, address):
        seconds = {"Opening a night": timed(browsing.open_night, page, address)}
        stages = np.array(STAGES)[y]
        keys = [timed(browsing.answer, page, stages, 1) for _ in range(100)]
    seconds |= {"A key, median": np.median(keys), "A key, slowest of 100": max(keys)}

    # The list reads no recording, so copies of that night's files stand for the others.
    own = [path for path in Path("out").rglob("a[._]*") if path.is_file()]
    for number, path in ((number, path) for number in range(499) for path in own):
        if path.suffix == ".night":
            record = storage.read(path, "night")
            record["stem"] = record["night"]["name"] = f"b{number}"
            storage.write(path.with_stem(f"b{number}"), "night", record)
        else:
            shutil.copy(path, path.with_name(f"b{number}{path.name[1:]}"))

    def open_list():
        page.goto(address)
        page.wait_for_selector("#nights tr:nth-child(500)")

    with browsing.command("out") as (_, address):
        seconds["Opening a list of 500 reviewed nights"] = timed(open_list)
    plain = timed(lambda: mne.io.read_raw("a.edf", preload=True, verbose="error"))
    table = pd.DataFrame({"seconds": seconds}).rename_axis("step")
    show("speed_page", table.assign(**{"against MNE loading the night": table.seconds / plain}), 2)


def picture(browser):
    page, y = browser.new_page(viewport=SCREEN), make_sleep_recordings(1, 960, random_state=0)[1]
    with browsing.command("tryout", "--demo") as (_, address):
        browsing.open_night(page, address, "simulated")
        browsing.answer(page, np.array(STAGES)[y], 14)
        page.screenshot(path=TABLES.parent / "_static" / "page.png")


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder), browsing.chromium() as browser:
        run_parts(__doc__, [speed, picture], lambda: [browser])
