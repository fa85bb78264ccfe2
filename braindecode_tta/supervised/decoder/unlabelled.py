r"""The decoder that learns from the network's own answers.

From Z = L, the network's logits, it repeats

.. math:: P = \mathrm{softmax}(Z), \quad Z = (L + G) / 2,

where G is the discriminant on the left-out outputs of a regression of P. No trial's G has seen its
own answer, so the others vote on it.
"""

from dataclasses import astuple
from typing import Any

import numpy as np
from scipy.special import softmax

from .model import Ridge, discriminant, log_likelihoods
from .views import Scaling, Vectors

FEWEST_TRIALS = 16
_ROUNDS = 10
# It takes whichever follows the answers better: the power, or the waveform.
_VIEWS = (("covariance", "bands"), ("waveform",))

# Plain values, so that a stream saves it: the fields of each view's scaling by name, the
# regression's weights, and the discriminant's weights and bias.
SelfTrained = tuple[dict[str, Any], np.ndarray, np.ndarray, np.ndarray]


def self_trained(vectors: Vectors, L: np.ndarray) -> tuple[np.ndarray, SelfTrained | None]:
    """Give Z and the decoder; or L and None, if left-out trials show no more than chance."""
    if len(L) < FEWEST_TRIALS:
        return L, None
    views = [
        {name: astuple(Scaling.of(name, vectors[name])) for name in names if name in vectors}
        for names in _VIEWS
    ]
    ridges, Z = [Ridge(_scaled(view, vectors)) for view in views], L
    for _ in range(_ROUNDS):
        P = softmax(Z, 1)
        fits = zip(views, (ridge.fit(P) for ridge in ridges), strict=True)
        view, fit = max(fits, key=lambda pair: pair[1].correlation)
        if fit.correlation <= 2 / np.sqrt(len(L)):
            return L, None
        gaussians = discriminant(fit.left_out, P)
        Z = (L + log_likelihoods(fit.left_out, *gaussians)) / 2
    return Z, (view, fit.weights, *gaussians)


def decoded(decoder: SelfTrained, vectors: Vectors, L: np.ndarray) -> np.ndarray:
    """Give Z for further trials."""
    view, weights, *gaussians = decoder
    return (L + log_likelihoods(_scaled(view, vectors) @ weights, *gaussians)) / 2


def _scaled(view: dict[str, Any], vectors: Vectors) -> np.ndarray:
    parts = [Scaling(*fields)(vectors[name]) for name, fields in view.items()]
    return np.hstack(parts) / np.sqrt(len(parts))
