"""What a review promises, whatever the answers. The reviewer is simulated."""

from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from safetensors import safe_open
from sklearn.metrics import cohen_kappa_score

from braindecode_tta import Review, TestTimeAdapter, viz
from braindecode_tta.datasets import STAGES
from braindecode_tta.evaluation import pooled_agreement, review_curve
from braindecode_tta.methods import METHODS
from tests import helpers, nights

N = 300
ANSWERS = st.dictionaries(st.integers(0, N - 1), st.integers(-1, 4), max_size=40)
BAD = [5, 6, 150]


@cache
def staged():
    """A night with three dead windows, its stages, and a stager that has the wrong gain."""
    X, y = (values.copy() for values in helpers.night())
    probabilities = helpers.softmax(helpers.trained(), 0.6 * X).astype(float)
    X[BAD] = 0
    return X, probabilities, y


def opened(answers=None, **options):
    review = Review(*staged()[:2], random_state=0, **options)
    return review.tell(list(answers), list(answers.values())) if answers else review


def played(review, y, n_answers):
    for _ in range(n_answers // 10):
        review.tell(asked := review.ask(10), y[asked])
    return review.predict()


@settings(max_examples=40)
@given(ANSWERS)
def test_an_answered_window_has_its_answer_and_probabilities_are_valid(answers):
    review, rows = opened(answers), list(answers)
    probabilities, stages = review.predict_proba(), review.predict()
    assert stages[rows].tolist() == list(answers.values())
    assert (probabilities >= 0).all()
    assert_allclose(probabilities.sum(1), 1, atol=1e-6)
    assert_array_equal(probabilities.argmax(1)[stages >= 0], stages[stages >= 0])
    assert all(probabilities[row, label] == 1 for row, label in answers.items() if label >= 0)
    assert np.delete(probabilities, rows + BAD, 0).max() < 1


@settings(max_examples=40)
@given(ANSWERS, ANSWERS, st.randoms())
def test_only_the_set_of_answers_counts(answers, others, random):
    review, pairs = opened(others), list(answers.items())
    random.shuffle(pairs)
    for position, label in pairs:
        review.tell(position, label).ask(1)
    review.forget([position for position in others if position not in answers])
    assert_array_equal(review.predict_proba(), opened(answers).predict_proba())
    assert_array_equal(review.ask(10), opened(answers).ask(10))
    assert_array_equal(review.forget(list(answers)).predict_proba(), staged()[1])


@settings(max_examples=25)
@given(ANSWERS, st.integers(0, N + 5))
def test_no_window_is_offered_twice_or_when_it_is_answered_or_bad(answers, n):
    review, closed = opened(answers), {*answers, *BAD}
    for offered in (review.ask(n), review.audit(n)):
        assert len(set(offered) - closed) == len(offered) == min(n, N - len(closed))


@settings(max_examples=25)
@given(ANSWERS, st.integers(0, 4))
def test_unscored_and_bad_windows_teach_nothing(answers, label):
    teaching = {k: v for k, v in answers.items() if v >= 0 and k not in BAD}
    review = opened(answers).tell(BAD[0], label)
    others = np.setdiff1d(np.arange(N), [*answers, *BAD])
    assert_array_equal(review.predict_proba()[others], opened(teaching).predict_proba()[others])
    assert review.predict()[BAD[0]] == label


@settings(max_examples=10)
@given(answers=ANSWERS)
def test_it_is_saved_with_its_audit_and_without_the_signal(answers, tmp_path_factory):
    review, path, y = opened(answers), tmp_path_factory.mktemp("review") / "saved", staged()[2]
    drawn = review.audit(20)
    review.tell(drawn[:10], y[drawn[:10]]).save(path)
    loaded = Review.load(path)
    assert_array_equal(loaded.predict_proba(), review.predict_proba())
    assert loaded.agreement() == review.agreement()
    assert_array_equal(loaded.audit(5), review.audit(5))
    with safe_open(path, "numpy") as file:
        assert max(file.get_tensor(key).size for key in file.keys()) == 13 * N  # noqa: SIM118


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("ignore")
def test_it_follows_any_method_and_never_runs_the_network_again(name, network, X):
    calls = []
    network.register_forward_hook(lambda *_: calls.append(1))
    adapter = helpers.ready(TestTimeAdapter(network, helpers.small(name), smoothing="median"), X)
    expected, review = adapter.predict_proba(X), adapter.review(X)
    assert_allclose(review.predict_proba(), expected)
    n_calls = len(calls)
    played(review, helpers.night()[1][::4], 20)
    assert len(calls) == n_calls > 0


def test_answers_gain_more_than_their_own_windows():
    X, probabilities, y = staged()
    curve = review_curve(X, probabilities, y, n_answers=[0, 20]).set_index(
        ["strategy", "n_answers"]
    )
    before = curve.errors["review", 0]
    assert before == (probabilities.argmax(1) != y).sum() > 60
    assert curve.errors["review", 20] == (played(opened(), y, 20) != y).sum() < before - 20
    assert curve.errors["least confident", 20] >= before - 20
    assert len(viz.plot_review_curve(curve.reset_index()).axes[0].lines) >= 2


def test_a_class_that_the_stager_never_gave_is_learnt():
    X, _, y = staged()
    probabilities = np.eye(5)[np.where(y == 3, 2, y)]
    stages = played(Review(X, probabilities), y, 40)
    assert (stages[y == 3] == 3).mean() > 0.7
    assert (stages[y != 3] == y[y != 3]).mean() > 0.9


def noise(n, n_chans=1):
    return np.random.default_rng(0).normal(size=(n, n_chans, 200))


def test_an_answer_spreads_over_time_only_within_a_run_and_not_across_a_pause():
    """All windows have the same signal, so that time alone can carry an answer."""
    X = np.tile(noise(1), (120, 1, 1))

    def moved(classes, starts):
        events = np.c_[200 * starts, 0 * starts, 1 + 0 * starts]
        review = Review(helpers.as_epochs(X, ["C3"], events=events), 0.1 + 0.8 * np.eye(2)[classes])
        return review.tell(40, 1).predict_proba()[:, 1]

    runs, starts = 1 * (np.arange(120) >= 100), np.arange(120)
    whole, paused = moved(runs, starts), moved(runs, starts + 50 * (starts > 41))
    assert whole[42] > whole[90] + 0.1
    assert paused[38] > paused[90] + 0.1
    assert paused[42] == pytest.approx(paused[90])
    shuffled = moved(starts % 2, starts)
    assert shuffled[42] == pytest.approx(shuffled[90])


def test_shuffled_trials_of_two_classes_and_many_channels():
    rng = np.random.default_rng(1)
    y, X = rng.integers(2, size=200), noise(200, 16)
    X[y == 1, :8] += np.sin(2 * np.pi * 10 * np.arange(200) / 100)
    guesses = np.where(rng.random(200) < 0.3, 1 - y, y)
    review = Review(X, 0.4 + 0.2 * np.eye(2)[guesses], classes=["left", "right"])
    names = np.array(["left", "right"])[y]
    assert (played(review, names, 20) == names).sum() > (guesses == y).sum() + 20


def test_it_asks_about_the_epoch_that_decides_rem_latency():
    X, _, y = staged()
    stray = np.flatnonzero(y == 2)[3]
    assert np.flatnonzero(y == 4)[0] - stray > 30
    probabilities = 0.01 + 0.95 * np.eye(5)[y]
    probabilities[stray] = [0.01, 0.01, 0.01, 0.01, 0.96]
    probabilities[100:] = 0.18 + 0.1 * np.eye(5)[y[100:]]  # far more doubt, that decides nothing
    first_rem = [
        np.argmax(played(Review(X, probabilities, classes=names), names[y], 20) == names[4])
        for names in (np.array(STAGES), np.array(list("abcde")))
    ]
    assert first_rem == [np.flatnonzero(y == 4)[0], stray]


def test_a_rem_period_before_lights_off_does_not_hide_the_one_that_decides():
    X, _, y = staged()
    stray = np.flatnonzero(y == 2)[3]
    probabilities = 0.01 + 0.95 * np.eye(5)[y]
    probabilities[[0, stray]] = [0.01, 0.01, 0.01, 0.01, 0.96]
    probabilities[100:] = 0.18 + 0.1 * np.eye(5)[y[100:]]
    stages, found = np.array(STAGES)[np.r_[4, y[1:]]], []
    for lights_off in (0, 1):
        review = Review(X, probabilities, classes=STAGES)
        review.keep_to(np.arange(len(y)) >= lights_off)
        found.append(played(review, stages, 20)[stray])
    assert found == ["REM", "N2"]


def test_yasas_table_is_read_by_its_headings():
    X, probabilities, y = staged()
    table = pd.DataFrame(probabilities, columns=["W", "N1", "N2", "N3", "R"]).sort_index(axis=1)
    raw, names = helpers.as_raw(X.reshape(1, -1), ["C3"]), np.array(STAGES)
    expected = played(opened(), y, 20)
    assert_array_equal(played(Review(raw, table, classes=STAGES), names[y], 20), names[expected])
    own = np.array(["W", "N1", "N2", "N3", "R"])
    assert_array_equal(played(Review(1e3 * X, table), names[y], 20), own[expected])


@pytest.mark.parametrize(
    ("positions", "labels", "message"),
    [
        ([1, N], [0, 0], "300 is out of range"),
        ([1, -1], [0, 0], "-1 is out of range"),
        ([1.5], [0], "whole numbers"),
        ([True, False], [0, 0], "whole numbers"),
        ([1, 2], [0, 7], "7 is unknown"),
        ([1, 2], [0, "N2"], "'N2' is unknown"),
        ([1, 2], [0], "each of 2 positions"),
    ],
)
def test_a_bad_answer_leaves_the_others_as_they_were(positions, labels, message):
    review = opened({1: 3})
    with pytest.raises(ValueError, match=message):
        review.tell(positions, labels)
    assert_array_equal(review.predict_proba(), opened({1: 3}).predict_proba())


def test_a_networks_tensor_and_numbers_beside_unscored_are_taken():
    X, probabilities, _ = staged()
    review = Review(X, torch.tensor(probabilities, requires_grad=True))
    review.tell([1, 2], np.array([3, "unscored"]))
    assert_array_equal(review.predict(), opened({1: 3, 2: -1}).predict())


def test_an_unscored_window_is_not_given_the_class_minus_one():
    review = Review(staged()[0], np.full((N, 2), 0.5), classes=[-1, 1])
    assert review.tell([0, 1, 2], [-1, 1, "unscored"]).predict()[:3].tolist() == [-1, 1, -2]


def test_what_is_no_recording_with_its_probabilities_is_refused(network):
    X, probabilities, y = staged()
    for arguments, message in [
        ((X, y), "predict_proba, not that of predict"),
        ((X, np.log(probabilities)), "softmax"),
        ((X, probabilities * np.nan), "Row 0"),
        ((X[1:], probabilities), "299 windows.*300 rows"),
        (([X[:100], X[100:]], probabilities), "2 recordings"),
        (([helpers.as_raw(X.reshape(1, -1), ["C3"])] * 2, probabilities), "2 recordings"),
        ((X, probabilities, 0), "sfreq"),
        ((X, probabilities, 100, ["a", "b"]), "each of 5 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            Review(*arguments)
    with pytest.raises(ValueError, match="2 recordings"):
        TestTimeAdapter(network).review([X, X])
    with pytest.raises(ValueError, match="Call audit"):
        opened().agreement()


def test_an_audit_is_of_the_stages_as_they_stood_and_its_interval_holds_them():
    review, y = opened(), staged()[2]
    stages = np.delete(played(review, y, 10) == y, BAD)
    found = []
    for _ in range(100):
        review.tell(drawn := review.audit(40), y[drawn])
        found.append(review.agreement())
        review.forget(drawn)
    found = pd.DataFrame(found)
    assert (found.n == 40).all()
    assert found.accuracy.mean() == pytest.approx(stages.mean(), abs=0.02)
    assert ((found.low <= stages.mean()) & (stages.mean() <= found.high)).mean() > 0.9
    everything = review.tell(drawn := review.audit(N), y[drawn]).agreement()
    assert [everything[k] for k in ("low", "high")] == pytest.approx([stages.mean()] * 2)


def test_pooled_audits_count_each_night_once():
    audits = [{"n": 400, "accuracy": 0.9}, {"n": 40, "accuracy": 0.7}, {"n": 40, "accuracy": 0.8}]
    pooled = pooled_agreement(audits)
    assert (pooled["n"], pooled["accuracy"]) == (480, pytest.approx(0.8))
    assert pooled["low"] == pytest.approx(0.8 - 4.3027 * 0.1 / 3**0.5, abs=1e-3)
    assert [pooled_agreement(audits[:1])[k] for k in ("low", "high")] == [0, 1]


def test_forty_answers_on_the_real_night(data_folder):
    stages = nights.real_night(data_folder)[1]
    raw = mne.io.read_raw_edf(data_folder / "files" / "ucddb018.edf")
    review = TestTimeAdapter.pretrained("starter").review(raw)
    before = cohen_kappa_score(stages, review.predict())
    assert before < 0.85 < 0.89 <= cohen_kappa_score(stages, played(review, stages, 40))


def test_a_review_takes_a_file_in_any_unit(tmp_path):
    probabilities = np.random.default_rng(0).dirichlet(np.ones(5), 40)
    raws = [mne.io.read_raw(nights.edf(tmp_path / f"{u}.edf", unit=u)) for u in ("uV", "V")]
    assert_array_equal(*(Review(raw, probabilities).tell(3, 2).predict() for raw in raws))
