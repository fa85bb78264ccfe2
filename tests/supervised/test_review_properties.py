"""How far an answer carries, on simulated recordings of any order, size and montage."""

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from braindecode_tta import Review
from braindecode_tta.datasets import STAGES
from tests import helpers
from tests.supervised.test_review import played

SEEDS = st.integers(0, 2**16)
LENGTHS = st.lists(st.integers(15, 40), min_size=4, max_size=8)


def rhythms(y, n_chans, rng):
    """Give each class a rhythm of its own, in noise, on the first half of the channels."""
    X, hertz = rng.normal(size=(len(y), n_chans, 200)), np.array([9, 5, 13, 2.5, 18])[y]
    X[:, : (n_chans + 1) // 2] += np.sin(2 * np.pi * hertz[:, None, None] * np.arange(200) / 100)
    return X


def sure_of(classes, n_classes, lead):
    return (1 - lead) / n_classes + lead * np.eye(n_classes)[classes]


@settings(max_examples=40)
@given(LENGTHS, st.booleans(), st.data())
def test_an_answer_spreads_over_time_within_its_stretch_and_only_in_runs(lengths, in_runs, data):
    """All windows have the same signal, so that time alone can carry an answer."""
    classes = np.repeat(np.arange(len(lengths)) % 2, lengths)
    n, rng = len(classes), np.random.default_rng(data.draw(SEEDS))
    classes = classes if in_runs else rng.permutation(classes)
    assume(in_runs or (np.diff(classes) == 0).mean() < 0.55)
    pauses, row = data.draw(st.sets(st.integers(1, n - 1), max_size=3)), rng.integers(n)
    stretches = np.isin(np.arange(n), list(pauses)).cumsum()
    starts = np.arange(n) + data.draw(st.integers(1, 100)) * stretches
    X = np.tile(rng.normal(size=200), (n, 1, 1))
    epochs = helpers.as_epochs(X, ["C3"], events=np.c_[200 * starts, 0 * starts, 1 + 0 * starts])
    answer = 1 - classes[row]
    moved = Review(epochs, sure_of(classes, 2, 0.8)).tell(row, answer).predict_proba()[:, answer]
    is_alike = (classes == classes[row]) & (np.arange(n) != row)
    is_reached = is_alike & (stretches == stretches[row]) & in_runs
    beyond, reached = moved[is_alike & ~is_reached], moved[is_reached]
    assert_allclose(beyond, beyond[:1].repeat(len(beyond)))
    assert (reached[:, None] > beyond).all()
    distances = np.abs(np.flatnonzero(is_reached) - row)
    assert (reached[:, None] > reached)[distances[:, None] < distances].all()


@settings(max_examples=30)
@given(st.integers(2, 5), st.sampled_from([1, 2, 16, 64]), SEEDS)
@example(2, 64, 3)  # with all axes of the bands, these two lose the class in the noise
@example(2, 64, 7)
def test_shuffled_trials_gain_and_their_order_does_not_count(n_classes, n_chans, seed):
    rng, n = np.random.default_rng(seed), 200
    y, order = rng.integers(n_classes, size=n), rng.permutation(n)
    guesses = np.where(rng.random(n) < 0.3, (y + 1) % n_classes, y)
    assume(max((np.diff(g) == 0).mean() for g in (guesses, guesses[order])) < 1 / n_classes + 0.08)
    X, probabilities = rhythms(y, n_chans, rng), sure_of(guesses, n_classes, 0.2)
    n_answers = 10 * n_classes
    stages = played(Review(X, probabilities), y, n_answers)
    assert (stages != y).sum() < (guesses != y).sum() / 2
    rows = rng.permutation(n)[:n_answers]
    given_so = Review(X, probabilities).tell(order[rows], y[order[rows]])
    reordered = Review(X[order], probabilities[order]).tell(rows, y[order[rows]])
    assert_allclose(reordered.predict_proba(), given_so.predict_proba()[order], atol=1e-6)


@settings(max_examples=30)
@given(st.permutations(range(5)), st.booleans(), st.floats(0.5, 1), SEEDS)
def test_any_class_that_the_stager_never_gave_is_learnt(classes, in_runs, lead, seed):
    (missing, instead), rng = classes[:2], np.random.default_rng(seed)
    y = np.repeat(np.r_[classes, rng.permutation(5)], 30)
    y = y if in_runs else rng.permutation(y)
    probabilities = sure_of(np.where(y == missing, instead, y), 5, lead)
    probabilities[:, missing] = 0
    review = Review(rhythms(y, 1, rng), probabilities / probabilities.sum(1, keepdims=True))
    stages = played(review, y, 40)
    assert (stages[y == missing] == missing).mean() > 0.7
    assert (stages[y != missing] == y[y != missing]).mean() > 0.9


@pytest.mark.parametrize("stage", ["N2", "REM"])
@settings(max_examples=20)
@given(st.integers(0, 19), st.integers(0, 10), SEEDS)
def test_a_stray_epoch_that_decides_a_latency_is_found(stage, offset, lights_off, seed):
    """The stager is sure of it, and has far more doubt of the epochs that decide nothing."""
    rng, label = np.random.default_rng(seed), STAGES.index(stage)
    y = np.r_[np.repeat([0, 2, 3, 4], [70, 40, 30, 30]), rng.integers(5, size=80).repeat(10)]
    stray, first = {"N2": 10, "REM": 70}[stage] + offset, np.argmax(y == label)
    y[:lights_off] = label  # a nap, which must not hide it
    probabilities = sure_of(y, 5, 0.95)
    probabilities[stray], probabilities[170:] = sure_of(label, 5, 0.95), sure_of(y[170:], 5, 0.1)
    review = Review(rhythms(y, 1, rng), probabilities, classes=STAGES)
    review.keep_to(np.arange(len(y)) >= lights_off)
    stages = played(review, np.array(STAGES)[y], 20)
    assert lights_off + np.argmax(stages[lights_off:] == stage) == first
