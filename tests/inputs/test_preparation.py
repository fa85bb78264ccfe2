"""A declared Signal: each step against MNE, and the same result by every road."""

import json
import warnings
from datetime import datetime, timedelta

import edfio
import mne
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from braindecode.datasets import BaseConcatDataset, RawDataset
from braindecode.models import EEGNet
from braindecode.preprocessing import Preprocessor, create_fixed_length_windows, preprocess
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly, spectrogram
from sklearn.base import clone
from sklearn.preprocessing import scale
from torch import nn

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.datasets import read_night
from braindecode_tta.evaluation import compare
from braindecode_tta.inputs import private
from braindecode_tta.training import export_onnx
from tests import helpers
from tests.helpers import as_raw

pytestmark = pytest.mark.filterwarnings("ignore:.*(were flat|apply_on_array|drop_last_window)")
WHOLE = {"band": (0.5, 35), "notch": 25, "scale": "robust", "clip": 4}


def eeg(rate=128, n_windows=40):
    """Simulated microvolts, with an offset."""
    samples = 20 * helpers.night()[0][::3][:n_windows].ravel().astype(float)
    return resample_poly(samples, rate, 100) + 30


def adapter(method="frozen", mode="online", **steps):
    signal = Signal(**{"channels": ["C3"], "sfreq": 100, "window": 2, **steps})
    return TestTimeAdapter(helpers.trained(), method, mode=mode, signal=signal)


def prepared(X, groups=None, **settings):
    windows = adapter(**settings).recipe().windows(X, groups)
    return windows.read(0, len(windows))[:, 0]


def test_the_filters_are_those_of_mne():
    x = eeg(100)
    wanted = mne.filter.notch_filter(mne.filter.filter_data(x, 100, 0.5, 35), 100, 25)
    got = prepared(as_raw(x[None], ["C3"]), band=(0.5, 35), notch=25).ravel()
    assert_allclose(got[700:-700], wanted[700:-700], atol=1e-9)
    got = prepared(as_raw(x[None], ["C3"]), band=(0.5, None)).ravel()
    assert_allclose(got, mne.filter.filter_data(x, 100, 0.5, None), atol=1e-9)


@pytest.mark.parametrize("rate", [64, 128, 250, 256])
def test_resampling_has_context_and_no_ripple_on_an_offset(rate):
    x = eeg(rate) + 200 * np.cos(2 * np.pi * 30 * np.arange(80 * rate) / rate)
    plain, shifted = (prepared(as_raw(x[None] + k, ["C3"], rate)).ravel() for k in (0, 30_000))
    assert_allclose(plain[30:-30], resample_poly(x, 100, rate)[30:-30], atol=0.3)
    assert_allclose(shifted - 30_000, plain, atol=1e-6)


def test_each_scale_online_and_offline():
    raw, x = as_raw(eeg(100)[None], ["C3"]), eeg(100).reshape(-1, 200)
    low, middle, high = np.percentile(x, [25, 50, 75])
    assert_allclose(prepared(raw, scale=0.1, clip=4), (0.1 * x).clip(-4, 4))
    assert_allclose(prepared(raw, scale="window"), scale(x, axis=1), atol=1e-9)
    assert_allclose(prepared(raw, mode="offline", scale="recording"), (x - x.mean()) / x.std())
    assert_allclose(prepared(raw, mode="offline", scale="robust"), (x - middle) / (high - low))
    assert_allclose(prepared(raw, scale="recording")[9], (x[9] - x[:10].mean()) / x[:10].std())
    low, middle, high = np.percentile(x[:10], [25, 50, 75])
    assert_allclose(prepared(raw, scale="robust")[9], (x[9] - middle) / (high - low))


