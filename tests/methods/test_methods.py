"""Each method's defining step, against numbers or loops worked out here."""

import copy
from math import exp, log

import numpy as np
import pytest
import torch
from braindecode.models import EEGNet
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from torch import nn
from torch.nn import functional as F

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import (
    ATTA,
    BN,
    EATA,
    METHODS,
    OTTA,
    SAR,
    T3A,
    TTIME,
    CoTTA,
    GatedTent,
    Prototype,
    Tent,
    atta,
    note,
    otta,
    prototype,
    rotta,
    ttime,
)
from braindecode_tta.models import MultiModal
from braindecode_tta.preprocessing import Alignment
from braindecode_tta.utils.alignment import riemannian_mean
from tests import helpers
from tests.helpers import softmax


def proba(model, method, X, **options):
    return TestTimeAdapter(model, method, **options).predict_proba(X)


def trace(model, method, X):
    return TestTimeAdapter(model, method).trace(X)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def H(logits):
    return torch.distributions.Categorical(logits=logits).entropy()


def by_batch(network):
    """A copy that normalises by batch, and the scales and shifts of its two layers."""
    network = copy.deepcopy(network)
    return network, [p for index in (1, 4) for p in network[index].train().parameters()]


def second_block(network, X, n=16):
    return softmax(network, X[n : 2 * n])


def test_tent_equals_a_plain_loop(network, X):
    plain, parameters = by_batch(network)
    optimizer, expected = torch.optim.Adam(parameters, 0.01), []
    for block in torch.tensor(X).split(16):
        logits = plain(block)
        optimizer.zero_grad()
        H(logits).mean().backward()
        optimizer.step()
        expected.append(logits.detach().softmax(1))
    assert_allclose(proba(network, Tent(lr=0.01), X), torch.cat(expected), atol=1e-4)


def test_bn_per_block_running_and_whole(network, X):
    assert_allclose(proba(network, "bn", X)[:16], softmax(by_batch(network)[0], X[:16]), atol=1e-5)
    night = helpers.night()[0]
    assert_allclose(
        proba(network, "bn", night, mode="offline"), softmax(by_batch(network)[0], night), atol=1e-4
    )
    stream = TestTimeAdapter(network, BN(statistics="running", momentum=0.25)).stream()
    assert_allclose(stream.push(X[:16]), softmax(network, X[:16]), atol=1e-6)
    seen = network[0](torch.tensor(X[:16])).var((0, 2), correction=0).detach()
    assert_allclose(
        stream.network()[1].running_var, 0.75 * network[1].running_var + 0.25 * seen, rtol=1e-4
    )


@pytest.mark.parametrize("bounds", [{"max_entropy": 0.01, "min_entropy": 0}, {"min_entropy": 0.89}])
def test_each_bound_shuts_the_gate(network, X, bounds):
    with pytest.warns(UserWarning, match="never updated"):
        shut = trace(network, GatedTent(**bounds), X)
    assert not shut.gate[15:].any()
    assert_allclose(shut.filter(like="proba_"), softmax(network, X), atol=1e-6)
    assert trace(network, GatedTent(gate=False, **bounds), X).updated.sum() == 4


def test_the_gate_follows_a_moving_average(network, X):
    got = trace(network, GatedTent(entropy_momentum=0.25), X)
    first, second = got.entropy[:16].mean() / log(5), got.entropy[16:32].mean() / log(5)
    assert got.gate.all()
    assert got.gate_entropy[31] == pytest.approx(0.75 * first + 0.25 * second, rel=1e-4)


def test_the_reset_fires_on_drift_only(network, X):
    assert not trace(network, GatedTent(), X).reset.any()
    wild = trace(network, GatedTent(lr=0.5), X)
    assert wild.reset.sum() == 4
    assert_allclose(wild.filter(like="proba_"), softmax(network, X), atol=1e-4)
    assert (
        np.abs(proba(network, GatedTent(lr=0.5, reset=False), X) - softmax(network, X)).max() > 0.3
    )


