"""A night goes out in each format, and comes back with its stages on the same samples."""

from contextlib import chdir
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from braindecode_tta.app.answers.exports import FORMATS
from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, read_hypnogram, read_night
from braindecode_tta.evaluation import sleep_statistics
from tests import nights, reviews

pytestmark = pytest.mark.usefixtures("_in_a_folder")
N = 24


def with_pauses(path, pauses, lights, start):
    """Write an EDF+D of 1-s records. ``pauses`` has the epochs that are lost before some epochs."""
    # Each record gets room for the longest text that it may have to hold.
    room = [(second, None, " " * 40) for second in range(30 * N)]
    written = nights.edf(path, {"C3-M2": nights.eeg(N)}, annotations=room, start=start)
    content = bytearray(written.read_bytes())
    content[192:197], size = b"EDF+D", (len(content) - 768) // (30 * N)
    for record in range(30 * N):
        onset = record + 30 * sum(n for epoch, n in pauses.items() if 30 * epoch <= record)
        text = f"+{onset}\x14\x14\0"
        if record < len(lights):
            text += "+{}\x14{}\x14\0".format(*lights[record])
        first, last = 768 + record * size + 200, 768 + (record + 1) * size
        content[first:last] = text.encode().ljust(size - 200, b"\0")
    Path(path).write_bytes(content)


def export(kind):
    assert main(["export", "out", "--format", kind, "--out", "scored"]) == 0
    return Path("scored", "a" + FORMATS[kind][0])


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([*STAGES, "unscored"]), min_size=N // 2, max_size=N // 2),
    st.dictionaries(st.integers(1, N - 1), st.integers(1, 5), max_size=2),
    st.none() | st.integers(0, 200),
    st.none() | st.integers(400, 720),
    st.sampled_from([nights.START, None]),
)
@example(["unscored", "W", *STAGES, "unscored", "N2", "N2", "W", "unscored"], {9: 3}, 47, 700, None)
@pytest.mark.filterwarnings("ignore")
def test_every_format_gives_back_the_same_stages_and_statistics(runs, pauses, off, on, start):
    stages = np.repeat([*runs[:4], "N2", *runs[5:]], 2)
    lights = [(t, x) for t, x in ((off, "Lights off"), (on, "Lights on")) if t is not None]
    with TemporaryDirectory() as folder, chdir(folder):
        with_pauses("a.edf", pauses, lights, start)
        assert main(["predict", "starter", "a.edf", "--out", "out", "--no-report"]) == 0
        onsets = reviews.table("stages").onset.to_numpy()
        assert onsets[-1] == 30 * (N - 1 + sum(pauses.values()))
        assert reviews.tell(dict(zip(onsets // 30 + 1, stages, strict=True))) == 0
        row = pd.read_csv("out/summary.tsv", sep="\t").iloc[0]
        is_scored, signal = stages != "unscored", nights.eeg(N).reshape(N, -1)
        for kind in FORMATS:
            found = sleep_statistics(read_hypnogram(path := export(kind)))
            expected = row[list(found)].astype(float).to_dict()
            assert found == pytest.approx(expected, rel=1e-3, nan_ok=True), kind
            windows = list(read_night("a.edf", path, channels="C3-M2"))
            assert [STAGES[y] for _, y, _ in windows] == stages[is_scored].tolist(), kind
            assert np.allclose([x[0] for x, *_ in windows], signal[is_scored], atol=0.1), kind
        raw = mne.io.read_raw_edf("a.edf").set_annotations(mne.read_annotations(export("mne")))
        on_raw = [
            (note["onset"], note["description"]) for note in raw.annotations if note["duration"]
        ]
        assert on_raw == list(zip(range(0, 30 * N, 30), stages, strict=True))


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_that_keeps_a_pause_says_that_mne_does_not(kind, capsys):
    with_pauses("a.edf", {10: 3}, [], nights.START)
    assert main(["predict", "starter", "a.edf", "--out", "out", "--no-report"]) == 0
    export(kind)
    assert ("close pauses up" in capsys.readouterr().err) == (kind in ("edf", "yasa"))


def test_the_edf_keeps_a_fraction_of_a_second_and_its_records_are_small(monkeypatch):
    monkeypatch.setattr("braindecode_tta.app.answers.exports._LARGEST_RECORD", 1000)
    start = datetime(2025, 6, 7, 23, 10, 5, 250_000)
    reviews.staged(start=start)
    content = (path := export("edf")).read_bytes()
    assert int(content[472:480]) == 500
    assert len(content) == 512 + 1000 * int(content[236:244]) > 3000
    assert edfio.read_edf(path).starttime == start.time()
    for notes in (read_hypnogram(path), mne.read_annotations(path)):
        assert notes.onset.tolist() == list(range(0, 30 * reviews.N, 30))
    assert nights.labels("in/a.edf", path) == reviews.table("stages").stage.tolist()
