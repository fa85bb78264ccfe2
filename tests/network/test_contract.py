"""What networks return and are made of, and the labels that users have."""

import copy
from collections import namedtuple

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch import nn
from torch.utils._pytree import tree_leaves

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import compare
from braindecode_tta.methods import METHODS
from tests import helpers
from tests.helpers import softmax

Result = namedtuple("Result", ["features", "logits"])


class Around(nn.Module):
    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function

    def forward(self, x):
        return self.function(self.network, x)


def proba(model, X, method="frozen", **options):
    return TestTimeAdapter(model, method, **options).predict_proba(X)


@pytest.mark.parametrize(
    ("function", "output"),
    [
        (lambda net, x: {"features": x[:, 0], "logits": net(x)}, None),
        (lambda net, x: Result(x[:, 0], net(x)), None),
        (lambda net, x: {"stage": net(x), "arousal": x[:, 0, :2]}, "stage"),
        (lambda net, x: [x[:, 0], net(x)], -1),
        (lambda net, x: {"heads": (None, net(x))}, lambda result: result["heads"][1]),
        (lambda net, x: net(x).squeeze(), None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_scores_are_found(network, X, function, output):
    for method in ("auto", "gated_tent"):
        stream = TestTimeAdapter(Around(network, function), method, output=output).stream()
        got = helpers.pushed(stream, 0.2 * X, [1, 1])
        assert_allclose(got, proba(network, 0.2 * X, method), atol=1e-4)


def test_scores_that_cannot_be_found_or_are_doubtful(network, X):
    with pytest.raises(TypeError, match=r"entries \['a', 'b'\].*output="):
        proba(Around(network, lambda net, x: {"a": net(x), "b": net(x)}), X)
    with pytest.raises(TypeError, match="output=2 finds no tensor"):
        proba(Around(network, lambda net, x: (net(x), net(x))), X, output=2)
    with pytest.raises(TypeError, match="output=1"):
        proba(Around(network, lambda net, x: (net[:-1](x), net(x))), X)


@pytest.mark.parametrize("squash", [nn.Identity(), nn.Sigmoid()])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_output_is_two_classes(X, squash, shape):
    network = helpers.trained(2)
    one = Around(network, lambda net, x: squash(net(x).diff(dim=1)).reshape(shape))
    assert_allclose(proba(one, X), softmax(network, X), atol=1e-5)


def test_a_logit_that_happens_to_lie_between_0_and_1_is_still_a_logit(X):
    network = helpers.cnn(1).eval()
    network[-1].weight.data *= 0.01
    network[-1].bias.data[:] = 0.5
    expected = network(torch.tensor(X)).sigmoid().detach()
    assert_allclose(proba(network, X)[:, 1:], expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_corrected_at_its_input(network):
    (X, y, _), scripted = helpers.simulate(1, 600, 7), torch.jit.script(network)
    assert_allclose(proba(scripted, X), softmax(network, X), atol=1e-5)
    adapted, frozen = (TestTimeAdapter(scripted, m).score(X + 9, y) for m in ("auto", "frozen"))
    assert adapted > frozen + 0.1
    with pytest.raises(ValueError, match="TorchScript"):
        proba(scripted, X, "bn")


@pytest.mark.parametrize("method", ["auto", "tent"])
def test_synced_batch_norm_and_autocast_change_nothing(network, X, method):
    expected = proba(network, 0.2 * X, method)
    synced = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(network))
    assert_allclose(proba(synced, 0.2 * X, method), expected, atol=1e-4)
    with torch.autocast("cpu"):
        assert_array_equal(proba(network, 0.2 * X, method), expected)


def test_autocast_changes_no_profile_and_no_verdict(network):
    X = helpers.simulate(1, 120, 0)[0]
    expected = TestTimeAdapter(network).fit(X)
    with torch.autocast("cpu"):
        adapter = TestTimeAdapter(network).fit(X)
        stages, verdicts = adapter.predict(X), adapter.assess(X)
    assert_array_equal(adapter.profile_.log_spectra, expected.profile_.log_spectra)
    assert_array_equal(stages, expected.predict(X))
    assert verdicts.equals(expected.assess(X))


@pytest.mark.parametrize("as_buffer", [False, True])
def test_a_network_that_keeps_state_is_refused_and_left_as_it_was(network, X, as_buffer):
    class Remembers(Around):
        def forward(self, x):
            scores = self.network(x) + self.memory
            self.memory = scores[-1:].detach()
            return scores

    model = Remembers(network, None)
    (model.register_buffer if as_buffer else model.__setattr__)("memory", torch.zeros(1, 5))
    with pytest.raises(ValueError, match="keeps state.*memory.*sequence="):
        proba(model, X)
    assert not model.memory.any()


def test_the_wrapper_that_an_error_shows_works(network, X):
    class TwoInputs(Around):
        def forward(self, eeg, eog):
            return self.network(eeg - eog)

    both = np.concatenate([X, 0 * X], axis=1)
    for model, data in [
        (TwoInputs(network, None), both),
        (Around(network, lambda net, x: net(x.get("eeg"))), X),
    ]:
        with pytest.raises((TypeError, ValueError), match="class Wrapped") as caught:
            proba(model, data)
        names, text = {"torch": torch}, str(caught.value)
        exec("if True:\n" + text[text.index("    class Wrapped") :], names)
        assert_allclose(proba(names["Wrapped"](model), data), softmax(network, X), atol=1e-5)


class OnDevice(torch.Tensor):
    """Stands for a tensor on Apple's GPU: it has no double precision, until it is moved."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        with torch._C.DisableTorchFunctionSubclass():
            for item in tree_leaves(result):
                assert not isinstance(item, cls) or item.dtype != torch.float64, function
        return result


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("ignore:.*never updated")
def test_no_double_precision_on_the_networks_device(name, network, X, monkeypatch):
    from braindecode_tta.engine import Engine

    as_tensor = Engine.as_tensor
    monkeypatch.setattr(Engine, "as_tensor", lambda *args: as_tensor(*args).as_subclass(OnDevice))
    with pytest.raises(AssertionError):
        torch.zeros(1).as_subclass(OnDevice).mul(2).double()
    for mode in ("online", "offline"):
        adapter = TestTimeAdapter(network, helpers.small(name), mode=mode).fit(X)
        assert not adapter.trace(0.2 * X[:20]).bad.any()


@pytest.mark.parametrize("name", [n for n, cls in METHODS.items() if "lr" in cls().get_params()])
@pytest.mark.filterwarnings("ignore:.*never updated")
def test_recurrent_layers_are_differentiated_as_cudnn_allows(name, network, X):
    class Strict(nn.LSTM):
        def forward(self, x):
            assert self.training or not x.requires_grad, "cuDNN would refuse the backward pass"
            scores = super().forward(x[:, None])[0][:, 0]
            return x + 0.1 * scores

    model = nn.Sequential(
        network[:-1], Strict(16, 16, 2, dropout=0.9, batch_first=True), network[-1]
    ).eval()
    assert_allclose(proba(model, X), softmax(model, X), atol=1e-5)  # and there is no dropout
    stream = TestTimeAdapter(model, helpers.small(name)).stream()
    stream.push(X[:24])
    assert any(learner.n_steps for learner in helpers.learners(stream))
    exported = next(part for part in stream.network().modules() if isinstance(part, Strict))
    assert (exported.training, exported.dropout) == (False, 0.9)


def test_labels_that_the_network_cannot_give_are_refused(network):
    (X, y), adapter = helpers.night(), TestTimeAdapter(network, "frozen")
    with pytest.raises(ValueError, match=r"labels \[5\].*Recode"):
        adapter.score(X, y + 1)
    with pytest.warns(UserWarning, match="order.*suggest"):
        adapter.score(X, (y + 2) % 5)


@pytest.mark.parametrize("mark", [-1, -2])
def test_unscored_windows_beside_a_single_stage(network, mark):
    X, y = helpers.night()
    only_n1, adapter = np.where(y == 1, 1, mark), TestTimeAdapter(network, "frozen")
    expected = adapter.score(X[y == 1], y[y == 1])
    assert adapter.score(X, only_n1) == expected
    table = compare(network, X, only_n1, None, ["frozen"], verbose=False)
    assert table.accuracy.tolist() == pytest.approx([expected])