@pytest.mark.parametrize("gain", [4, 10])
def test_a_change_of_device_is_no_drift(network, gain):
    X, y, _ = helpers.simulate(1, 1500, 7)
    got, free = (trace(network, GatedTent(reset=r, momentum=0.05), gain * X) for r in (True, False))
    assert not got.reset.any()
    frozen = (softmax(network, gain * X).argmax(1) == y).mean()
    assert (got.prediction == y).mean() >= (free.prediction == y).mean() - 0.01 > frozen + 0.1


def test_a_method_that_is_held_back_says_so(network):
    with pytest.warns(UserWarning, match="held it back"):
        got = trace(network, GatedTent(lr=0.5), helpers.night()[0])
    assert got.reset.any()
    assert not got.updated.any()


@pytest.mark.parametrize(
    ("momentum", "margin"),
    [
        (0.05, 0.1),
        pytest.param(
            0.3,
            0.2,
            marks=pytest.mark.xfail(
                reason="at times it leaves the source", strict=True, raises=AssertionError
            ),
        ),
    ],
)
def test_the_judge_keeps_a_sound_source_network_through_a_long_state(momentum, margin, network):
    X, y, _ = helpers.simulate(1, 600, 7)
    X, wild = (
        np.concatenate([X, *[X[y == 2]] * 3]),
        {"momentum": momentum, "reset": False, "gate": False},
    )
    judged, free = (trace(network, GatedTent(judge=j, **wild), X)[600:] for j in (True, False))
    assert judged.source.all()
    assert (judged.prediction == 2).mean() > (free.prediction == 2).mean() + margin


def test_published_settings(network):
    assert [cls.as_published().batch_size for cls in (Tent, BN, EATA, SAR)] == [200, 200, 64, 64]
    assert all(
        type(cls.as_published()) is cls for n, cls in METHODS.items() if n not in ("auto", "frozen")
    )
    assert (ATTA.as_published().batch_size, ATTA.as_published().bank_size) == (20 * 35, 16 * 35)
    paper, X = GatedTent.as_published(), helpers.simulate(1, 1500, 7)[0]
    assert (paper.delay, paper.statistics) == (0, "running")
    got = trace(network, paper, np.concatenate([X, 5 * X[:99]]))  # which it is too sure of
    assert got.updated.any()
    assert got.reset.any()
    assert not got.gate.all()


def test_atta_equations():
    p, q = tensor([[0.8, 0.2]]), tensor([[0.5, 0.5]])
    there, back = 0.8 * log(1.6) + 0.2 * log(0.4), 0.5 * log(0.625) + 0.5 * log(2.5)
    assert atta.similarity(p, q).item() == pytest.approx((1 / there + 1 / back) / 2)
    assert atta.similarity(p, p).isfinite().all()
    assert atta.similarity(p, q, 1).item() == pytest.approx((1 / (there + 1) + 1 / (back + 1)) / 2)
    assert atta.rate_factor(p, q) == pytest.approx(2 - exp(-(there + back) / 2))
    similarities, draws = tensor([[1, 3, 0], [1, 3, 0]]), tensor([0.2, 0.3])
    for fusion, expected in {
        "bmf": [[0.25, 0.75, 0]] * 2,
        "eamf": [[0.5, 0.5, 0]] * 2,
        "pmf": [[0, 1, 0]] * 2,
        "rwms": [[1, 0, 0], [0, 1, 0]],
    }.items():
        assert atta.fusion_weights(similarities, fusion, draws).tolist() == expected
    keys, values = tensor([[1, 0], [0, 3], [9, 9]]), tensor([[1, 0], [0, 1], [0, 1]])
    assert_allclose(atta.bank_prediction(tensor([[0, 0]]), keys, values, 2), [[0.75, 0.25]])


