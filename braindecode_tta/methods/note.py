"""NOTE: adaptation for streams that are correlated in time."""

from collections import Counter

import torch
from torch import Tensor

from ..network import Network
from ..network.norms import BatchNorm, Moments
from ..utils.checks import Count, Fraction, NonNegative
from .base import Context, State, Trace
from .parts.augment import uniform
from .parts.blocks import GradientMethod, GradientState, StatisticsChoice
from .parts.losses import entropy
from .parts.statistics import RunningStatistics


class NOTE(GradientMethod):
    """Instance-aware BatchNorm, and entropy steps on a memory that is balanced by class.

    Parameters
    ----------
    batch_size : int, default=64
        Windows between two updates.
    statistics : {"running", "source", "batch", "auto"}, default="running"
        What BatchNorm layers normalise by; see :ref:`statistics`. Only ``"running"`` has the
        instance-aware correction.
    momentum : float, default=0.01
        Weight of the memory in the running statistics.
    lr : float, default=1e-4
        Learning rate of Adam.
    bank_size : int, default=64
        Windows in the memory.
    threshold : float, default=4.0
        Standard errors by which a window must differ before its own statistics count.

    Notes
    -----
    The published networks are trained with the instance-aware layers in place. Its standard
    errors assume independent samples, so on EEG it comes close to instance normalisation,
    which removes amplitude. :meth:`Stream.network` keeps the running statistics alone.

    References
    ----------
    Gong et al. (2022). NOTE: robust continual test-time adaptation against temporal
    correlation. NeurIPS.
    """

    batch_size: Count = 64
    statistics: StatisticsChoice = "running"
    momentum: Fraction = 0.01
    lr: NonNegative = 1e-4
    bank_size: Count = 64
    threshold: NonNegative = 4.0

    def start(self, context: Context) -> State:
        return _NOTEState(context, self)


def instance_aware(x: Tensor, reference: Moments, threshold: float, eps: float) -> Moments:
    """Move reference statistics towards each row's own, by the part beyond sampling error."""
    values = x.flatten(2)
    length, (mean, variance) = values.shape[2], reference
    own_mean = values.mean(2)
    own_variance = (values - own_mean[..., None]).square().sum(2) / (length - 1)

    def shrink(difference: Tensor, error: Tensor) -> Tensor:
        return difference.sign() * (difference.abs() - threshold * error).relu()

    mean = mean + shrink(own_mean - mean, ((variance + eps) / length).sqrt())
    error = (variance + eps) * (2 / (length - 1)) ** 0.5
    return mean, (variance + shrink(own_variance - variance, error)).relu()


def slot_for(labels: list[int], label: int, n_arrived: int, draws: list[float]) -> int | None:
    """Choose the item of a full memory that a newcomer replaces, if any."""
    counts = Counter(labels)
    largest = sorted(k for k, count in counts.items() if count == max(counts.values()))
    if label not in largest:
        label = largest[int(draws[0] * len(largest))]
    elif draws[0] >= counts[label] / n_arrived:
        return None
    slots = [slot for slot, stored in enumerate(labels) if stored == label]
    return slots[int(draws[1] * len(slots))]


class _InstanceAware(RunningStatistics):
    def __init__(self, network: Network, method: NOTE) -> None:
        super().__init__(network, method.momentum)
        self._threshold = method.threshold

    def held(self, layer: BatchNorm, x: Tensor) -> Tensor:
        reference = self.moments[self._index[layer]]
        return super().held(layer, x) if reference is None else self._around(layer, x, reference)

    def in_training(self, layer: BatchNorm, x: Tensor) -> Tensor:
        if x.numel() == x.shape[1]:
            return self.held(layer, x)
        variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)])
        self.move(layer, (mean, variance))
        return self._around(layer, x, (mean, variance))

    def _around(self, layer: BatchNorm, x: Tensor, reference: Moments) -> Tensor:
        if x[0, 0].numel() == 1:
            return layer.normalise_rows(x, reference[0][None], reference[1][None])
        moments = instance_aware(x, reference, self._threshold, layer.module.eps)
        return layer.normalise_rows(x, *moments)


class _NOTEState(GradientState):
    def __init__(self, context: Context, method: NOTE) -> None:
        is_own = method.statistics == "running"
        statistics = _InstanceAware(context.network, method) if is_own else None
        super().__init__(context, method, statistics=statistics)
        self._capacity = method.bank_size
        self.bank: tuple[Tensor, ...] = ()
        self.labels: tuple[int, ...] = ()
        self.arrivals = (0,) * context.network.n_classes

    def wants_graph(self) -> bool:
        return False

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        bank, labels, arrivals = list(self.bank), list(self.labels), list(self.arrivals)
        all_draws = uniform(self._context.generator, len(x), 2).tolist()
        for window, label, draws in zip(x, logits.argmax(1).tolist(), all_draws, strict=True):
            arrivals[label] += 1
            is_full = len(bank) == self._capacity
            slot = slot_for(labels, label, arrivals[label], draws) if is_full else len(bank)
            if slot is not None:
                bank[slot : slot + 1], labels[slot : slot + 1] = [window.clone()], [label]
        self.bank, self.labels, self.arrivals = tuple(bank), tuple(labels), tuple(arrivals)
        trained = self.statistics.training_pass(torch.stack(bank))
        return {"updated": self.learner.step(entropy(trained).mean() / logits.shape[1])}
