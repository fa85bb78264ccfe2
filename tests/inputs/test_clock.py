"""Every sample and stage keeps its time through crops, cuts, joins and pauses."""

import re
from datetime import time, timedelta
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.datasets import read_hypnogram, read_night, to_annotations
from braindecode_tta.evaluation import sleep_statistics
from braindecode_tta.report import make_report
from tests import helpers, nights
from tests.nights import SCORED, START, labels

pytestmark = pytest.mark.usefixtures("_in_a_folder")


@pytest.mark.parametrize("name", ["sub-01_task-sleep_events.tsv", "stages.tsv"])
@pytest.mark.parametrize("n_cropped", [1, 7])
def test_a_cropped_fif_takes_the_stages_of_what_is_left(name, n_cropped):
    nights.raw().crop(30 * n_cropped).save("night_raw.fif")
    assert labels("night_raw.fif", nights.events(name, SCORED[n_cropped:])) == SCORED[n_cropped:]


@pytest.mark.filterwarnings("ignore:The lengths")
def test_a_cropped_fif_takes_the_stages_of_the_whole_night_and_doubts_a_part():
    nights.raw().crop(90).save("night_raw.fif")
    assert labels("night_raw.fif", nights.events("whole.tsv", SCORED)) == SCORED[3:]
    assert labels("night_raw.fif", nights.events("a_events.tsv", SCORED[3:20])) == SCORED[3:20]
    with pytest.raises(ValueError, match="cropped by 90 s"):
        labels("night_raw.fif", nights.events("part.tsv", SCORED[3:20]))


@pytest.mark.parametrize("date", [None, START])
@pytest.mark.parametrize(("first", "last"), [(12, 40), (3, 21)])
def test_a_raw_cropped_at_the_edges_of_epochs(date, first, last):
    raw = nights.raw().set_meas_date(date)
    raw.set_annotations(mne.Annotations(30 * np.arange(40), 30, SCORED))
    raw.crop(30 * first, min(30 * last, raw.times[-1]))
    assert labels(raw, raw.annotations) == SCORED[first:last]


@pytest.mark.filterwarnings("ignore:The lengths", "ignore:Limited")
@pytest.mark.parametrize("cuts", [[(10, 2)], [(0, 3), (11, 1)], [(4, 2), (21, 17)]])
def test_eeglabs_removed_stretches_keep_their_time(cuts):
    expected = np.array(SCORED)[nights.eeglab("night.set", cuts)].tolist()
    assert labels("night.set", nights.events("scored.tsv", SCORED)) == expected
    raw = mne.io.read_raw("night.set")
    raw.annotations.append(30 * np.arange(len(expected)), 30, expected)
    assert labels(raw, raw.annotations) == expected
    assert labels(raw, to_annotations(expected, raw)) == expected


def test_a_list_as_long_as_the_samples_is_laid_on_them_with_a_warning():
    expected = np.array(SCORED)[nights.eeglab("night.set", [(10, 2)])].tolist()
    with pytest.warns(UserWarning, match="without its 60 s of pauses"):
        assert labels("night.set", nights.events("scored.tsv", expected)) == expected


def test_joined_files_are_timed_by_their_clocks_and_other_joins_are_named():
    parts = []
    for first, last in ((0, 15), (17, 40)):
        start, x = START + timedelta(seconds=30 * first), nights.eeg()[3000 * first : 3000 * last]
        parts.append(mne.io.read_raw(nights.edf(f"{first}.edf", {"C3-M2": x}, start=start)))
    hypnogram = nights.events("scored.tsv", SCORED)
    assert labels(mne.concatenate_raws(parts), hypnogram) == SCORED[:15] + SCORED[17:]
    halves = mne.concatenate_raws([nights.raw().crop(0, 599.99), nights.raw().crop(600)])
    with pytest.warns(UserWarning, match="1 joins, the first 0:10:00"):
        labels(halves, hypnogram)


@pytest.mark.parametrize("kind", [b"EDF+C", b"EDF+D"])
def test_an_edf_that_starts_within_a_second(kind):
    notes = [edfio.EdfAnnotation(30 * k, 30, f"Sleep stage {s}") for k, s in enumerate(SCORED)]
    signal = edfio.EdfSignal(nights.eeg(), 100, label="C3-M2", physical_dimension="uV")
    content = edfio.Edf([signal], starttime=time(23, 0, 0, 750_000), annotations=notes).to_bytes()
    Path("night.edf").write_bytes(content[:192] + kind + content[197:])
    assert labels("night.edf", "night.edf") == SCORED


@pytest.mark.parametrize("first", [0, 37.5])
def test_a_lazy_raw_of_mixed_rates_reads_as_a_loaded_one(first):
    slow = edfio.EdfSignal(nights.eeg(), 100, label="C3-M2", physical_dimension="uV")
    fast = edfio.EdfSignal(nights.eeg(sfreq=250), 250, label="EMG", physical_dimension="uV")
    edfio.Edf([fast, slow], data_record_duration=24).write("night.edf")
    night = read_night(mne.io.read_raw("night.edf").crop(first), channels="C3-M2")
    got = night.datasets[0].raw.get_data()[0]
    assert np.corrcoef(got, nights.eeg()[round(100 * first) :][: len(got)])[0, 1] > 0.999


def test_a_pause_counts_as_unscored_time_in_bed_by_every_route():
    nights.eeglab("night.set", [(12, 10)])
    row, _ = nights.stage("night.set")
    assert (row.time_in_bed, row.minutes_unscored) == (20, 5)
    starter, raw = TestTimeAdapter.pretrained("starter"), mne.io.read_raw("night.set")
    night = read_night("night.set", channels="C3-M2")
    for stages in (
        read_hypnogram("out/night_stages.tsv"),
        to_annotations(starter.predict(raw), raw),
        to_annotations(starter.predict(night), night),
    ):
        found = sleep_statistics(stages)
        assert_allclose(found["sleep_efficiency"], row.sleep_efficiency, atol=0.01)
    for X in (raw, night):
        cells = re.search(r"<td>Frozen</td>(.*?)</tr>", "".join(make_report(starter, X).html))[1]
        shown = list(map(float, re.findall(r"[\d.]+", cells)[:3]))
        assert_allclose(shown, [20, row.total_sleep_time, row.sleep_efficiency], atol=0.06)


def test_a_raw_that_was_read_with_its_unit():
    nights.edf("night.edf", unit="")
    adapter = TestTimeAdapter(helpers.trained(), "frozen", signal=Signal(None, 100, 2, scale=0.05))
    got = adapter.predict_proba(raw := mne.io.read_raw_edf("night.edf", units="uV"))
    assert_allclose(got, adapter.predict_proba(nights.raw()), atol=0.01)
    assert_allclose(read_night(raw, channels="C3-M2")[0][0][0], nights.eeg()[:3000], atol=0.01)
