"""The stager that comes with the package, and CMMN."""

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import lfilter, welch
from sklearn.metrics import cohen_kappa_score, f1_score

from braindecode_tta import TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES, make_sleep_recordings
from braindecode_tta.models.pretrained import path_of
from tests import helpers, nights


@pytest.fixture(scope="module")
def signal():
    return make_sleep_recordings(1, 20, sfreq=200, random_state=0)[0].ravel()


def as_raw(channels):
    info = mne.create_info(list(channels), 200, "eeg")
    return mne.io.RawArray(1e-6 * np.array(list(channels.values())), info)


def test_the_starter_is_small_and_an_unknown_name_is_refused():
    assert path_of("starter").stat().st_size < 1e6
    with pytest.raises(ValueError, match="starter"):
        TestTimeAdapter.pretrained("expert")


def test_it_takes_the_best_channel_in_any_unit(signal):
    starter, noise = TestTimeAdapter.pretrained("starter"), signal[::-1]
    alone = starter.predict_proba(as_raw({"C4-M1": signal}))
    among = as_raw({"O1-M2": noise, "Cz": noise, "EEG C4-A1": 3 * signal})
    assert_allclose(starter.predict_proba(among), alone, atol=1e-3)
    assert set(starter.predict(among)) <= set(STAGES)
    with pytest.raises(ValueError, match=r"(?s)Fpz-Cz.*O1-M2|O1-M2.*Fpz-Cz"):
        starter.predict(as_raw({"O1-M2": signal, "ECG": noise}))


def test_the_command_knows_it_by_name_and_says_what_it_is(signal, tmp_path, capsys):
    helpers.write_edf(tmp_path / "night.edf", [("C3-M2", signal)], 200)
    out = tmp_path / "staged"
    assert main(["predict", "starter", str(tmp_path / "night.edf"), "--out", str(out)]) == 0
    assert len(pd.read_csv(out / "night_stages.tsv", sep="\t")) == 20
    assert "not for diagnosis" in "".join(capsys.readouterr())
    report = (out / "report.html").read_text()
    assert "not for diagnosis" in report
    assert "<td>Frozen</td>" in report
    assert "<td>Adapted</td>" not in report


def test_it_stages_a_real_excerpt(data_folder):
    psg = next((data_folder / "files").glob("SC*PSG*.edf"))
    raw = mne.io.read_raw_edf(psg)
    stages = TestTimeAdapter.pretrained("starter").predict(raw)
    scored = np.array(STAGES)[[3, 3, 2, 2, 2, 1, *[2] * 13, 3]]
    assert (stages == scored).mean() >= 0.6


def test_it_stages_another_labs_night(data_folder):
    codes = np.loadtxt(data_folder / "files" / "ucddb018_stage.txt", int)
    scored = np.array(["W", "REM", "N1", "N2", "N3", "N3"])[codes]
    raw = mne.io.read_raw_edf(data_folder / "files" / "ucddb018.edf")
    stages = TestTimeAdapter.pretrained("starter").predict(raw)
    assert f1_score(scored, stages, average="macro") >= 0.66
    assert cohen_kappa_score(scored, stages) >= 0.78


def test_it_finds_its_channel_among_ninety(data_folder):
    raw = mne.io.read_raw_edf(data_folder / "files" / "nox_90_channels.edf")
    starter = TestTimeAdapter.pretrained("starter")
    assert_allclose(starter.predict_proba(raw), starter.predict_proba(raw.pick("C4-M1")), atol=1e-6)


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_cmmn_gives_a_recording_the_sources_spectrum(mode):
    class Listener(torch.nn.Module):
        def forward(self, x):
            heard.append(x)
            return x[:, 0, :2]

    heard, (source, target) = [], np.random.default_rng(0).normal(size=(2, 200, 1, 1000))
    adapter = TestTimeAdapter(Listener(), "cmmn", mode=mode).fit(lfilter([1], [1, -0.5], source))
    adapter.predict(lfilter([3], [1, 0.4], target))
    frequencies, power = welch(torch.cat(heard)[-100:, 0].numpy(), nperseg=64)
    wanted = 2 / np.abs(1 - 0.5 * np.exp(-2j * np.pi * frequencies)) ** 2
    assert_allclose(power.mean(0)[2:-1], wanted[2:-1], rtol=0.15)


def test_cmmn_asks_for_a_profile(network, X):
    with pytest.raises(ValueError, match="pass profile="):
        TestTimeAdapter(network, "cmmn").predict(X)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="the profile's filter takes quiet wake for REM: -17 points",
)
def test_auto_does_the_starter_no_harm_offline(data_folder):
    x, y = nights.real_night(data_folder)
    starter, raw = TestTimeAdapter.pretrained("starter"), nights.raw({"C3-M2": x}, 128)
    frozen, adapted = (
        f1_score(y, starter.set_params(method=method).predict(raw), average="macro")
        for method in ("frozen", "auto")
    )
    assert adapted > frozen - 0.02
