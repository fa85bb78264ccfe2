"""The default at 100, 256 and 500 Hz, on simulated nights."""

from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

from braindecode_tta import Signal, TestTimeAdapter
from tests import helpers

pytestmark = [
    pytest.mark.parametrize("mode", ["online", "offline"]),
    pytest.mark.parametrize("sfreq", [100, 256, 500]),
]


@cache
def network(sfreq):
    layers = helpers.cnn()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layers[0] = nn.Conv1d(1, 12, sfreq // 4, round(sfreq / 33))
        return helpers.train(layers, *helpers.simulate(4, 200, 0, sfreq=sfreq)[:2], n_steps=150)


def setup(sfreq, mode):
    X, y, _ = helpers.simulate(1, 400, 7, sfreq=sfreq)
    adapter = TestTimeAdapter(network(sfreq), mode=mode, signal=Signal(sfreq=sfreq))
    return adapter, X, y, TestTimeAdapter(network(sfreq), "frozen")


def test_a_clean_night_is_sound_and_loses_nothing(sfreq, mode):
    adapter, X, y, frozen = setup(sfreq, mode)
    assert adapter.score(X, y) > frozen.score(X, y) - 0.02
    assert adapter.assess(X).verdict[0] == "sound"


@pytest.mark.parametrize("fault", ["gain", "offset", "line noise"])
@pytest.mark.filterwarnings("ignore:.*unit")
def test_a_plain_fault_is_repaired(fault, sfreq, mode):
    adapter, X, y, frozen = setup(sfreq, mode)
    hertz = 40 if sfreq == 100 else 50  # 60 Hz folds down to 40
    line = 8 * np.sin(2 * np.pi * hertz * np.arange(2 * sfreq) / sfreq)
    shifted = {"gain": 1e-3 * X, "offset": X + 10, "line noise": X + line}[fault]
    clean, broken = frozen.score(X, y), frozen.score(shifted, y)
    assert adapter.score(shifted, y) - broken > 0.7 * (clean - broken) > 0.05
