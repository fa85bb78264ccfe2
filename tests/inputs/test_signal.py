"""What the data say about themselves: channels, rate, recordings and gaps."""

import mne
import numpy as np
import pytest
import torch
from braindecode.models import EEGNet, USleep
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly

from braindecode_tta import Signal, SourceProfile, TestTimeAdapter
from braindecode_tta.datasets import read_night
from tests import helpers
from tests.helpers import as_epochs, as_raw, softmax

NAMES = ["C3-M2", "O1", "EOG"]


@pytest.fixture
def windows():
    return np.random.default_rng(0).normal(size=(12, 3, 128)).astype("f4")


@pytest.fixture(params=["declared", "profiled"])
def adapter(request, windows):
    if request.param == "profiled":
        source = as_epochs(windows, NAMES, 64, ["eeg", "eeg", "eog"])
        return TestTimeAdapter(EEGNet(n_chans=3, n_outputs=4, n_times=128).eval(), "frozen").fit(
            source
        )
    channels = mne.create_info(NAMES, 64, "eeg")["chs"]
    return TestTimeAdapter(
        EEGNet(chs_info=channels, sfreq=64, n_outputs=4, n_times=128).eval(), "frozen"
    )


@pytest.mark.filterwarnings("error")
def test_channels_are_picked_ordered_and_derived_by_name(adapter, windows):
    pair, occipital, eye = windows.swapaxes(0, 1)
    recorded = np.stack([eye, 9 * eye, occipital, pair + 2 * eye, 2 * eye], axis=1)
    names, types = ["eog", "ECG", "EEG O1", "C3", "M2"], ["eog", "ecg", "eeg", "eeg", "eeg"]
    expected = softmax(adapter.model, windows)
    assert_allclose(
        adapter.predict_proba(as_epochs(recorded, names, 64, types)), expected, atol=1e-5
    )
    raw = as_raw(np.concatenate(recorded, axis=1)[:, :-5], names, 64, types)
    assert_allclose(adapter.predict_proba(raw), expected[:-1], atol=1e-5)


def test_other_channels_and_lengths_are_named(adapter, windows):
    with pytest.raises(ValueError, match=r"'O1'.*'O2'.*Rename"):
        adapter.predict_proba(as_epochs(windows, ["C3-M2", "O2", "EOG"], 64))
    with pytest.raises(ValueError, match=r"expects 3 channels.*\['EOG'\] are missing.*rename"):
        adapter.predict(as_epochs(windows[:, :2], NAMES[:2], 64))
    with pytest.raises(ValueError, match=r"2 s \(128 samples at 64 Hz\), got 1 s.*128 Hz"):
        adapter.predict(as_epochs(windows, NAMES, 128))


def test_a_raw_needs_a_known_window(network):
    with pytest.raises(TypeError, match="continuous data.*fit on Epochs"):
        TestTimeAdapter(network).predict(as_raw(np.ones((1, 900)), ["C3"]))


def test_the_profile_keeps_the_signal(network, X, tmp_path):
    TestTimeAdapter(network).fit(as_epochs(X, ["C3"])).profile_.save(tmp_path / "profile")
    profile = SourceProfile.load(tmp_path / "profile")
    assert (profile.ch_names, profile.sfreq, profile.window_shape) == (("C3",), 100, (1, 200))


@pytest.mark.parametrize("rate", [128, 256, 500])
def test_another_rate_is_resampled_a_window_at_a_time(network, X, rate):
    adapter = TestTimeAdapter(network, "frozen").fit(as_epochs(X, ["C3"]))
    samples = resample_poly(X.reshape(1, -1), rate, 100, axis=1)
    got = adapter.predict_proba(as_raw(samples, ["C3"], rate))
    assert np.abs(got - softmax(network, X)).mean() < 0.01
    samples[:, 2 * rate * 40 :] *= 50
    assert_array_equal(adapter.predict_proba(as_raw(samples, ["C3"], rate))[:40], got[:40])


def test_a_list_is_a_list_of_recordings(network, X):
    adapter, X = TestTimeAdapter(network).fit(as_epochs(X, ["C3"])), 0.2 * X
    expected = adapter.predict_proba(X[:60], np.repeat([0, 1, 2], 20))
    assert_allclose(adapter.predict_proba([X[:20], X[20:40], X[40:60]]), expected, atol=1e-5)
    mixed = [as_epochs(X[:20], ["C3"]), as_raw(X[20:40].reshape(1, -1), ["C3"]), X[40:60]]
    assert_allclose(adapter.predict_proba(mixed), expected, atol=1e-4)


def test_a_gap_restarts_the_smoother_but_not_the_adaptation(network):
    X = 0.2 * helpers.night()[0]
    events = np.c_[200 * np.r_[0:150, 900:1050], np.zeros(300, int), np.ones(300, int)]
    epochs = as_epochs(X, ["C3"], events=events)
    plain = TestTimeAdapter(network).predict_proba(X)
    assert_allclose(TestTimeAdapter(network).predict_proba(epochs), plain, atol=1e-4)
    smoothed = TestTimeAdapter(network, smoothing="median").predict_proba(epochs)
    assert_allclose(smoothed[150], plain[150], atol=1e-4)
    assert np.abs(smoothed - plain).max() > 0.1


