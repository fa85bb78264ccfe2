"""A recording's own decoder, against scikit-learn and on simulated evoked responses."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge as TheirRidge
from sklearn.metrics import recall_score, roc_auc_score

from braindecode_tta import Review, TestTimeAdapter
from braindecode_tta.methods.auto.decoder import OnlineDecoder
from braindecode_tta.network import Network
from braindecode_tta.supervised.decoder.model import Ridge, discriminant, log_likelihoods
from braindecode_tta.supervised.decoder.unlabelled import self_trained
from braindecode_tta.supervised.decoder.views import Measures
from tests import helpers


@pytest.mark.parametrize("n_features", [5, 50])
def test_the_regression_and_its_left_out_outputs_are_scikit_learns(n_features):
    rng = np.random.default_rng(0)
    V, Y = rng.normal(size=(20, n_features)), rng.dirichlet(np.ones(3), 20)
    fit = Ridge(V).fit(Y)
    assert_allclose(fit.weights.T, TheirRidge(1).fit(V, Y).coef_, atol=1e-9)
    for k in range(len(V)):
        others = np.delete(V, k, 0), np.delete(Y, k, 0)
        left_out = TheirRidge(1).fit(*others).predict(V[k : k + 1])[0] - others[1].mean(0)
        assert_allclose(fit.left_out[k], left_out, atol=1e-9)


def test_the_discriminant_is_scikit_learns_with_even_priors():
    y = np.arange(60) % 3
    f = np.eye(3)[y] + np.random.default_rng(0).normal(size=(60, 3))
    f -= f.mean(1, keepdims=True)
    ours = log_likelihoods(f, *discriminant(f, np.eye(3)[y], prior_trials=0))
    theirs = LinearDiscriminantAnalysis("lsqr").fit(f[:, :2], y).predict_log_proba(f[:, :2])
    assert_allclose(ours, theirs, atol=1e-6)


def flashes(size=0.35):
    """A sixth of all have a wave that no covariance shows, and the network half sees."""
    rng, y = np.random.default_rng(0), (np.arange(600) % 6 == 0).astype(int)
    y = rng.permutation(y)
    X = rng.normal(size=(600, 4, 64)) + size * y[:, None, None] * np.sin(np.arange(64) / 10)
    logits = np.c_[0 * y, y - 0.5 + rng.normal(size=600)]
    return X, y, logits


@pytest.mark.parametrize(("size", "least"), [(0.6, 0.05), (0, -0.03)])
def test_without_labels_it_learns_from_the_networks_own_answers(size, least):
    X, y, L = flashes(size)
    Z, _ = self_trained(Measures.of(X, 64).vectors(), L)
    assert roc_auc_score(y, Z[:, 1] - Z[:, 0]) > roc_auc_score(y, L[:, 1]) + least


def test_a_fit_that_waited_for_interleaved_trials_is_the_same():
    X, _, L = (torch.tensor(values[:200], dtype=torch.float32) for values in flashes(1))
    network = Network(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(256, 2)), (4, 64))
    always, _ = OnlineDecoder(network).decode(X, L, np.ones(200))
    late, is_decoded = OnlineDecoder(network).decode(X, L, 1.0 * (np.arange(200) >= 150))
    assert is_decoded.tolist() == [False] * 150 + [True] * 50
    assert_allclose(late, torch.cat([L[:150], always[150:]]))


@pytest.mark.parametrize(("size", "least"), [(0.35, 0.1), (0, -0.02)])
def test_right_labels_do_no_harm_and_rare_targets_are_not_lost(size, least):
    X, y, L = flashes(size)
    review = Review(X, softmax(L, 1), order="interleaved").tell(range(200), y[:200])
    p, y, L = review.predict_proba()[200:], y[200:], L[200:]
    assert roc_auc_score(y, p[:, 1]) > roc_auc_score(y, L[:, 1]) + least
    assert recall_score(y, p.argmax(1)) > recall_score(y, L.argmax(1)) - 0.1


def test_a_stream_of_many_channels_stays_small(tmp_path):
    X = np.random.default_rng(0).standard_normal((64, 256, 200), "f4")
    stream = TestTimeAdapter(helpers.cnn(2, n_chans=256).eval(), "frozen").stream()
    stream.push(X)
    stream.tell(range(64), np.arange(64) % 2).save(tmp_path / "stream")
    assert (tmp_path / "stream").stat().st_size < 20e6
