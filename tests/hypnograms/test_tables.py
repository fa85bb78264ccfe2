"""Hypnograms as pandas, NumPy, R and spreadsheets save them, and what is found beside a night."""

import io
import shutil
import sys
from datetime import datetime
from pathlib import Path

import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, read_hypnogram
from tests import nights

pytestmark = pytest.mark.usefixtures("_in_a_folder")
NUMBERS = np.repeat([0, 1, 2, 3, 2, 4, 0], [3, 2, 14, 9, 4, 7, 1])
NAMES, ONSETS, CODES = [STAGES[k] for k in NUMBERS], 30 * np.arange(40), dict(enumerate(STAGES))


def frame(**columns):
    return lambda path: pd.DataFrame(columns).to_csv(path, index=False)


def lines(heading, form):
    rows = [form.format(k + 1, 30 * k, name, CODES[NUMBERS[k]]) for k, name in enumerate(NAMES)]
    return lambda path: Path(path).write_text("\n".join([heading, *rows]))


WRITERS = {
    "a series": pd.Series(NUMBERS).to_csv,
    "a series of words": lambda path: pd.Series(NAMES).to_csv(path, index=False),
    "a series of floats": lambda path: pd.Series(1.0 * NUMBERS).to_csv(path, index=False),
    "nameless columns": pd.DataFrame(np.c_[ONSETS, NUMBERS]).to_csv,
    "the same, no index": lambda p: pd.DataFrame(np.c_[ONSETS, NUMBERS]).to_csv(p, index=False),
    "a subject beside a heading": frame(subject="S2", stage=NUMBERS),
    "a subject beside words": frame(subject="S2", value=NAMES),
    "a comment beside a heading": frame(stage=NUMBERS, note=["awake"] + [""] * 39),
    "a comment of three lines": frame(stage=NAMES, note=['a,\n"b"\n# c', ""] * 20),
    "words and their numbers": frame(onset=ONSETS, trial_type=NAMES, value=NUMBERS + 1),
    "savetxt": lambda path: np.savetxt(path, np.c_[ONSETS, NUMBERS]),
    "savetxt with headings": lambda path: np.savetxt(
        path, np.c_[ONSETS / 60, NUMBERS], header="onset (min) stage"
    ),
    "write.table": lines('"onset" "stage"', '"{0}" {1} "{2}"'),
    "write.table of a vector": lines('"x"', '"{0}" "{2}"'),
    "write.table with tabs": lines('"onset"\t"stage"', '"{0}"\t{1}\t"{2}"'),
    "write.csv": lines('"","x"', '"{0}","{2}"'),
    "thousands": lines("onset\tstage", "{1:,}\t{2}"),
    "thousands and decimals": lines("onset,stage", '"{1:,.2f}",{2}'),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_libraries_write(writer):
    WRITERS[writer]("h.txt")
    read = read_hypnogram("h.txt", codes=CODES if "words and" not in writer else None)
    assert (read.description.tolist(), read.onset.tolist()) == (NAMES, ONSETS.tolist())


@pytest.mark.parametrize(
    "other", [["S2"] * 40, ["S1", "S2"] * 20, ["awake"] + [""] * 39, ["W", "REM"] * 20]
)
def test_a_column_that_is_not_the_only_candidate_must_be_named(other):
    frame(sleep=NUMBERS, other=other)("h.csv")
    with pytest.raises(ValueError, match="could each be the stages"):
        read_hypnogram("h.csv", codes=CODES)
    assert read_hypnogram("h.csv", codes=CODES, column="sleep").description.tolist() == NAMES


def test_a_comma_that_may_be_either_is_refused():
    Path("h.tsv").write_text("onset\tstage\n0\tW\n600\tN1\n1,815\tN2\n")
    with pytest.raises(ValueError, match="'1,815'.*thousands or decimals"):
        read_hypnogram("h.tsv")


def test_a_workbook_with_a_date_and_a_format_far_down():
    pd.DataFrame({"Date": datetime(2025, 1, 2), "Stage": NAMES}).to_excel("h.xlsx", index=False)
    book = openpyxl.load_workbook("h.xlsx")
    book.active.cell(300_000, 2).number_format = "0.0"
    book.save("h.xlsx")
    assert read_hypnogram("h.xlsx").description.tolist() == NAMES


def test_two_scorers_in_one_table_are_named():
    frame(onset=ONSETS.repeat(2), stage=np.repeat(NAMES, 2), who=["a", "b"] * 40)("h.csv")
    with pytest.raises(ValueError, match="two scorers"):
        read_hypnogram("h.csv")


def test_the_command_notes_a_heading_of_0_and_takes_a_column():
    options = nights.edf("a.edf"), "--codes", "0=W,1=N1,2=N2,3=N3,4=REM"
    pd.Series(NUMBERS).to_csv("a.csv", index=False)
    assert "heading that pandas writes" in nights.stage(*options)[0].notes
    frame(stage_hum=NUMBERS, stage_ai=NUMBERS[::-1])("a.csv")
    assert "--column" in nights.stage(*options)[0].notes
    assert nights.stage(*options, "--column", "stage_hum")[0].n_compared == 40


def test_nothing_in_a_folder_is_passed_over_without_a_word(capsys):
    Path("in").mkdir()
    nights.raw().save("in/a_raw.fif.gz")
    Path("in/b.cnt").touch()
    _, stages = nights.stage("in")
    assert "b.cnt may be a recording" in capsys.readouterr().err
    nights.events("in/a.ids", stages)
    assert nights.stage("in")[0].kappa == 1


@pytest.mark.parametrize("name", ["a.edf", "a_raw.fif"])
def test_stages_inside_the_recording_are_scored(name):
    _, stages = nights.stage(nights.edf("plain.edf"), out="plain")
    raw = nights.raw().set_annotations(mne.Annotations(ONSETS, 30, stages))
    (raw.export if name == "a.edf" else raw.save)(name)
    assert nights.stage(name)[0][["kappa", "hypnogram"]].tolist() == [1, "its own annotations"]


def test_our_own_stages_are_a_scorers_only_under_hypnograms(capsys):
    nights.stage(nights.edf("a.edf"), out="first")
    assert nights.stage("a.edf", "--hypnograms", "first")[0].kappa == 1
    assert nights.stage("a.edf", "--hypnograms", "out")[0].kappa == ""
    shutil.copy("first/a_stages.tsv", ".")
    assert nights.stage("a.edf")[0].kappa == ""
    assert capsys.readouterr().err.count("this command's own result") == 2


def test_a_partly_scored_night_gives_its_count_and_no_statistics():
    nights.events("a.tsv", NAMES[:22])
    main(["predict", "starter", str(nights.edf("a.edf")), "--out", "out"])
    assert "22 of 40 epochs were compared" in nights.table("out/summary.tsv").notes[0]
    assert "<td>Scorer</td>" not in Path("out/report.html").read_text()


def test_lost_samples_are_named_as_the_cause():
    x = nights.eeg()
    x[::1000] = np.nan
    nights.raw({"C3-M2": x}).save("a_raw.fif")
    assert "missing samples" in nights.stage("a_raw.fif")[0].error


@pytest.mark.parametrize("spelling", ["~/staged", "{}/x/../staged", "./staged/"])
def test_a_correction_survives_any_spelling_of_the_folder(spelling, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    nights.stage(nights.edf(tmp_path / "~a.edf"), out="staged")
    file = Path("staged/~a_stages.tsv")
    file.write_text(corrected := file.read_text().replace("\tW\t", "\tN1\t", 1) + "\n")
    main(["predict", "starter", "~a.edf", f"--out={spelling.format(tmp_path)}", "--no-report"])
    assert file.read_text() == corrected
    assert len(list(Path("staged").glob("*_stages.tsv"))) == 2
    assert not Path("~").exists()


def test_a_console_that_lacks_a_letter(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["predict", "starter", str(nights.edf("a.edf")), "--out", "夜", "--no-report"]) == 0