def test_a_running_median_stays_close_and_bounded(tmp_path):
    x = np.random.default_rng(0).normal(3, 2, (1, 200_000))
    last = prepared(as_raw(x, ["C3"]), scale="robust")[-1]
    assert_allclose(last, (x[0, -200:] - 3) / (2 * 1.349), atol=0.05)
    stream, sizes = adapter(scale="robust").stream(info=mne.create_info(["C3"], 100, "eeg")), []
    for chunk in np.split(1e-6 * x, 4, axis=1):
        stream.push_samples(chunk)
        stream.save(tmp_path / "stream")
        sizes.append((tmp_path / "stream").stat().st_size)
    assert max(sizes) < 1.01 * min(sizes)


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_what_a_bad_window_holds_changes_nothing(mode):
    results = []
    for filling in (0, 500, np.nan, 1e30, 500 * (-1) ** np.arange(768)):
        x = eeg()
        x[2560:3328] = filling
        trace = adapter(mode=mode, **WHOLE).trace(as_raw(x[None], ["C3"], 128))
        assert np.flatnonzero(trace.bad).tolist() == [10, 11, 12]
        results.append(trace.filter(like="proba_").to_numpy())
    assert_allclose(results[1:], [results[0]] * 4, atol=1e-6)


def test_each_group_has_its_own_scale_and_filter():
    x, groups = eeg(100), np.repeat([0, 1], 20)
    epochs = mne.make_fixed_length_epochs(as_raw(np.r_[x[:4000], 9 * x[4000:]][None], ["C3"]), 2)
    together = prepared(epochs, groups, mode="offline", **WHOLE)
    for rows, part in zip(np.split(together, 2), np.split(x, 2), strict=True):
        assert_allclose(
            rows, prepared(as_raw(part[None], ["C3"]), mode="offline", **WHOLE), atol=1e-9
        )


def test_windows_apart_are_filtered_each_by_itself_and_arrays_not_at_all(X):
    epochs = helpers.as_epochs(X[:5], ["C3"])
    wanted = mne.filter.filter_data(X[:5, 0].astype(float), 100, 4, 30)
    assert_allclose(prepared(epochs, band=(4, 30)), wanted, atol=1e-6)
    assert_array_equal(prepared(X, **WHOLE), X[:, 0])