@pytest.mark.filterwarnings("ignore:.*(padding='same'|do not match)")
def test_usleep_stages_a_real_edf(data_folder):
    path, names = data_folder / "files" / "SC4012E0-excerpt-PSG.edf", ["Pz-Oz", "Fpz-Cz"]
    channels = mne.create_info(names, 100, "eeg")["chs"]
    model = USleep(chs_info=channels, sfreq=100, n_times=3000, n_outputs=5, depth=5).eval()
    X = np.stack([x for x, *_ in read_night(path, channels=names)])
    raw = mne.io.read_raw_edf(path)
    assert_allclose(
        TestTimeAdapter(model, "frozen").predict_proba(raw), softmax(model, X), atol=1e-4
    )
    with torch.no_grad():
        expected = model(torch.tensor(X)[None])[0].softmax(0).T
    got = TestTimeAdapter(model, "frozen", sequence=20).predict_proba(raw)
    assert_allclose(got, expected, atol=1e-4)
    assert TestTimeAdapter(model).predict(raw).shape == (20,)


@pytest.mark.parametrize("rate", [100, 256, 199.7])
@pytest.mark.parametrize("seed", range(2))
def test_samples_in_any_chunks_equal_predict_and_resume_in_mid_window(
    network, X, rate, seed, tmp_path
):
    adapter = TestTimeAdapter(network, smoothing="median").fit(as_epochs(X, ["C3-M2"]))
    eeg = 0.2 * resample_poly(X.ravel(), round(10 * rate), 1000)
    raw = as_raw(
        np.stack([np.ones_like(eeg), eeg[::-1], eeg + eeg[::-1]]), ["ECG", "M2", "C3"], rate
    )
    cuts = np.sort(np.random.default_rng(seed).integers(len(eeg), size=40))
    stream, outputs = adapter.stream(info=raw.info), []
    for number, chunk in enumerate(np.split(raw.get_data(), cuts, axis=1)):
        outputs.append(stream.push_samples(chunk))
        if number == 17:
            stream.save(tmp_path / "stream")
            stream = adapter.stream(resume=tmp_path / "stream")
    assert_allclose(np.concatenate(outputs), adapter.predict_proba(raw), atol=2e-4)


def test_lost_samples_keep_their_place_in_time(network, X):
    adapter = TestTimeAdapter(network, "frozen").fit(as_epochs(X, ["C3"]))
    stream, samples = (
        adapter.stream(info=mne.create_info(["C3"], 100, "eeg")),
        1e-6 * X.reshape(1, -1),
    )
    first = stream.push_samples(samples[:, :1050])
    with pytest.warns(UserWarning, match="3 of 75 windows"):
        got = np.concatenate([first, stream.push_samples(samples[:, 1420:], n_lost=370)])
    kept = np.r_[0:5, 8:75]
    assert_allclose(got[kept], softmax(network, X[kept]), atol=1e-5)
    with pytest.raises(ValueError, match=r"\(1, n_samples\).*chunk.T"):
        stream.push_samples(samples.T)
    with pytest.raises(ValueError, match=r"stream\(info="):
        adapter.stream().push_samples(samples)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 0.002, 0.02, 0.05, 1]), min_size=2, max_size=6),
    st.lists(st.integers(0, 14_999), max_size=8),
    st.booleans(),
)
@example([0.02, 0.02, 0.01], [], False)
@pytest.mark.filterwarnings("ignore")
def test_faint_and_dead_stretches_are_screened_alike_in_any_chunks(levels, cuts, is_filtered):
    """A level of 0.02 is 0.4 microvolts, which is about as much as an amplifier's noise."""
    X = 20 * helpers.night()[0][::4]
    signal = Signal(["C3-M2"], 100, 2, band=(0.5, 35) if is_filtered else None, scale=0.05)
    adapter = TestTimeAdapter(helpers.trained(), "frozen", signal=signal)
    gains = np.repeat(levels, X.size // len(levels) + 1)[: X.size]
    raw = as_raw((gains * X.ravel())[None], ["C3-M2"])
    stream = adapter.stream(info=raw.info)
    outputs = [*map(stream.push_samples, np.split(raw.get_data(), sorted(cuts), 1)), stream.flush()]
    assert_allclose(np.concatenate(outputs), adapter.predict_proba(raw), atol=2e-4)


def test_eog_may_stand_beside_eeg_but_no_other_type_takes_its_place(network, X):
    both, stager = X.repeat(4, 1), helpers.cnn(n_chans=4).eval()
    epochs = as_epochs(both, ["C3", "C4", "O1", "E1"], types=["eeg"] * 3 + ["eog"])
    got = TestTimeAdapter(stager, "frozen").predict_proba(epochs)
    assert_allclose(got, softmax(stager, both), atol=1e-5)
    for model, wrong in (
        (network, as_epochs(X, ["E1"], types="eog")),
        (stager, epochs.set_channel_types({"E1": "ecg"})),
    ):
        with pytest.raises(ValueError, match="not of the type EEG"):
            TestTimeAdapter(model, "frozen").predict(wrong)
