"""The code in the README, the manual, the gallery and the benchmarks' preparation runs."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import _shared
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import prepare
import pytest
from scipy.io import savemat

from braindecode_tta import Review, TestTimeAdapter
from braindecode_tta.app.cli.arguments import parser
from braindecode_tta.datasets import STAGES, read_hypnogram
from tests import formats, helpers, walks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", ROOT / "CONTRIBUTING.rst", *sorted(ROOT.glob("docs/*.rst"))]
pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page, language):
    return [text for kind, text in walks.blocks(page) if kind == language]


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    formats.write_sleep_edf(folder, range(4), [1], 16)
    formats.write_drowsiness(folder / "dataset.mat", n_windows=8)
    return folder


def declaring(network):
    """State the signal, as a braindecode model does."""
    network[0].chs_info, network[0].sfreq, network[0].n_times = [{"ch_name": "C3-M2"}], 100, 200
    return network


def are_stages(values, n_windows=120):
    return np.shape(values) == (n_windows,) and len(set(values)) > 1 and set(values) <= {*range(5)}


def are_probabilities(values, n_windows):
    return values.shape == (n_windows, 5) and np.allclose(values.sum(1), 1)


def mends_and_spreads(names):
    """Tell whether a review has fewer errors than its stager, and has moved unanswered windows."""
    review = Review.load("night.review")
    before, others = TestTimeAdapter(names.model).predict_proba(names.night), review.ask(40)
    errors = [(own != names.scored).sum() for own in (names.stages, before.argmax(1))]
    is_moved = np.abs(review.predict_proba() - before)[others].max(1) > 0.05
    return len(others) == 20 and errors[0] < errors[1] and is_moved.any()


# What each page's code must have made, from the names that it leaves behind.
RESULTS = {
    "README": lambda n: are_stages(n.stages, 60),
    "index": lambda n: are_stages(n.stages, 60),
    "adapter": lambda n: (
        (n.trace.prediction == n.stages).all()
        and are_probabilities(n.probabilities, 120)
        and (n.received.predict(n.raw) == n.adapter.predict(n.raw)).all()
        and Path("report.html").exists()
    ),
    "auto": lambda n: (
        "gain x" in n.trace.choice.iloc[-1] and n.verdicts.verdict.tolist() == ["unknown"] * 3
    ),
    "comparing": lambda n: (
        (len(n.results), len(n.predictions)) == (3 * 4 * 2, 120 * 4 * 2)
        and n.results.error.isna().all()
        and n.search.best_score_ > 0.5
    ),
    "files": lambda n: (
        read_hypnogram("scored.txt").description.tolist() == ["W", "N1", "N2", "REM"]
    ),
    "live": lambda n: (
        are_probabilities(n.probabilities, 1)
        and are_probabilities(n.ready, 60)
        and not np.allclose(n.later, n.adapter.predict_proba(n.X[:20])[10:], atol=0.01)
    ),
    "methods": lambda n: are_stages(n.stages),
    "new_method": lambda n: (
        are_stages(n.stages)
        and (n.stages != helpers.softmax(n.model, n.X).argmax(1)).any()
        and (n.loaded.predict(n.X) == n.stages).all()
    ),
    "own_network": lambda n: (
        are_stages(n.night, 20)
        and TestTimeAdapter.load("stager.adapter", n.stager).profile is not None
        and are_stages(n.stages)
        and np.allclose(n.frozen, helpers.softmax(n.model, n.X), atol=1e-5)
    ),
    "review": lambda n: (
        (n.Review.load("night.review").predict() == n.stages).all()
        and mends_and_spreads(n)
        and n.found["n"] == 10
        and n.cohort.n_checked.eq(1).all()
        and TestTimeAdapter.load("lab.adapter", n.model).calibration_["n_groups"] == 3
    ),
    "starter": lambda n: len(n.stages) == 4 and set(n.stages) <= set(STAGES),
    "training": lambda n: np.allclose(
        helpers.softmax(n.network, n.X), n.rest.predict_proba(n.X), atol=1e-5
    ),
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p not in walks.WALKS], ids=lambda p: p.stem
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, groups = helpers.simulate(3, 40, 0)
    helpers.write_edf(tmp_path / "night.edf", [("C3-M2", X[::2].ravel())])
    (tmp_path / "stages.txt").write_text("0\n2\n3\n1\n")
    names = {
        "model": declaring(helpers.trained()),
        "stager": helpers.InContext("first"),
        "X": X,
        "y": y,
        "groups": groups,
    }
    names |= dict(zip(("X_source", "y_source", "source_groups"), helpers.source(), strict=True))
    names |= {
        "raw": mne.io.read_raw("night.edf"),
        "build_network": lambda: declaring(helpers.cnn()),
    }
    names["scored"] = y[::2]
    if page.stem == "own_network":  # its stager reads sequences of 30-s epochs
        epochs = helpers.night()[0].reshape(20, 3000)
        names["raw"] = helpers.as_raw(20 * epochs.reshape(1, -1), ["C3-M2"])
    for block in blocks(page, "python"):
        exec(block, names)
    assert RESULTS[page.stem](SimpleNamespace(**names))


@pytest.mark.parametrize("page", walks.WALKS, ids=lambda page: page.stem)
@pytest.mark.usefixtures("_in_a_folder")
def test_each_walk_prints_what_it_shows(page):
    """Training rounds otherwise on another processor, so a figure may differ a little."""
    number, outputs = r"[+-]?\d+\.?\d*", walks.follow(page)
    assert len(outputs) >= 2
    for shown, printed in outputs:
        expected = " ".join(shown.removesuffix("...").split())
        found = " ".join(printed.split()[: len(expected.split()) if "..." in shown else None])
        assert re.sub(number, "#", found) == re.sub(number, "#", expected)
        figures = (list(map(float, re.findall(number, text))) for text in (found, expected))
        if page.stem != "walk_lab":
            assert next(figures) == pytest.approx(next(figures), abs=0.08)
    if page.stem == "walk_lab":  # its checks are drawn by the recordings' bytes, rounding included
        cohort = pd.read_csv("staged/cohort.tsv", sep="\t")
        means = [float(line.split()[2]) for line in outputs[2][0].splitlines()[1:]]
        assert pd.Series(means).between(cohort.low, cohort.high).all()
    for picture in re.findall(r'savefig\("(.+)"\)', page.read_text()):
        assert Path(picture).exists()
        assert f".. image:: _static/{picture}" in page.read_text()


def test_the_commands_in_the_manual_parse():
    commands = re.findall(r"^ +braindecode-tta (.*)", "".join(p.read_text() for p in PAGES), re.M)
    assert {parser().parse_args(shlex.split(line)).command for line in commands} == {
        "predict",
        "live",
        "review",
        "export",
        "calibrate",
    }


def test_the_map_names_each_part_of_the_package():
    parts = {p.stem for p in (ROOT / "braindecode_tta").glob("[a-z]*") if p.name != "py.typed"}
    rows = re.findall(r"^(``.{,34}``) +[A-Z]", (ROOT / "CONTRIBUTING.rst").read_text(), re.M)
    assert set(re.findall(r"``([a-z_]+)/?``", " ".join(rows))) == parts


def test_each_of_the_readmes_figures_is_that_of_its_cell():
    def cell(table, row, column):
        return pd.read_csv(ROOT / "docs" / "tables" / f"{table}.csv", index_col=0).loc[row, column]

    columns = [
        ("auto", "as recorded"),
        ("auto_real", "UCD to Sleep-EDF: cnn"),
        ("auto_real", "Sleep-EDF to UCD: cnn"),
        ("auto_real", "Sleep-EDF to UCD: chambon"),
        ("trials", "SSVEP"),
        ("trials", "workload in runs"),
    ]
    text, figure = (ROOT / "README.rst").read_text(), r"[+-]?\d+\.\d(?: \([+-]\d+\))?"
    lines = [re.findall(figure, line) for line in text.splitlines() if line.endswith(")")]
    assert [line for line in lines if len(line) == 4] == [
        [cell(table, row, column) for row in ("frozen", "auto", "auto offline", "bn")]
        for table, column in columns
    ]
    feedback = float(cell("trials_study", "labels as they come", "SSVEP").split()[0])
    kappas = [cell("review", "cnn, other lab", column) for column in ("start", "40 answers")]
    assert f"gains {feedback:.0f} points" in text
    assert "kappa from {} to {}".format(*kappas) in text


def test_ci_runs_the_readmes_test_command():
    commands = [block.strip() for block in blocks(ROOT / "README.rst", "bash")]
    assert len(commands) == 2
    assert (ROOT / commands[0].split()[-1]).is_file()
    if not (ROOT / ".ci").exists():
        pytest.skip("a source distribution has no CI script")
    assert commands[1] in (ROOT / ".ci" / "run").read_text()


def test_the_quickstart_prints_its_results_and_nothing_else():
    environment = os.environ | {"MPLBACKEND": "svg", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, ROOT / "examples" / "plot_quickstart.py"]
    run = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert run.stderr == ""
    same, new = (map(float, re.findall(r"\d\.\d\d", line)) for line in run.stdout.splitlines())
    (frozen, adapted), (broken, repaired) = same, new
    assert broken + 0.3 < min(frozen, adapted, repaired)


def run_example(name, downloads, monkeypatch):
    monkeypatch.setenv("PHYSIONET_SLEEP_PATH", str(downloads))
    monkeypatch.setenv("DROWSINESS_MAT", str(downloads / "dataset.mat"))
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert plt.gca().has_data()
    return SimpleNamespace(**names)


def test_the_sleep_edf_example(downloads, monkeypatch, capsys):
    made = run_example("sleep/plot_sleep_edf", downloads, monkeypatch)
    assert (len(made.source), len(made.frozen), len(made.adapter.model_.history)) == (48, 16, 10)
    assert f"frozen: {(made.frozen == made.y).mean():.2f}" in capsys.readouterr().out


def test_the_drowsiness_example(downloads, monkeypatch):
    results = run_example("bci/plot_drowsiness", downloads, monkeypatch).results
    assert (len(results), results.fold.nunique(), results.error.isna().all()) == (9, 3, True)


def test_the_benchmarks_folder_is_built_from_files_in_the_public_formats(tmp_path, monkeypatch):
    monkeypatch.setenv("BRAINDECODE_TTA_DATA", "")
    nights = formats.write_sleep_edf(tmp_path, range(3), n_epochs=12)
    formats.write_eegmat(tmp_path, range(3), prepare.CHANNELS.split())
    stages = formats.write_ucddb(tmp_path, 12)
    options = "--sleepers 0 1 2 --workload-subjects 0 1 2 --ucd-sources 18 --epochs 1"
    options += " --ssvep-subjects --p300-subjects"
    prepare.main([str(tmp_path / "data"), "--downloads", str(tmp_path), *options.split()])
    sleep, workload, (X, y) = _shared.load("sleep"), _shared.load("workload"), _shared.other_lab()
    assert sleep.y.tolist() == [label for _, labels in nights.values() for label in labels]
    assert np.allclose(25 * sleep.X[1, 0], nights[0, 1][0][0, 3000:3500], atol=0.05)
    assert (workload.X.shape, workload.y[:6].tolist()) == ((18, 19, 384), [0, 0, 0, 0, 1, 1])
    assert (X.shape, y.tolist()) == ((12, 1, 500), stages.tolist())
    assert helpers.softmax(_shared.source_network("residual", 2), sleep.X).shape == (72, 5)
    network, profile = _shared.ucd_network("cnn")
    assert len(TestTimeAdapter(network, "cmmn", profile=profile).predict(X)) == 12


def test_ssvep_trials_are_cut_from_files_in_moabbs_format(tmp_path, monkeypatch):
    datasets = pytest.importorskip("moabb.datasets")
    # Simulated: after each cue, the light's frequency from 2 to 5 s. 33 Hz stands for rest.
    hertz, times = {1: 33, 2: 13, 4: 17, 3: 21}, np.arange(3 * 256) / 256
    samples = np.zeros((9, 40 * 256))
    for number, code in enumerate([1, 3, 2, 4]):
        cue = (2 + 9 * number) * 256
        samples[8, cue] = code
        samples[:8, cue + 512 : cue + 1280] = np.sin(2 * np.pi * hertz[code] * times)
    info = mne.create_info([*"abcdefgh", "Stim"], 256, "eeg")
    raw = mne.io.RawArray(samples, info).set_channel_types({"Stim": "stim"})
    raw.save(raw_path := tmp_path / "run_raw.fif")
    monkeypatch.setattr(datasets.Kalunga2016, "data_path", lambda *_, **__: [raw_path] * 2)
    # MOABB would otherwise ask a mirror for the files first.
    monkeypatch.setattr(datasets.Kalunga2016, "_prefetch_nemar_sourcedata", lambda *_, **__: None)
    prepare.ssvep(tmp_path, [2])
    cut = np.load(tmp_path / "ssvep" / "subject02.npz")
    assert (cut["X"].shape, cut["session"].tolist()) == ((8, 8, 384), [0] * 4 + [1] * 4)
    assert cut["y"][:4].tolist() == [0, 3, 1, 2]
    assert (np.abs(np.fft.rfft(cut["X"][:4, 0])).argmax(1) / 3).tolist() == [33, 21, 13, 17]
    assert np.allclose(cut["X"].std(-1), 25, rtol=0.05)


def test_p300_trials_are_cut_from_files_in_moabbs_format(tmp_path, monkeypatch):
    datasets = pytest.importorskip("moabb.datasets")
    # Simulated. The rows are time, eight channels, the flash's code, and whether it is a target.
    run, flashes = np.zeros((11, 20 * 256)), 256 * np.arange(2, 14)
    run[9, flashes], run[10, flashes[::6]] = np.arange(1, 13), 1
    for flash in flashes[::6]:
        run[1:9, flash + 64 : flash + 97] = 10 * np.hanning(33)
    savemat(path := tmp_path / "s6.mat", {"s6": {"train": run, "test": run}})
    monkeypatch.setattr("moabb.datasets.bnci.bnci_2015.data_path", lambda *_, **__: [path])
    monkeypatch.setattr(datasets.BNCI2015_003, "_prefetch_nemar_sourcedata", lambda *_, **__: None)
    prepare.p300(tmp_path, [6])
    cut = np.load(tmp_path / "p300" / "subject06.npz")
    assert (cut["X"].shape, np.flatnonzero(cut["y"]).tolist()) == ((24, 8, 52), [0, 6, 12, 18])
    assert (cut["X"][0, 0].argmax(), cut["X"][0, 0].max()) == (20, pytest.approx(9, abs=1))
