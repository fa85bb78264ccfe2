"""The eight promises, for every registered method and each set-up of the default."""

import copy
import gc
import json
import random
import warnings

import joblib
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from safetensors import safe_open

from braindecode_tta import Sequences, TestTimeAdapter
from braindecode_tta.methods import METHODS
from tests import helpers
from tests.helpers import pushed, small

ONLINE = {name: lambda name=name: {"method": small(name)} for name in METHODS}
ONLINE |= {
    "cmmn": lambda: {"method": "cmmn", "profile": helpers.profile()},
    "auto+profile": lambda: {"profile": helpers.profile()},
    "auto+hmm": lambda: {"profile": helpers.profile(), "smoothing": "hmm"},
    "auto+no-norm": lambda: {
        "model": helpers.trained(norm="none"),
        "profile": helpers.profile("none"),
    },
    "tent+median": lambda: {"method": small("tent"), "smoothing": "median"},
    "tent+auto": lambda: {"method": small("tent", statistics="auto")},
    "bn+running": lambda: {"method": small("bn", statistics="running")},
    "prototype+published": lambda: {"method": METHODS["prototype"].as_published(bank_size=4)},
    "atta+published": lambda: {
        "method": METHODS["atta"].as_published(batch_size=8, bank_size=6, fusion="rwms")
    },
    "auto+sequence": lambda: {"model": helpers.InContext("first"), "sequence": 4},
    "auto+overlap": lambda: {"model": helpers.InContext("last"), "sequence": Sequences(4, 2)},
    "auto+one answer": lambda: {"model": helpers.InContext("one"), "sequence": 3},
    "tent+batch for time": lambda: {
        "model": helpers.InContext("batch"),
        "method": small("tent"),
        "sequence": 4,
    },
}
SETUPS = ONLINE | {
    "auto+offline": lambda: {"mode": "offline"},
    "auto+offline+hmm": lambda: {
        "mode": "offline",
        "profile": helpers.profile(),
        "smoothing": "hmm",
    },
    "auto+offline+sequence": lambda: {
        "mode": "offline",
        "model": helpers.InContext("first"),
        "sequence": 4,
    },
    "bn+offline": lambda: {"mode": "offline", "method": "bn"},
}
every_setup = pytest.mark.parametrize("setup", SETUPS)
every_online_setup = pytest.mark.parametrize("setup", ONLINE)
pytestmark = pytest.mark.filterwarnings("ignore:.*never updated")


def make(setup, **options):
    return TestTimeAdapter(**{"model": helpers.trained(), **SETUPS[setup](), **options})


def delay_of(adapter):
    stream = adapter.stream()
    stream.push(shifted()[:1])
    return stream.delay


def shifted():
    """Short, and shifted enough that every method acts."""
    return 0.2 * helpers.night()[0][::7]


def close(first, second):
    assert_allclose(first, second, atol=2e-4)


@every_setup
def test_1_the_callers_things_are_untouched(setup):
    adapter, X = make(setup), shifted()
    model = adapter.model.train()
    layers = getattr(model, "network", model)
    layers[0].weight.grad = torch.ones_like(layers[0].weight)
    layers[3].weight.requires_grad = False
    layers[0].register_forward_hook(lambda *args: None)

    def observe():
        layers = [
            (m.training, len(m._forward_hooks), len(m._forward_pre_hooks), sorted(vars(m)))
            for m in model.modules()
        ]
        gradients = [(p.requires_grad, p.grad) for p in model.parameters()]
        states = torch.get_rng_state(), np.random.get_state(), random.getstate()  # noqa: NPY002
        return repr(layers), repr(gradients), joblib.hash((X, states[0].numpy(), states[1:]))

    weights, before = copy.deepcopy(model.state_dict()), observe()
    adapter.predict(X)
    pushed(adapter.stream(), X, [5])
    adapter.fit(X)
    assert observe() == before
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


@every_setup
def test_2_predict_is_pure(setup):
    adapter, first = make(setup, random_state=3), shifted()
    second = 2 * first[::-1][:30]
    alone = [adapter.predict_proba(first), adapter.predict_proba(second)]
    assert_array_equal(adapter.predict_proba(first), alone[0])

    groups = np.random.default_rng(0).permutation(["a"] * len(first) + ["b"] * len(second))
    mixed = np.empty((len(groups), *first.shape[1:]), "f4")
    mixed[groups == "a"], mixed[groups == "b"] = first, second
    for n_jobs in (None, 2):
        together = adapter.set_params(n_jobs=n_jobs).predict_proba(mixed, groups)
        close(together[groups == "a"], alone[0])
        close(together[groups == "b"], alone[1])


