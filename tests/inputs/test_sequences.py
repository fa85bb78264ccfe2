"""Networks that read consecutive windows, against sequences that are cut by hand."""

import numpy as np
import pytest
import torch
from braindecode import EEGClassifier
from braindecode.models import AttnSleep, SleepStagerChambon2018, USleep
from braindecode.modules import TimeDistributed
from braindecode.samplers import SequenceSampler
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils import compute_class_weight
from skorch.helper import predefined_split
from torch import nn

from braindecode_tta import Sequences, TestTimeAdapter
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import compare
from braindecode_tta.methods import ATTA, METHODS
from braindecode_tta.models import MultiModal, SalientSleepNet
from tests import helpers
from tests.helpers import InContext, pushed, softmax


def frozen(model, X, sequence, groups=None):
    return TestTimeAdapter(model, "frozen", sequence=sequence).predict_proba(X, groups)


@torch.no_grad()
def by_hand(windows):
    """Log-probabilities of each window of one sequence."""
    return InContext("batch")(torch.as_tensor(windows)).log_softmax(1)


@pytest.mark.parametrize("form", ["first", "last", "batch"])
@pytest.mark.parametrize("length", [2, 5, 7])  # with five, the shape cannot tell the axes
def test_an_answer_per_window(form, length, X):
    n_whole = 73 // length * length
    expected = [by_hand(part) for part in X[:n_whole].reshape(-1, length, 1, 200)]
    expected.append(by_hand(X[73 - length : 73])[n_whole - 73 :])  # the last reaches back
    assert_allclose(frozen(InContext(form), X[:73], length), torch.cat(expected).exp(), atol=1e-5)


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_overlapping_log_probabilities_are_averaged(stride, X):
    total, count = torch.zeros(16, 5), torch.zeros(16, 1)
    for start in range(0, 13, stride):
        total[start : start + 4] += by_hand(X[start : start + 4])
        count[start : start + 4] += 1
    got = frozen(InContext("first"), X[:16], Sequences(4, stride))
    assert_allclose(got, (total / count).softmax(1), atol=1e-5)


@pytest.mark.parametrize(("target", "behind"), [(None, 2), (0, 0), (-1, 4)])
def test_one_answer_belongs_to_its_target_and_the_ends_repeat(target, behind, X):
    rows = (np.arange(9)[:, None] - behind + np.arange(5)).clip(0, 8)
    got = frozen(InContext("one"), X[:9], Sequences(5, target=target))
    assert_allclose(got, softmax(InContext("one"), X[rows]), atol=1e-5)


@pytest.mark.parametrize("form", ["first", "one", "batch"])
def test_no_sequence_crosses_a_recording_or_a_gap(form, X):
    model, parts = InContext(form), np.split(X[:20], [9, 11])
    apart = np.concatenate([frozen(model, part, 4) for part in parts])
    assert_allclose(frozen(model, X[:20], 4, np.repeat([0, 1, 2], [9, 2, 9])), apart, atol=1e-5)
    assert_allclose(frozen(model, parts, 4), apart, atol=1e-5)
    events = np.c_[200 * np.r_[0:9, 50:52, 90:99], np.zeros(20, int), np.ones(20, int)]
    epochs = helpers.as_epochs(X[:20], ["C3"], events=events)
    assert_allclose(frozen(model, epochs, 4), apart, atol=1e-5)
    stream = TestTimeAdapter(model, "frozen", sequence=4).stream()
    live = [stream.push(epochs[i : i + 3]) for i in range(0, 20, 3)]
    assert_allclose(np.concatenate([*live, stream.flush()]), apart, atol=1e-5)


@pytest.mark.parametrize(
    ("form", "sequence"), [("first", Sequences(4, 2)), ("one", 3), ("batch", 4)]
)
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("ignore:.*never updated")
def test_every_method_acts_and_is_the_same_live_and_resumed(name, form, sequence, X, tmp_path):
    adapter = TestTimeAdapter(InContext(form), helpers.small(name), sequence=sequence)
    adapter, X = helpers.ready(adapter, X), 0.2 * X[:27]
    trace = adapter.trace(X)
    whole = trace.filter(like="proba_").to_numpy()
    assert np.allclose(whole, frozen(adapter.model, X, sequence), atol=1e-3) == (name == "frozen")
    stream = adapter.stream()
    start = [stream.push(X[:1]), stream.push(X[1:14])]
    stream.save(tmp_path / "stream")
    rest = pushed(adapter.stream(resume=tmp_path / "stream"), X[14:], [2, 5])
    assert_allclose(np.concatenate([*start, rest]), whole, atol=2e-4)


@pytest.mark.parametrize("form", ["first", "one"])
def test_auto_and_compare_recover_a_gain(form):
    X, y, groups = helpers.simulate(2, 300, 7)
    shifts = {"none": None, "gain": lambda X: 0.2 * X}
    table = compare(
        InContext(form), X, y, groups, ["auto"], shifts=shifts, sequence=5, verbose=False
    )
    scores = table.groupby(["shift", "method"]).accuracy.mean()
    assert scores["none", "auto"] >= scores["none", "frozen"] - 0.01
    assert scores["gain", "auto"] > scores["none", "frozen"] - 0.1 > scores["gain", "frozen"] + 0.1


