"""The package takes its own results back, and repeats what a dataset has been through."""

import warnings
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from braindecode.datasets import BaseConcatDataset, RawDataset
from braindecode.models import EEGNet, Labram
from braindecode.preprocessing import Preprocessor, create_fixed_length_windows, preprocess
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import robust_scale, scale

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.datasets import STAGES, read_night, to_annotations
from braindecode_tta.evaluation import compare, compute_metrics
from braindecode_tta.preprocessing import BandPass
from tests import helpers, nights

SAVED = Path(__file__).parents[1] / "saved"
STEPS = st.one_of(
    st.tuples(st.sampled_from([None, 0.5, 4]), st.sampled_from([None, 20, 30])).map(
        lambda band: Preprocessor("filter", l_freq=band[0], h_freq=band[1])
    ),
    st.just(Preprocessor("notch_filter", freqs=15)),
    st.sampled_from([scale, robust_scale]).map(lambda f: Preprocessor(f, channel_wise=True)),
    st.just(Preprocessor("pick", picks=["C3", "EOG"])),
)


@settings(max_examples=40)
@given(st.lists(STEPS, max_size=4), st.sampled_from(["eeg", "eog", "misc"]))
@pytest.mark.filterwarnings("ignore")
def test_an_inferred_signal_repeats_the_datasets_windows_or_refuses(steps, kind):
    samples = np.stack([nights.eeg(4, seed=seed) for seed in range(3)])
    raw = helpers.as_raw(samples, ["C3", "O1", "EOG"], types=["eeg", "eeg", kind])
    recordings = BaseConcatDataset([RawDataset(raw.copy())])
    sizes = {"window_size_samples": 200, "window_stride_samples": 200, "drop_last_window": True}
    dataset = create_fixed_length_windows(
        preprocess(recordings, steps) if steps else recordings, **sizes
    )
    expected = np.array([x for x, *_ in dataset])
    adapter = TestTimeAdapter(helpers.cnn(n_chans=expected.shape[1]), "frozen", mode="offline")
    adapter.fit(dataset)
    names = [getattr(step.fn, "__name__", step.fn) for step in steps if step.fn != "pick"]
    if adapter.profile_.unrepeated:
        with pytest.raises(ValueError, match="cannot be repeated"):
            adapter.predict(raw)
        assert names.count("filter") > 1 or any("scale" in name for name in names[:-1])
        return
    for X in (raw, dataset):
        got = adapter.recipe().windows(X).read(0, len(expected))
        errors = (got - expected)[8:-8].std((0, 2)) / expected.std((0, 2))
        assert errors.max() < 0.03


def test_a_signal_with_a_bypass_is_saved_and_runs_live(tmp_path):
    signal = Signal(["C3", "EOG"], 100, 2, (1, 30), scale="robust", bypass={"EOG": 0.1})
    network, raw = helpers.cnn(n_chans=2), nights.raw({"C3": nights.eeg(2), "EOG": nights.eeg(2)})
    TestTimeAdapter(network, "frozen", signal=signal).save(tmp_path / "adapter")
    adapter = TestTimeAdapter.load(tmp_path / "adapter", network)
    assert_allclose(adapter.recipe().windows(raw).read(0, 1)[0, 1], 0.1 * nights.eeg(2)[:200])
    stream = adapter.stream(info=raw.info)
    live = np.r_[stream.push_samples(raw.get_data()), stream.flush()]
    assert_allclose(live, adapter.predict_proba(raw), atol=1e-5)
    with pytest.raises(ValueError, match="bypass=.*among the channels"):
        adapter.set_params(signal__bypass={"EMG": 1}).predict(raw)


@pytest.mark.filterwarnings("ignore")
def test_the_starter_takes_its_own_stages_back(tmp_path):
    starter, raw = TestTimeAdapter.pretrained("starter"), nights.raw().set_meas_date(nights.START)
    stages = starter.predict(raw)
    night = read_night(raw, to_annotations(stages, raw), channels="C3-M2")
    assert starter.score(night, None) == starter.score(raw, np.char.lower(stages)) == 1
    assert compute_metrics(stages, starter.predict_proba(raw))["accuracy"] == 1
    assert compute_metrics(night.get_metadata().target, stages)["kappa"] == 1
    assert compare(starter, night, None, None, [], verbose=False).accuracy.item() == 1
    for X, y in ((raw, stages), (night, None)):
        assert starter.fit(X, y).classes_.tolist() == list(STAGES)


def test_stages_go_onto_a_cropped_raw():
    for date in (None, nights.START):
        raw = nights.raw().set_meas_date(date).crop(60)
        raw.set_annotations(to_annotations(nights.SCORED[2:], raw))
        assert_allclose(raw.annotations.onset - raw.first_time, 30 * np.arange(38))
    with pytest.raises(ValueError, match="not 40 epochs"):
        to_annotations(nights.SCORED, raw)


def test_compare_takes_a_pipeline(network):
    X, y, groups = helpers.simulate(2, 30, 0)
    pipeline = make_pipeline(BandPass(100, 5), TestTimeAdapter(network, smoothing="median"))
    got = compare(pipeline, X, y, groups, ["bn"], verbose=False)
    setups = {"bn": {"method": "bn", "smoothing": "median"}}
    filtered = BandPass(100, 5).transform(X, groups)
    expected = compare(network, filtered, y, groups, setups, verbose=False)
    assert_array_equal(*(table.macro_f1[table.method == "bn"] for table in (got, expected)))


def test_a_braindecode_network_with_one_output():
    model, X = EEGNet(n_chans=3, n_outputs=1, n_times=128).eval(), torch.randn(4, 3, 128)
    got = TestTimeAdapter(model, "frozen").predict_proba(X)
    assert_allclose(got[:, 1], model(X).sigmoid().detach()[:, 0], atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_labram_is_given_its_channel_names():
    names, X = ["O1", "C3", "Fz"], torch.randn(2, 3, 400)
    channels = mne.create_info(names, 200, "eeg")["chs"]
    model = Labram(chs_info=channels, n_times=400, n_outputs=3, num_layers=1).eval()
    torch.nn.init.normal_(model.final_layer.weight)
    got = TestTimeAdapter(model, "frozen").predict_proba(X)
    assert_allclose(got, model(X, ch_names=names).softmax(1).detach(), atol=1e-4)


def test_an_earlier_auto_adapter_says_once_that_it_has_changed(tmp_path):
    with pytest.warns(UserWarning, match="earlier release") as caught:
        adapter = TestTimeAdapter.load(SAVED / "v2" / "adapter")
    assert len([item for item in caught if "earlier release" in str(item.message)]) == 1
    adapter.save(tmp_path / "adapter")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*earlier release")
        TestTimeAdapter.load(tmp_path / "adapter")
