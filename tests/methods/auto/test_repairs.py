"""The default method, the profile and the smoothers, on simulated nights."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta import SourceProfile, TestTimeAdapter
from braindecode_tta.smoothing import HMM, Median
from tests import helpers

SETUPS = {
    "bare": ("batch", False, "online"),
    "offline": ("batch", False, "offline"),
    "profile": ("batch", True, "online"),
    "no-norm": ("none", True, "online"),
}


def scores(setup, X, y, groups=None):
    norm, has_profile, mode = SETUPS[setup]
    options = {"profile": helpers.profile(norm) if has_profile else None, "mode": mode}
    model = helpers.trained(norm=norm)
    return [TestTimeAdapter(model, m, **options).score(X, y, groups) for m in ("frozen", "auto")]


@pytest.mark.parametrize("setup", SETUPS)
def test_no_harm_without_a_shift(setup):
    X, y, groups = helpers.simulate(4, 600, 7)
    for rows, ids in [
        (slice(None), groups),
        (slice(None), None),
        (slice(20), None),
        (y == 2, groups[y == 2]),
    ]:
        frozen, adapted = scores(setup, X[rows], y[rows], ids)
        assert adapted >= frozen - 0.02


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("gain", [0.25, 4])
def test_recovery_from_a_gain(setup, gain):
    X, y, groups = helpers.simulate(3, 600, 7)
    clean, (frozen, adapted) = scores(setup, X, y, groups)[0], scores(setup, gain * X, y, groups)
    assert adapted - frozen > 0.75 * (clean - frozen) > 0.1


@pytest.mark.parametrize("setup", SETUPS)
def test_a_wrong_unit_from_mid_recording_is_undone_and_named(setup):
    X, y, _ = helpers.simulate(1, 600, 7)
    clean = scores(setup, X, y)[0]
    X[200:] *= 1e-6
    with pytest.warns(UserWarning, match=r"1e\+06.*volts") as caught:
        adapted = scores(setup, X, y)[1]
    assert len(caught) == 1
    assert adapted > clean - 0.05


def test_an_artefact_leaves_no_mark(network):
    X = helpers.night()[0]
    spiked = np.insert(X, 100, 1000 * X[100], axis=0)
    adapter = TestTimeAdapter(network)
    assert_allclose(
        adapter.predict_proba(0.3 * spiked)[101:], adapter.predict_proba(0.3 * X)[100:], atol=1e-4
    )


def test_the_trace_and_the_copy_show_the_correction(network):
    X = 0.1 * helpers.night()[0]
    adapter = TestTimeAdapter(network, profile=helpers.profile())
    last = adapter.trace(X).iloc[-1]
    assert 7 < last.gain < 14
    assert 1.5 < last.correction <= last["shift"]
    stream = adapter.stream()
    output = stream.push(X)
    assert_allclose(helpers.softmax(stream.network(), X[-1:]), output[-1:], atol=1e-4)


def test_profile_counts_within_recordings_and_round_trips(network, X, tmp_path):
    profile = TestTimeAdapter(network).fit(X[:6], [0, 0, 1, 2, -1, 2], list("aaabbb")).profile_
    assert profile.class_counts.tolist() == [2, 1, 2, 0, 0]
    assert np.argwhere(profile.transition_counts).tolist() == [[0, 0], [0, 1]]
    profile.save(tmp_path / "profile")
    assert (tmp_path / "profile").stat().st_size < 4000
    given, loaded = (TestTimeAdapter(network, profile=p) for p in (profile, tmp_path / "profile"))
    assert_array_equal(given.predict_proba(X), loaded.predict_proba(X))
    with pytest.raises(ValueError, match="another network"):
        TestTimeAdapter(helpers.cnn(), profile=profile).predict(X)
    with pytest.raises(ValueError, match=r"\(1, 200\).*got \(1, 100\)"):
        given.predict(X[..., :100])
    with pytest.raises(ValueError, match="not a saved stream"):
        given.stream(resume=tmp_path / "profile")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    helpers.profile().save(tmp_path / "profile")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        helpers.profile("none").save(tmp_path / "profile")
    assert [path.name for path in tmp_path.iterdir()] == ["profile"]
    assert SourceProfile.load(tmp_path / "profile").fingerprint == helpers.profile().fingerprint


class Echo(torch.nn.Module):
    def forward(self, x):
        return x[:, 0, :2].log_softmax(1)


def smoothed(first_class, smoothing, mode="online"):
    X = np.log([[p, 1 - p, 9] for p in first_class])[:, None]
    return TestTimeAdapter(Echo(), "frozen", smoothing=smoothing, mode=mode).predict_proba(X)[:, 0]


def test_median():
    assert_allclose(smoothed([0.9, 0.1, 0.8, 0.3], Median(3)), [0.9, 0.5, 0.8, 0.3], atol=1e-6)
    assert_allclose(
        smoothed([0.9, 0.1, 0.8, 0.3], Median(3), "offline"), [0.5, 0.8, 0.3, 0.55], atol=1e-6
    )


def test_hmm_equals_a_sum_over_all_paths():
    p, paths = np.array([0.9, 0.2, 0.6]), np.array(list(itertools.product((0, 1), repeat=3)))
    weights = np.where(paths, 1 - p, p).prod(1) * np.where(np.diff(paths), 0.2, 0.8).prod(1)
    posterior = weights @ (paths == 0) / weights.sum()
    assert_allclose(smoothed(p, HMM(stay=0.8), "offline"), posterior, atol=1e-5)
    assert_allclose(smoothed(p, HMM(stay=0.8))[[0, 2]], [0.9, posterior[2]], atol=1e-5)
    assert smoothed([0.99] * 5 + [0.01] * 15, HMM(np.eye(2)))[-1] < 0.5
    with pytest.raises(ValueError, match="needs transitions"):
        smoothed(p, "hmm")
