"""ATTA: adaptive test-time adaptation for several modalities."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..network import Network
from ..network.heads import Head, branches_of
from ..utils.checks import Between, Count, Fraction, NonNegative
from ..utils.order import INTERLEAVED
from ..utils.stateful import Stateful
from ..utils.usable import usable
from .base import Context, State, Trace
from .parts.augment import uniform
from .parts.blocks import BlockMethod, StatisticsChoice, make_statistics, require_work
from .parts.learner import Learner
from .parts.losses import kl_divergence
from .parts.safeguards import Reliability, trust

Fusion = Literal["coherence", "bmf", "eamf", "pmf", "rwms"]
# What the authors' code adds to a divergence, only so as not to divide by zero.
_NO_TOLERANCE = 1e-10
# The epochs in one of the paper's samples.
_SEQUENCE = 35
_ONE_MODALITY = (
    "ATTA has only one modality here, so it fuses nothing: it only adapts two copies of the "
    "network. For the paper's fusion, give it a models.MultiModal with a branch for each modality."
)


class ATTA(BlockMethod):
    """Adapt a retained and an adaptive copy of each modality, and fuse them by agreement.

    The modalities are the branches of a :class:`~braindecode_tta.models.MultiModal`; any
    other network is one modality, with nothing to fuse, and a warning says so. A modality that is
    flat or non-finite in a window has no weight there. Each block is predicted after its own
    update, so the delay is ``batch_size - 1``.

    Parameters
    ----------
    batch_size : int, default=20
        Windows in a block.
    statistics : {"auto", "batch", "source", "running"}, default="auto"
        What the adaptive copy's BatchNorm layers normalise by; see :ref:`statistics`.
    momentum : float, default=0.1
        Weight of a block in the running statistics.
    lr : float, default=1e-4
        The base learning rate of equation 10.
    fusion : {"coherence", "bmf", "eamf", "pmf", "rwms"}, default="coherence"
        The last four are the paper's: weights in proportion to agreement; equal weights; the
        modality that agrees most; or one drawn in proportion to agreement. The first is ours. It
        is ``"bmf"``, less any modality whose latest predictions have far less coherence than
        another's. Where the classes are declared interleaved, it is ``"bmf"``.
    tolerance : float, default=0.1
        A divergence between the copies, in nats, that still counts as agreement. Near zero, as
        published, a branch that is merely sure of itself takes all the weight.
    retained : bool, default=True
        Whether to keep the retained copy. Without it the modalities are averaged.
    retained_momentum : float, default=0.2
        The step of the retained copy towards the adaptive one (equation 3).
    adaptive_lr : bool, default=True
        Whether the memory bank sets the learning rate.
    bank_size : int, default=16
        Windows in each modality's memory bank.
    n_neighbors : int, default=8
        How many of them predict a new window.
    pseudo_labels : {"fused", "own"}, default="fused"
        Whether each modality learns from the fused label or from its own.
    head : str, optional
        The name, within each modality's network, of the layer whose input is the bank's key.

    Notes
    -----
    Where the paper is silent or inconsistent:

    - Equation 9 would favour far neighbours. The weights here fall with distance and sum to 1.
    - Equation 10 does not define its factor. Here it is ``2 - exp(-D)``, with D the mean
      symmetric KL divergence between the bank's prediction and the model's.
    - Equation 12 uses each modality's own label, the text and the authors' code the fused one.
    - Agreement, and so each fusion weight, is computed per window.
    - Equation 3 moves the retained copy's statistics too. The authors' code normalises both
      copies by batch instead.

    The trace has ``weight_<modality>`` and ``lr``.

    :meth:`as_published` has batch statistics, a learning rate of 1e-3, a retained momentum of
    0.02, ``"bmf"`` and next to no tolerance. The paper's batch of 20, bank of 16 and 8 neighbours
    are sequences of 35 epochs, so they are 700, 560 and 280 windows, with ``sequence=35`` or
    without.

    References
    ----------
    Jia et al. (2024). ATTA: adaptive test-time adaptation for multi-modal sleep stage
    classification. IJCAI.
    """

    batch_size: Count = 20
    statistics: StatisticsChoice = "auto"
    momentum: Fraction = 0.1
    lr: NonNegative = 1e-4
    fusion: Fusion = "coherence"
    tolerance: Annotated[float, Between(_NO_TOLERANCE)] = 0.1
    retained: bool = True
    retained_momentum: Fraction = 0.2
    adaptive_lr: bool = True
    bank_size: Count = 16
    n_neighbors: Count = 8
    pseudo_labels: Literal["fused", "own"] = "fused"
    head: str | None = None

    _published: ClassVar[dict[str, Any]] = {
        "batch_size": 20 * _SEQUENCE,
        "bank_size": 16 * _SEQUENCE,
        "n_neighbors": 8 * _SEQUENCE,
        "fusion": "bmf",
        "statistics": "batch",
        "lr": 1e-3,
        "retained_momentum": 0.02,
        "tolerance": _NO_TOLERANCE,
    }

    @property
    def delay(self) -> int:
        return self.batch_size - 1

    @property
    def _gains_from_batch_norms(self) -> bool:  # type: ignore[override]
        return self.statistics in ("running", "auto")

    def start(self, context: Context) -> State:
        return _ATTAState(context, self)


def _precise(values: Tensor) -> Tensor:
    """Go to double precision, which divergences near zero need, and which only a CPU always has."""
    return values.cpu().double()


def similarity(adaptive: Tensor, retained: Tensor, tolerance: float = _NO_TOLERANCE) -> Tensor:
    """Equation 5: how well two copies' probabilities agree in each window; shape (n,)."""
    there, back = kl_divergence(adaptive, retained), kl_divergence(retained, adaptive)
    return (1 / (there + tolerance) + 1 / (back + tolerance)) / 2


