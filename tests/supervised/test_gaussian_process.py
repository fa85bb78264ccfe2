"""The Gaussian process and the calibration's loss, against other libraries' own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann.tangentspace import TangentSpace as PyriemannTangentSpace
from scipy.optimize import check_grad, minimize_scalar
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import PairwiseKernel
from sklearn.linear_model import LogisticRegression

from braindecode_tta import Review, TestTimeAdapter
from braindecode_tta.datasets import STAGES
from braindecode_tta.supervised import gaussian_process as regression
from braindecode_tta.supervised.calibration.training import RIDGE, fitted_weights, loss_and_gradient
from braindecode_tta.supervised.gaussian_process import (
    Points,
    Posterior,
    TangentSpace,
    kernel,
    prior_variance,
)
from tests import helpers

N, K = 40, 3
FIELDS = [("tangents",), ("places",), ("places", "times"), ("places", "tangents", "times")]


def example(fields):
    rng = np.random.default_rng(0)
    parts = {"places": rng.normal(size=(N, 4)) / 3, "tangents": rng.normal(size=(N, 6)) / 2.5}
    parts["times"] = np.c_[np.arange(N) // 25, np.arange(N)]
    points = Points(rng.dirichlet(np.ones(K), N), **{name: parts[name] for name in fields})
    rows = rng.permutation(N)[:15]
    return points, rows, np.where(rows % 4, points.probabilities[rows].argmax(1), 0)


@pytest.mark.parametrize("fields", FIELDS)
def test_the_posterior_is_that_of_scikit_learn_and_the_trust_is_the_likeliest(fields):
    points, rows, answers = example(fields)
    posterior, k = Posterior(points).condition_on(rows, answers), kernel(points, points)
    assert_allclose(k.diagonal(), prior_variance(points))
    y, p = np.eye(K)[answers] - 1 / K, points.probabilities - 1 / K
    errors = multivariate_normal(cov=k[np.ix_(rows, rows)] + posterior.noise * np.eye(len(rows)))

    def minus_log_posterior(tau):
        prior = regression.TRUST_PRECISION * (tau - regression.TRUST) ** 2 / 2
        return prior - errors.logpdf((y - tau * p[rows]).T).sum()

    tau = minimize_scalar(minus_log_posterior).x
    by_number = PairwiseKernel(metric=lambda a, b, **_: k[int(a[0]), int(b[0])])
    theirs = GaussianProcessRegressor(by_number, alpha=posterior.noise, optimizer=None)
    theirs.fit(rows[:, None], y - tau * p[rows])
    mean, deviation = theirs.predict(np.arange(N)[:, None], return_std=True)
    assert_allclose(posterior.variance, deviation[:, 0] ** 2, atol=1e-8)
    heeded = np.sqrt(1 - posterior.variance / k.diagonal())[:, None] if "places" in fields else 1
    assert_allclose(posterior.scores, 1 / K + tau * p + heeded * mean, atol=1e-6)


@pytest.mark.parametrize("fields", FIELDS)
def test_updating_and_leaving_out_equal_solving_again(fields):
    points, rows, answers = example(fields)
    whole, updated = Posterior(points).condition_on(rows, answers), Posterior(points)
    updated.condition_on(rows[:9], (answers[:9] + (np.arange(9) == 4)) % K)
    for count in range(9, len(rows) + 1):
        updated.condition_on(rows[:count], answers[:count])
    assert_allclose(updated.probabilities, whole.probabilities, atol=1e-7)
    assert_allclose(whole.at(points), whole.probabilities, atol=1e-7)
    fewer = Posterior(points).condition_on(rows[::2], answers[::2])
    assert_allclose(whole.without(rows[1::2]), fewer.probabilities, atol=1e-7)


def test_one_more_answer_takes_one_row_of_the_kernel_and_a_full_night_none(monkeypatch):
    (X, y), rows_taken = helpers.night(), []
    review = Review(X, helpers.softmax(helpers.trained(), X))
    review.tell(range(100), y[:100]).predict()

    def counted(a, b):
        rows_taken.append(len(a.probabilities))
        return kernel(a, b)

    monkeypatch.setattr(regression, "kernel", counted)
    review.tell(200, y[200]).ask(1)
    review.predict()
    assert_array_equal(review.tell(range(300), y).predict(), y)
    assert rows_taken == [1]


def test_the_tangent_vectors_are_those_of_pyriemann():
    x = np.random.default_rng(0).normal(size=(30, 4, 50)) * [[1], [2], [3], [5]]
    covariances = x @ x.swapaxes(1, 2) / 50
    theirs = PyriemannTangentSpace({"mean": "logeuclid", "map": "riemann"}).fit_transform(
        covariances
    )
    theirs -= theirs.mean(0)
    theirs /= np.sqrt(np.square(theirs).sum(1).mean())
    assert_allclose(TangentSpace.of(covariances)(covariances), theirs, atol=1e-9)


def test_the_gradient_of_the_calibration_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    x, offsets, Y = rng.normal(size=(N, 5)), rng.normal(size=(N, K)), np.eye(K)[np.arange(N) % K]
    given = x, offsets, Y, rng.dirichlet(np.ones(N))[:, None]
    loss, gradient = (lambda W, part=part: loss_and_gradient(W, *given)[part] for part in (0, 1))
    assert check_grad(loss, gradient, rng.normal(size=5 * K)) < 1e-6


def test_with_no_offsets_the_calibration_is_a_logistic_regression():
    rng, labels = np.random.default_rng(0), np.arange(90) % K
    x = rng.normal(size=(90, 4)) + np.eye(K, 4)[labels]
    theirs = LogisticRegression(C=1 / (RIDGE * 90), fit_intercept=False, tol=1e-8).fit(x, labels)
    assert_allclose(fitted_weights(x, np.full((90, K), 1 / K), labels), theirs.coef_.T, atol=0.01)


def coupled(n, seed):
    """Simulate trials whose two classes differ only in the sign of one correlation."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(n, 4, 200)), rng.permutation(n) % 2
    X[:, 1] = 0.6 * X[:, 1] + 0.8 * (2 * y[:, None] - 1) * X[:, 0]
    return X.astype("f4"), y


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", ["review", "stream", "calibrate"])
def test_the_covariance_between_channels_is_learnt_in_all_three(way):
    (X, y), network = coupled(80, 0), helpers.cnn(2, n_chans=4).eval()
    adapter = TestTimeAdapter(network, "frozen", order="interleaved")
    if way == "review":
        found = adapter.review(X).tell(range(16), y[:16]).predict()[16:]
    elif way == "stream":
        (stream := adapter.stream()).push(X[:16])
        found = stream.tell(range(16), y[:16]).push(X[16:]).argmax(1)
    else:
        found = adapter.calibrate(*coupled(16, 1)).predict(3 * X)[16:]
    assert (found == y[16:]).mean() > 0.95


@pytest.mark.parametrize("classes", [range(5), np.arange(5), STAGES, None])
@pytest.mark.parametrize("headings", [STAGES, ("WAKE", "N1", "N2", "N3", "R")])
def test_a_table_is_read_by_its_headings_whatever_the_classes_are(classes, headings):
    X, y = helpers.night()
    table = pd.DataFrame(0.9 * np.eye(5)[y] + 0.02, columns=headings).sort_index(axis=1)
    expected = np.array(headings if classes is None else classes)[y]
    assert_array_equal(Review(X, table, classes=classes).predict(), expected)
    with pytest.raises(ValueError, match="has the columns"):
        Review(X, table.set_axis(list("abcde"), axis=1), classes=range(5))
