"""RoTTA: robust test-time adaptation."""

from math import log

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from ..network.norms import BatchNorm
from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, State, Trace
from .parts.augment import jittered
from .parts.blocks import GradientMethod, GradientState, StatisticsChoice
from .parts.losses import cross_entropy, entropy
from .parts.statistics import RunningStatistics


class RoTTA(GradientMethod):
    """A slow teacher predicts; a student learns from a bank of fresh, confident windows.

    Parameters
    ----------
    batch_size : int, default=64
        Windows between two updates.
    statistics : {"running", "source", "batch", "auto"}, default="running"
        What BatchNorm layers normalise by; see :ref:`statistics`. ``"running"`` is the
        paper's robust BatchNorm, which moves with the bank.
    momentum : float, default=0.05
        Weight of the bank in the running statistics.
    lr : float, default=1e-3
        Learning rate of Adam.
    bank_size : int, default=64
        Windows in the bank, which is balanced by predicted class.
    teacher_momentum : float, default=0.001
        The teacher's step towards the student.

    Notes
    -----
    Statistics are taken over time as well as windows. The student's strong augmentation is
    a gain, a shift in time and noise, each of 20%.

    References
    ----------
    Yuan et al. (2023). Robust test-time adaptation in dynamic scenarios. CVPR.
    """

    batch_size: Count = 64
    statistics: StatisticsChoice = "running"
    momentum: Fraction = 0.05
    lr: NonNegative = 1e-3
    bank_size: Count = 64
    teacher_momentum: Fraction = 0.001

    _reads_waveforms = True

    def start(self, context: Context) -> State:
        return _RoTTAState(context, self)


def slot_for(items: np.ndarray, label: int, uncertainty: float, size: int, k: int) -> int | None:
    """Choose a newcomer's place, from rows of (label, entropy / ln K, age), or turn it away."""
    labels = items[:, 0].astype(int)
    counts = np.bincount(labels, minlength=k)
    if counts[label] >= size / k:
        rivals = labels == label
    elif len(items) < size:
        return len(items)
    else:
        rivals = counts[labels] == counts.max()
    badness = np.where(rivals, expit(items[:, 2] / size) + items[:, 1], -np.inf)
    return int(badness.argmax()) if badness.max() > expit(0) + uncertainty else None


class _Robust(RunningStatistics):
    def in_training(self, layer: BatchNorm, x: Tensor) -> Tensor:
        variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0)
        mean, variance = self.move(layer, (mean, variance))
        return layer.normalise_rows(x, mean[None], variance[None])


class _RoTTAState(GradientState):
    def __init__(self, context: Context, method: RoTTA) -> None:
        # Teacher and student each keep their own running statistics.
        teacher = student = None
        if method.statistics == "running":
            teacher, student = (_Robust(context.network, method.momentum) for _ in range(2))
        super().__init__(context, method, statistics=teacher)
        self._method = method
        self.student_statistics = student
        self.teacher = self.learner.values
        self.bank: tuple[Tensor, ...] = ()
        self.items = np.zeros((0, 3))

    def wants_graph(self) -> bool:
        return False

    def predict(self, x: Tensor) -> Tensor:
        with self.learner.using(self.teacher):
            return self.statistics.forward_and_track(x)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        method, learner = self._method, self.learner
        self._offer(x, logits)
        bank = torch.stack(self.bank)
        with torch.no_grad(), learner.using(self.teacher):
            targets = self.statistics.training_pass(bank).softmax(1)
        student = self.student_statistics or self.statistics
        answers = student.training_pass(jittered(bank, 0.2, self._context.generator))
        freshness = answers.new_tensor(expit(-self.items[:, 2] / method.bank_size))
        updated = learner.step((freshness * cross_entropy(targets, answers)).mean())
        self.teacher = self.teacher.lerp(learner.values, method.teacher_momentum)
        return {"updated": updated}

    def export(self) -> nn.Module:
        with self.learner.using(self.teacher):
            return super().export()

    def _offer(self, x: Tensor, logits: Tensor) -> None:
        bank, items, k = list(self.bank), self.items.copy(), logits.shape[1]
        labels, uncertainties = logits.argmax(1).tolist(), (entropy(logits) / log(k)).tolist()
        for window, label, uncertainty in zip(x, labels, uncertainties, strict=True):
            slot = slot_for(items, label, uncertainty, self._method.bank_size, k)
            if slot is not None:
                bank[slot : slot + 1] = [window.clone()]
                items = np.vstack([items[:slot], (label, uncertainty, 0), items[slot + 1 :]])
            items[:, 2] += 1
        self.bank, self.items = tuple(bank), items