def fusion_weights(similarities: Tensor, fusion: Fusion, draws: Tensor) -> Tensor:
    """Equations 7, 14, 15 and 18, from similarities (n, n_modalities) that are 0 where absent."""
    scores = (similarities > 0).to(similarities) if fusion == "eamf" else similarities
    shares = scores / scores.sum(1, keepdim=True)
    if fusion in ("coherence", "bmf", "eamf"):
        return shares
    if fusion == "rwms":
        shares = ((shares.cumsum(1) >= draws[:, None] * (1 - 1e-9)) & (shares > 0)).to(shares)
    return torch.zeros_like(shares).scatter_(1, shares.argmax(1, keepdim=True), 1)


def bank_prediction(features: Tensor, keys: Tensor, values: Tensor, n_neighbors: int) -> Tensor:
    """Equations 8 and 9: the probabilities of the nearest keys, weighted by inverse distance."""
    distances = torch.cdist(_precise(features), _precise(keys))
    nearest, rows = distances.topk(min(n_neighbors, len(keys)), largest=False)
    weights = 1 / (nearest + 1e-12)
    return ((weights / weights.sum(1, keepdim=True))[..., None] * values[rows]).sum(1)


def rate_factor(predicted: Tensor, remembered: Tensor) -> float:
    """Equation 10's factor: 1 where model and bank agree, rising towards 2 as they part."""
    divergence = (kl_divergence(predicted, remembered) + kl_divergence(remembered, predicted)) / 2
    return 2 - float(torch.exp(-divergence.mean()))


