"""A folder as a study: its nights, its people, its checks and its cohort's figures."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from braindecode_tta import Review, TestTimeAdapter, __version__
from braindecode_tta.app.cli import main
from braindecode_tta.app.study import run
from braindecode_tta.datasets import STAGES
from braindecode_tta.evaluation import cohort_statistics, pooled_agreement
from braindecode_tta.utils import storage
from tests import helpers, nights, reviews
from tests.reviews import STAGE, answered, fill, review, summary, table, tell, truth

pytestmark = pytest.mark.usefixtures("_in_a_folder")
SAVED = Path(__file__).parents[1] / "saved"


def rows(name="summary"):
    return nights.table(f"out/{name}.tsv")


def files(folder="out"):
    paths = filter(Path.is_file, Path(folder).rglob("*"))
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def lab(*stems):
    for seed, stem in enumerate(stems):
        reviews.record(stem, seed)
    assert main(STAGE) == 0


def through_lists(flag, count, *stems):
    assert review(flag, count) == 0
    given = [fill(truth(seed), stem) for seed, stem in enumerate(stems)]
    assert review("--apply") == 0
    return given


@pytest.fixture
def given():
    lab("a")
    return through_lists("--list", 8, "a")[0]


@pytest.mark.parametrize("accident", ["older copy", "deleted", "emptied"])
def test_rows_that_the_file_of_answers_loses_come_back(accident, given, capsys):
    older = (path := Path("out/a_answers.tsv")).read_bytes()
    given |= through_lists("--list", 10, "a")[0]
    whole = path.read_bytes()
    path.write_bytes(older if accident == "older copy" else older.splitlines(True)[0])
    if accident == "deleted":
        path.unlink()
    assert review("--apply") == 0
    assert (answered(), path.read_bytes()) == (given, whole)
    assert "answers are missing" in capsys.readouterr().err


def test_answers_follow_a_recording_that_is_renamed(given):
    Path("in/a.edf").rename("in/b.edf")
    assert main(STAGE) == 0
    assert (answered("b"), rows().recording.tolist()) == (given, ["b"])
    assert not list(Path("out").glob("a_*[sd].tsv"))


def test_two_recordings_that_swap_names_swap_answers():
    lab("a", "b")
    given = through_lists("--list", 5, "a", "b")
    for old, new in ("ac", "ba", "cb"):
        Path(f"in/{old}.edf").rename(f"in/{new}.edf")
    assert main(STAGE) == 0
    assert [answered("b"), answered("a")] == given


def test_the_visible_files_alone_bring_the_answers_and_the_checks_along(given):
    given |= through_lists("--audit", 20, "a")[0]
    before = summary().filter(regex="audit_[nalh]")
    shutil.rmtree("out/.braindecode-tta")
    table("answers").drop(columns="staging").to_csv("out/a_answers.tsv", sep="\t", index=False)
    assert main(STAGE) == 0
    assert answered() == given
    assert summary().filter(regex="audit_[nalh]").equals(before)


def test_names_that_differ_in_case_get_lists_of_their_own():
    lab("PSG", "psg")
    stems = rows().recording.tolist()
    assert len({stem.casefold() for stem in stems}) == 2
    assert review("--list", 4) == 0
    given = fill(truth(1), stems[1])
    assert review("--apply") == 0
    assert (answered(stems[1]), rows().n_answered.tolist()) == (given, [0, 4])


def test_a_name_may_begin_with_a_tilde():
    lab("~a")
    assert through_lists("--list", 4, "~a") == [answered("~a")]


def test_a_night_counts_once_in_a_calibration_and_in_the_cohort(capsys):
    lab("a", "b")
    through_lists("--list", 30, "a", "b")
    shutil.copytree("out", "copy")
    assert main(["calibrate", "starter", "out", "copy", "--out", "lab"]) == 0
    assert TestTimeAdapter.load("lab").calibration_["n_labels"] == 60
    assert "counts once" in capsys.readouterr().err
    shutil.copy("in/a.edf", "in/twin.edf")
    assert main(STAGE) == 0
    assert (rows().same_as.tolist(), set(rows("cohort").n_subjects)) == (["", "", "a"], {2})


def test_a_night_that_is_taken_out_keeps_its_answers(given):
    lab("a", "b")
    assert review("--remove", "a") == 0
    assert rows().recording.tolist() == ["b"]
    assert len(nights.table("out/removed/a_answers.tsv")) == 8
    Path("in/a.edf").rename("in/c.edf")
    assert main(STAGE) == 0
    assert rows().recording.tolist() == ["b"]
    Path("in/c.edf").rename("in/a.edf")
    next(Path("out/removed").glob("a_sha-*.txt")).unlink()
    assert main(STAGE) == 0
    assert answered() == given


def test_a_second_batch_stages_nothing_else_and_the_overviews_have_both(given, monkeypatch):
    staged, stage = [], run.stage
    monkeypatch.setattr(run, "stage", lambda path, *rest: staged.append(path) or stage(path, *rest))
    nights.edf("b.edf", {"C3-M2": nights.eeg(seed=1)})
    assert main(["predict", "starter", "b.edf", "--out", "out"]) == 0
    assert staged == [Path("b.edf")]
    assert dict(zip(rows().recording, rows().n_answered, strict=True)) == {"a": 8, "b": 0}
    assert Path("out/report.html").read_text().count('alt="Hypnogram"') == 2


def test_reading_a_folder_writes_nothing_into_it(given):
    Path("out/a_answers.tsv").unlink()
    before = files()
    assert main(["export", "out", "--format", "csv", "--out", "scored"]) == 0
    assert main(["calibrate", "starter", "out", "--out", "lab"]) == 0
    assert files() == before
    assert (pd.read_csv("scored/a_hypnogram.csv").source == "scorer").sum() == 8


def test_a_night_that_runs_out_of_memory_stops_no_other(monkeypatch, capsys):
    reviews.record()
    nights.edf("in/b.edf")
    lab()
    through_lists("--list", 5, "a", "b")
    columns = Review.columns

    def failing(self):
        if len(self.predict_proba()) == reviews.N:
            raise MemoryError
        return columns(self)

    monkeypatch.setattr(Review, "columns", failing)
    assert main(["export", "out", "--out", "scored"]) == 1
    assert [path.name for path in Path("scored").glob("*.edf")] == ["b_hypnogram.edf"]
    assert "not enough memory" in capsys.readouterr().err


def test_a_second_scorer_is_logged_in_full_also_where_they_agree():
    lab("a")
    assert review("--list", 20) == 0
    stages = truth()
    for scorer in ("first", "second"):
        asked = list(fill(stages))
        assert review("--apply", "--scorer", scorer) == 0
        changed = np.array(asked[:2]) - 1
        stages[changed] = np.where(stages[changed] == "W", "N1", "W")
    assert table("answers").scorer.value_counts().to_dict() == {"first": 20, "second": 20}
    found = summary()[["scorers", "n_shared", "scorer_agreement"]].tolist()
    assert found == ["first, second", 20, 0.9]


def test_a_list_that_is_saved_again_is_a_second_scorers_and_one_that_is_copied_is_not(given):
    Path("out").rename("original")
    shutil.copytree("original", "out", copy_function=shutil.copyfile)
    assert review("--apply", "--scorer", "second") == 0
    assert len(table("answers")) == 8
    shutil.rmtree("out")
    Path("original").rename("out")
    fill(truth())
    assert review("--apply", "--scorer", "second") == 0
    assert (summary().n_shared, summary().scorer_agreement) == (8, 1)


@pytest.mark.parametrize("name", ["a_stages.csv", "a_stages (1).tsv", "a-ask.tsv", "a_ask.ods"])
def test_a_file_that_is_passed_over_is_named(name, capsys):
    lab("a")
    edited = table("stages")
    edited.loc[3, "stage"] = "N3" if edited.stage[3] == "REM" else "REM"
    edited.to_csv(Path("out", name), sep="," if name.endswith("csv") else "\t", index=False)
    assert review("--apply") == 1
    assert f"{name} is passed over" in capsys.readouterr().err


def test_every_check_is_kept_and_no_staging_changes_one():
    lab("a")
    stood, (given,) = table("stages").stage, through_lists("--audit", 20, "a")
    n_right = sum(stood[epoch - 1] == stage for epoch, stage in given.items())
    assert rows("checks")[["n", "n_right"]].values.tolist() == [[20, n_right]]
    before = summary().filter(like="audit_")
    assert main([*STAGE, "--smoothing", "none", "--band", "0.3", "4"]) == 0
    assert (table("stages").stage != stood).mean() > 0.2
    assert summary().filter(like="audit_").equals(before)
    assert "earlier staging" in summary().notes
    assert review("--audit", 30) == 0
    assert tell({table("ask").epoch[0]: "W"}) == 0
    assert summary().filter(like="audit_").equals(before)
    assert (rows("checks").n.tolist(), rows("checks").staging.nunique()) == ([20, 1], 2)


@pytest.mark.parametrize("flag", ["--list", "--audit"])
def test_questions_and_checks_keep_within_the_lights(flag):
    reviews.staged(annotations=[(900, None, "Lights off"), (1500, None, "Lights on")])
    assert review(flag, 40) == 0
    assert sorted(table("ask").epoch) == list(range(31, 51))


def test_a_second_scorer_gets_the_same_check_as_a_list():
    lab("a")
    draws = []
    for scorer in ("first", "second"):
        assert review("--audit", 20, "--scorer", scorer) == 0
        draws.append(list(fill(truth())))
        if scorer == "second":
            other = table("ask")
            other.loc[0, "stage"] = "W" if other.stage[0] != "W" else "N1"
            other.to_csv("out/a_ask.tsv", sep="\t", index=False)
        assert review("--apply", "--scorer", scorer) == 0
    assert draws[0] == draws[1]
    assert rows("checks")[["n_shared", "n_alike"]].values.tolist() == [[20, 19]]


def test_a_check_of_one_epoch_does_not_rule_a_labs_figure():
    sound, tiny = {"n": 40, "accuracy": 0.9}, {"n": 1, "accuracy": 0.0}
    assert pooled_agreement([sound, sound, tiny])["accuracy"] == pytest.approx(1.8 / 2.05)


BIDS = [f"sub-0{person}_ses-{visit}_eeg" for person in (1, 2) for visit in (1, 2)]


def test_people_come_from_bids_names_or_a_table_and_are_left_out_whole(capsys):
    lab(*BIDS, "x")
    assert rows().subject.tolist() == ["sub-01", "sub-01", "sub-02", "sub-02", ""]
    Path("people.csv").write_text("Recording;Subject\nx.edf;sub-02\n")
    assert main([*STAGE, "--subjects", "people.csv"]) == 0
    assert (rows().subject[4], set(rows("cohort").n_subjects)) == ("sub-02", {2})
    through_lists("--list", 30, *BIDS, "x")
    assert main(["calibrate", "starter", "out", "--out", "lab"]) == 0
    check = TestTimeAdapter.load("lab").calibration_
    assert (check["n_groups"], check["n_subjects"], check["left_out"]) == (5, 2, "subjects")
    assert "of 2 people, a calibration learns these people" in capsys.readouterr().err


def test_a_table_of_people_may_spell_an_accent_or_a_space_otherwise():
    lab("M\u00fcller 2")
    Path("people.tsv").write_text("recording\tsubject\nmu\u0308ller\u00a02\tP2\n", "utf-8")
    assert main([*STAGE, "--subjects", "people.tsv"]) == 0
    assert summary().subject == "P2"


def test_a_calibration_gives_the_gain_of_whole_nights_from_checks_alone(capsys):
    lab(*"abc")
    hard = through_lists("--list", 30, *"abc")
    assert main(["calibrate", "starter", "out", "--out", "lab"]) == 0
    assert "is not known" in capsys.readouterr().out
    drawn, estimates = through_lists("--audit", 30, *"abc"), []
    assert main(["calibrate", "starter", "out", "--out", "lab"]) == 0
    for seed, stem in enumerate("abc"):
        is_right = table("stages", stem).stage == truth(seed)
        n_hard, n_drawn = (is_right[np.array([*own[seed]]) - 1].sum() for own in (hard, drawn))
        estimates.append((n_hard + n_drawn * 90 / 30) / reviews.N)
    said = capsys.readouterr().out
    assert f"accuracy of a whole night went from {np.mean(estimates):.1%}" in said


def test_the_cohorts_table_says_when_it_is_uncorrected_and_checks_correct_it():
    for seed, stem in enumerate("abc"):
        reviews.record(stem, seed)
    assert main(STAGE[:-1]) == 0
    assert rows("cohort").note.str.contains("uncorrected").all()
    assert "are uncorrected" in Path("out/report.html").read_text()
    through_lists("--audit", reviews.N, *"abc")
    found = rows("cohort").set_index("statistic").loc["minutes_N2"]
    minutes = [(truth(seed) == "N2").sum() / 2 for seed in range(3)]
    interval = stats.t.interval(0.95, 2, np.mean(minutes), stats.sem(minutes))
    expected = [np.mean(minutes), *interval]
    assert found[["mean", "low", "high"]].tolist() == pytest.approx(expected, rel=1e-3)
    assert (found.note, found.n_checked) == ("", 3)


def test_the_correction_is_the_difference_estimator_averaged_within_each_person():
    (X, y), found, minutes = helpers.night(), [], []
    for seed in range(3):
        stood = np.where(np.arange(len(y)) % (seed + 2), y, 4)
        own = Review(X, np.eye(5)[stood], classes=STAGES, random_state=seed)
        own.tell(drawn := own.audit(20), y[drawn])
        difference = np.mean((y[drawn] == 4) * 1.0 - (stood[drawn] == 4))
        found.append(own)
        minutes.append(((stood == 4).sum() + len(y) * difference) / 3)
    row = cohort_statistics(found, ["p", "p", "q"], epoch_length=20).loc["minutes_REM"]
    assert row["mean"] == pytest.approx((np.mean(minutes[:2]) + minutes[2]) / 2)
    assert row.n_subjects == 2
    with pytest.warns(UserWarning, match="uncorrected"):
        plain = cohort_statistics([Review(X, np.eye(5)[y], classes=STAGES)])
    assert plain["mean"].equals(plain.uncorrected)


def test_a_checked_folder_of_format_5_keeps_its_answers_its_stages_and_its_check():
    shutil.copytree(SAVED / "v5" / "checked", "out")
    before, then = table("reviewed", "night"), summary()
    Path("out/night_reviewed.tsv").unlink()
    assert review("--apply") == 0
    assert table("reviewed", "night").equals(before)
    kept = then.filter(regex="^(n_|audit_|lights|minutes)")
    assert summary()[kept.index].equals(kept)
    assert (kept.n_answered, kept.audit_n, summary().version) == (45, 40, "0.1.0")


def test_files_record_their_release_and_a_folder_of_two_says_so(capsys):
    shutil.copytree(SAVED / "v5" / "checked", "out")
    reviews.record("b", 1)
    assert main(STAGE[:-1]) == 0
    assert rows().version.tolist() == ["0.1.0", __version__]
    for said in (capsys.readouterr().err, Path("out/report.html").read_text()):
        assert f"releases 0.1.0 and {__version__}" in said
    TestTimeAdapter.pretrained("starter").save("adapter")
    assert storage.read("adapter", "adapter").release == __version__
    assert f"version: {__version__}\n" in (SAVED.parents[1] / "CITATION.cff").read_text()


def test_review_and_export_import_no_torch(given):
    assert main(STAGE[:-1]) == 0
    Path("out/a_ask.tsv").write_text("epoch\tstage\n1\tN3\n")
    program = """
import sys
import braindecode_tta.app.page
from braindecode_tta.app.answers.exports import FORMATS
from braindecode_tta.app.cli import main
assert not main(["review", "out", "--apply"]) and not main(["review", "out", "--list", "3"])
assert not any(main(["export", "out", "--format", kind, "--out", "scored"]) for kind in FORMATS)
assert not {"torch", "braindecode", "skorch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert answered()[1] == "N3"
