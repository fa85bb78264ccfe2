"""The order of the classes: where it comes from, and what follows from it. Trials are simulated."""

import warnings
from functools import cache

import mne
import numpy as np
import pytest
import torch
from braindecode.models import EEGNet
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta import Review, TestTimeAdapter
from braindecode_tta.methods.auto.order import shares_so_far
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore:ATTA has only one")
INTERLEAVED = {"order": "interleaved"}


def trials(n_trials, seed, gain=1.0):
    """Each of three classes is a rhythm of its own, on four channels."""
    rng = np.random.default_rng(seed)
    y, phases = rng.integers(3, size=n_trials), rng.uniform(0, 6.3, (n_trials, 1, 1))
    rhythm = np.sin(2 * np.pi * (8 + 5 * y[:, None, None]) * np.arange(64) / 64 + phases)
    return (gain * (rhythm + rng.normal(size=(n_trials, 4, 64)))).astype("f4"), y


@cache
def network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = EEGNet(
            n_chans=4, n_outputs=3, n_times=64, kernel_length=16, batch_norm_momentum=0.2
        )
        return helpers.train(model, *trials(600, 0), n_steps=80)


def as_epochs(X, step):
    events = np.c_[round(64 * step) * np.arange(len(X)), np.tile([0, 1], (len(X), 1))]
    return helpers.as_epochs(X, list("abcd"), 64, events=events)


def assumed(adapter, X):
    return adapter.trace(X)[["order", "order_basis"]].iloc[-1].tolist()


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_only_the_callers_word_goes_before_a_guess(mode):
    (X, y), adapter = trials(96, 1), TestTimeAdapter(network(), mode=mode)
    assert assumed(adapter, X) == ["interleaved", "guess"]
    assert assumed(adapter, X[y == 0]) == ["runs", "guess"]
    assert assumed(adapter, as_epochs(X[y == 0], 1)) == ["runs", "guess"]
    assert assumed(adapter, as_epochs(X[y == 0], 30)) == ["runs", "guess"]
    assert assumed(adapter, as_epochs(X[y == 0], 4)) == ["runs", "guess"]
    adapter.fit(X[np.argsort(y)], np.sort(y))
    assert assumed(adapter, as_epochs(X, 4)) == ["interleaved", "guess"]
    assert assumed(adapter.fit(X, y), X[y == 0]) == ["runs", "guess"]
    assert assumed(adapter.set_params(order="runs"), X) == ["runs", "declared"]
    assert adapter.fit(X).profile_.order is None  # its own predictions are no labels


def test_an_unknown_order_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="order.*interleaved.*runs"):
        TestTimeAdapter(network(), order="shuffled").predict(trials(4, 1)[0])


def test_a_guess_holds_while_no_class_has_most_of_the_windows():
    frozen = np.eye(2)[[0, 1, 0, 0, 0, 0, 0, 0, 0, 0]]
    assert_allclose(shares_so_far(frozen)[:6], [0, 1, 2 / 3, 0.25, 0, 0], atol=1e-9)


def test_interleaved_trials_get_the_statistics_of_the_windows_so_far(monkeypatch):
    """With one layer, these are the pooled moments of the source's 32 windows and of those."""
    monkeypatch.setattr("braindecode_tta.methods.auto.method.can_decode", lambda _: False)
    model = torch.nn.Sequential(
        torch.nn.BatchNorm1d(4), torch.nn.Flatten(), torch.nn.Linear(256, 3)
    ).eval()
    X = 0.3 + 0.7 * trials(20, 1)[0].astype(float)
    n = np.arange(1, 21)[:, None]
    mean = X.mean(2).cumsum(0) / (n + 32)
    variance = (32 + np.square(X).mean(2).cumsum(0)) / (n + 32) - mean**2
    by_hand = (X - mean[..., None]) / np.sqrt(variance[..., None] + 1e-5)
    expected = helpers.softmax(model[1:], by_hand.astype("f4"))
    assert_allclose(TestTimeAdapter(model, **INTERLEAVED).predict_proba(X), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "gated_tent", "atta", "prototype"])