@every_online_setup
@settings(max_examples=3)
@given(
    cut=st.integers(1, 42),
    gain=st.sampled_from([-3, 50]),
    bad=st.sets(st.integers(0, 40), max_size=9),
)
@pytest.mark.filterwarnings("ignore:.*were flat")
def test_3_online_is_causal(setup, cut, gain, bad):
    adapter, X = make(setup), shifted()
    X[list(bad)] = np.nan
    other = X.copy()
    other[cut:] = gain * shifted()[::-1][cut:]
    safe = max(0, cut - delay_of(adapter))
    close(adapter.predict_proba(other)[:safe], adapter.predict_proba(X)[:safe])


def test_3_declared_delays():
    assert [METHODS[name]().delay for name in ("auto", "frozen", "gated_tent", "prototype")] == [
        0
    ] * 4
    assert METHODS["tent"](batch_size=7).delay == 6
    sequences = ("auto+sequence", "auto+overlap", "auto+one answer", "tent+batch for time")
    assert [delay_of(make(setup)) for setup in sequences] == [3, 3, 1, 7 + 3]


@every_setup
@settings(max_examples=3)
@given(sizes=st.lists(st.integers(0, 11), max_size=9), bad=st.sets(st.integers(0, 42), max_size=6))
@pytest.mark.filterwarnings("ignore:.*were flat")
def test_4_chunks_do_not_matter(setup, sizes, bad):
    adapter, X = make(setup), shifted()
    X[list(bad)] = 0
    whole = adapter.predict_proba(X)
    assert whole.shape == (len(X), 5)
    assert_allclose(whole.sum(1), 1, rtol=1e-9)
    close(pushed(adapter.stream(), X, sizes), whole)


@every_online_setup
@pytest.mark.filterwarnings("ignore:.*were flat")
def test_4_answers_are_never_later_than_the_delay(setup):
    adapter, X = make(setup), shifted()
    X[11:30] = 0
    stream = adapter.stream()
    outputs = [stream.push(window) for window in X]
    n_answered = np.cumsum([len(output) for output in outputs])
    assert (n_answered >= np.arange(1, len(X) + 1) - delay_of(adapter)).all()
    close(np.concatenate([*outputs, stream.flush()]), adapter.predict_proba(X))


def _resume(adapter, path, X):
    return pushed(adapter.stream(resume=path), X, [3])


@every_setup
def test_4_a_stream_resumes_in_another_process(setup, tmp_path):
    adapter, X = make(setup), shifted()
    stream = adapter.stream()
    start = stream.push(X[:21])
    stream.save(tmp_path / "stream")
    (rest,) = joblib.Parallel(2)([joblib.delayed(_resume)(adapter, tmp_path / "stream", X[21:])])
    close(np.concatenate([start, rest]), adapter.predict_proba(X))
    stream.reset()
    close(pushed(stream, X, []), adapter.predict_proba(X))


@every_setup
def test_5_bad_windows_change_nothing(setup):
    adapter, X = make(setup), shifted()
    bad = np.stack([X[0]] * 5)
    bad[0], bad[1, 0, 7], bad[2, 0, 0], bad[3], bad[4] = 3, np.nan, np.inf, np.sign(X[0]), 1e30
    dirty = np.concatenate([bad[:1], X[:16], bad, X[16:]])
    is_bad = np.isin(np.arange(len(dirty)), [0, 17, 18, 19, 20, 21])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = adapter.trace(dirty)
    assert sum("6 of 49 windows" in str(warning.message) for warning in caught) == 1
    assert_array_equal(trace.bad, is_bad)
    probabilities = trace.filter(like="proba_").to_numpy()
    assert_allclose(probabilities[0], 0.2)
    assert_array_equal(probabilities[17:22], probabilities[[16] * 5])
    # An answer whose sequence the bad windows interrupt is due before the rest of it has come.
    due = {"auto+overlap": [14, 15], "auto+one answer": [15]}.get(setup, [])
    close(*(np.delete(p, due, 0) for p in (probabilities[~is_bad], adapter.predict_proba(X))))


