"""Every kind of model and X, and the mistakes that people make with them."""

import copy

import mne
import numpy as np
import pytest
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from skorch.helper import SliceDataset
from threadpoolctl import ThreadpoolController
from torch import nn
from torch.utils.data import Subset

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import METHODS, Tent
from tests import helpers
from tests.helpers import softmax


def proba(model, X, method="gated_tent", groups=None, **options):
    return TestTimeAdapter(model, method, **options).predict_proba(X, groups)


class Wrapped(nn.Module):
    def __init__(self, network, after):
        super().__init__()
        self.network, self.after = network, after

    def forward(self, x):
        return self.after(self.network(x))


@pytest.mark.parametrize(
    "after",
    [
        lambda z: z.log_softmax(1),
        lambda z: z.softmax(1),
        lambda z: (z, "features"),
        lambda z: torch.stack([z + z.flip(1), z - z.flip(1)], dim=2),
    ],
    ids=["log-probabilities", "probabilities", "tuple", "crops"],
)
@pytest.mark.parametrize("method", ["gated_tent", "prototype"])
def test_kinds_of_output(network, X, after, method):
    assert_allclose(proba(Wrapped(network, after), X, method), proba(network, X, method), atol=1e-4)


def _weight_norm(network):
    with pytest.warns(FutureWarning):
        nn.utils.weight_norm(network[0])
    return network


def _non_leaf(network):
    network.kept = {"scaled": [2 * network[0].weight]}
    return network


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.train(),
        lambda net: net.requires_grad_(False),
        lambda net: net.double(),
        lambda net: torch.compile(net, backend="eager"),
        lambda net: EEGClassifier(net).initialize(),
        lambda net: FrozenEstimator(EEGClassifier(net).initialize()),
        FrozenEstimator,
        _weight_norm,
        _non_leaf,
    ],
)
def test_kinds_of_model(network, X, change):
    expected = proba(network, X)
    assert np.abs(expected - softmax(network, X)).max() > 1e-3
    assert_allclose(proba(change(network), X), expected, atol=1e-4)


def test_group_norm_adapts_by_gradient_but_has_no_statistics(X):
    network = helpers.trained(norm="group")
    assert np.abs(proba(network, X, "tent") - softmax(network, X)).max() > 1e-3
    with pytest.raises(ValueError, match="nothing to adapt"):
        proba(network, X, "bn")


def test_a_block_of_one_with_one_value_per_feature(X):
    network = nn.Sequential(
        nn.Flatten(), nn.Linear(200, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)
    ).eval()
    assert_allclose(proba(network, X[:1], "tent"), softmax(network, X[:1]), atol=1e-6)
    assert np.isfinite(proba(network, X[:17], "tent")).all()


def test_batch_norm_without_running_statistics_needs_a_method_that_takes_batches(X):
    network = helpers.cnn().eval()
    network[1] = nn.BatchNorm1d(12, track_running_stats=False)
    for method in ("frozen", "auto"):
        with pytest.raises(ValueError, match="no running statistics.*method='bn'"):
            proba(network, X, method)
    assert_allclose(
        proba(network, X, "bn", mode="offline"),
        softmax(network.train()[:8].append(network[9]), X),
        atol=1e-4,
    )


def test_a_network_that_mixes_windows_or_writes_its_input(network, X):
    class Careless(Wrapped):
        def forward(self, x):
            x -= x.mean(0).mean(-1, keepdim=True) + 0.3 * (x[-1:] - x[:1].clone())
            return self.network(x)

    careless, original = Careless(network, None), X.copy()
    alone = np.concatenate([softmax(careless, window[None].copy()) for window in X])
    with pytest.raises(ValueError, match="affect each other.*sequence=1"):
        proba(careless, X, "frozen")
    assert_allclose(proba(careless, X, "frozen", sequence=1), alone, atol=1e-5)
    assert_array_equal(X, original)


def test_sequences(network, X):
    class OverSequence(Wrapped):
        def forward(self, x):
            return self.network(x.flatten(0, 1)).unflatten(0, x.shape[:2]).mean(1)

    sequences = np.stack([X, X], axis=1)
    for method in ("auto", "tent"):
        got = proba(OverSequence(network, None), 0.1 * sequences, method)
        assert_allclose(got, proba(network, 0.1 * X, method), atol=1e-4)