def test_each_method_gains_from_the_order_and_says_it(method):
    X, y = trials(160, 1)
    X = X + 1.5 * np.sin(2 * np.pi * 8 * np.arange(64) / 64, dtype="f4")  # this person's own alpha
    adapter = TestTimeAdapter(network(), method, **INTERLEAVED)
    assert adapter.score(X, y) > TestTimeAdapter(network(), "frozen").score(X, y) + 0.1
    assert assumed(adapter, X[:40]) == ["interleaved", "declared"]


@pytest.mark.parametrize("order", ["interleaved", None])
@pytest.mark.parametrize("method", ["auto", "prototype"])
def test_pushes_and_a_resumed_stream_equal_predict(order, method, tmp_path):
    X, adapter = trials(150, 2, 0.6)[0], TestTimeAdapter(network(), method, order=order)
    stream = adapter.stream()
    first = [stream.push(chunk) for chunk in np.split(X[:41], [1, 2, 19])]
    stream.save(tmp_path / "stream")
    rest = adapter.stream(resume=tmp_path / "stream").push(X[41:])
    assert_allclose(np.concatenate([*first, rest]), adapter.predict_proba(X), atol=2e-3)


def test_a_stream_sees_the_gaps_between_its_pushes():
    epochs, adapter = as_epochs(trials(12, 2, 0.6)[0], 4), TestTimeAdapter(network())
    stream = adapter.stream()
    pushed = np.concatenate([stream.push(epochs[k]) for k in range(12)])
    assert_allclose(pushed, adapter.predict_proba(epochs), atol=1e-4)


def test_one_class_alone_is_not_taken_for_another_montage():
    X, y = trials(200, 3)
    for label in range(3):
        own = X[y == label]
        frozen = TestTimeAdapter(network(), "frozen").predict(own)
        assert np.mean(TestTimeAdapter(network()).predict(own) == frozen) > 0.97


def test_the_verdict_the_review_and_the_calibration_follow_the_order():
    X, model = helpers.night()[0], helpers.trained()
    for order, verdict in (("runs", "sound"), ("interleaved", "unknown")):
        adapter = TestTimeAdapter(model, "frozen", order=order)
        assert adapter.assess(X).verdict[0] == verdict
        assert (adapter.review(X)._posteriors[0].points.times is not None) == (order == "runs")
        own = Review(X, adapter.predict_proba(X), order=order)
        assert_array_equal(own.ask(5), adapter.review(X).ask(5))
        with warnings.catch_warnings(action="ignore"):
            assert adapter.calibrate(*helpers.source()[:2]).calibration.has_runs == (
                order == "runs"
            )


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_neither_gaps_nor_shuffled_source_labels_cost_a_night(mode):
    (X, y), (X_source, y_source, _) = helpers.night(), helpers.source()
    events = np.c_[700 * np.arange(len(X)), np.tile([0, 1], (len(X), 1))]
    epochs = mne.EpochsArray(1e-6 * X, mne.create_info(1, 100, "eeg"), events)
    rows = np.random.default_rng(0).permutation(len(y_source))
    adapter, frozen = (TestTimeAdapter(helpers.trained(), m, mode=mode) for m in ("auto", "frozen"))
    assert adapter.score(epochs, y) > frozen.score(X, y) - 0.02
    assert adapter.fit(X_source[rows], y_source[rows]).score(X, y) > frozen.score(X, y) - 0.02


@pytest.mark.parametrize("is_sorted", [False, True])
def test_an_hmm_is_not_learnt_from_labels_out_of_time_order(is_sorted):
    X, y, _ = helpers.source()
    rows = np.argsort(y) if is_sorted else np.random.default_rng(0).permutation(len(y))
    with pytest.raises(ValueError, match="time order"):
        TestTimeAdapter(helpers.trained(), smoothing="hmm").fit(X[rows], y[rows]).predict(X[:9])


def test_the_order_is_saved_and_a_stream_needs_the_same(tmp_path):
    TestTimeAdapter(network(), **INTERLEAVED).save(tmp_path / "adapter")
    adapter = TestTimeAdapter.load(tmp_path / "adapter")
    adapter.stream().save(tmp_path / "stream")
    assert adapter.order == "interleaved"
    with pytest.raises(ValueError, match="another order"):
        adapter.set_params(order="runs").stream(resume=tmp_path / "stream")
