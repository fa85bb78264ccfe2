r"""The decoder that learns from labels. It serves a review, a stream and one person's calibration.

With the network's probabilities p, and a regression f of the labels on each view v, of which
the root of p is one:

.. math:: Z = \tau \log p + \sum_v w_v \, G_v + \sqrt{p} \, B

G is the discriminant on f, for classes that lie alike around their targets: a few labels cannot
show more. B corrects the network's confusions, from the first label on. tau, w and B minimise the
labels' cross-entropy, in which G is that of left-out trials. So a view is used only as far as those
show that it helps. Every class weighs alike there, and a penalty holds Z near log p.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from .model import PRIOR_TRIALS, Ridge
from .views import Scaling, Vectors

# The penalties on (tau - 1)^2 / 2, on w^2 / 2, and on B^2 / 2.
TRUST_PENALTY, VIEW_PENALTY, CONFUSION_PENALTY = 4.0, 10.0, 0.5
# A probability counts as at least this, so that no class is beyond recall.
_FLOOR = 1e-3


def scalings_of(vectors: Vectors) -> dict[str, Scaling]:
    """Fit each view's scaling to a recording's trials, with labels or without."""
    return {name: Scaling.of(name, own) for name, own in vectors.items()}


class LabelledDecoder:
    """Fitted to labelled windows. Of several with one number in ``trials``, the first counts."""

    def __init__(
        self,
        scalings: dict[str, Scaling],
        vectors: Vectors,
        probabilities: np.ndarray,
        labels: np.ndarray,
        trials: np.ndarray,
    ) -> None:
        # A crop that is left out would still be known from the others of its trial.
        rows = np.unique(trials, return_index=True)[1]
        p, labels = probabilities[rows], labels[rows]
        Y = np.eye(p.shape[1])[labels]
        counts = Y.sum(0)
        s = (len(Y) / np.count_nonzero(counts) / counts[labels])[:, None]
        # For each view that follows the labels: its scaling, and G's weights and bias.
        self._views: dict[str, tuple[Callable, np.ndarray, np.ndarray]] = {}
        terms, vectors = [np.log(p + _FLOOR)], vectors | {"answers": probabilities}
        for name, scaling in (scalings | {"answers": np.sqrt}).items() if len(Y) > 2 else ():
            fit = (ridge := Ridge(scaling(vectors[name][rows]))).fit(Y)
            if fit.correlation > 0:
                slope, middle = _slope(fit.left_out, Y), (s * fit.left_out).mean(0)
                bias = -slope * (ridge.centre @ fit.weights + middle)
                self._views[name] = scaling, slope * fit.weights, bias
                terms.append(slope * (fit.left_out - middle))
        self.weights, self.confusions = _combination(np.array(terms), np.sqrt(p), Y, s)

    def __call__(self, vectors: Vectors, probabilities: np.ndarray) -> np.ndarray:
        """Correct the probabilities of any windows."""
        terms, vectors = [np.log(probabilities + _FLOOR)], vectors | {"answers": probabilities}
        for name, (scaling, weights, bias) in self._views.items():
            terms.append(scaling(vectors[name]) @ weights + bias)
        Z = np.tensordot(self.weights, terms, 1) + np.sqrt(probabilities) @ self.confusions
        return softmax(Z, 1)


def _slope(f: np.ndarray, Y: np.ndarray) -> float:
    """Give a / sigma^2, by which f becomes G if it is a (Y - mean Y) plus white noise."""
    (n, n_classes), Y = Y.shape, Y - Y.mean(0)
    a = np.vdot(f, Y) / np.vdot(Y, Y)
    squares = np.square(f - a * Y).sum() + PRIOR_TRIALS * np.square(f).sum() / n
    return float(a / (squares / (n * (n_classes - 1))))


def _combination(
    terms: np.ndarray, roots: np.ndarray, Y: np.ndarray, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give (tau, w) and B, from terms of shape (n_terms, n, n_classes) and the labels' weights."""
    m, K = len(terms), Y.shape[1]
    prior = np.r_[1, np.zeros(m - 1 + K * K)]
    penalties = np.r_[
        TRUST_PENALTY, np.full(m - 1, VIEW_PENALTY), np.full(K * K, CONFUSION_PENALTY)
    ]

    def loss_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        Z = np.tensordot(theta[:m], terms, 1) + roots @ theta[m:].reshape(K, K)
        log_Q, pull = log_softmax(Z, 1), penalties * (theta - prior)
        errors = s * (np.exp(log_Q) - Y)
        gradient = np.r_[np.tensordot(terms, errors, 2), (roots.T @ errors).ravel()]
        return -(s * Y * log_Q).sum() + pull @ (theta - prior) / 2, gradient + pull

    bounds = [(0, None)] * m + [(None, None)] * (K * K)
    theta = minimize(loss_and_gradient, prior, jac=True, bounds=bounds, tol=1e-13).x
    return theta[:m], theta[m:].reshape(K, K)
