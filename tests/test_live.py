"""The live command, against a real outlet that is kept on loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from braindecode_tta import TestTimeAdapter
from braindecode_tta.jobs.lsl import Stamps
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
def test_through_a_loss_a_stall_an_absence_and_a_restart(network, X, tmp_path):
    adapter = TestTimeAdapter(network, smoothing="median").fit(helpers.as_epochs(X, ["C3-M2"]))
    adapter.save(tmp_path / "adapter")
    np.save(tmp_path / "samples.npy", samples := 0.2 * X.ravel())
    (tmp_path / "lsl.cfg").write_text(LOOPBACK)
    variables = {
        "LSLAPICFG": str(tmp_path / "lsl.cfg"),
        "PYTHONPATH": str(Path(__file__).parents[1]),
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
    assert "3.7 s of signal were lost" in result.stdout

    stream, volts = (
        adapter.stream(info=mne.create_info(["C3-M2"], 100, "eeg")),
        1e-6 * samples[None],
    )
    expected = [stream.push_samples(volts[:, :1050]), stream.push_samples(volts[:, 1420:4000], 370)]
    got = pd.read_csv(tmp_path / "stages.tsv", sep="\t")
    assert got.onset.tolist() == list(range(0, 40, 2))
    assert got.index[got.stage == "unscored"].tolist() == [5, 6, 7]
    assert_allclose(got.filter(like="proba_"), np.concatenate(expected), atol=1e-3)


def test_jitter_is_no_loss():
    stamps, times = Stamps(100), np.delete(np.arange(2000) / 100, np.s_[1500:1520])
    times += np.repeat(np.random.default_rng(0).uniform(0, 0.02, 198), 10)
    lost = [n for chunk in np.split(times, 198) for n, _ in stamps.pieces(chunk) if n]
    assert lost == [pytest.approx(20, abs=2)]