def test_atta_step_equals_two_plain_copies(network, X):
    x, (adaptive, parameters), retained = (
        torch.tensor(X[:20]),
        by_batch(network),
        copy.deepcopy(network),
    )
    for index in (1, 4):
        adaptive[index].momentum = 1.0
    p = (adaptive(x).softmax(1) + retained(x).softmax(1).detach()) / 2
    F.nll_loss(p.log(), p.argmax(1)).backward()
    torch.optim.Adam(parameters, 0.01).step()
    for name, value in retained.state_dict().items():
        if value.is_floating_point():
            value.lerp_(adaptive.state_dict()[name], 0.3)
    got = proba(network, ATTA.as_published(lr=0.01, retained_momentum=0.3), x)
    assert_allclose(got, (softmax(adaptive, x) + softmax(retained, x)) / 2, atol=2e-3)


@pytest.mark.parametrize("fusion", ["bmf", "eamf", "pmf", "rwms"])
def test_atta_goes_on_while_one_modality_is_good(network, X, fusion):
    model = MultiModal({"eeg": network, "eog": helpers.trained()}, {"eeg": [0], "eog": [1]})
    both = np.concatenate([X, X], axis=1)
    both[10:30, 1], both[40:45, 0] = np.nan, 0
    got = trace(model, ATTA(fusion=fusion), both)
    assert not got.bad.any()
    assert (got.weight_eog[10:30] == 0).all()
    assert (got.weight_eog[40:45] == 1).all()
    assert got.lr.between(1e-4, 2e-4).all()
    assert np.mean(got.prediction == softmax(network, X).argmax(1)) > 0.9


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_night_with_one_broken_modality_is_judged_by_the_other(value, network):
    model = MultiModal({"eeg": network, "eog": helpers.trained()}, {"eeg": [0], "eog": [1]})
    adapter, (X, y) = TestTimeAdapter(model, "atta"), helpers.night()
    both = X.repeat(2, 1)
    both[100:160, 1] = value
    assert adapter.score(both, y) == pytest.approx(adapter.score(X.repeat(2, 1), y), abs=0.01)
    assert adapter.assess(both).verdict[0] == "sound"


def test_a_branch_that_is_merely_sure_of_itself_does_not_take_over(network, X):
    stuck = helpers.trained()
    stuck[-1].bias.data[0] += 30
    model, both = MultiModal({"a": network, "b": stuck}, {"a": [0], "b": [1]}), X.repeat(2, 1)
    assert trace(model, ATTA(), both).weight_b.max() < 0.55
    assert trace(model, ATTA(fusion="bmf", tolerance=1e-10), both).weight_b[20:].median() > 0.9


@pytest.mark.parametrize("name", METHODS)
def test_every_method_takes_a_multimodal_network(network, X, name):
    model = MultiModal({"a": network, "b": helpers.trained()}, {"a": [0], "b": [1]})
    both = np.concatenate([X, X[::-1]], axis=1)[:16]
    stream = helpers.ready(TestTimeAdapter(model, helpers.small(name)), both).stream()
    assert_allclose(stream.push(both).sum(1), np.ones(16))
    assert softmax(stream.network(), both).shape == (16, 5)


def test_multimodal_and_head_errors(network, X):
    with pytest.raises(ValueError, match="out of range"):
        proba(MultiModal({"a": network}, {"a": [1]}), "atta", X)
    with pytest.raises(ValueError, match="same number of classes"):
        proba(MultiModal({"a": network, "b": helpers.trained(2)}, {"a": [0], "b": [0]}), "atta", X)
    squashed = nn.Sequential(network, nn.Linear(5, 5), nn.Tanh())
    with pytest.raises(ValueError, match=r"Cannot find.*head=, from \['0.9', '1'\]"):
        proba(squashed, "prototype", X)
    assert proba(squashed, Prototype(head="0.9"), X).shape == (75, 5)


def test_a_single_candidate_is_the_head_and_later_layers_still_count(network, X):
    flipped = nn.Sequential(network, nn.Threshold(0, -9))
    still = Prototype(statistics="source", bn_updates=False, smoothing=1)
    assert_allclose(proba(flipped, still, X), softmax(flipped, X), atol=1e-5)
    stream = TestTimeAdapter(flipped, Prototype(statistics="source", bn_updates=False)).stream()
    assert_allclose(stream.push(X)[-1:], softmax(stream.network(), X[-1:]), atol=1e-5)