def write_paused(path, x, rate, pause):
    """Write an EDF+D in records of 1 s, without the seconds from pause[0] to pause[1]."""
    kept = np.delete(x, np.s_[pause[0] * rate : pause[1] * rate])
    signal = edfio.EdfSignal(
        kept, rate, label="C3", physical_dimension="uV", physical_range=(-999, 999)
    )
    edfio.Edf([signal], annotations=[edfio.EdfAnnotation(0, None, 20 * "x")]).write(path)
    stored, content = edfio.read_edf(path).signals[0].data, bytearray(path.read_bytes())
    content[192:197], size = b"EDF+D", (len(content) - 768) // (len(kept) // rate)
    for record, onset in enumerate(
        np.delete(np.arange(len(x) // rate), np.s_[pause[0] : pause[1]])
    ):
        first, stop = 768 + record * size + 2 * rate, 768 + (record + 1) * size
        content[first:stop] = f"+{onset}\x14\x14".encode().ljust(stop - first, b"\0")
    path.write_bytes(content)
    return np.insert(stored, pause[0] * rate, np.zeros((pause[1] - pause[0]) * rate))


@settings(max_examples=20)
@given(
    rate=st.sampled_from([100, 125, 128, 200, 256]),
    steps=st.fixed_dictionaries(
        {
            "band": st.sampled_from([None, (0.5, 35), (None, 30), (2, None)]),
            "notch": st.sampled_from([None, 25]),
            "scale": st.sampled_from([0.05, "window", "recording", "robust"]),
            "clip": st.sampled_from([None, 3]),
        }
    ),
    mode=st.sampled_from(["online", "offline"]),
    pause=st.tuples(st.integers(3, 60), st.integers(0, 9)),
    flat=st.tuples(st.floats(0, 75), st.floats(0, 12)),
    seed=st.integers(0, 99),
)
def test_all_four_roads_agree(tmp_path_factory, rate, steps, mode, pause, flat, seed):
    folder, x, (begin, end) = tmp_path_factory.mktemp("roads"), eeg(rate), np.cumsum(pause)
    x[int(flat[0] * rate) : int(sum(flat) * rate)] = 100
    x, whole = (
        write_paused(folder / "night.edf", x, rate, (begin, end)),
        adapter("auto", mode, **steps),
    )
    whole.set_params(smoothing="median").save(folder / "adapter")
    raw = as_raw(x[None], ["C3"], rate)
    raw.set_annotations(
        mne.Annotations(begin, end - begin, "BAD_ACQ_SKIP") if end > begin else None
    )
    wanted = whole.predict_proba(raw)

    stream, live, rng = whole.stream(info=raw.info), [], np.random.default_rng(seed)
    for part, n_lost in ((x[: begin * rate], 0), (x[end * rate :], int(end - begin) * rate)):
        for number, chunk in enumerate(np.split(part, np.sort(rng.integers(len(part), size=6)))):
            live.append(stream.push_samples(1e-6 * chunk[None], 0 if number else n_lost))
        stream.save(folder / "stream")
        stream = whole.stream(resume=folder / "stream")
    assert_allclose(np.concatenate([*live, stream.flush()]), wanted, atol=1e-4)

    options = ["--out", str(folder), "--no-report", "--architecture", "tests.helpers:cnn"]
    assert main(["predict", str(folder / "adapter"), str(folder / "night.edf"), *options]) == 0
    table = pd.read_csv(folder / "night_stages.tsv", sep="\t")
    is_recorded = (np.arange(40) * 2 + 2 <= begin) | (np.arange(40) * 2 >= end) | (begin == end)
    assert table.onset.tolist() == (2 * np.flatnonzero(is_recorded)).tolist()
    assert_allclose(table.filter(like="proba_"), wanted[is_recorded], atol=1e-4)
    night = read_night(folder / "night.edf", channels="C3", sfreq=rate, epoch_length=2)
    assert_allclose(whole.predict_proba(night), wanted[is_recorded], atol=1e-4)


def test_an_answer_waits_for_half_the_filter_and_no_longer():
    x, info = 1e-6 * eeg(100)[None], mne.create_info(["C3"], 100, "eeg")
    stream, half = adapter(band=(1, 35)).stream(info=info), 331 // 2
    assert stream.delay == 1
    assert len(stream.push_samples(x[:, : 199 + half])) == 0
    assert len(stream.push_samples(x[:, 199 + half : 200 + half])) == 1
    assert adapter(band=(0.3, 35)).stream(info=info).delay == 3
    plain = TestTimeAdapter(helpers.trained()).fit(helpers.as_epochs(helpers.night()[0], ["C3"]))
    stream = plain.stream(info=mne.create_info(["C3"], 128, "eeg"))
    assert (stream.delay, len(stream.push_samples(1e-6 * eeg()[None, :256]))) == (0, 1)


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_epochs_pushed_in_pieces_equal_predict(mode, tmp_path):
    epochs = mne.make_fixed_length_epochs(as_raw(eeg()[None], ["C3"], 128), 2, preload=True)
    epochs, whole = epochs.drop([20, 21]), adapter("auto", mode, **WHOLE)
    stream, got = whole.set_params(smoothing="median").stream(), []
    for rows in np.split(np.arange(38), [1, 7, 20, 30]):
        got.append(stream.push(epochs[rows]))
        stream.save(tmp_path / "stream")
        stream = whole.stream(resume=tmp_path / "stream")
    assert_allclose(np.concatenate([*got, stream.flush()]), whole.predict_proba(epochs), atol=1e-5)
    with pytest.raises(ValueError, match="another signal"):
        whole.set_params(signal__clip=5).stream(resume=tmp_path / "stream")


def test_it_is_a_parameter_and_serves_fit_and_compare(network):
    raw, y = as_raw(eeg()[None], ["C3"], 128), helpers.night()[1][::3][:40]
    made = TestTimeAdapter(network).set_params(signal__sfreq=100, signal__window=2)
    made = clone(made).set_params(signal__scale="recording").fit(raw, y)
    assert (made.profile_.ch_names, made.profile_.window_shape) == (("C3",), (1, 200))
    assert abs(made.profile_.offsets[0]) < 1e-6
    modes = {mode: {"method": "frozen", "mode": mode} for mode in ("online", "offline")}
    table = compare(network, raw, y, None, modes, signal=made.signal, verbose=False)
    for row in table[1:].itertuples():
        assert row.coherence == made.set_params(**modes[row.method]).assess(raw).coherence[0]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"band": (0.3, 70)}, r"band=\(0.3, 70.0\).*below 64 Hz"),
        ({"band": (30, 1)}, r"band=\(30, 1\).*low < high"),
        ({"band": 30}, "band=30"),
        ({"notch": 64}, "notch=64.*below 64 Hz"),
        ({"scale": "zscore"}, "scale='zscore'.*robust"),
        ({"scale": 0}, "scale=0.*above 0"),
        ({"clip": -1}, "clip=-1.*above 0"),
        ({"sfreq": "100"}, "sfreq='100'"),
        ({"window": 0.1}, "window=0.1.*expects"),
        ({"window": 2.005}, "window=2.005.*whole number"),
        ({"channels": []}, r"channels=\[\]"),
        ({"channels": ["C3", "C4"]}, "channels=.*takes 1"),
        ({"channels": ["C4"]}, r"no channel 'C4'.*\['C3'\]"),
    ],
)
def test_a_field_that_makes_no_sense_is_named(field, message):
    with pytest.raises(ValueError, match=message):
        adapter(**field).predict(as_raw(eeg()[None], ["C3"], 128))


