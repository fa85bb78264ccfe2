"""A lab's figures under default settings, and what a folder keeps."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import cohen_kappa_score

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, read_hypnogram, read_night
from braindecode_tta.supervised.review.cohort import NightSums, cohort_table
from braindecode_tta.utils import storage
from tests import helpers, nights, reviews
from tests.reviews import STAGE, answered, review, summary, tell

pytestmark = [pytest.mark.usefixtures("_in_a_folder"), pytest.mark.filterwarnings("ignore")]


def rows(name="summary"):
    return nights.table(f"out/{name}.tsv")


def test_hours_of_loud_wake_do_not_set_the_starters_scale(data_folder):
    x = mne.io.read_raw(data_folder / "files" / "ucddb018.edf").get_data().reshape(-1, 3840)
    x, stages = 25 * (x - x.mean()) / x.std(), nights.real_night(data_folder)[1]
    wake = 2 * np.tile(x[stages == "W"], (3, 1))
    raw = helpers.as_raw(np.r_[wake, x].reshape(1, -1), ["C4-M1"], 128)
    found = TestTimeAdapter.pretrained("starter").predict(raw)[len(wake) :]
    assert cohen_kappa_score(stages, found) > 0.8


def test_a_loose_electrode_is_unscored_and_named_and_its_night_is_left_out_of_the_cohort():
    reviews.record("b")
    x = nights.eeg(reviews.N).copy()
    x[90_000:180_000] = np.random.default_rng(0).normal(0, 150, 90_000)
    nights.edf("in/a.edf", {"C3-M2": x})
    nights.edf("in/test.edf", {"C3-M2": x[:12_000]})
    assert main(STAGE) == 0
    is_unscored = reviews.table("stages").stage == "unscored"
    assert (is_unscored[30:60].all(), is_unscored.sum() <= 32) == (True, True)
    assert "C3-M2 has no usable signal from 23:24:30 to 23:40:30" in summary().notes
    cohort = rows("cohort").set_index("statistic").loc["total_sleep_time"]
    assert (cohort["mean"], cohort.n_subjects, cohort.low) == (rows().total_sleep_time[1], 1, "")
    assert cohort.note.endswith("a, test.")


def test_one_check_corrects_nothing_and_no_efficiency_is_over_100():
    def table(*corrected):
        sums = [{"sleep_efficiency": value} for value in (97, 99, 98)]
        checks = [value and {"sleep_efficiency": value} for value in corrected]
        return cohort_table(list(map(NightSums, "abc", sums, checks))).iloc[0]

    one, two = table(90, None, None), table(103, 100, None)
    assert (one["mean"], np.isnan(one.low), two["mean"], two.high) == (98, True, 100, 100)


@pytest.mark.parametrize(("order", "status"), [([0, 1, 2, 3, 4], 0), ([0, 4, 1, 2, 3], 1)])
def test_numbered_classes_are_called_stages_only_if_n3_is_the_slowest(order, status, network):
    with torch.no_grad():
        for values in network[-1].parameters():
            values.copy_(values[order])
    TestTimeAdapter(network, "frozen", signal=Signal(["C3-M2"], 100, 2, scale=0.05)).save("own")
    nights.edf("a.edf", {"C3-M2": 20 * helpers.simulate(1, 900, 7)[0].ravel()})
    command = "predict own a.edf --out out --no-report --architecture tests.helpers:cnn"
    assert main(command.split()) == status
    assert ("--labels" in summary().error) == bool(status)


def test_the_heading_that_pandas_writes_is_not_taken_for_a_stage():
    pd.Series(np.arange(40) % 5).to_csv("h.csv", index=False)
    with pytest.raises(ValueError, match="heading that pandas writes"):
        read_night(nights.raw(), "h.csv", channels="C3-M2", codes=dict(enumerate(STAGES)))


def test_a_stage_mark_of_one_sample_lasts_until_the_next():
    mne.Annotations([0, 30, 90], 0.004, ["W", "N1", "N2"]).save("marks.txt")
    assert read_hypnogram("marks.txt").duration.tolist() == [30, 60, 30]


def test_a_name_in_another_case_is_the_same_person():
    reviews.record("a"), reviews.record("b", 1)
    Path("people.tsv").write_text("recording\tsubject\na\tAnna\nb\tanna\n")
    assert main([*STAGE, "--subjects", "people.tsv"]) == 0
    assert rows().subject.tolist() == ["Anna", "Anna"]


def test_a_class_whose_name_has_a_sign_can_be_answered():
    reviews.record()
    assert main([*STAGE, "--labels", "+ve,b,c,d,e"]) == tell({3: "+ve"}) == 0
    assert answered() == {3: "'+ve"}


def test_permissions_survive_a_rewrite_and_a_stream_is_private(network):
    reviews.staged()
    tell({1: "W"})
    (path := Path("out/a_answers.tsv")).chmod(0o640)
    tell({2: "W"})
    TestTimeAdapter(network).stream().save("stream")
    assert [own.stat().st_mode & 0o777 for own in (path, Path("stream"))] == [0o640, 0o600]


def test_no_flipped_bit_changes_what_a_file_holds():
    storage.write("file", "profile", {"a": np.arange(2, dtype="i2"), "b": np.ones((1, 2), "f4")})
    content, whole = Path("file").read_bytes(), repr(storage.read("file", "profile"))
    n_refused = 0
    for bit in range(8 * len(content)):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        Path("file").write_bytes(flipped)
        try:
            found = storage.read("file", "profile")
        except ValueError:
            n_refused += 1
        else:
            assert (repr(found), found.version) == (whole, storage.FORMAT_VERSION)
    assert n_refused > 7 * len(content)


def test_a_copy_of_a_study_has_each_night_once(monkeypatch):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    reviews.staged()
    tell({1: "N3"})
    monkeypatch.chdir(shutil.copytree(".", "../second"))
    assert main(STAGE) == 0
    assert (rows().recording.tolist(), answered()) == (["a"], {1: "N3"})


def test_after_a_rename_a_night_has_its_plain_name_its_check_and_a_word_on_its_export(capsys):
    reviews.record("a")
    reviews.record("b", 1, start=nights.START.replace(day=8))
    export = ["export", "out", "--format", "csv", "--out", "scored"]
    assert main(STAGE) == review("--audit", 4) == 0
    reviews.fill(reviews.truth())
    assert review("--apply") == main(export) == 0
    Path("in/b.edf").rename("in/c.edf"), Path("in/a.edf").rename("in/b.edf")
    assert main(STAGE) == main(export) == 0
    assert rows().recording.tolist() == ["b", "c"]
    assert (summary().n_answered, "earlier staging" in summary().notes) == (4, False)
    assert "a_hypnogram.csv is this night too" in capsys.readouterr().err


def test_a_stopped_check_is_not_the_nights_accuracy():
    reviews.staged()
    assert review("--audit", 12) == 0
    asked = reviews.table("ask").assign(stage=["W"] * 11 + [""])
    asked.to_csv("out/a_ask.tsv", sep="\t", index=False)
    assert review("--apply") == 0
    assert (summary().audit_accuracy, *rows("checks").loc[0, ["state", "accuracy"]]) == (
        "",
        "stopped",
        "",
    )


def test_the_report_calls_a_mean_a_mean():
    reviews.record()
    assert main([*STAGE[:-1], "--with", "starter"]) == 0
    report = Path("out/report.html").read_text()
    assert ("<td>Mean of stagers</td>" in report, "<td>Adapted</td>" in report) == (True, False)
