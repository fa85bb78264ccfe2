"""The words for stages and marks, the lights, and the minutes that follow from them."""

from pathlib import Path

import edfio
import mne
import numpy as np
import pytest

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.datasets import read_hypnogram
from braindecode_tta.evaluation import sleep_statistics
from braindecode_tta.hypnograms.stages import NREM, meanings
from tests import helpers, nights, reviews

pytestmark = pytest.mark.usefixtures("_in_a_folder")
NIGHT = np.repeat(
    ["W", "N1", "N2", "W", "N3", "W", "REM", "N2", "W"], [15, 3, 20, 1, 13, 2, 11, 5, 10]
)


def epochs(stages, length=30):
    return [(length * k, length, f"Sleep stage {stage}") for k, stage in enumerate(stages)]


def annotations(events):
    return mne.Annotations(*zip(*events, strict=True))


def saved(events):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(*event) for event in events]).write("s.edf")
    return "s.edf"


@pytest.mark.parametrize("length", [4, 20, 30, 60])
def test_annotations_give_the_minutes_of_their_own_epochs(length):
    found = sleep_statistics(annotations(epochs(NIGHT, length)))
    assert found["total_sleep_time"] == pytest.approx(52 * length / 60)
    assert found == pytest.approx(sleep_statistics(NIGHT, length))


def test_stages_that_are_marked_at_each_change_last_until_the_next():
    changes = [e for k, e in enumerate(epochs(NIGHT)) if k in (0, 79) or NIGHT[k] != NIGHT[k - 1]]
    path = saved([(onset, None, text) for onset, _, text in changes])
    for read in (mne.read_annotations, read_hypnogram):
        assert sleep_statistics(read(path))["total_sleep_time"] == 26
        assert sleep_statistics(read(path)) == sleep_statistics(NIGHT)


@pytest.mark.parametrize("word", ["Sleep stage N", "Non REM", "NREM", "Quiet sleep"])
def test_sleep_under_a_merged_name_counts_as_sleep(word):
    texts = np.repeat(["Sleep stage W", "Sleep stage R", word], [10, 20, 40])
    found = sleep_statistics(mne.Annotations(30 * np.arange(70), 30, texts))
    assert (found["total_sleep_time"], found["minutes_NREM"]) == (30, 20)
    assert np.isnan(found["minutes_N2"])


@pytest.mark.parametrize("word", ["Sleep stage X", "Dozing", "N2|N3"])
def test_a_word_that_is_not_understood_is_named(word):
    events = [(t, d, word if 20 <= t / 30 < 38 else x) for t, d, x in epochs(NIGHT)]
    with pytest.warns(UserWarning, match=word.replace("|", r"\|")):
        assert sleep_statistics(annotations(events))["minutes_unscored"] == 9
    with pytest.raises(ValueError, match="no sleep stages"):
        sleep_statistics(["W", word])


def test_a_lone_letter_is_a_stage_only_beside_its_partner():
    assert meanings(["A", "B", "C", "D"]) == [None] * 4
    assert meanings(["W", "L", "D", "R"]) == [{"W"}, {"N1", "N2"}, {"N3"}, {"REM"}]
    assert meanings(["N2|N3", "N2|2", "Non-REM"]) == [None, {"N2"}, NREM]


@pytest.mark.parametrize("cell", ["N2|N3", "N2/N3", "N2 or N3", "N2?"])
def test_two_stages_in_a_list_are_refused(cell, capsys):
    reviews.staged()
    assert reviews.tell({3: cell}) == 1
    assert f"{cell!r} is unknown" in capsys.readouterr().err


def test_non_rem_is_compared_with_a_networks_nrem():
    signal = Signal(channels=["C3-M2"], sfreq=100, window=2)
    TestTimeAdapter(helpers.cnn(3).eval(), "frozen", signal=signal).save("adapter")
    Path("in").mkdir()
    nights.edf("in/m.edf", {"C3-M2": nights.eeg(4)})
    rows = (f"{2 * k},2,{['Wake', 'Non REM', 'REM'][k // 4 % 3]}\n" for k in range(60))
    Path("in/m_scores.txt").write_text("onset,duration,stage\n" + "".join(rows))
    command = f"predict adapter in --out out --no-report --architecture {__name__}:three"
    assert main([*command.split(), "--labels", "W", "NREM", "REM"]) == 0
    assert reviews.summary().n_compared == 60


def three():
    return helpers.cnn(3)


@pytest.mark.parametrize("text", ["Comment/BAD_cable", "BAD_cable", "Comment/bad blink"])
def test_a_bad_span_is_unscored_with_brainvisions_prefix_too(text):
    nights.raw().set_annotations(mne.Annotations(300, 180, text)).save("a_raw.fif")
    assert np.flatnonzero(nights.stage("a_raw.fif")[1] == "unscored").tolist() == [*range(10, 16)]


def test_the_lights_of_a_hypnogram_reach_its_statistics():
    lights = [(300, 0, "Lights off@@EEG C3-M2"), (2160, 0, "Lights on@@EEG C3-M2")]
    path = saved(epochs(NIGHT) + lights)
    for read in (mne.read_annotations, read_hypnogram):
        assert sleep_statistics(read(path)) == sleep_statistics(NIGHT[10:72])


@pytest.mark.parametrize("source", ["recording", "hypnogram", "events"])
def test_the_summary_has_the_lights_from_any_source(source):
    lights, stem = [(300, 0, "Lights off"), (900, 0, "Lights on")], "sub-01_task-sleep"
    nights.edf(f"{stem}_eeg.edf", annotations=lights * (source == "recording"))
    if source == "hypnogram":
        Path(saved(epochs(nights.SCORED) + lights)).rename(f"{stem}_eeg-Hypnogram.edf")
    if source == "events":
        rows = "".join(f"{onset}\t0\t{text}\n" for onset, _, text in lights)
        Path(f"{stem}_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    row = nights.stage(f"{stem}_eeg.edf")[0]
    assert (row.lights_off, row.lights_on, row.time_in_bed) == (300, 900, 10)


def test_naps_with_their_own_lights_are_not_one_time_in_bed():
    nap = np.repeat(["W", "N1", "N2"], [10, 6, 24]).tolist()
    events = epochs((nap + ["W"] * 200) * 2 + nap)
    for start in (0, 7200, 14400):
        events += [(start, 0, "Lights off"), (start + 1200, 0, "Lights on")]
    with pytest.warns(UserWarning, match="3 naps"):
        found = sleep_statistics(annotations(events))
    assert (found["time_in_bed"], found["total_sleep_time"]) == (60, 45)
