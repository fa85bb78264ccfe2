"""Preprocessing, source networks, REST, pruning and export."""

import sys

import numpy as np
import onnxruntime
import pytest
import torch
from braindecode.models import Deep4Net, EEGNet
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from torch import nn
from torch.nn import functional as F

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import AdversarialNoise
from braindecode_tta.models import SalientSleepNet, SorsNet, StableSleepNet
from braindecode_tta.preprocessing import (
    BandPass,
    Notch,
    Resample,
    StableSleepPreprocessor,
    with_context,
)
from braindecode_tta.training import (
    RESTClassifier,
    SleepClassifier,
    export_onnx,
    load_network,
    network_cost,
    prune,
    save_network,
)
from braindecode_tta.training.rest import spectral_penalty
from braindecode_tta.training.sleep import FocalLoss
from tests import helpers
from tests.helpers import softmax


def size(network):
    return sum(parameter.numel() for parameter in network.parameters())


@pytest.mark.parametrize(
    ("transformer", "freq", "kept"),
    [(Notch(256), 50, 0), (Notch(256), 10, 1), (BandPass(256), 100, 0), (BandPass(256), 10, 1),
     (Resample(256), 10, 1), (Resample(256), 70, 0), (Notch(100), 10, 1)],
)  # fmt: skip
def test_filters(transformer, freq, kept):
    X = np.sin(2 * np.pi * freq * np.arange(5120) / 256).reshape(10, 1, 512)
    assert transformer.transform(X)[-3:].std() * 2**0.5 == pytest.approx(kept, abs=0.02)


