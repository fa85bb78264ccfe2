"""Coherence, the corrections that it picks, and the verdicts, on simulated nights."""

import warnings
from math import log

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from torch import nn

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.evaluation import compare
from braindecode_tta.methods import Tent
from braindecode_tta.methods.auto.states import coherence
from tests import helpers

TIMES = np.arange(helpers.N_TIMES) / 100
SHIFTS = {
    "gain x": lambda X: 0.25 * X,
    "offset removed": lambda X: X + 3,
    "line noise removed": lambda X: X + 8 * np.sin(2 * np.pi * 31 * TIMES),
    "treble boost": lambda X: lfilter([0.15], [1, -0.85], X),
}


@pytest.fixture(scope="module")
def night():
    return helpers.simulate(1, 600, 7)[:2]


def test_coherence_is_the_information_between_neighbours():
    one_hot = np.eye(3)
    assert coherence(one_hot[np.repeat([0, 1, 2], 5000)]) == pytest.approx(log(3), abs=0.01)
    assert coherence(one_hot[np.zeros(500, int)]) == pytest.approx(0, abs=1e-6)
    assert coherence(one_hot[np.random.default_rng(0).integers(3, size=5000)]) < 0.002


def known_fault(*values, reason):
    return pytest.param(
        *values, marks=pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)
    )


@pytest.mark.parametrize("mode", ["online", "offline"])
@pytest.mark.parametrize(
    "words",
    [*list(SHIFTS)[:-1], known_fault("treble boost", reason="the vote takes it for a lost gain")],
)
def test_a_network_with_no_norm_and_no_profile_is_repaired_and_the_trace_says_how(
    words, mode, night
):
    (X, y), model = night, helpers.trained(norm="none")
    shifted, frozen = SHIFTS[words](X).astype("f4"), TestTimeAdapter(model, "frozen")
    clean, broken = frozen.score(X, y), frozen.score(shifted, y)
    trace = TestTimeAdapter(model, mode=mode).trace(shifted)
    assert (trace.prediction == y).mean() - broken > 0.5 * (clean - broken) > 0.05
    assert trace.choice.tail(1).str.contains(words).all()
    assert trace.coherence.iloc[-1] > trace.frozen_coherence.iloc[-1]


@pytest.mark.parametrize("norm", ["batch", "group", "none"])
@pytest.mark.parametrize("mode", ["online", "offline"])
def test_a_night_that_needs_nothing_and_each_of_its_stages_are_left_alone(norm, mode, night):
    (X, y), model = night, helpers.trained(norm=norm)
    for part in (X, *(X[y == stage] for stage in range(5))):
        got = TestTimeAdapter(model, mode=mode).predict(part)
        assert (got == helpers.softmax(model, part).argmax(1)).mean() > 0.95


@pytest.mark.parametrize(("cap", "choice"), [(1, "none"), ([2, 0.5] * 4, "first layers realigned")])
def test_a_faint_class_is_no_new_cap(cap, choice):
    first = nn.Conv1d(8, 8, 1, groups=8, bias=False), nn.BatchNorm1d(8, momentum=None)
    model = nn.Sequential(*first, nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(8, 2))
    nn.init.ones_(model[0].weight)
    faint, loud = 5 * torch.randn(40, 8, 400), 9 * torch.randn(40, 8, 400)
    model(torch.cat([faint, loud]))
    trace = TestTimeAdapter(model.eval()).trace(faint * torch.tensor(cap).view(-1, 1))
    assert set(trace.choice) == {choice}


def test_a_correction_is_withdrawn_when_the_device_changes_back():
    (X, y, _), model = helpers.simulate(1, 1400, 7), helpers.trained(norm="none")
    X[:600] += 3
    trace = TestTimeAdapter(model).trace(X)
    assert "offset" in trace.choice[599]
    frozen = helpers.softmax(model, X).argmax(1)
    assert (trace.prediction == y)[1100:].mean() > (frozen == y)[1100:].mean() - 0.05


def adapted_to(words, night):
    X = SHIFTS[words](night[0]).astype("f4")
    stream = TestTimeAdapter(helpers.trained(norm="none")).stream()
    return X, stream.push(X), stream.network()


@pytest.mark.parametrize("words", ["line noise removed", "treble boost"])
def test_the_exported_network_gives_the_streams_last_output(words, night):
    X, outputs, exported = adapted_to(words, night)
    assert_allclose(helpers.softmax(exported, X[-1:]), outputs[-1:], atol=1e-4)


