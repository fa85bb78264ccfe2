"""EATA: efficient, anti-forgetting entropy minimisation."""

from math import log
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState
from .parts.losses import entropy


class EATA(GradientMethod):
    """Tent on the windows that are both confident and unlike the recent predictions.

    A penalty holds the parameters that matter most near their source values.

    Parameters
    ----------
    batch_size : int, default=64
        Windows in a block.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by; see :ref:`statistics`.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=2.5e-4
        Learning rate of SGD.
    max_entropy : float, default=0.4
        Windows with less entropy than this fraction of ln K are reliable.
    max_similarity : float, default=0.4
        The cosine to the mean prediction above which a window is redundant, on a scale from
        ``1 / sqrt(K)`` (0) to 1.
    fisher_weight : float, default=1.0
        Weight of the penalty. Zero gives ETA.
    fisher_blocks : int, default=4
        Number of blocks from which the Fisher information is estimated.

    Notes
    -----
    The published cosine limit lies below ``1 / sqrt(K)`` for few classes, and would reject
    every window. The Fisher information comes from the stream's first blocks, since source
    data are not at hand. The trace has ``n_selected``.

    :meth:`as_published` has the authors' penalty: a weight of 2000, from 2000 windows.

    References
    ----------
    Niu et al. (2022). Efficient test-time model adaptation without forgetting. ICML.
    """

    batch_size: Count = 64
    lr: NonNegative = 2.5e-4
    max_entropy: Fraction = 0.4
    max_similarity: Fraction = 0.4
    fisher_weight: NonNegative = 1.0
    fisher_blocks: Count = 4

    _published: ClassVar[dict[str, Any]] = {"fisher_weight": 2000.0, "fisher_blocks": 32}

    def start(self, context: Context) -> State:
        return _EATAState(context, self)


class _EATAState(GradientState):
    def __init__(self, context: Context, method: EATA) -> None:
        super().__init__(context, method, rule="sgd")
        self._method, n_classes = method, context.network.n_classes
        self._max_entropy = method.max_entropy * log(n_classes)
        self._max_cosine = n_classes**-0.5 + method.max_similarity * (1 - n_classes**-0.5)
        self.mean_prediction: Tensor | None = None
        self.fisher = torch.zeros_like(self.learner.values)
        self.n_fisher = 0

    def idle(self) -> Trace:
        return {"updated": False, "n_selected": 0}

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        method, learner = self._method, self.learner
        if method.fisher_weight and self.n_fisher < method.fisher_blocks:
            gradient = learner.gradient(F.cross_entropy(logits, logits.argmax(1)), again=True)
            self.n_fisher += 1
            self.fisher = self.fisher.lerp(gradient.square(), 1 / self.n_fisher)
        self.statistics.refresh()

        entropies, probabilities = entropy(logits), logits.detach().softmax(1)
        keep = entropies < self._max_entropy
        if self.mean_prediction is not None:
            keep &= F.cosine_similarity(probabilities, self.mean_prediction) < self._max_cosine
        if not keep.any():
            return self.idle()
        mean, previous = probabilities[keep].mean(0, keepdim=True), self.mean_prediction
        self.mean_prediction = mean if previous is None else previous.lerp(mean, 0.1)

        weights = torch.exp(self._max_entropy - entropies[keep].detach())
        penalty = 2 * method.fisher_weight * self.fisher * (learner.values - learner.source)
        gradient = learner.gradient((weights * entropies[keep]).mean()) + penalty
        return {"updated": learner.apply(gradient), "n_selected": int(keep.sum())}
