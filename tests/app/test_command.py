"""The predict command and its report, on simulated nights in EDF files."""

import os
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import cohen_kappa_score, f1_score

from braindecode_tta import TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.app.study import run as runs
from braindecode_tta.datasets import STAGES, read_hypnogram, read_night
from braindecode_tta.report import make_report
from tests import helpers


@pytest.fixture
def adapter(network, X, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adapter = TestTimeAdapter(network).fit(helpers.as_epochs(helpers.source()[0], ["C3-M2"]))
    adapter.save("adapter")
    return adapter


def write_night(path, gain=1.0, n_windows=150, channel="EEG C3-M2"):
    path.parent.mkdir(exist_ok=True)
    signal = gain * helpers.night()[0][:n_windows].ravel()
    return helpers.write_edf(path, [("ECG", signal[::-1]), (channel, signal)])


def predict(*arguments, report=False):
    fixed = ["--out", "out", "--architecture", "tests.helpers:cnn", *["--no-report"] * (not report)]
    return main(["predict", "adapter", *map(str, arguments), *fixed])


def table(name):
    return pd.read_csv(f"out/{name}.tsv", sep="\t")


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ([], {}),
        (
            ["--offline", "--smoothing", "hmm", "--jobs", "2"],
            {"mode": "offline", "smoothing": "hmm"},
        ),
        (["--method", "bn"], {"method": "bn"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no EEG has")
def test_stages_equal_predict_and_read_back(adapter, flags, settings, tmp_path):
    paths = [write_night(tmp_path / "in" / f"{gain}.edf", gain) for gain in (1, 5)]
    assert predict("in", *flags) == 0
    for path in paths:
        night = read_night(path, channels="C3-M2", epoch_length=2)
        expected, got = (
            adapter.set_params(**settings).predict_proba(night),
            table(f"{path.stem}_stages"),
        )
        assert list(got) == ["onset", "duration", "stage", *(f"proba_{s}" for s in STAGES)]
        assert_allclose(got.filter(like="proba_"), expected, atol=1e-4)
        hypnogram = read_hypnogram(f"out/{path.stem}_stages.tsv")
        assert list(hypnogram.description) == [STAGES[k] for k in expected.argmax(1)]
        assert hypnogram.onset.tolist() == list(range(0, 300, 2))


def test_a_hypnogram_beside_a_night_is_scored(adapter, tmp_path):
    y = helpers.night()[1][:150]
    path = write_night(tmp_path / "in" / "a.edf", 5)
    write_night(tmp_path / "in" / "ab.edf")
    stages = {"onset": 2 * np.arange(150), "duration": 2, "stage": np.array(STAGES)[y]}
    pd.DataFrame(stages).to_csv("in/a_scored.csv", index=False)
    assert predict("in") == 0
    scored, other = table("summary").itertuples()
    night = read_night(path, channels="C3-M2", epoch_length=2)
    adapted, frozen = adapter.predict(night), adapter.set_params(method="frozen").predict(night)
    assert scored.kappa == pytest.approx(cohen_kappa_score(y, adapted), abs=1e-3)
    assert scored.macro_f1_frozen == pytest.approx(f1_score(y, frozen, average="macro"), abs=1e-3)
    assert scored.macro_f1 > scored.macro_f1_frozen
    assert "gain x" in scored.correction
    assert np.isnan(other.kappa)


def test_bad_files_are_named_and_the_others_go_on(adapter, tmp_path, capsys):
    good = write_night(tmp_path / "good.edf")
    (tmp_path / "cut.edf").write_bytes(good.read_bytes()[:-999])
    write_night(tmp_path / "other.edf", channel="Fpz")
    assert predict("cut.edf", "missing.edf", "other.edf", "good.edf", report=True) == 1
    causes, errors = ["truncated", "missing.edf", "--channels"], table("summary").error
    assert [cause in error for cause, error in zip(causes, errors, strict=False)] == [True] * 3
    assert errors.isna().tolist() == [False, False, False, True]
    said = capsys.readouterr().err
    assert all(error in said for error in errors[:3])
    assert predict("other.edf", "--channels", "Fpz") == 0
    assert predict("good.edf", "--method", "best") == 2
    assert "gated_tent" in capsys.readouterr().err


def test_advice_on_a_missing_unit_can_be_followed(adapter, tmp_path):
    path = write_night(tmp_path / "night.edf", n_windows=20)
    path.write_bytes(path.read_bytes().replace(b"uV      ", b" " * 8))
    assert predict(path) == 1
    assert "--unit" in table("summary").error[0]
    assert predict(path, "--unit", "uV") == 0


def test_a_stopped_run_goes_on_and_other_settings_start_again(adapter, tmp_path, monkeypatch):
    for name in "abc":
        write_night(tmp_path / "in" / f"{name}.edf", n_windows=20)
    staged, stage = [], runs.stage

    def run(*flags, stop_at=None):
        def counted(path, *arguments):
            if path.stem == stop_at:
                raise KeyboardInterrupt
            staged.append(path.stem)
            return stage(path, *arguments)

        staged.clear()
        monkeypatch.setattr(runs, "stage", counted)
        return predict("in", *flags), "".join(staged)

    assert run(stop_at="b") == (130, "a")
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["a_stages.tsv"]
    assert [run(), run(), run("--offline"), run("--offline")] == [
        (0, "bc"),
        (0, ""),
        (0, "abc"),
        (0, ""),
    ]
    write_night(tmp_path / "in" / "a.edf", n_windows=21)
    (tmp_path / "out" / "c_stages.tsv").write_text("onset")
    assert run("--offline") == (0, "ac")
    assert table("summary").n_windows.tolist() == [21, 20, 20]


def test_one_stem_twice_in_one_run_or_in_two(adapter, tmp_path):
    paths = [write_night(tmp_path / str(n) / "night.edf", n_windows=n) for n in (10, 11, 12)]
    assert predict(*paths[:2]) == predict(paths[2]) == 0
    lengths = [len(table(path.stem)) for path in (tmp_path / "out").glob("*_stages.tsv")]
    assert sorted(lengths) == [10, 11, 12]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.cells, self.sources = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.sources += [
            value for name, value in attrs if name == "src" or (tag, name) == ("link", "href")
        ]

    def handle_data(self, data):
        self.cells += [data] * ("td" in self.tags[-2:] and bool(data.strip()))


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_the_report_is_offline_puts_doubts_first_and_keeps_names_text(adapter, tmp_path):
    name = '=1+1<marquee onclick="x">$\\frac$'
    write_night(tmp_path / "in" / "0 fine.edf", n_windows=300)
    write_night(tmp_path / "in" / f"{name}.edf", 60, 300)
    assert predict("in", "--method", "frozen", report=True) == 0
    assert table("summary").recording.tolist() == ["0 fine", f"'{name}"]
    page = Page((tmp_path / "out" / "report.html").read_text())
    assert page.cells[:2] == [name, "doubtful"]
    assert "marquee" not in page.tags
    assert {source[:10] for source in page.sources} == {"data:image"}


def test_the_report_from_python(adapter, tmp_path):
    X, y = helpers.night()
    report = make_report(adapter, [X, 0.2 * X], np.tile(y, 2))
    report.save("report.html", open_browser=False)
    page = Page((tmp_path / "report.html").read_text())
    assert page.cells.count("sound") == page.tags.count("figure") == 2
    assert any(cell.startswith("gain x") for cell in page.cells)


def test_help_needs_no_torch():
    command = [sys.executable, "-X", "importtime", "-m", "braindecode_tta", "predict", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--architecture" in result.stdout
    assert "argparse" in result.stderr
    assert "torch" not in result.stderr
