r"""A ridge regression whose left-out outputs are known, and a discriminant on those outputs.

References
----------
Hastie, Tibshirani and Friedman (2009). The Elements of Statistical Learning. Equation 3.44 is the
regression, 7.51 its left-out residuals, and 4.10 the discriminant.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.special import log_softmax

# lambda, for vectors with a mean squared length of 1.
PENALTY = 1.0
# The spread within classes is drawn towards that of all outputs, as by this many more trials.
PRIOR_TRIALS = 2


class Fit(NamedTuple):
    """A regression on some targets."""

    # Of shape (n_features, n_classes).
    weights: np.ndarray
    # Each trial's output when it is left out, (n, n_classes), and how these follow the targets.
    left_out: np.ndarray
    correlation: float


class Ridge:
    r"""Regresses any targets Y on the same vectors V, both centred.

    .. math::

        W = (V^T V + \lambda I)^{-1} V^T Y, \quad
        h_i = v_i^T (V^T V + \lambda I)^{-1} v_i + 1 / n \\
        f_i = y_i - (y_i - v_i^T W) / (1 - h_i) + y_i / (n - 1)

    f is the output of a regression without trial i, less the mean of that regression's targets.
    That mean moves away from the trial's own class, and would hide a weak signal.
    """

    def __init__(self, vectors: np.ndarray) -> None:
        self.centre = vectors.mean(0)
        self._V = V = vectors - self.centre
        n, d = V.shape
        if d <= n:
            self._solver = solve(V.T @ V + PENALTY * np.eye(d), V.T, assume_a="pos")
        else:
            self._solver = solve(V @ V.T + PENALTY * np.eye(n), V, assume_a="pos").T
        self._h = np.einsum("nd,dn->n", V, self._solver)[:, None] + 1 / n

    def fit(self, targets: np.ndarray) -> Fit:
        """Regress targets of shape (n, n_classes), for n of 2 or more."""
        Y = targets - targets.mean(0)
        W = self._solver @ Y
        f = Y - (Y - self._V @ W) / (1 - self._h) + Y / (len(Y) - 1)
        sizes = np.linalg.norm(f) * np.linalg.norm(Y)
        return Fit(W, f, float(np.vdot(f, Y) / sizes) if sizes > 1e-9 else 0.0)


def discriminant(
    f: np.ndarray, P: np.ndarray, prior_trials: float = PRIOR_TRIALS
) -> tuple[np.ndarray, np.ndarray]:
    r"""Fit a Gaussian to each class's outputs f, with one covariance and memberships P.

    .. math:: G_k(f) = f^T \Sigma^{-1} \mu_k - \mu_k^T \Sigma^{-1} \mu_k / 2

    It gives the weights and the bias of G. There is no term for the classes' shares, so a rare
    class is not lost to a common one.
    """
    (n, n_classes), counts = P.shape, P.sum(0)
    mu = P.T @ f / counts.clip(1e-9)[:, None]
    total = f.T @ f
    prior = prior_trials * np.trace(total) / n / (n_classes - 1) * np.eye(n_classes)
    Sigma = (total - mu.T * counts @ mu + prior) / (n + prior_trials)
    # The outputs sum to 0, so one direction has no variance.
    weights = np.linalg.pinv(Sigma, 1e-10, hermitian=True) @ mu.T
    return weights, -np.einsum("kj,jk->k", mu, weights) / 2


def log_likelihoods(f: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Give G for outputs of shape (n, n_classes), as logs that sum to 1."""
    return log_softmax(f @ weights + bias, 1)
