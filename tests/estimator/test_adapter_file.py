"""An adapter in one file."""

import json
import pickle

import mne
import numpy as np
import pytest
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet, ShallowFBCSPNet, SleepStagerChambon2018, USleep
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from torch import nn

from braindecode_tta import Sequences, TestTimeAdapter
from braindecode_tta.methods import METHODS, GatedTent
from braindecode_tta.models import MultiModal, SalientSleepNet, SorsNet, StableSleepNet
from braindecode_tta.smoothing import HMM
from braindecode_tta.training import prune
from braindecode_tta.utils import storage
from tests import helpers

SIZES = {"n_chans": 2, "n_outputs": 5, "n_times": 200}
NETWORKS = {
    "EEGNet": lambda: EEGNet(
        chs_info=mne.create_info(["C3", "C4"], 100, "eeg")["chs"],
        sfreq=100,
        activation=nn.GELU,
        **SIZES,
    ),
    "Shallow": lambda: ShallowFBCSPNet(**SIZES),
    "Chambon": lambda: SleepStagerChambon2018(sfreq=100, **SIZES),
    "USleep": lambda: USleep(sfreq=100, depth=3, **SIZES),
    "double": lambda: StableSleepNet(**SIZES).double(),
    "pruned": lambda: prune(
        helpers.train(StableSleepNet(**SIZES), *two_channels(), 5), two_channels()[0], 0.4
    ),
    "branches": lambda: MultiModal(
        {"a": StableSleepNet(1, 5), "b": SalientSleepNet(1, 5, width=2)}, {"a": [1], "b": [0]}
    ),
}


def two_channels():
    X, y = helpers.night()
    return np.concatenate([X[::10], X[5::10]], axis=1), y[::10]


def handed_over(adapter, folder, architecture=None):
    adapter.save(folder / "adapter")
    return TestTimeAdapter.load(folder / "adapter", architecture)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.filterwarnings("ignore:.*(padding='same'|predictions suggest)")
def test_known_networks_rebuild_themselves_with_no_pickle(name, tmp_path, monkeypatch):
    X, y = two_channels()
    sequence = Sequences(4, 2) if name == "USleep" else None
    adapter = TestTimeAdapter(NETWORKS[name]().eval(), smoothing="hmm", sequence=sequence).fit(X, y)
    adapter.save(tmp_path / "adapter")
    with monkeypatch.context() as patch:
        for module, function in [(pickle, "load"), (pickle, "loads"), (torch, "load")]:
            patch.setattr(module, function, lambda *_, **__: pytest.fail("unpickled"))
        loaded = TestTimeAdapter.load(tmp_path / "adapter")
    assert_array_equal(loaded.predict_proba(0.2 * X), adapter.predict_proba(0.2 * X))
    assert loaded.recipe().signal == adapter.recipe().signal


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("ignore:.*never updated")
def test_every_method_keeps_its_settings_and_seed(name, network, X, tmp_path):
    options = {"smoothing": HMM(np.eye(5) + 0.3), "random_state": 4, "mode": "offline"}
    adapter = helpers.ready(TestTimeAdapter(network, helpers.small(name), **options), X)
    loaded = handed_over(adapter, tmp_path, helpers.cnn())
    assert_array_equal(loaded.predict_proba(0.2 * X[:24]), adapter.predict_proba(0.2 * X[:24]))


@pytest.mark.parametrize("is_fitted", [False, True])
def test_labels_are_kept_also_by_a_clone(network, X, is_fitted, tmp_path):
    classes = ["wake", "light", "spindles", "deep", "dream"]
    adapter = TestTimeAdapter(FrozenEstimator(EEGClassifier(network, classes=classes).initialize()))
    loaded = handed_over(adapter.fit(X) if is_fitted else adapter, tmp_path, helpers.cnn())
    assert_array_equal(
        clone(loaded).predict(X), np.array(classes)[helpers.softmax(network, X).argmax(1)]
    )


def test_another_network_needs_its_own_architecture(network, X, tmp_path):
    adapter, other = TestTimeAdapter(network).fit(X), helpers.cnn()
    other[2] = nn.Tanh()
    for architecture, message in [
        (None, "Sequential.*architecture="),
        (other, "computes something else"),
        (helpers.cnn(norm="none"), "architecture"),
    ]:
        with pytest.raises(ValueError, match=message):
            handed_over(adapter, tmp_path, architecture)
    changed = StableSleepNet(1, 5, 200).eval()
    changed.final_layer = nn.Sequential(changed.final_layer, nn.Tanh())
    with pytest.raises(ValueError, match="architecture="):
        handed_over(TestTimeAdapter(changed), tmp_path)


def test_what_cannot_be_saved_is_refused_and_the_old_file_stays(network, tmp_path):
    (tmp_path / "adapter").write_text("old")
    own = type("Own", (GatedTent,), {"__annotations__": {"loss": object}})(loss=print)
    for options, message in [
        ({"output": lambda s: s}, "index or a key"),
        ({"method": own}, "Own's parameter loss"),
    ]:
        with pytest.raises(ValueError, match=message):
            TestTimeAdapter(network, **options).save(tmp_path / "adapter")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"SorsNet"', '"os.system"'),
        ('"SorsNet"', '"REVE"'),
        ('"Auto"', '"this.s"'),
        ('"GELU"', '"builtins.eval"'),
    ],
)
def test_a_name_in_the_file_is_never_imported(old, new, tmp_path):
    TestTimeAdapter(SorsNet(1, 5, 3000, activation=nn.GELU)).save(path := tmp_path / "adapter")
    content = storage.read(path, "adapter")
    for key in ("architecture", "method"):
        content[key] = json.loads(json.dumps(content[key]).replace(old, new))
    storage.write(path, "adapter", content)
    with pytest.raises(ValueError, match=f"unknown.*{new[1:-1]}"):
        TestTimeAdapter.load(path)


def test_other_files_are_refused(tmp_path):
    helpers.profile().save(tmp_path / "profile")
    torch.save({"a": 1}, tmp_path / "pickle")
    for name in ("profile", "pickle"):
        with pytest.raises(ValueError, match=name):
            TestTimeAdapter.load(tmp_path / name)
