"""The three papers' methods as published, against plain loops that follow the papers' text."""

import copy
from collections import Counter
from math import log

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn import functional as F

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.evaluation import compare, summarize
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.models import MultiModal
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore")
NORMS = (1, 4)


def H(logits):
    return torch.distributions.Categorical(logits=logits).entropy()


def adaptable(network):
    network = copy.deepcopy(network).eval()
    return network, [p for index in NORMS for p in network[index].parameters()]


def descend(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def gated_tent(network, X):
    """Section 3.4 of StableSleep, with the bounds of as_published."""
    network, parameters = adaptable(network)
    optimizer, snapshot = (
        torch.optim.Adam(parameters, 5e-4),
        [p.detach().clone() for p in parameters],
    )
    outputs, average, events = [], None, Counter()
    for block in X.split(16):
        with torch.no_grad():
            inputs = [network[:index](block) for index in NORMS]
        logits = network(block)
        outputs.append(logits.detach().softmax(1))
        level = H(logits).mean().item() / log(5)
        average = level if average is None else (average + level) / 2
        if not 0.15 <= average <= 0.6:
            events["shut"] += 1
            continue
        descend(optimizer, H(logits).mean())
        with torch.no_grad():
            drift = torch.cat(parameters) - torch.cat(snapshot)
            if drift.square().mean().sqrt() > 0.005:
                events["reset"] += 1
                for parameter, kept in zip(parameters, snapshot, strict=True):
                    parameter.copy_(kept)
                optimizer = torch.optim.Adam(parameters, 5e-4)
                continue
            events["step"] += 1
            for parameter, kept in zip(parameters, snapshot, strict=True):
                kept.lerp_(parameter, 0.05)
            for index, z in zip(NORMS, inputs, strict=True):
                network[index].running_mean.lerp_(z.mean((0, 2)), 0.01)
                network[index].running_var.lerp_(z.var((0, 2), correction=0), 0.01)
    return torch.cat(outputs), events


def test_gated_tent(network):
    X = helpers.simulate(1, 1504, 7)[0]
    X = np.concatenate([X, 5 * X[:96], X[:96]]).astype("f4")
    expected, events = gated_tent(network, torch.tensor(X))
    assert min(events[name] for name in ("step", "shut", "reset")) > 0
    got = TestTimeAdapter(network, GatedTent.as_published()).predict_proba(X)
    assert_allclose(got, expected, atol=1e-4)


def prototype(network, X, augmented):
    """Algorithm 1 of Jang et al. Each item of the bank is a window, its copy and its age."""
    network, parameters = adaptable(network)
    optimizer = torch.optim.AdamW(parameters, 1e-3, weight_decay=0.1)
    prototypes, outputs, evicted = network[-1].weight.detach().clone(), [], set()
    bank = [[own, augmented(own), 1] for own in augmented(X[:1]).repeat(15, 1, 1).split(1)]
    for number, x in enumerate(X.split(1)):
        bank = [[own, other, age + (number > 0)] for own, other, age in bank]
        bank.append([x, augmented(x), 1])
        if len(bank) > 16:
            scores = [(network(own) / age**2).logsumexp(1).item() for own, _, age in bank]
            evicted.add(lowest := int(np.argmin(scores)))
            del bank[lowest]
        windows, copies = (torch.cat([item[k] for item in bank]) for k in (0, 1))
        inside, outside = -network(windows).logsumexp(1), -network(copies).logsumexp(1)
        bounded = (inside + 15).relu().square().mean() + (-7 - outside).relu().square().mean()
        descend(optimizer, 2 * H(network(windows)).mean() + 0.01 * bounded)
        with torch.no_grad():
            features, logits = network[:-1](windows), network(windows)
            for k in range(5):
                is_member = (logits.argmax(1) == k) & (-logits.logsumexp(1) > -7)
                if is_member.any():
                    prototypes[k] = 0.9 * prototypes[k] + 0.1 * features[is_member].mean(0)
            outputs.append((network[:-1](x) @ prototypes.T).softmax(1))
    return torch.cat(outputs), prototypes, evicted


def test_prototype(network, monkeypatch):
    """The augmentation is random, so both get a fixed one in its place."""
    monkeypatch.setattr("braindecode_tta.methods.prototype.with_noise", lambda x, *_: 1.1 * x)
    monkeypatch.setattr("braindecode_tta.methods.prototype.permuted", lambda x, *_: x.roll(40, -1))
    X = torch.tensor(helpers.night()[0][::5]).float()
    expected, prototypes, evicted = prototype(network, X, lambda x: 1.1 * x.roll(40, -1))
    assert len(evicted) > 3
    stream = TestTimeAdapter(network, Prototype.as_published()).stream()
    assert_allclose(stream.push(X), expected, atol=1e-4)
    state = stream.inspect()
    assert_allclose(state["prototypes"], prototypes, atol=1e-4)
    assert (state["bank_features"].shape, state["bank_ages"].shape) == ((16, 16), (16,))


def KL(p, q):
    return (p * (p.log() - q.log())).sum(1)


class Modality:
    """ATTA's adaptive and retained copy of one branch, and its memory bank."""

    def __init__(self, network):
        self.adaptive, parameters = adaptable(network)
        self.retained, self.optimizer = adaptable(network)[0], torch.optim.Adam(parameters)
        self.keys, self.values = torch.zeros(0, 16), torch.zeros(0, 5).double()
        for index in NORMS:
            self.adaptive[index].train()

    def forward(self, x):
        features = self.adaptive[:-1](x)
        own = self.adaptive[-1](features).double().softmax(1)
        kept = self.retained(x).detach().double().softmax(1)
        agreement = 1 / (KL(own, kept) + 1e-10) + 1 / (KL(kept, own) + 1e-10)
        return (own + kept) / 2, agreement.detach() / 2, features.detach()

    def rate(self, p, features):
        if not len(self.keys):
            return 1.0
        distances, rows = torch.cdist(features.double(), self.keys.double()).topk(8, largest=False)
        recalled = (F.normalize(1 / distances, p=1)[..., None] * self.values[rows]).sum(1)
        return 2 - (-(KL(p, recalled) + KL(recalled, p)).mean() / 2).exp().item()

    def update(self, x, loss, lr):
        with torch.no_grad():
            inputs = [self.adaptive[:index](x) for index in NORMS]
        self.optimizer.param_groups[0]["lr"] = lr
        descend(self.optimizer, loss)
        with torch.no_grad():
            for index, z in zip(NORMS, inputs, strict=True):
                old, new = self.retained[index], self.adaptive[index]
                old.weight.lerp_(new.weight, 0.02), old.bias.lerp_(new.bias, 0.02)
                old.running_mean.lerp_(z.mean((0, 2)), 0.02)
                old.running_var.lerp_(z.var((0, 2), correction=0), 0.02)


def atta(network, X):
    modalities, outputs, rates = [Modality(network), Modality(network)], [], []

    def fused(block):
        found = [own.forward(x) for own, x in zip(modalities, block.split(1, 1), strict=True)]
        total = sum(agreement for _, agreement, _ in found)
        return sum((s / total)[:, None] * p.detach() for p, s, _ in found), found

    for block in X.split(20):
        before, found = fused(block)
        pairs = list(zip(modalities, found, strict=True))
        rates.append(np.mean([own.rate(p, z) for own, (p, _, z) in pairs]))
        for (own, (p, *_)), x in zip(pairs, block.split(1, 1), strict=True):
            own.update(x, F.nll_loss(p.log(), before.argmax(1)), 1e-3 * rates[-1])
        after, found = fused(block)
        outputs.append(after)
        for own, (p, _, z) in zip(modalities, found, strict=True):
            own.keys = torch.cat([own.keys, z])[-30:]
            own.values = torch.cat([own.values, p.detach()])[-30:]
    return torch.cat(outputs), rates


def two_modalities(network):
    return MultiModal({"eeg": network, "eog": copy.deepcopy(network)}, {"eeg": [0], "eog": [1]})


def test_atta(network):
    X = helpers.night()[0][:240].astype("f4")
    X = np.concatenate([X, 0.8 * X[..., ::-1]], axis=1)
    expected, rates = atta(network, torch.tensor(X))
    assert max(rates) > 1.1
    method = ATTA.as_published(batch_size=20, bank_size=30, n_neighbors=8)
    got = TestTimeAdapter(two_modalities(network), method).predict_proba(X)
    assert_allclose(got, expected, atol=1e-4)
    assert 2 * ATTA.as_published().n_neighbors == ATTA.as_published().bank_size


@pytest.mark.parametrize("fails_at", [0, 300])
def test_attas_default_turns_away_from_a_modality_that_is_noise(fails_at, network):
    X, y, _ = helpers.simulate(1, 900, 7)
    both = X.repeat(2, 1)
    both[fails_at:, 1] = np.random.default_rng(0).normal(0, 3, both[fails_at:, 1].shape)
    trace = TestTimeAdapter(two_modalities(network), "atta").trace(both)
    assert trace.weight_eog[600:].mean() < 0.2
    alone = TestTimeAdapter(network, "frozen").predict(X)
    assert (trace.prediction == y)[600:].mean() > (alone == y)[600:].mean() - 0.03


def test_results_name_the_departures_from_a_paper(network):
    X, y = (values[:64] for values in helpers.night())
    methods = {"paper": GatedTent.as_published(), "changed": GatedTent.as_published(lr=0.1)}
    results = compare(network, X, y, methods=methods | {"ours": GatedTent()}, verbose=False)
    departures = summarize(results).set_index("method").departures
    assert (departures.paper, departures.changed) == ("", "lr=0.1")
    assert "judge=True" in departures.ours
    labels = [label.get_text() for label in viz.plot_gains(results).axes[0].get_yticklabels()]
    assert ["*" in label for label in sorted(labels)] == [True, True, False]


def test_assess_says_what_has_really_changed(network):
    def said(method):
        return TestTimeAdapter(network, method).assess(helpers.night()[0][:64]).correction[0]

    assert "weights updated" in said(GatedTent(gate=False))
    assert "weights updated" not in said(GatedTent(gate=False, lr=0))
    assert said(Prototype.as_published(bn_updates=False)) == "prototypes moved"