def test_a_window_that_contradicts_the_network_is_refused():
    model = EEGNet(n_chans=1, n_outputs=2, n_times=128, sfreq=64)
    with pytest.raises(ValueError, match="window=3.*takes 128.*window=2"):
        TestTimeAdapter(model, signal=Signal(window=3)).predict(as_raw(eeg()[None], ["C3"]))


def test_what_mne_marks_is_used_by_each_road(tmp_path):
    raw = mne.concatenate_raws([as_raw(part[None], ["C3"], 128) for part in np.split(eeg(), 2)])
    raw.annotations.append([5, 30], [2, 0], ["bad_lead", "Arousal"])
    raw.save(tmp_path / "night_raw.fif")
    whole = adapter(scale=0.05).set_params(smoothing="median")
    night = read_night(tmp_path / "night_raw.fif", channels="C3", epoch_length=2)
    traces = whole.trace(raw), whole.trace(night)
    raw.info["bads"] = ["C3"]
    for read in (whole.trace, lambda raw: read_night(raw, channels="C3")):
        with pytest.raises(ValueError, match="'C3'.*marked as bad"):
            read(raw)
    alone = whole.predict_proba(as_raw(eeg()[None, 5120:], ["C3"], 128))
    for trace in traces:
        assert np.flatnonzero(trace.bad).tolist() == [2, 3]
        assert_allclose(trace.filter(like="proba_")[20:], alone, atol=1e-4)


def write_brainvision(path, x, segments=()):
    path.with_suffix(".eeg").write_bytes(x.astype("<f4").tobytes())
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    layout = "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\n"
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\n"
        f"{layout}SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=C3,,1,µV\n",
        "utf-8",
    )
    start = datetime(2024, 3, 1, 22)
    marks = "".join(
        f"Mk{n}=New Segment,,{sample + 1},1,0,{start + timedelta(seconds=onset):%Y%m%d%H%M%S%f}\n"
        for n, (sample, onset) in enumerate([(0, 0), *segments], 1)
    )
    heading = "Brain Vision Data Exchange Marker File, Version 1.0\n"
    path.with_suffix(".vmrk").write_text(f"{heading}{common}[Marker Infos]\n{marks}")
    return path


