"""The code in the README, the manual, the gallery and the papers' protocols runs."""

import re
import runpy
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import papers
import pytest

from tests import formats, helpers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", ROOT / "CONTRIBUTING.rst", *sorted(ROOT.glob("docs/*.rst"))]
pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page, language):
    pattern = rf"^\.\. code-block:: {language}\n\n((?:(?:   .*)?\n)+)"
    return [textwrap.dedent(block) for block in re.findall(pattern, page.read_text(), re.MULTILINE)]


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    formats.write_sleep_edf(folder, range(4), [1], 16)
    formats.write_shhs(folder / "shhs", [200001], 16)
    formats.write_drowsiness(folder / "dataset.mat", n_windows=8)
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, groups = helpers.simulate(3, 40, 0)
    helpers.write_edf(tmp_path / "night.edf", [("C3-M2", 20 * X.ravel()[:12000])])
    (tmp_path / "stages.txt").write_text("0\n2\n3\n1\n")
    names = {"model": helpers.trained(), "X": X, "y": y, "groups": groups}
    names |= dict(zip(("X_source", "y_source", "source_groups"), helpers.source(), strict=True))
    given = set(names)
    for block in blocks(page, "python"):
        exec(block, names)
    assert set(names) - given - {"__builtins__"}


def test_ci_runs_the_readmes_test_command():
    commands = [block.strip() for block in blocks(ROOT / "README.rst", "bash")]
    assert len(commands) == 2
    assert (ROOT / commands[0].split()[-1]).is_file()
    if not (ROOT / ".ci").exists():
        pytest.skip("a source distribution has no CI script")
    assert commands[1] in (ROOT / ".ci" / "run").read_text()


# The docs build runs the other examples.
@pytest.mark.parametrize("name", ["sleep/plot_sleep_edf", "bci/plot_drowsiness"])
def test_examples_that_need_a_download(name, downloads, monkeypatch):
    monkeypatch.setenv("PHYSIONET_SLEEP_PATH", str(downloads))
    monkeypatch.setenv("DROWSINESS_MAT", str(downloads / "dataset.mat"))
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert plt.gca().has_data()


@pytest.mark.parametrize("paper", papers.PROTOCOLS)
def test_protocols_of_the_papers(paper, downloads):
    places = f"--sleep-edf {downloads} --shhs {downloads}/shhs --drowsiness {downloads}/dataset.mat"
    results = papers.main(
        f"{paper} {places} --subjects 0 1 --nights 1 --epochs 1 --width 2 --context 2".split()
    )
    assert results.method.nunique() > 1
    assert np.isfinite(results.accuracy).all(), results.error.dropna().tolist()
