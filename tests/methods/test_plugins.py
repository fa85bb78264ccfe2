"""A method of one's own is saved, resumed and named to the command as ours are."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.methods import GradientMethod, GradientState, Method, State
from tests import helpers, nights


class Sharpen(GradientMethod):
    power: float = 2.0

    def start(self, context):
        return SharpenState(context, self)


class SharpenState(GradientState):
    def __init__(self, context, method):
        super().__init__(context, method)
        self._power = method.power

    def learn(self, x, logits):
        return {"updated": self.learner.step(-logits.softmax(1).pow(self._power).mean())}


class WithAdam(Method):
    name: str = "optimizer"
    lr: float = 0.01

    def start(self, context):
        return AdamState(context, self.name, self.lr)


class AdamState(State):
    def __init__(self, context, name, lr):
        super().__init__(context)
        weights = [weight.requires_grad_() for weight in context.network.norm_parameters()]
        self._name = name
        setattr(self, name, torch.optim.Adam(weights, lr))

    def room(self):
        return 1

    @torch.enable_grad()
    def step(self, x):
        optimizer, logits = getattr(self, self._name), self._network(x)
        optimizer.zero_grad()
        logits.softmax(1).amax().neg().backward()
        optimizer.step()
        return logits.detach(), {"updated": True}


class Forgetful(Method):
    hides: str = "_count"

    def start(self, context):
        state = ForgetfulState(context)
        state._hides, state._count, state._seen = self.hides, 0, []
        return state


class ForgetfulState(State):
    def step(self, x):
        self._count += self._hides == "_count"
        self._seen += [x.mean()] * (self._hides == "_seen")
        self._network.norm_parameters()[0].add_(0.1 * (self._hides == "network"))
        return super().step(x)


@pytest.mark.parametrize(
    "method", [WithAdam(), WithAdam(name="_hidden"), Sharpen(lr=0.05)], ids=repr
)
def test_an_optimiser_resumes_with_its_weights(network, X, method, tmp_path):
    adapter = TestTimeAdapter(network, method)
    stream, expected = adapter.stream(), adapter.predict_proba(X)
    first = stream.push(X[:40])
    stream.save(tmp_path / "stream")
    rest = helpers.pushed(adapter.stream(resume=tmp_path / "stream"), X[40:], [])
    assert_allclose(np.r_[first, rest], expected, atol=1e-5)
    assert np.abs(expected - helpers.softmax(network, X)).max() > 0.05


@pytest.mark.parametrize("hidden", ["_count", "_seen", "network"])
def test_state_that_would_be_lost_is_refused(network, X, hidden, tmp_path):
    stream = TestTimeAdapter(network, Forgetful(hides=hidden)).stream()
    stream.push(X[:5])
    with pytest.raises(ValueError, match=f"{hidden}.*would be lost"):
        stream.save(tmp_path / "stream")
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("_in_a_folder")
def test_it_is_saved_by_its_parameters_and_named_by_the_caller(network, capsys):
    signal = Signal(["C3-M2"], 100, 2, scale=0.05)
    adapter = TestTimeAdapter(network, Sharpen(power=3, lr=0.1), signal=signal)
    adapter.save("adapter")
    loaded = TestTimeAdapter.load("adapter", network, method=Sharpen)
    assert loaded.method.get_params() == adapter.method.get_params()
    with pytest.raises(ValueError, match="saved with Sharpen, not with WithAdam"):
        TestTimeAdapter.load("adapter", network, method=WithAdam)
    path = nights.edf("a.edf", {"C3-M2": nights.eeg(4)})
    command = (
        f"predict adapter {path} --out out --no-report --architecture tests.helpers:cnn".split()
    )
    assert main(command) == 2
    assert "--method tests.methods.test_plugins:Sharpen" in capsys.readouterr().err
    assert main([*command, "--method", "tests.methods.test_plugins:Sharpen"]) == 0
    expected = adapter.predict_proba(nights.raw({"C3-M2": nights.eeg(4)}))
    assert_allclose(nights.table("out/a_stages.tsv").filter(like="proba_"), expected, atol=0.01)
    assert main([*command, "--method", "frozen"]) == 0
    with pytest.raises(ValueError, match="power=.*cannot be saved"):
        adapter.set_params(method__power=np.ones(2)).save("adapter")
