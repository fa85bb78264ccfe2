"""A lab that is learnt from a few answers, on simulated nights."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import STAGES
from tests import helpers, nights


@cache
def lab():
    """Six people from a muffled device, with every eighth window scored, and a seventh."""
    X, y, groups = helpers.simulate(7, 240, 3, lowpass=6)
    is_new, few = groups == groups[-1], np.where(np.arange(len(y)) % 8, -1, y)
    return (X[~is_new], few[~is_new], groups[~is_new]), (X[is_new], y[is_new])


@cache
def _taught():
    return TestTimeAdapter(helpers.trained(), "frozen").calibrate(*lab()[0])


@pytest.fixture
def adapter():
    return copy.deepcopy(_taught())


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_it_gains_on_another_person_and_leaves_the_weights_alone(adapter, network, mode):
    X, y = lab()[1]
    before = TestTimeAdapter(network, "frozen").score(X, y)
    assert adapter.set_params(mode=mode).score(X, y) > before + 0.2
    found = adapter.calibration_
    assert (found["n_groups"], found["n_labels"], found["left_out"]) == (6, 180, "groups")
    assert found["after"] > found["before"] + 0.2
    assert all(map(torch.equal, *(n.state_dict().values() for n in (adapter.model, network))))
    assert adapter.set_params(calibration=None).score(X, y) == before


@pytest.mark.parametrize("smoothing", [None, "median"])
@pytest.mark.filterwarnings("ignore:.*windows")
def test_online_it_is_causal_and_equals_a_stream_that_is_resumed(adapter, smoothing, tmp_path):
    X = lab()[1][0].copy()
    X[[0, 30, 31]] = np.nan
    expected = adapter.set_params(smoothing=smoothing).predict_proba(X)
    assert_allclose(adapter.predict_proba(X[:100]), expected[:100], atol=1e-5)
    assert_allclose(helpers.pushed(adapter.stream(), X, [1, 1, 7, 50]), expected, atol=1e-5)
    first = (stream := adapter.stream()).push(X[:45])
    stream.save(tmp_path / "stream")
    rest = helpers.pushed(adapter.stream(resume=tmp_path / "stream"), X[45:], [])
    assert_allclose(np.r_[first, rest], expected, atol=1e-5)
    with pytest.raises(ValueError, match="calibration"):
        adapter.set_params(calibration=None).stream(resume=tmp_path / "stream")


def test_it_is_saved_cloned_and_kept_apart_for_each_recording(adapter, tmp_path):
    X = lab()[1][0]
    adapter.save(tmp_path / "adapter")
    loaded, expected = TestTimeAdapter.load(tmp_path / "adapter", helpers.cnn()), adapter.predict(X)
    for other in (loaded, clone(adapter)):
        assert_array_equal(other.predict(X), expected)
        assert other.calibration_ == adapter.calibration_
    assert_array_equal(adapter.predict([3 * X, X])[len(X) :], expected)
    assert_array_equal(adapter.review(X).predict(), expected)


def test_it_is_refused_behind_another_method_and_for_another_network(adapter):
    with pytest.raises(ValueError, match="made for the outputs of Frozen"):
        adapter.set_params(method="auto").predict(lab()[1][0])
    with pytest.raises(ValueError, match="calibrat"):
        adapter.set_params(model=helpers.trained(norm="group")).predict(lab()[1][0])


def test_labels_that_teach_nothing_change_nothing(network):
    (X, y, groups), new = lab()[0], lab()[1][0]
    own = TestTimeAdapter(network, "frozen").predict(X, groups)
    adapter = TestTimeAdapter(network, "frozen")
    with pytest.warns(UserWarning, match="none of it is used"):
        adapter.calibrate(X, np.where(y < 0, -1, own), groups)
    assert adapter.calibration_["strength"] == 0
    assert_allclose(adapter.predict_proba(new), helpers.softmax(network, new), atol=1e-5)


def test_one_person_is_learnt_from_their_earlier_session_without_a_warning(network):
    X, y, groups = helpers.simulate(1, 240, 5, n_nights=2, lowpass=6)
    adapter, is_first = TestTimeAdapter(network, "frozen"), groups == groups[0]
    before = adapter.score(X[~is_first], y[~is_first])
    with warnings.catch_warnings(action="error", category=UserWarning):
        adapter.calibrate(X[is_first], y[is_first])
    assert adapter.calibration_["left_out"] == "stretches of time"
    assert adapter.score(X[~is_first], y[~is_first]) > before + 0.1


def test_bad_labels_leave_the_earlier_calibration(adapter):
    (X, y, groups), before = lab()[0], adapter.calibration
    for labels, message in [
        (y[1:], "1440"),
        (0 * y - 1, "two classes"),
        (np.where(y == 4, 9, y), "9"),
        (None, "needs labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapter.calibrate(X, labels, groups)
    assert adapter.calibration is before


@pytest.mark.parametrize("form", [list, pd.Series, np.array])
def test_each_recording_may_bring_its_own_labels(form):
    stages = np.array(STAGES)[nights.simulated()[1]]
    starter, raws = TestTimeAdapter.pretrained("starter"), [nights.raw(), nights.raw()]
    expected = starter.score(raws, np.r_[stages, stages[::-1]])
    assert starter.score(raws, [form(stages), form(stages[::-1])]) == expected
    with pytest.warns(UserWarning, match="2 scored recordings"):
        assert starter.calibrate(raws, [form(stages), form(stages)]).calibration_["n_labels"] == 80


def test_the_starter_takes_names_and_its_fit_points_to_calibrate():
    stages = np.array([*STAGES, "unscored"])[np.where(np.arange(40) % 2, nights.simulated()[1], -1)]
    starter = TestTimeAdapter.pretrained("starter")
    with pytest.warns(UserWarning, match="did not clearly help"):
        assert starter.calibrate(nights.raw(), stages).calibration_["n_labels"] == 20
    with pytest.warns(UserWarning, match="calibrate is probably what was meant"):
        TestTimeAdapter.pretrained("starter").fit(nights.raw(), stages)
