"""Each paper's protocol, on small simulated files that have the quirks of the real sets."""

import _cohorts
import _reproduction
import numpy as np
import pandas as pd
import papers
import pytest

from braindecode_tta.datasets import load_shhs, load_sleep_edf
from tests import formats

pytestmark = pytest.mark.filterwarnings("ignore")
# Subject 13 has no second night and 36 no first, and 39 was never recorded.
SMALL = "--subjects 0 1 13 36 39 --nights 1 --epochs 1 --width 1 --context 2"


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    formats.write_sleep_edf(folder, [0, 1, 13], [1], 10)
    formats.write_shhs(folder / "shhs", [200001], 10, visit=2)
    formats.write_shhs(folder / "shhs", [200001, 200002, 200003], 8)
    (folder / "driving").mkdir()
    formats.write_drowsiness(folder / "driving" / "a.mat", 3, 4)
    formats.write_drowsiness(folder / "driving" / "b.mat", 2, 4, drowsy_share=0.25)
    return {"sleep-edf": folder, "shhs": folder / "shhs", "drowsiness": folder / "driving"}


def reproduce(paper, places, out, *more):
    folders = [f"--{name}={path}" for name, path in places.items()]
    return papers.main([paper, *folders, *SMALL.split(), f"--out={out}", *more])


@pytest.mark.parametrize(
    ("paper", "n_people"),
    [("stablesleep", 2), ("atta", 6), ("prototype", 2), ("rest", 1), ("rest_shhs", 1)],
)
def test_a_protocol_gives_a_figure_beside_each_published_one(paper, n_people, places, tmp_path):
    reproduce(paper, places, tmp_path)
    people = pd.read_csv(tmp_path / "people.csv")
    assert people.error.dropna().tolist() == []
    assert people.subject.nunique() == n_people
    assert not people.duplicated(["subject", "method", "shift"]).any()
    tables = pd.concat(map(pd.read_csv, tmp_path.glob("table_*.csv")))
    assert len(tables) == (pd.read_csv(_reproduction.PUBLISHED).paper == paper).sum()
    assert tables.ours[tables.metric.isin(["accuracy", "macro_f1", "f1_1"])].between(0, 100).all()
    assert (tmp_path / "left_out.txt").read_text().startswith("- ")


def test_a_run_goes_on_without_training_again_and_refuses_other_settings(places, tmp_path, capsys):
    first = reproduce("stablesleep", places, tmp_path)
    assert "Training source" in capsys.readouterr().out
    assert reproduce("stablesleep", places, tmp_path).equals(first)  # the times too
    assert "Training" not in capsys.readouterr().out
    with pytest.raises(SystemExit, match="other.*seed.*--out"):
        reproduce("stablesleep", places, tmp_path, "--seed=1")


def test_the_second_visit_of_shhs_is_read_only_if_it_is_asked_for(places):
    assert load_shhs(places["shhs"], 200001).description.recording.tolist() == [1]
    assert load_shhs(places["shhs"], 200001, visits=[1, 2]).description.recording.tolist() == [1, 2]


def test_sleep_edf_is_downloaded_into_a_folder_that_does_not_exist_yet(tmp_path, monkeypatch):
    def download(name, _hash, folder, *_):
        formats.write_sleep_edf(tmp_path / "new" / "place", [0], [1], 6)
        return f"{folder}/{name}", False

    monkeypatch.setattr("mne.datasets.sleep_physionet.age._fetch_one", download)
    assert len(load_sleep_edf(0, 1, path=tmp_path / "new" / "place")) == 6


@pytest.mark.parametrize(
    ("stages", "kept"),
    [("0022202200", "0022202200"), ("0000222000", "222000"), ("0220000000", "2200")],
)
def test_rest_trims_wake_only_where_it_is_the_largest_class(stages, kept):
    y = np.array(list(stages), int)
    assert "".join(map(str, _cohorts.with_less_wake(_cohorts.Night(y, y, 0)).y)) == kept