def test_brainvision_segments_and_stored_units(tmp_path):
    path = write_brainvision(tmp_path / "night.vhdr", x := eeg(100), [(4000, 100)])
    night = read_night(path, channels="C3", epoch_length=2, unit="uV")
    assert night.get_metadata().onset.tolist() == [*range(0, 40, 2), *range(100, 140, 2)]
    assert_allclose(night[20][0][0], x[4000:4200], atol=1e-3)
    gaps = adapter().recipe().windows(mne.io.read_raw(path)).gaps()
    assert np.flatnonzero(gaps).tolist() == [20]
    with pytest.warns(UserWarning, match="no EEG has"):
        assert_allclose(read_night(path, channels="C3", unit="mV")[0][0][0], 1e3 * x[:3000], 1e-5)


@pytest.mark.parametrize("count", [0, 7, -1])
def test_a_header_that_counts_too_few_records_loses_nothing(count, tmp_path):
    path = helpers.write_edf(tmp_path / "night.edf", [("C3", eeg(100))])
    path.write_bytes(path.read_bytes()[:236] + f"{count:<8}".encode() + path.read_bytes()[244:])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(read_night(path, channels="C3", epoch_length=2)) == 40
    assert any("counts" in str(warning.message) for warning in caught) == (count >= 0)


def test_channels_at_two_rates_and_a_unit_that_mne_misreads(tmp_path):
    signals = [
        edfio.EdfSignal(eeg(rate), rate, label=name, physical_dimension="uv")
        for name, rate in (("C3", 200), ("E1", 100))
    ]
    edfio.Edf(signals).write(tmp_path / "night.edf")
    first, second = read_night(tmp_path / "night.edf", channels=["C3", "E1"])[0][0]
    assert np.abs(first - second).mean() < 0.5
    raw = mne.io.read_raw(tmp_path / "night.edf", preload=True)
    assert_allclose(prepared(raw).ravel()[50:2950], first[50:2950], atol=1e-3)
    assert_allclose(prepared(raw.copy().apply_function(lambda x: 1e-6 * x)), prepared(raw))


def test_a_channel_that_is_found_keeps_its_place_and_a_flat_one_is_named():
    info = mne.create_info(["C3", "E1"], 100, "eeg")
    made = TestTimeAdapter(
        EEGNet(chs_info=info["chs"], sfreq=100, n_times=200, n_outputs=2), "frozen"
    )
    x = np.stack([eeg(100), eeg(100)[::-1]])
    with pytest.raises(ValueError, match=r"\['E1'\] are missing.*\['LOC'\]"):
        made.predict_proba(as_raw(x[::-1], ["LOC", "C3"]))
    got = made.predict_proba(as_raw(x[::-1], ["E1", "C3"]))
    assert_array_equal(got, made.predict_proba(as_raw(x, ["C3", "E1"])))
    x[1, 2000:] = 0
    with pytest.warns(UserWarning, match="30 of 40 windows.*flat.*'E1'"):
        made.predict(as_raw(x, ["C3", "E1"]))


def dataset(*steps):
    nights = BaseConcatDataset([RawDataset(as_raw(eeg(100)[None], ["C3"]))])
    preprocess(nights, list(steps)) if steps else None
    sizes = {"window_size_samples": 200, "window_stride_samples": 200, "drop_last_window": True}
    return create_fixed_length_windows(nights, **sizes)