def test_prototype_equations():
    logits, augmented = tensor([[log(3), 0]]), tensor([[9, 9]])
    entropy = -(0.75 * log(0.75) + 0.25 * log(0.25))
    expected = 2 * entropy + 0.01 * ((15 - log(4)) ** 2 + (2 + log(2)) ** 2)
    assert prototype.total_loss(logits, augmented, Prototype()).item() == pytest.approx(expected)
    assert prototype.removal_scores(tensor([[4, 8]]), tensor([2])).item() == pytest.approx(
        log(exp(1) + exp(2))
    )
    features = tensor([[1, 0], [3, 2], [50, 50]])
    means, present = prototype.class_means(features, tensor([[1, 0], [2, 0], [0, 9]]), -7)
    assert means[0].tolist() == [2, 1]
    assert present.flatten().tolist() == [True, False]


def test_prototypes_start_from_the_head_and_follow_the_features(network, X):
    z, weight = network[:-1](torch.tensor(X[:1])).detach(), network[-1].weight.detach().clone()
    label = network(torch.tensor(X[:1])).argmax()
    weight[label] = 0.9 * weight[label] + 0.1 * z[0]
    method = Prototype.as_published(bn_updates=False, memory=False, margin_out=-99)
    assert_allclose(proba(network, method, X[:1]), (z @ weight.T).softmax(1), atol=1e-5)
    eegnet, x = EEGNet(n_chans=3, n_outputs=4, n_times=128).eval(), torch.randn(3, 3, 128)
    still = Prototype(statistics="source", bn_updates=False, smoothing=1)
    assert_allclose(proba(eegnet, still, x), softmax(eegnet, x), atol=1e-6)


@torch.no_grad()
def test_t3a_templates(network, X):
    z = network[:-1](torch.tensor(X[:32]))
    supports = torch.cat([network[-1].weight, z])
    logits, templates = network[-1](supports), torch.zeros(5, 16)
    for k in logits.argmax(1).unique():
        rows = sorted(np.flatnonzero(logits.argmax(1) == k), key=lambda row: H(logits)[row])[:3]
        templates[k] = F.normalize(F.normalize(supports[rows]).sum(0), dim=0)
    assert_allclose(
        proba(network, T3A(n_supports=3), X[:32]), (z @ templates.T).softmax(1), atol=1e-5
    )


def test_eata_steps_on_weighted_reliable_windows(network, X):
    plain, parameters = by_batch(network)
    h, limit = H(plain(torch.tensor(X[:16]))), 0.4 * log(5)
    (h * (limit - h).exp().detach())[h < limit].mean().backward()
    torch.optim.SGD(parameters, 0.5).step()
    got = trace(network, EATA(batch_size=16, lr=0.5), X)
    assert 0 < got.n_selected[15] == (h < limit).sum() < 16
    assert_allclose(got.filter(like="proba_")[16:32], second_block(plain, X), atol=1e-4)


def test_eata_penalty_equals_a_plain_loop(network, X):
    (plain, parameters), limit = by_batch(network), 0.4 * log(5)
    optimizer, source = (
        torch.optim.SGD(parameters, 0.2, 0.9),
        [p.detach().clone() for p in parameters],
    )
    squares, expected = [], []
    for block in torch.tensor(X[:64]).split(16):
        logits = plain(block)
        if len(squares) < 2:
            loss = F.cross_entropy(logits, logits.argmax(1))
            squares.append([g**2 for g in torch.autograd.grad(loss, parameters, retain_graph=True)])
        fisher = [sum(parts) / len(squares) for parts in zip(*squares, strict=True)]
        penalty = sum(
            (f * (p - s) ** 2).sum() for f, p, s in zip(fisher, parameters, source, strict=True)
        )
        h = H(logits)
        optimizer.zero_grad()
        ((h * (limit - h).exp().detach())[h < limit].mean() + 1000 * penalty).backward()
        optimizer.step()
        expected.append(logits.detach().softmax(1))
    method = EATA(batch_size=16, lr=0.2, max_similarity=1, fisher_weight=1000, fisher_blocks=2)
    assert_allclose(proba(network, method, X[:64]), torch.cat(expected), atol=1e-4)
    assert (
        np.abs(
            proba(network, method.set_params(fisher_weight=0), X[:64]) - torch.cat(expected).numpy()
        ).max()
        > 0.01
    )


