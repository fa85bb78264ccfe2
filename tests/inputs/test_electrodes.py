"""Dead, loose and humming electrodes, and what a file says is bad."""

from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.metrics import cohen_kappa_score

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.datasets import read_night
from tests import helpers, nights
from tests.nights import eeg

pytestmark = [
    pytest.mark.usefixtures("_in_a_folder"),
    pytest.mark.filterwarnings("ignore:.*were flat"),
]


def noise(n_samples, size, pole=0):
    """Give white noise or, with a pole near 1, noise whose spectrum falls as that of EEG does."""
    x = lfilter([1], [1, -pole], np.random.default_rng(0).normal(0, size, n_samples))
    return x * np.sqrt(1 - pole**2)


def bad_epochs(raw, **settings):
    trace = TestTimeAdapter.pretrained("starter").set_params(**settings).trace(raw)
    return np.flatnonzero(trace.bad).tolist()


@pytest.mark.parametrize(("unit", "gain", "size"), [("uV", 1, 0.3), ("uV", 1, 1.2), ("", 1e3, 0.3)])
@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("pole", [0, 0.9])
def test_an_amplifiers_noise_is_unscored_and_leaves_the_night_alone(
    unit, gain, size, is_first, pole
):
    _, alone = nights.stage(nights.edf("a.edf"), out="alone")
    parts = [eeg(), noise(3000 * 100, size, pole)][:: -1 if is_first else 1]
    _, both = nights.stage(nights.edf("b.edf", {"C3-M2": gain * np.concatenate(parts)}, unit=unit))
    night, dead = (both[100:], both[:100]) if is_first else (both[:40], both[40:])
    assert set(dead) == {"unscored"}
    assert np.mean(night == alone) > 0.95


@pytest.mark.parametrize(("mode", "n_eeg"), [("online", 40), ("offline", 0)])
def test_coloured_noise_is_unscored_online_too_and_where_there_is_no_eeg(mode, n_eeg):
    raw = nights.raw({"C3-M2": np.r_[eeg()[: 3000 * n_eeg], noise(120_000, 0.3, 0.9)]})
    with pytest.warns(UserWarning, match="only an amplifier's noise"):
        assert bad_epochs(raw, mode=mode) == list(range(n_eeg, n_eeg + 40))


@pytest.mark.parametrize("gain", [0.1, 0.01, 0.001])
def test_a_faint_night_stays_scored(gain):
    assert bad_epochs(nights.raw({"C3-M2": gain * eeg()})) == []


@pytest.mark.parametrize(("dead", "value"), [("C4", 0), ("M1", 0), ("C4", 500), ("M1", -3)])
def test_either_electrode_of_a_pair_can_be_dead_in_a_file_or_live(dead, value):
    channels = {"C4": eeg(), "M1": 0.3 * eeg(seed=1)}
    channels[dead][30_000:60_000] = value
    raw = nights.raw(channels)
    assert bad_epochs(raw) == list(range(10, 20))
    online = TestTimeAdapter.pretrained("starter").set_params(mode="online")
    stream = online.stream(info=raw.info)
    live = [*map(stream.push_samples, np.array_split(raw.get_data(), 7, axis=1)), stream.flush()]
    assert_allclose(np.concatenate(live), online.predict_proba(raw), atol=1e-4)


def test_an_electrode_that_is_the_reference_is_not_dead():
    with pytest.warns(UserWarning, match="'M1'.*taken for the reference"):
        assert bad_epochs(nights.raw({"C4": eeg(), "M1": 0 * eeg()})) == []


@pytest.mark.parametrize("value", [0, 400])
@pytest.mark.parametrize("preload", [False, True])
def test_a_flat_stretch_that_mne_has_upsampled(value, preload):
    x = eeg()
    x[30_000:60_000] = value
    slow = edfio.EdfSignal(x, 100, label="C3-M2", physical_dimension="uV")
    edfio.Edf([slow, edfio.EdfSignal(eeg(sfreq=256), 256, label="ECG")]).write("night.edf")
    assert bad_epochs(mne.io.read_raw("night.edf", preload=preload)) == list(range(10, 20))


@pytest.mark.parametrize("is_drifting", [False, True])
def test_a_loose_electrode_is_left_out_and_named_with_its_times(is_drifting):
    x, rest = eeg(sfreq=200), noise(120_000, 20)
    x[60_000:180_000] = 200 * np.sin(np.pi / 2 * np.arange(120_000)) + (
        rest.cumsum() / 20 if is_drifting else rest
    )
    with pytest.warns(UserWarning, match=r"from 0:04:58 to 0:15:02.*loose"):
        assert bad_epochs(nights.raw({"C3-M2": x}, 200)) == list(range(9, 31))


