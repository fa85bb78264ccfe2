"""How quickly the scorer's page and the commands around it answer, and the manual's picture.

The nights and the reviewer are simulated. A time on the page runs until Chromium has drawn.
"""

import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import mne
import numpy as np
import pandas as pd
from _command import run
from _shared import TABLES, run_parts, show

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, make_sleep_recordings

sys.path.append(str(Path(__file__).parents[1]))
from tests import browsing, nights

SCREEN = {"width": 1280, "height": 720}
CHANNELS = ["C4-M1", "EOG E1-M2", "EOG E2-M1", "EMG Chin", *(f"EEG {n}" for n in range(16))]
COMMAND = ("-m", "braindecode_tta")
# From the key's own time stamp to the frame in which the next epoch is drawn.
_TIME_KEYS = """() => {
    addEventListener("keydown", (event) => { window.pressedAt = event.timeStamp; }, true);
}"""


def timed(action, *arguments):
    start = perf_counter()
    action(*arguments)
    return perf_counter() - start


def keys(browser):
    X, y, _ = make_sleep_recordings(1, 960, sfreq=256, random_state=0)
    nights.edf("a.edf", dict.fromkeys(CHANNELS, X.ravel()), sfreq=256)
    main(["predict", "starter", "a.edf", "--out", "out", "--no-report"])
    page, waits = browser.new_page(viewport=SCREEN), []
    with browsing.command("out") as (_, address):
        seconds = {"Opening a night": timed(browsing.open_night, page, address)}
        page.evaluate(_TIME_KEYS)
        for _ in range(100):
            browsing.answer(page, np.array(STAGES)[y], 1)
            waits.append(page.evaluate("askedAt - pressedAt") / 1000)
    seconds |= {"A key, median": np.median(waits), "A key, slowest of 100": max(waits)}
    plain = timed(lambda: mne.io.read_raw("a.edf", preload=True, verbose="error"))
    table = pd.DataFrame({"seconds": seconds}).rename_axis("step")
    show("speed_page", table.assign(**{"against MNE loading the night": table.seconds / plain}), 2)


def answer_all(out, n_answers):
    main(["review", out, "--list", str(n_answers)])
    for path in Path(out).glob("*_ask.tsv"):
        nights.table(path).assign(stage="N2").to_csv(path, sep="\t", index=False)
    assert main(["review", out, "--apply"]) == 0


def study(browser):
    """A study of 300 nights with 40 answers each, and then a second batch of one night."""
    x = make_sleep_recordings(1, 960, random_state=0)[0].ravel()
    Path("in").mkdir()
    for number in range(300):
        nights.edf(f"in/{number}.edf", {"C3-M2": np.roll(x, 3000 * number)})
    staging = ("predict", "starter", "--method", "frozen", "--no-report", "--out")
    main([*staging, "five", *(f"in/{number}.edf" for number in range(5))])
    main([*staging, "study", "in"])
    for out in ("five", "study"):
        answer_all(out, 40)
    written = {path: path.stat().st_mtime_ns for path in Path("study").glob("*_stages.tsv")}
    nights.edf("new.edf", {"C3-M2": x[::-1]})
    seconds = {"One more night into a folder of 300": timed(main, [*staging, "study", "new.edf"])}
    assert all(path.stat().st_mtime_ns == then for path, then in written.items())
    assert len(nights.table("study/summary.tsv")) == 301
    page = browser.new_page(viewport=SCREEN)

    def open_list():
        page.goto(address)
        page.wait_for_selector("#nights tbody:nth-of-type(301)")

    with browsing.command("study") as (_, address):
        seconds["Opening the list of those 301 nights"] = timed(open_list)
    start = perf_counter()
    with browsing.command("five"):
        seconds["Starting review on five nights"] = perf_counter() - start
    seconds["Exporting five nights"] = run(*COMMAND, "export", "five", "--out", "scored")[0]
    plain = timed(subprocess.run, [sys.executable, "-W", "ignore", "-c", "import braindecode"])
    table = pd.DataFrame({"seconds": seconds}).rename_axis("step")
    ratios = {"against importing braindecode": table.seconds / plain}
    show("speed_folder", table.assign(**ratios), 2)
    shutil.rmtree("in")


def long_recording(browser):
    """Export 80 hours with no answer, and with an answer for every epoch."""
    x = make_sleep_recordings(1, 960, random_state=0)[0].ravel()
    nights.edf("long.edf", {"C3-M2": np.tile(x, 10)})
    main(["predict", "starter", "long.edf", "--method", "frozen", "--out", "long", "--no-report"])
    costs = {"no answer": run(*COMMAND, "export", "long", "--out", "before")}
    rows = "".join(f"{epoch + 1}\t{STAGES[epoch // 7 % 5]}\n" for epoch in range(9600))
    Path("long/long_ask.tsv").write_text(f"epoch\tstage\n{rows}")
    assert main(["review", "long", "--apply"]) == 0
    costs["9,600 answers"] = run(*COMMAND, "export", "long", "--out", "after")
    table = pd.DataFrame(costs, ["seconds", "megabytes"])
    show(
        "speed_export",
        table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]).rename_axis("80 hours"),
    )


def picture(browser):
    page, y = browser.new_page(viewport=SCREEN), make_sleep_recordings(1, 960, random_state=0)[1]
    with browsing.command("tryout", "--demo") as (_, address):
        browsing.open_night(page, address, "simulated")
        browsing.answer(page, np.array(STAGES)[y], 14)
        page.screenshot(path=TABLES.parent / "_static" / "page.png")


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder), browsing.chromium() as browser:
        run_parts(__doc__, [keys, study, long_recording, picture], lambda: [browser])