class Running(nn.Module):
    """NOTE's or RoTTA's normalisation layer, written out."""

    def __init__(self, layer, momentum, is_instance_aware):
        super().__init__()
        self.weight, self.bias, self.momentum = layer.weight, layer.bias, momentum
        self.mean, self.variance = layer.running_mean[:, None], layer.running_var[:, None]
        self.is_instance_aware = is_instance_aware

    def forward(self, x):
        mean, variance = self.mean, self.variance
        if self.training:
            own = x.mean((0, 2))[:, None], x.var((0, 2), correction=self.is_instance_aware)[:, None]
            mean, variance = mean.lerp(own[0], self.momentum), variance.lerp(own[1], self.momentum)
            self.mean, self.variance = mean.detach(), variance.detach()
            mean, variance = own if self.is_instance_aware else (mean, variance)
        if self.is_instance_aware:
            n, spread = x.shape[2], variance + 1e-5

            def beyond(difference, error):
                return difference - difference.clamp(-4 * error, 4 * error)

            mean = mean + beyond(x.mean(2, keepdim=True) - mean, (spread / n).sqrt())
            variance = variance + beyond(
                x.var(2, keepdim=True) - variance, spread * (2 / (n - 1)) ** 0.5
            )
        return (x - mean) / (variance + 1e-5).sqrt() * self.weight[:, None] + self.bias[:, None]


def with_running(network, *settings):
    network = copy.deepcopy(network)
    network[1], network[4], network[8] = (
        *(Running(network[i], *settings) for i in (1, 4)),
        nn.Identity(),
    )
    return network.eval(), [p for index in (1, 4) for p in network[index].parameters()]


def test_note_equals_a_plain_loop(network, X):
    (plain, parameters), x, expected = with_running(network, 0.3, 1), torch.tensor(X[:48]), []
    optimizer = torch.optim.Adam(parameters, 0.02)
    for stop in (16, 32, 48):  # the memory has room for all
        expected.append(softmax(plain.eval(), x[stop - 16 : stop]))
        optimizer.zero_grad()
        H(plain.train()(x[:stop])).mean().backward()
        optimizer.step()
    got = proba(network, note.NOTE(batch_size=16, lr=0.02, momentum=0.3), x)
    assert_allclose(got, np.concatenate(expected), atol=1e-4)


def test_rotta_equals_a_plain_loop(network, X, monkeypatch):
    monkeypatch.setattr(rotta, "jittered", lambda x, *_: 1.5 * x)
    (teacher, slow), (student, fast) = (with_running(network, 0.3, 0) for _ in range(2))
    optimizer, x, expected = torch.optim.Adam(fast, 0.02), torch.tensor(X[:48]), []
    for stop in (16, 32, 48):  # the bank has room for all
        expected.append(softmax(teacher.eval(), x[stop - 16 : stop]))
        targets, ages = teacher.train()(x[:stop]).detach().softmax(1), torch.arange(stop, 0, -1)
        losses = F.cross_entropy(student.train()(1.5 * x[:stop]), targets, reduction="none")
        optimizer.zero_grad()
        (losses * (-ages / 160).exp() / (1 + (-ages / 160).exp())).mean().backward()
        optimizer.step()
        for old, new in zip(slow, fast, strict=True):
            old.data.lerp_(new.data, 0.5)
    method = rotta.RoTTA(batch_size=16, lr=0.02, momentum=0.3, bank_size=160, teacher_momentum=0.5)
    assert_allclose(proba(network, method, x), np.concatenate(expected), atol=2e-5)


