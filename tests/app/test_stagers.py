"""Another stager in the network's place or beside it, and what each channel is for."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import cohen_kappa_score

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES
from braindecode_tta.inputs.readers import open_recording
from braindecode_tta.inputs.roles import montage
from tests import helpers, nights, reviews
from tests.reviews import N, summary, table, truth

pytestmark = pytest.mark.usefixtures("_in_a_folder")


def predict(stager, *more, out="out"):
    return main(["predict", stager, "in", "--out", out, "--no-report", *more])


def probabilities(out="out"):
    return nights.table(f"{out}/a_stages.tsv").filter(like="proba_").to_numpy()


@pytest.fixture
def theirs():
    reviews.record()
    Path("theirs").mkdir()
    noise = np.random.default_rng(0).dirichlet(np.ones(5), N)
    return pd.DataFrame(0.3 * (truth()[:, None] == STAGES) + 0.7 * noise, columns=STAGES)


@pytest.mark.parametrize(
    "headings",
    [STAGES, ("Wake", "N1", "N2", "N3", "R"), [f"p({stage})" for stage in STAGES]],
)
@pytest.mark.parametrize("name", ["a.csv", "a_probabilities.tsv", "a.xlsx"])
def test_probabilities_are_read_by_their_headings(theirs, headings, name):
    written = theirs.set_axis(headings, axis=1).sort_index(axis=1).rename_axis("epoch")
    if name.endswith("xlsx"):
        written.to_excel(f"theirs/{name}")
    else:
        written.to_csv(f"theirs/{name}", sep="," if name.endswith("csv") else "\t")
    assert predict("theirs") == 0
    assert_allclose(probabilities(), theirs, atol=1e-3)


def test_plain_stages_are_reviewed_checked_and_exported(theirs):
    stages = np.where(truth() == "REM", "N1", truth())
    Path("theirs/a.txt").write_text("\n".join(stages))
    assert predict("theirs") == 0
    assert table("stages").stage.tolist() == stages.tolist()
    for flag in ("--list", "--audit"):
        assert reviews.review(flag, 20) == 0
        reviews.fill(truth())
        assert reviews.review("--apply") == 0
    assert (table("reviewed").stage != truth()).sum() < (stages != truth()).sum() / 2
    assert (summary().audit_n, main(["export", "out", "--out", "scored"])) == (20, 0)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda t: t.to_csv("theirs/a.csv", header=False, index=False), "no headings"),
        (lambda t: t.set_axis(range(5), axis=1).to_csv("theirs/a.csv", index=False), "no headings"),
        (lambda t: np.save("theirs/a.npy", t.to_numpy()), "no headings"),
        (lambda t: t[:100].to_csv("theirs/a.csv"), "has 100 epochs, and the recording has 120"),
        (lambda t: t[:100].idxmax(axis=1).to_csv("theirs/a.txt", index=False), "does not fit"),
        (lambda t: t.drop(columns="N1").to_csv("theirs/a.csv"), "one column for each"),
        (lambda t: t.set_axis([*range(119), 125]).to_csv("theirs/a.csv"), "missing or repeated"),
        (lambda t: t.assign(stage=np.arange(N) % 5).to_csv("theirs/a.csv"), "--codes"),
        (lambda t: (2 * t).to_csv("theirs/a.csv"), "sum to 1|sum to one"),
        (lambda t: t.to_csv("theirs/other.csv"), "has no result for it"),
    ],
)
def test_results_that_cannot_be_placed_are_refused_with_the_cause(theirs, write, words):
    write(theirs)
    assert predict("theirs") == 1
    assert nights.table("out/summary.tsv").error.str.contains(words).all()


@pytest.mark.parametrize("stager", ["theirs", "yasa"])
def test_what_needs_a_network_says_so(theirs, stager, capsys):
    assert main(["calibrate", stager, "in", "--out", "lab"]) == 2
    assert predict(stager, "--method", "tent") == 2
    assert capsys.readouterr().err.count("needs a network") == 2


def test_partners_are_averaged_and_their_agreement_is_given(theirs):
    theirs.to_csv("theirs/a.csv")
    assert predict("starter", out="alone") == predict("starter", "--with", "theirs") == 0
    assert_allclose(probabilities(), (probabilities("alone") + theirs) / 2, atol=2e-3)
    expected = cohen_kappa_score(probabilities("alone").argmax(1), theirs.to_numpy().argmax(1))
    assert summary().agreement == pytest.approx(expected, abs=1e-3)
    assert predict("theirs", "--with", "starter", "starter", out="three") == 0
    assert_allclose(probabilities("three"), (2 * probabilities("alone") + theirs) / 3, atol=2e-3)
    theirs[::-1].reset_index(drop=True).to_csv("theirs/a.csv")
    assert predict("starter", "--with", "theirs") == 0
    assert summary().agreement < expected / 2


def test_a_note_says_when_adapting_has_lowered_the_agreement():
    reviews.record()
    assert predict("starter", "--method", "frozen", out="frozen") == 0
    assert predict("starter", "--method", "bn", "--with", "frozen") == 0
    assert summary().agreement < summary().frozen_agreement == 1
    assert "Adapting has lowered the agreement" in summary().notes


def test_yasa_gets_the_eyes_and_the_chin_and_gives_its_own_probabilities():
    import yasa

    raw = mne.io.read_raw(reviews.record(), preload=True)
    assert predict("yasa") == 0
    assert "read C3-M2, EOG E1-M2, EMG Chin" in summary().notes
    own = yasa.SleepStaging(raw, "C3-M2", eog_name="EOG E1-M2", emg_name="EMG Chin").predict()
    assert np.abs(probabilities() - own.proba[["WAKE", *STAGES[1:]]]).to_numpy().mean() < 0.01


def test_the_starter_with_yasa_beats_either_on_the_real_night(data_folder):
    x, stages = nights.real_night(data_folder)
    Path("in").mkdir()
    nights.edf("in/a.edf", {"C3-A2": x}, sfreq=128)
    kappas = []
    for stagers in (["starter"], ["yasa"], ["starter", "--with", "yasa"]):
        assert predict(*stagers) == 0
        kappas.append(cohen_kappa_score(stages, table("stages").stage))
    assert kappas[2] >= max(*kappas[:2], 0.83)


def lanes(path):
    recorded = open_recording(Path(path))
    return [lead.name for lead in montage(recorded.channels, recorded.types)]


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [
        ("C4_M1, E1_M2, E2_M1, EMG", "E1_M2, E2_M1, C4_M1, EMG"),
        ("C4, E1, E2, M1, M2", "E1-M2, E2-M2, C4-M1"),
        ("EEG C4, EOG M1", "EEG C4-M1"),
        ("C3-A2, EOG(L), EOG(R), EMG Tib L, EMG submental", "EOG(L), EOG(R), C3-A2, EMG submental"),
        ("ROC, LOC, O1-M2, F3-M2, F4-M1, C3-M2, Leg EMG", "LOC, ROC, F4-M1, C3-M2, O1-M2"),
        ("C3, E1 Impedance, Chin1, Chin2, LAT, ECG", "C3, Chin1-Chin2"),
        ("EEG F3-REF, EEG A2-REF, EEG LOC-REF", "EEG LOC-M2, EEG F3-M2"),
    ],
)
def test_the_montage_is_the_aasms_as_far_as_a_file_allows(recorded, expected):
    path = nights.edf("a.edf", dict.fromkeys(recorded.split(", "), nights.eeg(1)))
    assert lanes(path) == expected.split(", ")


def test_a_declared_type_comes_before_the_name():
    names, types = ["C3", "EXG1", "Fp2", "EXG3", "Chin"], ["eeg", "eog", "eog", "emg", "resp"]
    helpers.as_raw(np.tile(nights.eeg(1), (5, 1)), names, types=types).save("a_raw.fif")
    assert lanes("a_raw.fif") == ["EXG1", "Fp2", "C3", "EXG3"]


def test_a_mastoid_with_the_prefix_eog_is_the_reference_of_the_staged_channel():
    common = nights.eeg(seed=1)
    found = nights.stage(nights.edf("a.edf", {"EEG C4": nights.eeg() + common, "EOG M1": common}))
    assert (found[1] == nights.stage(nights.edf("b.edf"), out="plain")[1]).all()


def test_the_nox_file_opens_with_both_eyes_and_the_chin_and_its_accents(data_folder):
    path = data_folder / "files" / "nox_90_channels.edf"
    assert lanes(path) == ["E1-M2", "E2-M1", "F4-M1", "C4-M1", "O2-M1", "1-F"]
    labels = " ".join(open_recording(path).channels.labels)
    assert "Impédance" in labels
    assert "Ã" not in labels


@pytest.mark.parametrize(
    "columns",
    [
        {"epoch_number": np.arange(1, N + 1)},
        {"Epoch No.": np.arange(N)},
        {"time": pd.date_range("2025-06-07 23:10", periods=N, freq="30s").strftime("%H:%M:%S")},
        {"Time": pd.date_range("2025-06-07 23:10", periods=N, freq="30s")},
        {"start (s)": 30 * np.arange(N)},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_rows_lie_where_their_numbers_or_times_say(theirs, columns):
    rows = theirs.assign(**columns)
    is_numbered = "poch" in rows.columns[-1]
    (rows.sample(frac=1, random_state=0) if is_numbered else rows).to_csv(
        "theirs/a.csv", index=False
    )
    assert predict("theirs") == 0
    assert_allclose(probabilities(), theirs[list(STAGES)], atol=1e-4)


def test_a_table_whose_clock_begins_later_than_the_recording_is_not_laid_from_the_start(theirs):
    late = pd.date_range("2025-06-07 23:20", periods=N, freq="30s")
    theirs.assign(time=late).to_csv("theirs/a.csv", index=False)
    assert predict("theirs") == 1


def test_a_corrected_stage_goes_before_the_likeliest_one(theirs):
    final = theirs.idxmax(axis=1).to_numpy(copy=True)
    final[:10], final[10] = "N3", "unscored"
    theirs.assign(final_stage=final).to_csv("theirs/a.csv")
    assert predict("theirs") == 0
    assert table("stages").stage.tolist() == final.tolist()