class _Modality(Stateful):
    """The two copies of one branch, as two vectors of scales and shifts, and its bank."""

    def __init__(self, network: Network, method: ATTA) -> None:
        self._method, self._network = method, network
        self._head = Head(network, method.head) if method.adaptive_lr else None
        self._reader = network if self._head is None else self._head.reader
        self.statistics = make_statistics(method.statistics, self._reader, method.momentum)
        self.learner = Learner(network.norm_parameters(), method.lr)
        network.shorten_stem(method.batch_size)  # a block goes through it four times
        self.retained = self.learner.values
        self.retained_moments = self.statistics.current_moments()
        self.keys: Tensor | None = None
        self.values: Tensor | None = None

    def forward(self, x: Tensor, is_new: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Give the probabilities of equation 1, the similarity, and the adaptive features."""
        n_classes = self._network.n_classes
        output = self.statistics.forward_and_track(x) if is_new else self.statistics.forward(x)
        adaptive = retained = _precise(output[:, :n_classes]).softmax(1)
        if self._method.retained:
            with torch.no_grad(), self.learner.using(self.retained):
                logits = self.statistics.forward_with(x, self.retained_moments)[:, :n_classes]
            retained = _precise(logits).softmax(1)
        agreement = similarity(adaptive.detach(), retained.detach(), self._method.tolerance)
        return (adaptive + retained) / 2, agreement, output[:, n_classes:].detach()

    def rate(self, features: Tensor, probabilities: Tensor) -> float:
        """Give the factor on the learning rate."""
        if self.keys is None or self.values is None:
            return 1.0
        n_neighbors = self._method.n_neighbors
        remembered = bank_prediction(features, self.keys, _precise(self.values), n_neighbors)
        return rate_factor(probabilities.detach(), remembered)

    def update(self, loss: Tensor, rate: float) -> bool:
        """Step the adaptive copy, then move the retained one after it (equation 3)."""
        updated = self.learner.apply(self.learner.gradient(loss), rate)
        self.statistics.refresh()
        step = self._method.retained_momentum
        self.retained = self.retained.lerp(self.learner.values, step)
        pairs = zip(self.retained_moments, self.statistics.current_moments(), strict=True)
        self.retained_moments = tuple(
            (old[0].lerp(new[0], step), old[1].lerp(new[1], step)) if old and new else new
            for old, new in pairs
        )
        return updated

    def remember(self, features: Tensor, probabilities: Tensor) -> None:
        """Add to the bank, first in, first out."""
        if self._head is not None:
            keys, values = features, probabilities.to(features.dtype).to(features.device)
            if self.keys is not None and self.values is not None:
                keys, values = torch.cat([self.keys, keys]), torch.cat([self.values, values])
            size = self._method.bank_size
            self.keys, self.values = keys[-size:], values[-size:]


class _ATTAState(State):
    def __init__(self, context: Context, method: ATTA) -> None:
        super().__init__(context)
        self._method, network = method, context.network
        self._branches = branches_of(network.module)
        self._channels = self._branches or {"all": list(range(network.window_shape[-2]))}
        source = network.frozen_copy() if self._branches else network.module
        networks = [
            network.branch(source.get_submodule(f"networks.{name}"), len(rows))
            for name, rows in self._branches.items()
        ]
        self.modalities = tuple(_Modality(branch, method) for branch in networks or [network])
        self.reliabilities: tuple[Reliability, ...] = ()
        if method.fusion == "coherence" and network.order.declared != INTERLEAVED and networks[1:]:
            self.reliabilities = tuple(Reliability(network.n_classes) for _ in networks)
        self.weights = np.full(len(self.modalities), 1 / len(self.modalities))
        parameters = network.norm_parameters()
        require_work(method, parameters, *(modality.statistics for modality in self.modalities))
        if len(self.modalities) == 1:
            context.warnings.append(_ONE_MODALITY)

    def room(self) -> int:
        return self._method.batch_size

    def usable(self, x: Tensor) -> np.ndarray:
        return np.any([usable(signal) for signal in self._split(x)], axis=0)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        method = self._method
        signals = self._split(x)
        masks = [torch.from_numpy(usable(signal)) for signal in signals]
        live = [(m, signals[m][mask], mask) for m, mask in enumerate(masks) if mask.any()]
        draws = uniform(self._context.generator, len(x))

        with torch.enable_grad():
            outputs, fused, _ = self._forward(live, draws, is_new=True)
            labels = fused.argmax(1)  # equation 6
            rates = [self.modalities[m].rate(z, p) for m, (p, z) in outputs.items()]
            rate, updated = float(np.mean(rates)), False
            for m, _, mask in live:
                p = outputs[m][0]
                target = labels[mask] if method.pseudo_labels == "fused" else p.argmax(1)
                loss = -p.gather(1, target[:, None]).clamp_min(1e-30).log().mean()  # equation 12
                updated |= self.modalities[m].update(loss, rate)

        outputs, fused, weights = self._forward(live, draws, is_new=False)
        for m, (p, z) in outputs.items():
            self.modalities[m].remember(z, p)
        self.weights = weights[-1].numpy().copy()
        trace = dict(zip(self._channels, weights.numpy().T, strict=True))
        trace = {f"weight_{name}": values for name, values in trace.items()}
        if self._context.tracing:
            m, _, mask = live[0]
            for name, values in self.modalities[m].statistics.assumed().items():
                trace[name] = values[(mask.cumsum(0) - 1).clamp_min(0).numpy()]
        return fused.log(), {**trace, "lr": rate * method.lr, "updated": updated}

    def export(self) -> nn.Module:
        """Give the adaptive copies; several modalities are averaged with equal weights."""
        copies = [modality.statistics.export() for modality in self.modalities]
        if not self._branches:
            return copies[0]
        frozen = self._network.frozen_copy()
        for name, branch in zip(self._branches, copies, strict=True):
            frozen.set_submodule(f"networks.{name}", branch)
        return frozen

    def inspect(self) -> dict[str, Any]:
        found: dict[str, Any] = {"fusion_weights": self.weights}
        for name, own in zip(self._channels, self.modalities, strict=True):
            if own.keys is not None:
                found |= {
                    f"bank_features_{name}": own.keys,
                    f"bank_probabilities_{name}": own.values,
                }
        return found

    def _split(self, x: Tensor) -> list[Tensor]:
        return [x[..., rows, :] for rows in self._branches.values()] or [x]

    def _forward(
        self, live: list[tuple[int, Tensor, Tensor]], draws: Tensor, is_new: bool
    ) -> tuple[dict[int, tuple[Tensor, Tensor]], Tensor, Tensor]:
        """Give each modality's probabilities and features, their fusion, and its weights."""
        similarities = draws.new_zeros(len(draws), len(self.modalities), dtype=torch.float64)
        stacked = similarities.new_zeros(*similarities.shape, self._network.n_classes)
        outputs = {}
        for m, signal, mask in live:
            p, similarities[mask, m], z = self.modalities[m].forward(signal, is_new)
            stacked[mask, m], outputs[m] = p.detach(), (p, z)
            if self.reliabilities and is_new:
                self.reliabilities[m].add(p)
        if self.reliabilities:
            similarities *= torch.from_numpy(trust(self.reliabilities))
        fusion = self._method.fusion if self._method.retained else "eamf"
        weights = fusion_weights(similarities, fusion, draws)
        return outputs, (weights[..., None] * stacked).sum(1), weights