@pytest.mark.parametrize("lr", [np.inf, 1e30])
@pytest.mark.parametrize("name", [n for n, cls in METHODS.items() if "lr" in cls().get_params()])
def test_5_a_non_finite_update_is_rolled_back(name, lr):
    adapter = make(name, method=small(name, lr=lr))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = adapter.trace(5 * shifted())
    assert_allclose(trace.filter(like="proba_").sum(axis=1), 1)
    assert not trace.bad.any()
    if lr == np.inf:
        assert trace.rolled_back.any()
        assert any("rolled back" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"frozen"}))
def test_6_no_silent_no_op(name):
    model, X = helpers.trained(norm="none"), shifted()
    adapter, frozen = TestTimeAdapter(model, small(name)), helpers.softmax(model, X)
    if name == "auto":  # with no layer and no profile to go by, it needs a stream with states
        X = 0.2 * helpers.night()[0]
        frozen = helpers.softmax(model, X)
    try:
        changed = np.abs(adapter.predict_proba(X) - frozen).max() > 1e-3
    except ValueError as error:
        changed = "nothing to adapt" in str(error) and "method='auto'" in str(error)
    assert changed


@every_setup
def test_6_wrong_shapes_are_refused(setup):
    with pytest.raises(ValueError, match=r"expects.*1, .*got.*200, 1\)"):
        make(setup).predict(shifted().swapaxes(1, 2))


def _bytes_held(root):
    seen, total, pending = set(), 0, [root]
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | type(gc) | type(_bytes_held)):
            continue
        seen.add(id(item))
        if isinstance(item, torch.Tensor):
            total += item.untyped_storage().nbytes()
        elif isinstance(item, np.ndarray):
            total += item.nbytes if item.base is None else np.asarray(item.base).nbytes
        else:
            total += 8 * len(item) if isinstance(item, list | tuple | dict) else 0
            pending += gc.get_referents(item)
    return total


@every_online_setup
def test_7_memory_is_bounded(setup):
    X = shifted()[:32]
    adapter = make(setup, method=small("t3a", n_supports=2)) if setup == "t3a" else make(setup)
    stream, sizes = adapter.stream(), []
    for _ in range(8):
        stream.push(X.copy())
        sizes.append(_bytes_held(stream))
    assert sizes[-1] <= 1.02 * max(sizes[:4])


@every_setup
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_7_works_without_gradients(setup, mode):
    adapter, X = make(setup), shifted()
    expected = adapter.predict_proba(X)
    with mode():
        adapter.model, tensor = copy.deepcopy(adapter.model), torch.tensor(X)
        assert_array_equal(adapter.predict_proba(tensor), expected)
        stream = adapter.stream()
        start = stream.push(tensor[:11])
    close(np.concatenate([start, pushed(stream, X[11:], [])]), expected)


@every_setup
def test_8_files_are_safe(setup, tmp_path):
    adapter, path = make(setup), tmp_path / "stream"
    stream = adapter.stream()
    stream.push(shifted()[:11])
    stream.save(path)
    with safe_open(path, "numpy") as file:
        assert file.metadata()["format_version"] == "7"
        assert json.loads(file.metadata()["content"])
    whole = path.read_bytes()
    newer = whole.replace(b'"format_version":"7"', b'"format_version":"8"')
    flipped = whole[:-1] + bytes([whole[-1] ^ 1])
    for content, cause in [
        (whole[:-9], "truncated"),
        (b"", "truncated"),
        (newer, "newer"),
        (flipped, "damaged"),
    ]:
        (tmp_path / "broken").write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            adapter.stream(resume=tmp_path / "broken")
    with torch.no_grad():
        next(adapter.model.parameters())[0] += 1
    with pytest.raises(ValueError, match="another (model|network)"):
        adapter.stream(resume=path)


@every_online_setup
def test_the_adapted_network_is_a_frozen_copy(setup):
    stream, X = make(setup).stream(), shifted()
    stream.push(X)
    copied = stream.network()
    pushed_later, X = 9 * X, X[:42]
    if "sequence" in SETUPS[setup]():
        X = X if "batch" in setup else X.reshape(-1, 3, *X.shape[1:])
    before = helpers.softmax(copied, X)
    stream.push(pushed_later)
    assert not any(module.training for module in copied.modules())
    assert not any(parameter.requires_grad for parameter in copied.parameters())
    assert_array_equal(helpers.softmax(copied, X), before)
    if "batch for time" not in setup:
        close(helpers.softmax(copied, X[:1]), before[:1])
    is_source = np.allclose(before, helpers.softmax(make(setup).model, X), atol=1e-5)
    assert is_source == (setup == "frozen")