@pytest.mark.parametrize(
    "words",
    [
        "line noise removed",
        known_fault("treble boost", reason="the boost that is chosen is too weak"),
    ],
)
def test_the_exported_network_carries_a_filter(words, night):
    X, _, exported = adapted_to(words, night)
    frozen = helpers.softmax(helpers.trained(norm="none"), X)
    assert np.abs(helpers.softmax(exported, X) - frozen).max() > 0.5


@pytest.mark.parametrize("noise", [0.5, 1.5])
def test_interleaved_classes_fall_back_on_statistics(noise, network, night):
    rng = np.random.default_rng(0)
    order = rng.permutation(600)
    X, y = (night[0] + rng.normal(0, noise, night[0].shape))[order], night[1][order]
    adapters = (TestTimeAdapter(network, m, order="interleaved") for m in ("frozen", "auto", "bn"))
    frozen, auto, bn = (adapter.score(X, y) for adapter in adapters)
    assert auto - frozen > 0.6 * (bn - frozen) > 0.05


def test_trials_get_rarer_and_memory_stays_level(network, tmp_path):
    counts, X = [], helpers.simulate(1, 3000, 7)[0]
    network.register_forward_pre_hook(lambda _, inputs: counts.append(len(inputs[0])))
    stream, passes, sizes = TestTimeAdapter(network).stream(), [], []
    for part in np.split(0.3 * X, 5):
        counts.clear()
        stream.push(part)
        passes.append(sum(counts) / len(part))
        stream.save(tmp_path / "stream")
        sizes.append((tmp_path / "stream").stat().st_size)
    assert max(sizes) < 1.01 * min(sizes)
    assert passes[0] - 1 > 3 * (passes[-1] - 1) >= 0


def test_each_verdict(network, night):
    X = night[0]
    deaf = nn.Sequential(nn.Threshold(1e9, 0), helpers.trained(norm="none"))
    for model, method, data, expected in [
        (network, "auto", X, "sound"),
        (network, Tent(batch_size=8), X, "harmed"),
        (deaf, "frozen", X, "doubtful"),
        (network, "auto", X[:60], "unknown"),
        (network, "auto", X[night[1] == 2], "unknown"),
        (network, "auto", np.random.default_rng(0).permutation(X), "unknown"),
    ]:
        assert TestTimeAdapter(model, method).assess(data).verdict.tolist() == [expected]
    with pytest.warns(UserWarning, match="doubtful"):
        TestTimeAdapter(deaf).predict(X)


def test_auto_warns_of_just_the_recordings_that_are_doubtful():
    model, found = helpers.trained(norm="none"), set()
    # Noise that blinds the network hides the states too; a network that clips its input is blind
    # to states that are plain to see.
    clipping = nn.Sequential(nn.Hardtanh(-0.01, 0.01), model)
    cases = [(model, noise) for noise in (0, 0.7, 0.7, 1, 2, 4)] + [(clipping, 0)]
    for seed, (network, noise) in enumerate(cases):
        adapter = TestTimeAdapter(network)
        X = helpers.simulate(1, 600, 7 + seed)[0]
        X += np.random.default_rng(0).normal(0, noise, X.shape)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            adapter.predict(X)
        verdict = adapter.assess(X).verdict[0]
        found.add((verdict == "doubtful", any("doubtful" in str(w.message) for w in caught)))
    assert found == {(False, False), (True, True)}


@pytest.mark.filterwarnings("ignore:.*were flat")
def test_assess_has_a_row_per_recording_and_judges_before_smoothing(network, night):
    X, groups = np.concatenate([night[0], 0.25 * night[0]]), np.repeat(["a", "b"], 600)
    X[3] = 0
    table = TestTimeAdapter(network).assess(X, groups)
    assert (
        " ".join(table) == "recording n_windows n_bad coherence frozen_coherence correction verdict"
        " explained frozen_explained"
    )
    assert table.iloc[:, :3].to_numpy().tolist() == [["a", 600, 1], ["b", 600, 0]]
    assert table.correction.str.contains("gain x").tolist() == [False, True]
    assert table.frozen_coherence[1] == pytest.approx(
        coherence(helpers.softmax(network, X[600:])), abs=1e-4
    )
    assert table.coherence[1] > table.frozen_coherence[1]
    smoothed = TestTimeAdapter(network, smoothing="median").assess(X, groups)
    assert_array_equal(smoothed.coherence, table.coherence)
    scores = compare(network, X, np.tile(night[1], 2), groups, ["auto"], verbose=False)
    assert_allclose(scores[scores.method == "auto"].coherence, table.coherence)


def test_the_plot_of_coherence_names_the_corrections(network, night):
    trace = TestTimeAdapter(network).trace(0.25 * night[0])
    figure = viz.plot_coherence(trace)
    texts = [text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))]
    assert any(trace.choice.iloc[-1] in text for text in texts)
