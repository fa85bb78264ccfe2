"""CoTTA: continual test-time adaptation."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, State, Trace
from .parts.augment import jittered, uniform
from .parts.blocks import GradientMethod, GradientState
from .parts.losses import cross_entropy


class CoTTA(GradientMethod):
    """A student learns from a slow teacher, and its weights return to the source at random.

    The teacher predicts. Where the source network is unsure of a block, the teacher's logits
    are averaged over augmented copies. All weights are trained, so any network will do.

    Parameters
    ----------
    batch_size : int, default=64
        Windows in a block. The delay is always ``batch_size - 1``.
    statistics : {"batch", "source", "running", "auto"}, default="batch"
        What BatchNorm layers normalise by; see :ref:`statistics`.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=1e-3
        Learning rate of Adam.
    teacher_momentum : float, default=0.001
        The teacher's step towards the student.
    restore : float, default=0.01
        Probability that a weight returns to its source value after a step.
    min_confidence : float, default=0.92
        Mean top probability of the source network below which the block is augmented.
    n_augmentations : int, default=32
        Number of augmented copies.

    Notes
    -----
    The image augmentations are replaced by a gain, a shift in time and noise, each of 5%.
    The trace has ``augmented``.

    :meth:`as_published` has the authors' blocks of 200.

    References
    ----------
    Wang et al. (2022). Continual test-time domain adaptation. CVPR.
    """

    batch_size: Count = 64
    teacher_momentum: Fraction = 0.001
    lr: NonNegative = 1e-3
    restore: Fraction = 0.01
    min_confidence: Fraction = 0.92
    n_augmentations: Count = 32

    _published: ClassVar[dict[str, Any]] = {"batch_size": 200}

    _reads_waveforms = True

    @property
    def delay(self) -> int:
        return self.batch_size - 1

    def start(self, context: Context) -> State:
        return _CoTTAState(context, self)


class _CoTTAState(GradientState):
    def __init__(self, context: Context, method: CoTTA) -> None:
        super().__init__(context, method, parameters=context.network.all_parameters())
        self._method, self._augmented = method, False
        self.teacher = self.learner.values

    def wants_graph(self) -> bool:
        return False

    def idle(self) -> Trace:
        return {"updated": False, "augmented": False}

    def predict(self, x: Tensor) -> Tensor:
        method, learner, statistics = self._method, self.learner, self.statistics
        with learner.using(self.teacher):
            logits = statistics.forward_and_track(x)
        with learner.using(learner.source):
            confidence = statistics.forward(x).softmax(1).amax(1).mean()
        self._augmented = bool(confidence < method.min_confidence)
        if not self._augmented:
            return logits
        copies = (jittered(x, 0.05, self._context.generator) for _ in range(method.n_augmentations))
        with learner.using(self.teacher):
            return torch.stack([statistics.forward(copy) for copy in copies]).mean(0)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        method, learner = self._method, self.learner
        updated = learner.step(cross_entropy(logits.softmax(1), self.statistics.forward(x)).mean())
        self.statistics.refresh()
        self.teacher = self.teacher.lerp(learner.values, method.teacher_momentum)
        draws = uniform(self._context.generator, len(learner.values)).to(learner.values)
        learner.assign(torch.where(draws < method.restore, learner.source, learner.values))
        return {"updated": updated, "augmented": self._augmented}

    def export(self) -> nn.Module:
        with self.learner.using(self.teacher):
            return super().export()