@pytest.mark.filterwarnings("error::UserWarning")
def test_real_recordings_are_not_called_loose_dead_or_humming(data_folder):
    assert bad_epochs(nights.raw({"C3-M2": nights.real_night(data_folder)[0]}, 128)) == []
    assert bad_epochs(mne.io.read_raw(data_folder / "files" / "SC4012E0-excerpt-PSG.edf")) == []


@pytest.mark.parametrize("suffix", [".edf", ".bdf", "_raw.fif"])
def test_bad_spans_count_in_each_format(suffix):
    raw = nights.raw({"C3-M2": eeg(), "O1-M2": eeg(seed=1)})
    names = [(), ("C3-M2",), ("O1-M2",)]
    raw.set_annotations(mne.Annotations([60, 300, 600], 60, "BAD_move", ch_names=names))
    (raw.save if suffix.endswith("fif") else raw.export)(f"night{suffix}")
    _, stages = nights.stage(f"night{suffix}")
    assert np.flatnonzero(stages == "unscored").tolist() == [2, 3, 10, 11]


def test_bids_tables_give_bad_channels_and_spans():
    path = nights.edf("sub-1_task-a_eeg.edf", {"C4-M1": eeg(seed=1), "C3-M2": eeg()})
    assert nights.stage(path)[0].channels == "C4-M1"
    Path("sub-1_task-a_channels.tsv").write_text("name\tstatus\nC4-M1\tbad\nC3-M2\tgood\n")
    Path("sub-1_task-a_events.tsv").write_text("onset\tduration\ttrial_type\n90\t30\tBAD_x\n")
    row, stages = nights.stage(path)
    assert (row.channels, np.flatnonzero(stages == "unscored").tolist()) == ("C3-M2", [3])
    with pytest.raises(ValueError, match="marked as bad"):
        read_night(path, channels="C4-M1")


def test_a_projector_that_is_not_applied_is_refused():
    raw = nights.raw({"C3": eeg(), "O1": eeg(seed=1)}).set_eeg_reference(projection=True)
    with pytest.raises(ValueError, match="Average EEG reference.*apply_proj"):
        bad_epochs(raw)


@pytest.mark.parametrize(("banks", "size"), [("ABCD", 32), ("ABC", 8)])
def test_the_sockets_of_a_cap_are_no_electrodes(banks, size):
    raw = nights.raw({f"{bank}{k + 1}": eeg(2) for bank in banks for k in range(size)})
    with pytest.raises(ValueError, match="numbered sockets"):
        bad_epochs(raw)
    assert read_night(raw, channels="C3").datasets[0].raw.ch_names == ["C3"]  # asked for by name


@pytest.mark.parametrize("label", ["EEG C3 - Pz", "C4:A1A2", "Cz-Oz"])
def test_the_starter_takes_any_reference(label):
    starter = TestTimeAdapter.pretrained("starter")
    among = nights.raw({"O1-Pz": eeg(seed=1), "C4-M1 (Imp)": eeg(seed=2), label: eeg()})
    assert_array_equal(starter.predict(among), starter.predict(nights.raw()))


@pytest.mark.parametrize(("rate", "hertz"), [(128, 50), (256, 49.95), (200, 60)])
def test_a_band_stops_hum_whatever_the_rate(data_folder, rate, hertz):
    x, y = nights.real_night(data_folder)
    x = mne.filter.resample(x, rate, 128)
    x += 50 * np.sin(2 * np.pi * hertz * np.arange(len(x)) / rate)
    stages = TestTimeAdapter.pretrained("starter").predict(nights.raw({"C3-M2": x}, rate))
    assert cohen_kappa_score(y, stages) > 0.8


def test_hum_that_gets_through_is_named():
    x = eeg() + 30 * np.sin(2 * np.pi * 0.6 * np.arange(len(eeg())))
    with pytest.warns(UserWarning, match="mains hum at 40 Hz"):
        bad_epochs(nights.raw({"C3-M2": x}))
    adapter = TestTimeAdapter(helpers.trained(), "frozen", signal=Signal(None, 100, 2, (0.3, 30)))
    with np.testing.assert_no_warnings():
        adapter.predict(nights.raw({"C3-M2": x}))