def without_idle_biases(network):
    """Batch statistics cancel the convolutions' biases, and Adam would amplify their rounding."""
    return [p for name, p in network.named_parameters() if name not in ("0.bias", "3.bias")]


def test_otta_equals_a_plain_loop(network, X):
    plain, x, expected = by_batch(network)[0], torch.tensor(X[:12]), []
    optimizer = torch.optim.Adam(without_idle_biases(plain), 0.01)
    for count in range(1, 13):
        buffer = x[max(count - 4, 0) : count]
        weights = torch.arange(1.0, len(buffer) + 1)
        # With one channel, the Riemannian mean of covariances is the geometric mean of variances.
        logits = plain(
            buffer / (weights @ buffer.var((1, 2), correction=0).log() / weights.sum() / 2).exp()
        )
        expected.append(logits[-1].detach().softmax(0))
        if count % 4 == 0:
            optimizer.zero_grad()
            H(logits).mean().backward()
            optimizer.step()
    got = proba(network, OTTA(buffer_size=4, weighting="linear", lr=0.01), x)
    assert_allclose(got, torch.stack(expected), atol=1e-3)


def test_ttime_equals_a_plain_loop(network, X):
    plain, x, expected = copy.deepcopy(network), torch.tensor(X[:10]), []
    optimizer, plain[8] = torch.optim.Adam(without_idle_biases(plain), 0.01), nn.Identity()
    for count in range(1, 11):
        aligned = x[:count] / x[:count].var(2, correction=0).mean().sqrt()
        expected.append(softmax(plain.eval(), aligned[-1:]))
        if count >= 4:
            logits = plain.train()(aligned[-4:]) / 2
            marginal = logits.softmax(1).mean(0)
            optimizer.zero_grad()
            (H(logits).mean() + (marginal * (marginal + 1e-5).log()).sum()).backward()
            optimizer.step()
    assert_allclose(
        proba(network, TTIME(buffer_size=4, lr=0.01), x), np.concatenate(expected), atol=2e-3
    )


def test_sar_takes_its_gradient_uphill(network, X):
    (plain, parameters), (climbed, moved) = by_batch(network), by_batch(network)
    x, limit = torch.tensor(X[:16]), 0.4 * log(5)
    first = H(plain(x))
    uphill = torch.autograd.grad(first[first < limit].mean(), parameters)
    for parameter, part in zip(moved, uphill, strict=True):
        parameter.data += 0.05 * part / torch.cat(uphill).norm()
    second = H(climbed(x))
    gradient = torch.autograd.grad(second[(first < limit) & (second < limit)].mean(), moved)
    for parameter, part in zip(parameters, gradient, strict=True):
        parameter.data -= 0.5 * part
    assert_allclose(
        proba(network, SAR(batch_size=16, lr=0.5), X)[16:32], second_block(plain, X), atol=1e-4
    )
    assert trace(network, SAR(batch_size=16, collapse_entropy=1), X).reset.sum() == 5


def test_cotta_teacher_trails_the_student(network, X):
    method = CoTTA(batch_size=16, lr=0.01, teacher_momentum=0.25, restore=0, n_augmentations=2)
    stream = TestTimeAdapter(network, method.set_params(min_confidence=1)).stream()
    stream.push(X[:16])
    # Adam's first step moves every weight by the learning rate.
    assert_allclose((stream.network()[9].bias - network[9].bias.data).abs(), 0.25 * 0.01, rtol=0.01)
    assert not trace(network, method.set_params(min_confidence=0), X).augmented.any()


def test_note_statistics_and_memory():
    x = tensor([[[4, 6, 4, 6], [0, 1, 0, -1]]])
    mean, variance = note.instance_aware(x, (tensor([0, 0]), tensor([0.25, 0.25])), 4, 0)
    assert_allclose(mean, [[5 - 4 * 0.25, 0]])
    assert_allclose(variance, [[4 / 3 - (2 / 3) ** 0.5, 0.25]])
    assert note.slot_for([0, 1, 0, 0], 1, 2, [0.9, 0.5]) == 2
    assert note.slot_for([0, 1, 0, 0], 0, 6, [0.4, 0.0]) == 0
    assert note.slot_for([0, 1, 0, 0], 0, 6, [0.6, 0.0]) is None


