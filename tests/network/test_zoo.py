"""Every classifier in braindecode that needs no download."""

from pathlib import Path

import pandas as pd
import pytest
import torch
import zoo
from numpy.testing import assert_allclose

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.network.norms import is_norm
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", ["EEGNet", "SleepStagerChambon2018", "BIOT"])
def test_a_sample_of_the_manuals_table(name):
    table = pd.read_csv(Path(__file__).parents[2] / "docs" / "tables" / "zoo.csv", index_col=0)
    assert (row := zoo.row(name)) == table.loc[name].to_dict()
    assert set(row.values()) <= {"yes", "after fit"}


@pytest.mark.parametrize("name", ["BIOT", "CBraMod", "EEGDINO", "Labram"])
def test_a_network_with_a_new_head_rebuilds_itself(name, tmp_path):
    model, X = zoo.build(name, 2)
    model.reset_head(7)
    adapter = TestTimeAdapter(model, "frozen")
    if name == "CBraMod":  # its new head has no shape until it is first run
        with pytest.raises(ValueError, match="lazy parameters.*Train it"):
            adapter.save(tmp_path / "adapter")
        model(X)
    adapter.save(tmp_path / "adapter")
    loaded = TestTimeAdapter.load(tmp_path / "adapter").predict_proba(X)
    assert loaded.shape == (2, 7)
    assert_allclose(loaded, adapter.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("name", [name for name in zoo.CLASSIFIERS if name not in zoo.NOT_TRIED])
def test_zoo(name):
    model, X = zoo.build(name, 2)
    with torch.no_grad():
        # Some networks start with tied classes, where entropy has no slope to go down.
        if (spread := model(X).std(1).mean()) < 0.01:
            for parameter in model.final_layer.parameters():
                parameter /= spread
        scores = torch.cat([model(window[None]) for window in X])
    expected = scores.reshape(*scores.shape[:2], -1).mean(2).softmax(1)
    frozen = TestTimeAdapter(model, "frozen").predict_proba(X)
    assert_allclose(frozen, expected, atol=1e-4)

    has_scales = any(is_norm(m) and list(m.parameters()) for m in model.modules())
    for method in (
        GatedTent(batch_size=2, gate=False, reset=False, lr=0.01),
        ATTA(batch_size=2, lr=0.01),
        Prototype(bank_size=1, step_every=2, rails=False, lr=0.01, weight_decay=0),
    ):
        stream = TestTimeAdapter(model, method).stream()
        try:
            probabilities = stream.push(X)
        except ValueError as error:
            refusal = str(error)
        else:
            assert_allclose(probabilities.sum(1), [1, 1])
            # Adam's first step is the learning rate wherever there is a gradient, and else zero.
            moves = [(item.values - item.source).abs() for item in helpers.learners(stream)]
            assert all(move.max() > 0.005 for move in moves if len(move))
            assert any(map(len, moves)) == has_scales
            continue
        if "nothing to adapt" in refusal:
            assert not has_scales
        else:
            assert "Cannot find the classification head" in refusal
            assert not isinstance(method, GatedTent)
