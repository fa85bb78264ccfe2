"""The live command, against a real outlet that is kept on loopback."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from datetime import datetime
from itertools import repeat
from pathlib import Path
from unittest.mock import Mock

import mne
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from mne_lsl.lsl import StreamInfo
from numpy.testing import assert_allclose

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.app.live.lsl import Stamps
from tests import helpers

LOOPBACK = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""
# Brings lo up, for machines that have no ip command, and runs its arguments.
WITH_LO = """import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"""


def python():
    """Give a command that runs Python with no network but loopback, where Linux allows that."""
    for flags in ("-n", "-rn") if shutil.which("unshare") else ():
        command = ["unshare", flags, sys.executable, "-c", WITH_LO]
        if not subprocess.run([*command, "-c", ""], capture_output=True).returncode:
            return command
    return [sys.executable]


@pytest.mark.skipif(os.name == "nt", reason="it sends itself Ctrl-C")
@pytest.mark.filterwarnings("ignore:.*were flat")
def test_through_a_loss_an_absence_a_restart_a_delay_a_hang_and_a_jump(network, X, tmp_path):
    adapter = TestTimeAdapter(network, smoothing="median").fit(helpers.as_epochs(X, ["C3-M2"]))
    adapter.save(tmp_path / "adapter")
    np.save(tmp_path / "samples.npy", samples := 0.2 * X.ravel())
    (tmp_path / "lsl.cfg").write_text(LOOPBACK)
    variables = {
        "LSLAPICFG": str(tmp_path / "lsl.cfg"),
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    result = subprocess.run(
        [*python(), "-m", "tests.live_session"],
        cwd=tmp_path,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.findall(r"(\S+) s of signal were lost", result.stdout) == ["3.7"]
    assert "has appeared, and takes over" in result.stdout
    segments = json.loads((tmp_path / "stages.tsv.clock").read_text())["segments"]
    assert [segment["onset"] for segment in segments] == [0, 14.2, 21, 25, 30]
    assert_allclose([s["lsl_time"] - s["onset"] for s in segments], 1000, atol=0.01)
    assert datetime.fromisoformat(segments[0]["clock_time"]) < datetime.now().astimezone()

    stream, volts = (
        adapter.stream(info=mne.create_info(["C3-M2"], 100, "eeg")),
        1e-6 * samples[None],
    )
    expected = [stream.push_samples(volts[:, :1050]), stream.push_samples(volts[:, 1420:4000], 370)]
    got = pd.read_csv(tmp_path / "stages.tsv", sep="\t")
    assert got.onset.tolist() == list(range(0, 40, 2))
    assert got.index[got.stage == "unscored"].tolist() == [5, 6, 7]
    assert_allclose(got.filter(like="proba_"), np.concatenate(expected), atol=1e-3)


def run_live(adapter, chunks, offsets, folder, monkeypatch):
    """Run the command on a mock inlet, and give the probabilities that it wrote."""
    described = StreamInfo("bed", "eeg", 1, 100, "float32", "bed")
    described.set_channel_names(["C3-M2"])
    described.set_channel_types("eeg")
    described.set_channel_units("microvolts")
    inlet = Mock(**{"get_sinfo.return_value": described, "time_correction.side_effect": offsets})
    inlet.pull_chunk.side_effect = chunks
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", Mock(return_value=[described]))
    monkeypatch.setattr("mne_lsl.lsl.StreamInlet", Mock(return_value=inlet))
    monkeypatch.chdir(folder)
    adapter.save("adapter")
    command = "live adapter --stream bed --out bed.tsv --architecture tests.helpers:cnn"
    assert not main(command.split())
    return pd.read_csv("bed.tsv", sep="\t").filter(like="proba_")


def test_drifting_clocks_and_a_locked_file_lose_nothing(network, X, tmp_path, monkeypatch, capsys):
    samples, stamps, locked, opened = X.reshape(-1, 1), np.arange(X.size) / 100, [], Path.open

    def chunks():
        for first in range(0, 2000, 250):
            locked[:] = ["bed.tsv"] * (500 <= first < 1250)
            yield samples[first : first + 250], stamps[first : first + 250]
        signal.raise_signal(signal.SIGINT)
        yield from repeat((samples[:0], stamps[:0]))

    def unless_locked(path, *arguments, **options):
        if path.name in locked:
            raise PermissionError(13, "Sharing violation")
        return opened(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", unless_locked)
    monkeypatch.setattr("braindecode_tta.app.live.lsl._SAVE_EVERY", -1)
    adapter = TestTimeAdapter(network, "frozen").fit(helpers.as_epochs(X, ["C3-M2"]))
    got = run_live(adapter, chunks(), np.arange(99) / 10, tmp_path, monkeypatch)
    assert_allclose(got, adapter.predict_proba(X[:10]), atol=1e-3)
    assert "Staging goes on" in capsys.readouterr().err
    last = json.loads(Path("bed.tsv.clock").read_text())["segments"][-1]
    assert_allclose((last["source_time"], last["lsl_time"]), (17.5, 18.2))


def test_a_successor_is_joined_even_if_the_next_search_would_miss_it(
    network, X, tmp_path, monkeypatch
):
    hung, successor, joined = Mock(uid="hung"), Mock(uid="successor"), []
    described = StreamInfo("bed", "eeg", 1, 100, "float32", "bed")
    described.set_channel_names(["C3-M2"])
    described.set_channel_units("microvolts")

    def join(source, **_):
        joined.append(source)
        if len(joined) == 2:
            signal.raise_signal(signal.SIGINT)
        silence = np.zeros((0, 1)), np.zeros(0)
        return Mock(**{"get_sinfo.return_value": described, "pull_chunk.return_value": silence})

    searches = Mock(side_effect=[[hung], [hung, successor], [hung]])
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", searches)
    monkeypatch.setattr("mne_lsl.lsl.StreamInlet", join)
    monkeypatch.setattr("braindecode_tta.app.live.lsl._STALL", 0)
    monkeypatch.chdir(tmp_path)
    TestTimeAdapter(network, "frozen").fit(helpers.as_epochs(X, ["C3-M2"])).save("adapter")
    command = "live adapter --stream bed --out bed.tsv --architecture tests.helpers:cnn"
    assert not main(command.split())
    assert joined == [hung, successor]


def test_a_stream_that_goes_away_is_named_and_waited_for(network, X, tmp_path, monkeypatch, capsys):
    """A real outlet that closes only at times says so: this inlet always does."""
    samples, stamps = X.reshape(-1, 1), np.arange(X.size) / 100

    def chunks():
        yield samples[:1050], stamps[:1050]
        yield RuntimeError("The stream has been lost.")
        yield samples[1050:2000], stamps[1050:2000]
        signal.raise_signal(signal.SIGINT)
        yield from repeat((samples[:0], stamps[:0]))

    adapter = TestTimeAdapter(network, "frozen").fit(helpers.as_epochs(X, ["C3-M2"]))
    got = run_live(adapter, chunks(), repeat(0.0), tmp_path, monkeypatch)
    assert re.findall("Reading|went away", capsys.readouterr().err) == [
        "Reading",
        "went away",
        "Reading",
    ]
    assert_allclose(got, adapter.predict_proba(X[:10]), atol=1e-3)


def test_jitter_is_no_loss():
    stamps, times = Stamps(100), np.delete(np.arange(2000) / 100, np.s_[1500:1520])
    times += np.repeat(np.random.default_rng(0).uniform(0, 0.02, 198), 10)
    lost = [n for chunk in np.split(times, 198) for n, _ in stamps.pieces(chunk) if n]
    assert lost == [pytest.approx(20, abs=2)]


def losses(times, local_clock=None):
    stamps = Stamps(100, local_clock)
    pieces = [
        piece for chunk in np.split(times, len(times) // 10) for piece in stamps.pieces(chunk)
    ]
    assert sum(n_samples for _, n_samples in pieces) == len(times)
    return [n_lost for n_lost, _ in pieces if n_lost]


@pytest.mark.parametrize("pace", [0, 0.5])
def test_late_samples_are_not_lost_ones(pace):
    times = np.arange(2000) / 100
    times[1000:] = np.maximum(times[1000:], 11 + pace * (times[1000:] - 10))
    assert losses(times) == []
    assert losses(np.delete(times, np.s_[1500:1600])) == [100]


@pytest.mark.parametrize("jump", [-1e6, -60, 1e4, 1e7])
def test_a_clock_that_jumps_loses_nothing(jump):
    assert losses(np.arange(2000) / 100 + jump * (np.arange(2000) > 1004)) == []


def test_stamps_from_the_future_are_a_jump():
    now = iter(np.arange(200) / 10 + 0.1)
    assert losses(np.arange(2000) / 100 + 60 * (np.arange(2000) > 1004), lambda: next(now)) == []


@pytest.mark.parametrize("name", ["bed.tsv", "bed.tsv.stream", "bed.tsv.clock", ".bed.tsv.lock"])
def test_live_leaves_other_files_and_other_runs_alone(network, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", None)  # it must not get as far as that
    TestTimeAdapter(network, signal=Signal(sfreq=100, window=2)).save("adapter")
    with FileLock(name if name.endswith("lock") else "another.lock"):
        Path(name).write_text("the lab's")
        assert (
            main(
                [
                    "live",
                    "adapter",
                    "--stream",
                    "x",
                    "--out",
                    "bed.tsv",
                    "--architecture",
                    "tests.helpers:cnn",
                ]
            )
            == 2
        )
        assert Path(name).read_text() == "the lab's"
    assert "give another --out" in capsys.readouterr().err