def test_unfitted_and_foreign_models(X):
    with pytest.raises(NotFittedError, match="Call fit"):
        proba(EEGClassifier(helpers.cnn()), X)
    with pytest.raises(TypeError, match="torch.nn.Module"):
        proba("EEGNet", X)
    with pytest.raises(ValueError, match="lazy parameters"):
        proba(nn.Sequential(nn.Flatten(), nn.LazyLinear(2)), X)


@pytest.mark.parametrize("dtype", ["f8", "f2", "i2", ">f4"])
def test_dtypes(network, X, dtype):
    values = (3 * X).astype(dtype)
    assert_array_equal(proba(network, values), proba(network, values.astype("f4")))


def test_kinds_of_array(network, X, tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tensor = torch.tensor(X, requires_grad=True)
    for other in (mapped, tensor, X[:, 0], X[..., None], X.tolist(), np.asfortranarray(X)):
        assert_array_equal(proba(network, other), proba(network, X))


@pytest.mark.parametrize("n", [0, 1, 5, 17])
@pytest.mark.parametrize("mode", ["online", "offline"])
@pytest.mark.parametrize("method", ["auto", "bn", "tent"])
def test_few_windows(network, X, n, method, mode):
    adapter = TestTimeAdapter(network, method, mode=mode, smoothing="median")
    assert adapter.predict_proba(X[:n]).shape == (n, 5)
    assert len(adapter.trace(X[:n])) == len(adapter.predict(X[:n])) == n


@pytest.mark.parametrize("preload", [True, False])
def test_epochs_arrive_in_microvolts(network, X, preload):
    raw = mne.io.RawArray(1e-6 * np.concatenate(X, axis=1), mne.create_info(1, 100, "eeg"))
    epochs = mne.make_fixed_length_epochs(raw, 2, preload=preload)
    assert_allclose(proba(network, epochs, "frozen"), softmax(network, X), atol=1e-5)
    assert epochs._bad_dropped == preload
    with pytest.raises(TypeError, match="Cut it into windows"):
        proba(network, raw)


def test_two_nights_of_one_subject_are_two_recordings(network):
    X, y, groups = helpers.simulate(1, 40, 2, n_nights=2)
    dataset, expected = helpers.as_dataset(X, y, groups, [7, 7]), proba(network, X, groups=groups)
    assert not np.allclose(expected, proba(network, X))
    for whole in (dataset, SliceDataset(dataset), Subset(dataset, range(80))):
        assert_array_equal(proba(network, whole), expected)
    assert_array_equal(proba(network, SliceDataset(dataset)[40:]), expected[40:])
    adapter = TestTimeAdapter(network, "gated_tent")
    assert adapter.score(dataset, None) == np.mean(expected.argmax(1) == y)


@pytest.mark.parametrize("method", ["auto", "gated_tent"])
@pytest.mark.parametrize("fault", [0, np.nan, 500])
def test_an_electrode_falls_off_and_returns(network, method, fault):
    X = helpers.night()[0]
    gapped = np.concatenate([X[:100], np.full((120, 1, 200), fault, "f4"), X[100:]])
    with pytest.warns(UserWarning, match="120 of 420"):
        got = proba(network, gapped, method)
    assert_allclose(got[220:], proba(network, X, method)[100:], atol=1e-4)


def test_wrong_shapes_name_the_cure():
    adapter = TestTimeAdapter(EEGNet(n_chans=3, n_outputs=2, n_times=128))
    for shape, message in [
        ((4, 128, 3), r"\(n, 3, 128\), got \(n, 128, 3\).*swapped"),
        ((4, 2, 128), r"\(n, 3, 128\), got \(n, 2, 128\)"),
        ((4, 3, 64), r"\(n, 3, 128\), got \(n, 3, 64\)"),
        ((128,), "Reshape"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapter.predict(torch.randn(shape))


def test_bad_arguments_list_the_valid_ones(network, X):
    for options, message in [
        ({"method": "tant"}, "'auto', 'frozen'"),
        ({"mode": "live"}, "'online', 'offline'"),
        ({"smoothing": "mean"}, "'median', 'hmm'"),
        ({"method": Tent(statistics="best")}, "'source', 'running'"),
        ({"method": Tent(batch_size=0)}, "batch_size must be a whole number"),
        ({"method": Tent(lr=-1)}, "lr must be"),
        ({"groups": [0, 1]}, r"expected shape \(75,\), got \(2,\)"),
        ({"groups": [None] * 75}, "no value at row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            proba(network, X, **options)
    with pytest.raises(TypeError, match="Valid parameters.*'lr'"):
        Tent(rate=1)
    with pytest.raises(ValueError, match="Valid parameters.*'lr'"):
        TestTimeAdapter(network, "tent").set_params(method__rate=1)


def test_trace_follows_the_order_of_X(network, X):
    adapter, groups = TestTimeAdapter(network, "gated_tent"), np.array(["b", "a", "b"] * 25)
    trace = adapter.trace(X, groups)
    assert_array_equal(trace.recording, groups)
    assert_array_equal(trace.window[groups == "a"], np.arange(25))
    assert_array_equal(trace.prediction, adapter.predict(X, groups))
    assert {"entropy", "gate", "updated", "reset", "bad"} <= set(trace)


def test_progress_bar(network, X, capsys):
    proba(network, X)
    assert not capsys.readouterr().err
    proba(network, X, verbose=True, device="cpu")
    assert "75/75" in capsys.readouterr().err


def test_fit_trains_a_clone_and_keeps_string_labels():
    X, y, groups = helpers.source()
    names = np.array(["W", "N1", "N2", "N3", "REM"], dtype="U8")[y]
    names[:5] = "unscored"
    model = EEGClassifier(
        helpers.cnn(), optimizer=torch.optim.Adam, max_epochs=6, verbose=0, train_split=None
    )
    weights, state = copy.deepcopy(model.module.state_dict()), torch.get_rng_state()
    adapter = TestTimeAdapter(model, random_state=0).fit(X, names, groups)
    assert not model.initialized_
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(model.module.state_dict(), weights)
    assert adapter.classes_.tolist() == ["N1", "N2", "N3", "REM", "W"]
    assert adapter.score(X, names, groups) > 0.7


def test_labels_in_the_wrong_order_or_number(network):
    X, y, _ = helpers.source()
    names = np.array(["W", "N1", "N2", "N3", "REM"])
    assert TestTimeAdapter(network).fit(X, names[y]).classes_.tolist() == names.tolist()
    with pytest.raises(ValueError, match=r"suggest \['e', 'd', 'c', 'b', 'a'\]"):
        TestTimeAdapter(network).fit(X, np.array(list("edcba"))[y])
    known = FrozenEstimator(EEGClassifier(network, classes=names).initialize())
    assert TestTimeAdapter(known).fit(X, names[y]).score(X, names[y]) == (
        TestTimeAdapter(network).fit(X, y).score(X, y)
    )
    with pytest.raises(ValueError, match="do not match"):
        TestTimeAdapter(network).fit(X, np.arange(len(X)) % 7)


@pytest.mark.parametrize("name", METHODS)
def test_no_tensor_is_made_on_the_default_device(network, X, name):
    # With "meta" as the default, a tensor that does not follow the network's device fails.
    adapter = TestTimeAdapter(network, helpers.small(name), profile=helpers.profile())
    expected = adapter.predict_proba(0.3 * X[:20])
    with torch.device("meta"):
        assert_array_equal(adapter.predict_proba(0.3 * X[:20]), expected)


def test_stream_shapes(network, X):
    stream = TestTimeAdapter(network).stream()
    assert len(stream.flush()) == 0
    assert [len(stream.push(x)) for x in (X[:3, 0], X[0, 0], X[0], X[:2], X[:0])] == [3, 1, 1, 2, 0]
    with pytest.raises(ValueError, match=r"\(1, 200\), got \(1, 100\)"):
        stream.push(X[:2, :, :100])


def test_a_stream_keeps_its_own_copy_of_the_windows(network, X):
    adapter, buffer = TestTimeAdapter(network, "tent"), np.empty_like(X[0])
    stream, outputs = adapter.stream(), []
    for buffer[:] in X:
        outputs.append(stream.push(buffer))
    assert_allclose(np.concatenate([*outputs, stream.flush()]), adapter.predict_proba(X), atol=1e-5)


def test_numpy_leaves_the_cores_to_the_network_and_gets_them_back(network, X):
    def n_threads():
        return {pool["num_threads"] for pool in pools.select(prefix="libscipy_openblas").info()}

    pools, during = ThreadpoolController(), []
    if not n_threads():
        pytest.skip("this NumPy has no BLAS of its own")
    network.register_forward_pre_hook(lambda *_: during.append(n_threads()))
    with pools.limit(limits=2, user_api="blas"):
        TestTimeAdapter(network).predict(X)
        assert (during[-1], n_threads()) == ({1}, {2})