def test_fit_takes_over_a_datasets_steps_and_does_not_repeat_them(network, tmp_path):
    band = Preprocessor("filter", l_freq=1, h_freq=30)
    windows, raw = (
        dataset(band, Preprocessor(scale, channel_wise=True)),
        as_raw(eeg(100)[None], ["C3"]),
    )
    TestTimeAdapter(network, "frozen", mode="offline").fit(windows).save(tmp_path / "adapter")
    made = TestTimeAdapter.load(tmp_path / "adapter", helpers.cnn())
    assert (made.signal.band, made.signal.scale) == ((1, 30), "recording")
    wanted = helpers.softmax(network, np.stack([x for x, *_ in windows]))
    for X in (windows, raw, dataset()):
        assert_allclose(made.predict_proba(X), wanted, atol=1e-4)
    with pytest.raises(ValueError, match=r"\['negative'\].*not be repeated.*Signal"):
        TestTimeAdapter(network).fit(dataset(band, Preprocessor(negative))).predict(raw)
    assert_allclose(prepared(dataset(), scale=0.1), prepared(raw, scale=0.1), atol=1e-6)


def negative(x):
    return -x


def test_time_before_channels_and_spectrograms_are_named(X):
    def flat(*shape):
        return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(shape)), 5))

    for swapped in (X.swapaxes(1, 2), np.tile(X, (1, 2, 1)).swapaxes(1, 2)):
        with pytest.raises(ValueError, match="time before channels.*swapaxes"):
            TestTimeAdapter(flat(*swapped.shape[1:])).predict(swapped)
    power = spectrogram(X, nperseg=32, noverlap=16, nfft=64)[2]
    for pictures in (power, np.log(power).swapaxes(2, 3), np.log(power)[:, 0]):
        with pytest.raises(ValueError, match=r"(?s)spectrograms.*def forward"):
            TestTimeAdapter(flat(*pictures.shape[1:])).predict(pictures)
    with pytest.warns(UserWarning, match="spectrograms"):
        TestTimeAdapter(flat(*power.shape[1:]), "frozen").predict(power)
    with pytest.raises(ValueError, match=r"(?s)spectrograms.*def forward"):
        TestTimeAdapter(helpers.InContext("last"), sequence=3).predict(power)
    assert len(TestTimeAdapter(flat(1, 65, 129)).predict(torch.randn(9, 1, 65, 129))) == 9


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_onnx_scales_and_clips_and_says_what_it_leaves_out(network, X, tmp_path):
    signal, path = Signal(band=(1, 30), scale="window", clip=2), tmp_path / "net.onnx"
    with pytest.warns(UserWarning, match=r"leaves out \{'band'"):
        export_onnx(network, X, path, signal=signal)
    (got,) = onnxruntime.InferenceSession(path).run(None, {"windows": 9 * X + 5})
    assert_allclose(
        got, helpers.softmax(network, scale(X[:, 0], axis=1).clip(-2, 2)[:, None]), atol=1e-4
    )
    metadata = {entry.key: entry.value for entry in onnx.load(path).metadata_props}
    assert json.loads(metadata["signal"])["band"] == [1, 30]


def test_the_private_attributes_that_we_read_are_still_there():
    epochs = mne.make_fixed_length_epochs(as_raw(eeg()[None], ["C3"], 128), 2, preload=True)
    assert private.event_rate(epochs.resample(64)) == 128
    assert private.constructor_arguments(EEGNet(1, 2, 200, F1=4))["F1"] == 4
    (leaf,) = dataset().datasets
    assert (private.lazy_info(leaf), private.holds_epochs(leaf)) == (None, False)
    assert leaf._zarr_data is None
    assert callable(leaf._make_mne_info)
    nights = BaseConcatDataset([RawDataset(as_raw(eeg(100)[None], ["C3"]))])
    sizes = {"window_size_samples": 200, "window_stride_samples": 200, "drop_last_window": True}
    cut = create_fixed_length_windows(nights, **sizes, use_mne_epochs=True)
    assert private.holds_epochs(cut.datasets[0])