def test_mistakes_name_the_cure(X):
    rows = X[:24].reshape(-1, 6, 1, 200)
    for model, data, sequence, message in [
        (InContext("first"), X, None, "expects sequences.*sequence="),
        (InContext("first"), rows, None, "each window within a row.*sequence="),
        (InContext("last"), rows, 6, "a row per window"),
        (InContext("one"), X, Sequences(3, stride=2), "Leave stride out"),
        (InContext("last"), X, Sequences(3, target=1), "Leave target out"),
        (InContext("last"), X, Sequences(3, stride=4), "stride"),
        (InContext("last"), X, 0, "n_windows"),
    ]:
        with pytest.raises(ValueError, match=message):
            frozen(model, data, sequence)
    with pytest.raises(ValueError, match="takes the batch for time.*sequence="):
        frozen(InContext("batch"), X, None)


def test_a_night_in_one_row_is_refused_before_it_is_run():
    model, sizes = InContext("last"), []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].numel()))
    with pytest.raises(ValueError, match="too large.*sequence="):
        frozen(model, np.zeros((1, 2400, 1, 3000), "f4"), None)
    assert 0 < max(sizes) < 2400 * 3000 / 100


def test_sequences_are_parameters():
    adapter = TestTimeAdapter(InContext("last"), sequence=6).set_params(sequence__stride=2)
    assert clone(adapter).get_params()["sequence__stride"] == 2


def test_atta_counts_its_published_batch_in_sequences_with_a_branch_each(X):
    branches = {name: SalientSleepNet(1, 5, width=2) for name in ("eeg", "eog")}
    model, both = MultiModal(branches, {"eeg": [0], "eog": [1]}).eval(), X[:70].repeat(2, 1)
    expected = softmax(model, both.reshape(2, 35, 2, 200)).transpose(0, 2, 1).reshape(70, 5)
    assert_allclose(frozen(model, both, 35), expected, atol=1e-5)
    for network, sequence in [(model, 35), (helpers.cnn(n_chans=2), None)]:
        stream = TestTimeAdapter(network, ATTA.as_published(), sequence=sequence).stream()
        assert sum(len(stream.push(both)) for _ in range(9)) == 0
        assert len(stream.push(both)) == 20 * 35


def last_of_three(labels):
    """What the tutorials call the centre."""
    return labels[np.ceil(len(labels) / 2).astype(int)] if len(labels) > 1 else labels


def tutorial_network(name):
    sizes = {"n_outputs": 5, "sfreq": 100, "n_times": 3000, "n_chans": 1}
    if name == "USleep":
        return USleep(depth=3, n_time_filters=2, **sizes)
    if name == "Chambon":
        encoder = SleepStagerChambon2018(return_feats=True, **sizes)
    else:
        encoder = AttnSleep(return_feats=True, n_tce=1, **sizes)
    with torch.no_grad():
        width = encoder(torch.zeros(2, 1, 3000)).shape[1]
    head = nn.Sequential(nn.Flatten(start_dim=1), nn.Dropout(0.5), nn.Linear(3 * width, 5))
    return nn.Sequential(TimeDistributed(encoder), head)


@pytest.mark.parametrize("name", ["Chambon", "AttnSleep", "USleep"])
@pytest.mark.filterwarnings("ignore:.*(predictions suggest|padding='same')")
def test_the_sleep_tutorials_of_braindecode(name):
    X, _, groups = make_sleep_recordings(4, 12, random_state=0)
    X, y = X / 20, np.arange(48) % 5
    train, valid = (
        helpers.as_dataset(X[rows], y[rows], groups[rows]) for rows in (groups < 2, groups >= 2)
    )
    samplers = [
        SequenceSampler(part.get_metadata(), 3, 3, randomize=False) for part in (train, valid)
    ]
    if name != "USleep":
        train.target_transform = valid.target_transform = last_of_three
    weights = compute_class_weight("balanced", classes=np.arange(5), y=y[groups < 2])
    classifier = EEGClassifier(
        tutorial_network(name),
        criterion=nn.CrossEntropyLoss,
        criterion__weight=torch.Tensor(weights),
        optimizer=torch.optim.Adam,
        iterator_train__shuffle=False,
        iterator_train__sampler=samplers[0],
        iterator_valid__sampler=samplers[1],
        train_split=predefined_split(valid),
        classes=np.arange(5),
        max_epochs=1,
        batch_size=4,
        verbose=0,
    )
    if name == "USleep":  # its tutorial scores sequences with callbacks of its own
        classifier.set_params(callbacks__valid_acc=None)
    adapter = TestTimeAdapter(classifier, "frozen", random_state=0).fit(train)
    assert len(adapter.model_.history) == 1
    assert not classifier.initialized_
    got, own = adapter.predict_proba(valid), adapter.model_.forward(valid).softmax(1)
    assert got.shape == (24, 5)
    if name == "USleep":
        assert_allclose(got, own.mT.flatten(0, 1), atol=1e-5)
    else:
        assert_allclose(got[2::3], own, atol=1e-5)
    assert_array_equal(adapter.predict(valid), got.argmax(1))


@pytest.mark.parametrize("form", ["first", "one"])
def test_fit_trains_on_sequences_with_no_sampler(form):
    X, y, groups = helpers.simulate(3, 200, 0)
    y = np.where(np.arange(len(y)) % 17, y, -1)
    options = {"optimizer": torch.optim.Adam, "lr": 0.02, "batch_size": 16, "train_split": None}
    classifier = EEGClassifier(
        InContext(form, helpers.cnn()), classes=range(5), max_epochs=6, verbose=0, **options
    )
    adapter = TestTimeAdapter(classifier, "frozen", sequence=3, random_state=0).fit(X, y, groups)
    assert adapter.score(*helpers.night()) > 0.6