def test_rotta_bank():
    items = np.array([[0, 0.1, 0], [0, 0.1, 8], [0, 0.3, 0], [1, 0.9, 0]])  # badness .6 .98 .8 1.4
    assert rotta.slot_for(items, 1, 0.4, 4, 2) == 1
    assert rotta.slot_for(items, 0, 0.5, 4, 2) is None
    assert rotta.slot_for(items[:3], 1, 1.0, 4, 2) == 3


def test_alignment_of_otta_and_ttime():
    assert_allclose(otta.buffer_weights(3, "exponential"), [0.81, 0.09, 0.1])
    pair = torch.stack([tensor([1, 9]).diag(), tensor([4, 1]).diag()])
    assert_allclose(riemannian_mean(pair, tensor([0.5, 0.5])), np.diag([2, 3]), atol=1e-6)
    assert ttime.information_loss(tensor([[99, 0], [0, 99]])).item() == pytest.approx(
        -log(2), abs=1e-4
    )
    network, X = helpers.cnn(n_chans=2).eval(), (torch.randn(2, 2) @ torch.randn(3, 2, 200)).numpy()
    aligned = fractional_matrix_power(np.mean([np.cov(x, bias=True) for x in X], 0), -0.5) @ X
    assert_allclose(Alignment().transform(X), aligned, atol=1e-4)
    for method in (TTIME(), OTTA(alignment="euclid", weighting="uniform", statistics="source")):
        assert_allclose(
            proba(network, method, X)[2], softmax(network, aligned.astype("f4"))[2], atol=1e-5
        )


@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("name", [n for n, cls in METHODS.items() if "lr" in cls().get_params()])
@pytest.mark.filterwarnings("ignore:.*never updated")
def test_weights_really_move(name, n_classes, X):
    """Each scale and shift moves, in proportion to the rate; other weights only where meant."""
    network, X = helpers.trained(n_classes), np.random.default_rng(0).permutation(X)[:8]
    quiet = {"weight_decay": 0, "restore": 0, "teacher_momentum": 0.5, "max_entropy": 0.9}
    quiet = {key: value for key, value in quiet.items() if key in METHODS[name]().get_params()}

    def moves(lr):
        stream = TestTimeAdapter(network, helpers.small(name, lr=lr, **quiet)).stream()
        stream.push(X[:4] if name in ("otta", "ttime") else X)
        adapted = next(m for m in stream.network().modules() if isinstance(m, nn.Sequential))
        keys = ["1.weight", "1.bias", "4.weight", "4.bias", "0.weight"]
        before, after = network.state_dict(), adapted.state_dict()
        return np.array([(after[key] - before[key]).norm() for key in keys])

    small, large = moves(1e-3), moves(3e-3)
    assert (small[:4] > 1e-6).all()
    assert_allclose(large, 3 * small, rtol=0.05)
    assert (small[4] > 0) == (name in ("cotta", "otta", "ttime"))


@pytest.mark.parametrize("n_classes", [2, 5])
def test_t3a_templates_really_move(n_classes, X):
    network = helpers.trained(n_classes)
    late, alone = proba(network, "t3a", X)[64:], proba(network, "t3a", X[64:])
    assert np.abs(late - alone).max() > 1e-3


@pytest.mark.parametrize("name", ["ttime", "otta", "cotta"])
def test_rounding_noise_is_not_learnt_from(name, network, X):
    stream = TestTimeAdapter(network, helpers.small(name)).stream()
    stream.push(X[:24])
    layers = [m for m in stream.network().modules() if isinstance(m, torch.nn.Conv1d)]
    for adapted, source in zip(layers, (network[0], network[3]), strict=True):
        assert torch.equal(adapted.bias, source.bias)  # batch statistics cancel it
        assert not torch.equal(adapted.weight, source.weight)