def test_preprocessing_is_the_same_live_resumed_and_per_recording(tmp_path):
    X, transformer = torch.randn(9, 2, 256).numpy() + 5, StableSleepPreprocessor(256)
    X[3, 0], X[4, 1] = np.nan, 7
    whole, stream = transformer.transform(X), transformer.stream()
    first = [stream.push(window) for window in X[:5]]
    stream.save(tmp_path / "state")
    assert_allclose(
        np.concatenate([*first, transformer.stream(tmp_path / "state").push(X[5:])]), whole
    )
    assert_allclose(transformer.fit_transform(np.r_[X, X], groups=np.arange(18) // 9)[9:], whole)
    assert np.isfinite(whole[4:]).all()
    assert not whole[4, 1].any()
    assert with_context(np.arange(4.0)[:, None, None], [0, 0, 1, 1], 2)[..., 0, 0].tolist() == [
        [0, 0],
        [0, 1],
        [2, 2],
        [2, 3],
    ]


def test_models():
    assert size(SorsNet(1, 5)) == 2_264_485
    sors, sequences = SorsNet(1, 5, 800, width=0.1).eval(), torch.randn(2, 4, 1, 200)
    assert_allclose(
        TestTimeAdapter(sors, "frozen").predict_proba(sequences),
        softmax(sors, sequences.reshape(2, 1, 800)),
        atol=1e-6,
    )
    assert SalientSleepNet(1, 5, width=4)(sequences).shape == (2, 5, 4)
    salient = SalientSleepNet(1, 5, width=4, scored_epoch=-1)
    assert TestTimeAdapter(salient, "atta").trace(sequences).updated.all()


def test_sleep_classifier():
    assert FocalLoss()(torch.tensor([[3.0, 1.0]]).log(), torch.tensor([0])) == pytest.approx(
        -np.log(0.75) / 16
    )
    X, y, _ = helpers.source()
    start = SleepClassifier(max_epochs=0).fit(X, y)
    assert_allclose(
        start.module_.final_layer.bias.detach().exp(), np.bincount(y) / len(y), rtol=1e-5
    )
    assert start.criterion_.weight.argmin() == np.bincount(y).argmax()
    assert (
        clone(SleepClassifier(max_epochs=4, lr=0.01, verbose=0)).fit(X, y).score(*helpers.night())
        > 0.6
    )


@pytest.mark.parametrize(
    ("n_windows", "balance", "ratio"),
    [
        (100, None, (5, 9)),
        (100_000, None, (5, 9)),
        (100_000, 0.999, (1, 1.001)),
        (100, 1, (8.99, 9.01)),
    ],
)
def test_the_default_balance_holds_at_any_size(n_windows, balance, ratio):
    y = (np.arange(n_windows) % 10 == 0).astype(int)
    X = np.random.default_rng(0).normal(size=(n_windows, 1, 2)).astype("f4")
    module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(2, 2))
    common, rare = (
        SleepClassifier(module, balance=balance, max_epochs=0).fit(X, y).criterion_.weight
    )
    assert ratio[0] <= rare / common <= ratio[1]


def test_the_attack_is_bounded_and_beats_noise(network):
    X, y = helpers.night()
    attacked = AdversarialNoise(0.1)(X, y, network)
    assert np.abs(attacked - X).max() <= 0.1 + 1e-6
    noisy = X + np.random.default_rng(0).choice([-0.1, 0.1], X.shape).astype("f4")
    losses = [F.cross_entropy(network(torch.tensor(x)), torch.tensor(y)) for x in (attacked, noisy)]
    assert losses[0] > 1.5 * losses[1]


def test_spectral_penalty():
    tall, wide = nn.Linear(3, 5), nn.Conv1d(2, 3, 4)
    nn.init.orthogonal_(tall.weight)
    assert spectral_penalty(tall) < 1e-5
    W = wide.weight.flatten(1)
    assert spectral_penalty(wide).item() == pytest.approx((W.T @ W - torch.eye(8)).norm().item())


def test_pruning_dead_filters_changes_nothing(network, X):
    for index, dead in ((1, [0, 5, 7]), (4, [1, 2, 3, 9])):
        network[index].weight.data[dead] = network[index].bias.data[dead] = 0
    pruned = prune(network, X, 0.25)
    assert (pruned[0].out_channels, pruned[3].out_channels, network[0].out_channels) == (9, 12, 12)
    assert_allclose(softmax(pruned, X), softmax(network, X), atol=1e-6)
    assert network_cost(pruned, X)["multiply_adds"] == 59 * 9 * 25 + 28 * 12 * 9 * 5 + 60


@pytest.mark.parametrize(
    "build",
    [
        lambda: SorsNet(2, 5, 6000, width=0.2),
        lambda: StableSleepNet(2, 5),
        lambda: Deep4Net(n_chans=2, n_outputs=5, n_times=6000),
    ],
)
def test_pruned_networks_save_and_load(build, tmp_path):
    X, network = torch.randn(2, 2, 6000), build()
    pruned = prune(network, X, 0.99)
    assert size(pruned) < size(network) / 4
    save_network(pruned, tmp_path / "net")
    assert_allclose(softmax(load_network(tmp_path / "net", build()), X), softmax(pruned, X))


def test_rest_trains_prunes_and_cross_validates():
    X, y, _ = helpers.source()
    model = RESTClassifier(helpers.cnn(), max_epochs=3, attack_steps=2, prune_amount=0.4, verbose=0)
    fitted = clone(model).fit(X, y)
    assert len(fitted.history) == 6
    assert fitted.epsilon_ == pytest.approx(0.05 * X.std())
    assert size(fitted.module_) < 0.7 * size(model.module)
    assert cross_val_score(TestTimeAdapter(model), X, y, cv=2).min() > 0.45


def test_rest_mistakes(X, monkeypatch):
    y = np.arange(len(X)) % 5
    for model, data, message in [
        (RESTClassifier(helpers.cnn(), prune_amount=1), X, "below 1"),
        (RESTClassifier(helpers.cnn(norm="none")), X, "no BatchNorm scale"),
        (RESTClassifier(helpers.cnn()), X * np.nan, "not finite"),
        (RESTClassifier(EEGNet), X, "through the layer 'conv_spatial'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(data, y)
        assert not model.initialized_ or not model.history
    with pytest.raises(FloatingPointError, match="learning rate"):
        RESTClassifier(helpers.cnn(), lr=1e30, verbose=0).fit(X, y)
    monkeypatch.setitem(sys.modules, "torch_pruning", None)
    with pytest.raises(ImportError, match=r"\[prune\]"):
        RESTClassifier(helpers.cnn()).fit(X, y)


@pytest.mark.parametrize("kind", ["pruned", "auto", "filtered", "prototype"])
@pytest.mark.filterwarnings("ignore")
def test_onnx_equals_torch(network, X, kind, tmp_path):
    if kind == "pruned":
        network = prune(network, X, 0.3)
    elif kind == "filtered":
        stream = TestTimeAdapter(helpers.trained(norm="none")).stream()
        stream.push(X := (helpers.night()[0] + 8 * np.sin(2 * np.arange(200)) + 9).astype("f4"))
        network = stream.network()
        assert any(buffer.shape[-1] > 9 for buffer in network.buffers())
    else:
        stream = TestTimeAdapter(network, kind, profile=helpers.profile()).stream()
        stream.push(X := 0.2 * X)
        network = stream.network()
    export_onnx(network, X[:1], tmp_path / "net.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    for n in (1, 7):
        assert_allclose(
            session.run(None, {"windows": X[:n]})[0], softmax(network, X[:n]), atol=1e-4
        )
