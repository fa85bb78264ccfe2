"""Each part of the default method's vote, on simulated nights, and its accuracy on real ones."""

import re
import warnings
from dataclasses import replace

import _shared
import numpy as np
import pytest
import torch
from _networks import sleep_cnn
from safetensors.numpy import load_file
from scipy.signal import butter, lfilter, sosfilt
from sklearn.metrics import f1_score
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods.auto import repairs, vote
from braindecode_tta.methods.auto.constants import CONSTANTS
from braindecode_tta.methods.auto.states import States, describe
from braindecode_tta.methods.auto.verdict import verdict
from braindecode_tta.utils.spectra import Welch
from tests import helpers


@pytest.fixture(scope="module")
def night():
    return helpers.simulate(1, 900, 7)[:2]


class Standardise(nn.Module):
    def forward(self, x):
        return 0.8 * (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True)


class Skew(nn.Module):
    """Tells two states by the sign of their spikes: the loud one has them upwards."""

    def forward(self, x):
        return nn.functional.pad((x**3).mean((1, 2))[:, None] - 0.5, (1, 0))


def explained(X, classes):
    welch = Welch.of(X.shape[-1])
    states = States(describe(welch(torch.tensor(X)), welch))
    return states.explained(np.eye(5)[classes])


def test_explained_is_high_for_the_stages_and_nil_for_smooth_nonsense(night):
    X, y = night
    assert explained(X, y) > 0.6
    assert explained(X, 0 * y) == pytest.approx(0, abs=1e-6)
    assert explained(X, np.arange(len(y)) // 10 % 5) < 0.1


def test_the_candidate_in_force_is_not_run_a_second_time(network, night):
    rows = []
    network.register_forward_pre_hook(lambda _, x: rows.extend(r.numpy().tobytes() for r in x[0]))
    X = night[0][:200].astype("f4")
    TestTimeAdapter(network).predict(X)
    assert {rows.count(window.tobytes()) for window in X} == {1}
    assert len(rows) > 1.5 * len(X)  # the others are


def test_a_loose_electrode_is_no_state(night):
    X, y = night[0].copy(), night[1]
    X[300:420] = np.random.default_rng(0).normal(0, 5, X[300:420].shape)
    assert explained(X, np.isin(np.arange(len(y)), range(300, 420)).astype(int)) < 0.05


@pytest.mark.parametrize(
    ("words", "shift", "has_profile"),
    [
        ("gain x0", lambda X: 2.5 * X, False),
        ("gain x[12]", lambda X: 0.35 * X, False),
        ("low-pass", lambda X: sharpened(X, 2), False),
        ("matched to the profile", lambda X: sharpened(X, 2), True),
    ],
)
@pytest.mark.parametrize("mode", ["online", "offline"])
def test_each_candidate_wins_where_it_is_needed(words, shift, has_profile, mode, night):
    (X, y), model = night, helpers.trained(norm="none")
    profile, X = helpers.profile("none") if has_profile else None, shift(X).astype("f4")
    trace = TestTimeAdapter(model, mode=mode, profile=profile).trace(X)
    assert trace.choice.tail(1).str.contains(words).all()
    assert (trace.prediction == y).mean() > TestTimeAdapter(model, "frozen").score(X, y) + 0.05
    assert trace.explained.iloc[-1] > trace.frozen_explained.iloc[-1]


def sharpened(X, amount):
    return X + amount * np.diff(X, prepend=X[..., :1])


@pytest.mark.parametrize(
    ("words", "shift", "mode"),
    [
        ("low-pass of [789]", lambda X: sharpened(X, 4), "online"),
        ("treble boost", lambda X: lfilter([0.25], [1, -0.75], X), "online"),
        # Only the second vote goes beyond the candidates.
        ("gain x[45]", lambda X: 0.2 * X, "offline"),
    ],
)
def test_a_large_shift_gets_a_large_correction(words, shift, mode, night):
    (X, y), model = night, helpers.trained(norm="none")
    trace = TestTimeAdapter(model, mode=mode).trace(shift(X).astype("f4"))
    assert re.search(words, trace.choice.iloc[-1])
    assert (trace.prediction == y)[450:].mean() > 0.65


@pytest.mark.parametrize(("overshoot", "share"), [(0, 100), (1, 50)])
def test_a_profile_is_matched_as_far_as_that_helps(overshoot, share, night):
    profile, shelf = helpers.profile("none"), np.log(np.hypot(1, np.linspace(0, 1, 33) / 0.15))
    profile = replace(profile, log_spectra=profile.log_spectra - overshoot * shelf)
    adapter = TestTimeAdapter(helpers.trained(norm="none"), profile=profile)
    choice = adapter.trace(sharpened(night[0], 2)).choice.iloc[-1]
    assert int(re.search(r"profile by (\d+)", choice)[1]) == pytest.approx(share, abs=15)


def attenuated(X):
    return lfilter([0.1], [1, -0.9], X).astype("f4")


def test_attenuated_bands_are_raised(night, monkeypatch):
    X, y, model = attenuated(night[0]), night[1], helpers.trained(norm="none")
    adapter = TestTimeAdapter(model, profile=helpers.profile("none"))
    trace = adapter.trace(X)
    assert "attenuated bands raised" in trace.choice.iloc[-1]
    monkeypatch.setattr(repairs, "_lift", np.zeros_like)
    assert (trace.prediction == y).mean() > adapter.score(X, y) + 0.01


def test_no_band_is_raised_in_a_clean_night_a_loud_one_or_one_stage(night):
    (X, y), model = night, helpers.trained(norm="none")
    adapter = TestTimeAdapter(model, profile=helpers.profile("none"))
    for signal in (X, sharpened(X, 2), attenuated(X)[y == 3]):
        assert not adapter.trace(signal).choice.str.contains("attenuated").any()


def test_a_band_that_was_cut_out_is_raised_only_so_far(night):
    X = sosfilt(butter(12, 20, fs=100, output="sos"), night[0]).astype("f4")
    stream = TestTimeAdapter(helpers.trained(norm="none"), profile=helpers.profile("none")).stream()
    stream.push(X)
    correction, _ = stream.network().children()
    tone = torch.sin(2 * torch.pi * 40 * torch.arange(helpers.N_TIMES) / 100)[None, None]
    assert 4 < correction(tone).std() / tone.std() < 12  # it would take thousands to match


@pytest.mark.parametrize("mode", ["online", "offline"])
@pytest.mark.parametrize("sign", [1, -1])
def test_swapped_electrodes_are_flipped_back(sign, mode):
    rng, y = np.random.default_rng(0), np.arange(900) // 40 % 2
    spikes = lfilter([1], [1, -0.8], rng.random((900, 1, 200)) < 0.03)
    X = 0.4 * rng.normal(size=spikes.shape) + 3 * y[:, None, None] * (spikes - 0.15)
    trace = TestTimeAdapter(Skew(), mode=mode).trace((sign * X).astype("f4"))
    assert ("polarity flipped" in trace.choice.iloc[-1]) == (sign < 0)
    assert (trace.prediction == y)[500:].mean() > 0.9


@pytest.mark.parametrize("gain", [1e-6, 0.1, 1e3])
def test_a_network_that_rescales_its_input_gets_no_gain_and_no_warning(gain, night):
    model = nn.Sequential(Standardise(), helpers.trained(norm="none"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = TestTimeAdapter(model).trace(gain * night[0])
    assert (trace.gain == 1).all()
    assert not any("unit" in str(warning.message) for warning in caught)


def test_a_guess_pays_for_splitting_one_class_and_for_leaving_the_sources_level():
    settings = np.array(
        [vote.CANDIDATES[name] for name in ("none", "lower gain", "higher gain")], float
    )
    varied, one = np.eye(5), np.eye(5)[[0] * 5]
    assert vote.penalties(settings, 0.03, varied, None) == pytest.approx([0, 0.03, 0.03])
    assert vote.penalties(settings, 0.03, one, None) == pytest.approx([0, 0.23, 0.23])
    assert vote.penalties(settings, 0.03, varied, 1).argsort().tolist() == [2, 0, 1]


def test_a_profiles_filter_has_no_share_online_if_it_has_lost_or_the_stream_is_young():
    settings = np.array([vote.CANDIDATES[name] for name in ("none", "all the profile")], float)

    def share(scores):
        return vote.weighted_mean(settings, np.array(scores), False)[vote.MATCH]

    assert (share([0.5, 0.46]), share(0.5 - vote.early_penalties(settings, 200))) == (0, 0)
    assert share([0.5, 0.48] - vote.early_penalties(settings, 600)) > 0.3


def test_a_faint_line_that_is_left_in_does_not_cancel_the_vote(night):
    (X, y), model = night, helpers.trained(norm="none")
    X = (0.35 * X + 0.03 * np.sin(2 * np.pi * 0.4 * np.arange(X.shape[-1]))).astype("f4")
    trace = TestTimeAdapter(model, mode="offline").trace(X)
    assert (trace.prediction == y).mean() > TestTimeAdapter(model, "frozen").score(X, y) + 0.05


def test_a_candidate_that_has_clearly_lost_is_no_longer_run():
    predictions = vote.CandidatePredictions(5)
    predictions.drop_losers(np.array([0.1, 0.5, 0.45, 0.3, -np.inf]), 0.03)
    assert np.flatnonzero(predictions.has_lost).tolist() == [3]


def test_a_guess_that_explains_little_gets_no_share():
    assert [vote.soundness(share, 5) for share in (0.1, 0.6)] == [0, 1]


@pytest.mark.usefixtures("data_folder")
def test_a_real_night_takes_at_most_17_passes_for_ten_windows_and_wake_alone_is_spared():
    network, rows = _shared.source_network("cnn", 0), []
    nights = [night for night in _shared.recordings() if night.subjects[0] % 3 == 0]
    for wake in (night[night.y == 0] for night in nights):
        auto, frozen = (
            TestTimeAdapter(network, m).score(wake.X, wake.y) for m in ("auto", "frozen")
        )
        assert auto > frozen - 0.05
    network.register_forward_pre_hook(lambda _, x: rows.append(len(x[0])))
    TestTimeAdapter(network).predict(nights[0].X)
    assert sum(rows) <= 1.7 * len(nights[0].X)


def test_a_dip_in_the_sources_spectrum_is_no_line_noise(night):
    profile = helpers.profile("none")
    spectra = profile.log_spectra.copy()
    spectra[..., 20] -= 3
    trace = TestTimeAdapter(
        helpers.trained(norm="none"), profile=replace(profile, log_spectra=spectra)
    ).trace(night[0][:200])
    assert not trace.choice.str.contains("line noise").any()


def test_classes_that_are_never_predicted_raise_the_bar():
    every, three = (np.eye(5)[np.arange(200) % n] for n in (5, 3))
    assert verdict(every, 1, 0.45, 0.45) == "sound"
    assert verdict(three, 1, 0.45, 0.45) == "doubtful"
    assert verdict(three, 1, 0.6, 0.6) == "sound"


def test_assess_names_each_correction_with_its_share(network, night):
    X = np.concatenate([0.01 * night[0][:300], night[0][300:]])
    with pytest.warns(UserWarning, match="unit"):
        words = TestTimeAdapter(network, mode="offline").assess(X).correction[0]
    assert re.match(r"gain x(1\S*e\+02|\d\d) \(3[34]% of the time\)", words)


def test_a_saved_stream_holds_no_signal(network, night, tmp_path):
    X, stream = 0.3 * night[0], TestTimeAdapter(network).stream()
    stream.push(X)
    stream.save(tmp_path / "stream")
    for values in load_file(tmp_path / "stream").values():
        assert np.isin(values[values != 0], X).sum() < helpers.N_TIMES // 4


def test_rem_alone_is_not_taken_for_interleaved_classes(data_folder):
    network = sleep_cnn().eval()
    network.load_state_dict(torch.load(data_folder / "networks" / "cnn_fold2.pt"))
    with np.load(data_folder / "sleep_edf_5s" / "SC4021.npz") as night:
        X = night["X"][night["y"] == 4].astype("f4") / 25
    assert set(TestTimeAdapter(network, mode="offline").trace(X).choice) == {"none"}


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_the_loudest_class_alone_is_not_taken_for_a_loud_device(mode, night):
    (X, y), model = night, helpers.trained(norm="none")
    adapter = TestTimeAdapter(model, mode=mode, profile=helpers.profile("none"))
    # Online, the first two windows are judged by the first alone, and that one is louder still.
    assert (adapter.trace(2 * X[y == 3]).gain[2:] == 1).all()
    assert adapter.trace(6 * X).gain.iloc[-1] < 0.3


@pytest.mark.parametrize(("options", "least"), [({}, 0.01), ({"mode": "offline"}, 0.02)])
def test_another_labs_network_gains_on_real_nights(options, least, data_folder):
    network, gains = sleep_cnn().eval(), []
    network.load_state_dict(torch.load(data_folder / "networks" / "cnn_ucd.pt"))
    for path in sorted((data_folder / "sleep_edf_5s").glob("*.npz"))[::5]:
        with np.load(path) as night:
            X, y = night["X"].astype("f4") / 25, night["y"]
        found = (TestTimeAdapter(network, m, **options).predict(X) for m in ("frozen", "auto"))
        gains.append(np.diff([f1_score(y, stages, average="macro") for stages in found]))
    assert np.mean(gains) > least
    assert np.min(gains) > -0.1


@pytest.mark.usefixtures("data_folder")
def test_online_the_margin_spares_clean_nights_most_guesses(monkeypatch):
    data, network = _shared.load("sleep").held_out(0), _shared.source_network("chambon", 0)
    shares = []
    for margin in (CONSTANTS.margin, -np.inf):
        monkeypatch.setattr(CONSTANTS, "margin", margin)
        shares.append(TestTimeAdapter(network).trace(data.X, data.recordings).updated.mean())
    assert shares[0] < 0.75 * shares[1]


class LogPowers(nn.Module):
    def forward(self, x):
        power = torch.fft.rfft(x).abs().square()[..., 1:201]
        return (power.unflatten(-1, (20, 10)).mean(-1) + 1e-6).log().flatten(1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("name", ["log powers", "context"])
def test_offline_a_result_that_explains_less_is_never_returned(name):
    data = _shared.load("sleep")
    if name == "context":
        adapter = TestTimeAdapter(_shared.source_network(name, 0), mode="offline", sequence=20)
    else:
        network = nn.Sequential(LogPowers(), nn.BatchNorm1d(20), nn.Linear(20, 5))
        adapter = TestTimeAdapter(helpers.train(network, data.X, data.y), mode="offline")
    found = adapter.assess(data.X, data.recordings)
    assert (found.explained >= found.frozen_explained - 0.005).all()
    assert 0 < (found.correction == "none").sum() < len(found)
