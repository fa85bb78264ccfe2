"""Networks with no normalisation layer get one after each convolution, from the source data."""

import copy

import numpy as np
import pytest
import torch
from braindecode.models import SleepStagerChambon2018
from numpy.testing import assert_allclose

from braindecode_tta import SourceProfile, TestTimeAdapter
from braindecode_tta.network.insertion import with_batch_norms
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore:ATTA has only one")


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_the_layers_hold_the_sources_moments_and_change_no_output(unit):
    model, X = helpers.trained(norm="none"), unit * helpers.night()[0]
    with torch.no_grad():
        model[0].weight /= unit
        first = model[0](torch.as_tensor(X))
    moments = TestTimeAdapter(model).fit(X).profile_.convolutions
    assert_allclose(moments[0], [first.mean((0, 2)), first.var((0, 2))], rtol=1e-3, atol=1e-5)
    normalised = with_batch_norms(model, moments)
    assert sum(isinstance(layer, torch.nn.BatchNorm1d) for layer in normalised.modules()) == 2
    assert_allclose(helpers.softmax(normalised, X), helpers.softmax(model, X), atol=1e-4)


@pytest.mark.parametrize("name", ["gated_tent", "atta", "prototype", "bn", "tent", "note", "rotta"])
def test_a_method_adapts_it_and_is_saved_loaded_and_resumed(name, tmp_path):
    model, X = helpers.trained(norm="none"), 0.3 * helpers.night()[0][:96]
    before = copy.deepcopy(model)
    helpers.profile("none").save(tmp_path / "profile")
    adapter = TestTimeAdapter(model, helpers.small(name), profile=tmp_path / "profile")
    expected = adapter.predict_proba(X)
    assert np.abs(expected - helpers.softmax(model, X)).max() > 0.01
    assert repr(model) == repr(before)
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    adapter.save(tmp_path / "adapter")
    loaded = TestTimeAdapter.load(tmp_path / "adapter", helpers.cnn(norm="none"))
    stream = loaded.stream()
    first = stream.push(X[:37])
    stream.save(tmp_path / "stream")
    rest = helpers.pushed(loaded.stream(resume=tmp_path / "stream"), X[37:], [])
    assert_allclose(np.r_[first, rest], expected, atol=2e-3)
    assert isinstance(loaded.profile, SourceProfile)


def test_the_refusal_names_the_cures_that_the_network_has():
    X, chambon = helpers.night()[0][:4], SleepStagerChambon2018(1, 20, n_times=200, n_outputs=5)
    with pytest.raises(ValueError, match="Call fit.*SleepStagerChambon2018 with apply_batch_norm"):
        TestTimeAdapter(chambon, "gated_tent").predict(X)
    with pytest.raises(ValueError, match="Call fit") as refusal:
        TestTimeAdapter(helpers.cnn(norm="none"), "gated_tent").predict(X)
    assert "apply_batch_norm" not in str(refusal.value)


@pytest.mark.parametrize(("name", "gets_layers"), [("gated_tent", True), ("tent", False)])
def test_beside_group_norm_only_the_methods_that_gain_get_them(name, gets_layers):
    model, X = helpers.trained(norm="group"), 0.3 * helpers.night()[0][:48]
    bare = TestTimeAdapter(model, name).predict_proba(X)
    fitted = TestTimeAdapter(model, name, profile=helpers.profile("group")).predict_proba(X)
    assert np.allclose(fitted, bare) != gets_layers
