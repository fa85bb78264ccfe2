"""Memory-bank prototypes, after Jang et al."""

from math import inf
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..network.heads import Head
from ..utils.checks import Between, Count, Fraction, NonNegative
from .base import Context, Published, State, Trace
from .gated_tent import GatedTent, Rails
from .parts.augment import permuted, with_noise
from .parts.blocks import StatisticsChoice, make_statistics, require_work
from .parts.fallback import WithFallback
from .parts.learner import Learner
from .parts.losses import energy, entropy
from .parts.safeguards import anchored

Margin = Annotated[float, Between(-inf)]
# Windows between two comparisons of the adapted weights with the source's.
_REVIEW = 16


class Prototype(Published):
    """Classify each window by class prototypes that follow a bank of recent windows.

    Each window enters the bank, and one leaves. The normalisation layers take an AdamW step
    on the bank's entropy and energy, the prototypes move towards the bank's features, and
    the window is then predicted from its similarity to them. The delay is 0.

    Parameters
    ----------
    statistics : {"auto", "source", "running", "batch"}, default="auto"
        What BatchNorm layers normalise by; see :ref:`statistics`. The last three are the
        choices of the paper's Table III.
    momentum : float, default=0.01
        Weight of a window in the running statistics.
    lr : float, default=1e-4
        Learning rate.
    weight_decay : float, default=0.1
        Decoupled weight decay.
    step_every : int, default=8
        Windows between two gradient steps.
    entropy_weight, energy_weight : float, default=2 and 0.01
        The weights of equation 7.
    margin_in, margin_out : float, default=-15 and -7
        The energy margins of equations 6 and 9.
    bank_size : int, default=16
        Windows in the bank.
    evict : {"lowest", "highest"}, default="lowest"
        Which removal score (equation 8) leaves the bank.
    smoothing : float, default=0.9
        The share of a prototype that equation 11 keeps.
    anchor : float, default=0.9
        If above zero, a class's mean features are scaled to the length of the head's row for
        that class, and mixed with this share of it.
    bias : bool, default=True
        Whether the head's bias is added to the similarities.
    rails : bool, default=True
        Whether :class:`GatedTent`'s gate and reset guard the gradient steps, and the source
        weights predict for as long as they are coherent and the adapted ones are no more so.
    bn_updates, memory, prototypes : bool, default=True
        The ablations of Table II: the gradient steps; the bank (without it, the newest window
        alone); the prototypes (without them, the network's own output).
    head : str, optional
        The name of the classification layer, where it is not found by itself.

    Notes
    -----
    Where the paper is silent or inconsistent:

    - Its algorithm evicts the highest score and its prose the lowest. The highest is nearly
      always the newcomer, which freezes the bank. Ages start at 1.
    - Equation 9 is kept as printed, and the prototype of a class with no member stays put.
    - An augmented copy has noise of a tenth of the window's standard deviation, and five
      shuffled segments. It is drawn once, when the window enters the bank.
    - Energies come from the head's output, before any softmax in the network.

    ``step_every``, ``anchor``, ``bias`` and ``rails`` are ours. As published, the prototypes
    of the classes seen last outgrow the others, and win whatever the window.

    The trace has ``energy``, ``gate``, ``reset``, and ``source`` where those weights predicted.

    :meth:`as_published` has source statistics and a step of 1e-3 at every window, with no
    anchor, bias or rails.

    References
    ----------
    Jang et al. (2025). Calibration-free EEG-based driver drowsiness detection with online
    test-time adaptation. arXiv:2511.22030.
    """

    statistics: StatisticsChoice = "auto"
    momentum: Fraction = 0.01
    lr: NonNegative = 1e-4
    weight_decay: NonNegative = 0.1
    step_every: Count = 8
    entropy_weight: NonNegative = 2.0
    energy_weight: NonNegative = 0.01
    margin_in: Margin = -15.0
    margin_out: Margin = -7.0
    bank_size: Count = 16
    evict: Literal["lowest", "highest"] = "lowest"
    smoothing: Fraction = 0.9
    anchor: Fraction = 0.9
    bias: bool = True
    rails: bool = True
    bn_updates: bool = True
    memory: bool = True
    prototypes: bool = True
    head: str | None = None

    _published: ClassVar[dict[str, Any]] = {
        "statistics": "source",
        "lr": 1e-3,
        "step_every": 1,
        "anchor": 0.0,
        "bias": False,
        "rails": False,
    }

    _reads_waveforms = True

    @property
    def _gains_from_batch_norms(self) -> bool:  # type: ignore[override]
        return self.statistics in ("running", "auto")

    def start(self, context: Context) -> State:
        state = _PrototypeState(context, self)
        return WithFallback(context, state, _REVIEW, keeps_statistics=True) if self.rails else state


def total_loss(logits: Tensor, augmented: Tensor, method: Prototype) -> Tensor:
    """Equations 4 to 7, from the logits of the bank and of its augmented copies."""
    too_high = (energy(logits) - method.margin_in).relu().square().mean()
    too_low = (method.margin_out - energy(augmented)).relu().square().mean()
    bounded = too_high + too_low
    return method.entropy_weight * entropy(logits).mean() + method.energy_weight * bounded


def removal_scores(logits: Tensor, ages: Tensor) -> Tensor:
    """Equation 8: negative energy, at a temperature that grows with time in the bank."""
    return -energy(logits / ages[:, None] ** 2)


def class_means(features: Tensor, logits: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """Equations 9 and 10: each class's mean features, and whether it has any member."""
    is_class = logits.argmax(1, keepdim=True) == torch.arange(logits.shape[1], device=logits.device)
    members = is_class & (energy(logits) > margin)[:, None]
    counts = members.sum(0)[:, None]
    return members.T.to(features) @ features / counts.clamp_min(1), counts > 0


class _PrototypeState(State):
    def __init__(self, context: Context, method: Prototype) -> None:
        super().__init__(context)
        network, self._method = context.network, method
        self._capacity = method.bank_size if method.memory else 1
        self._head = head = Head(network, method.head)
        self.statistics = make_statistics(method.statistics, head.reader, method.momentum)
        parameters = network.norm_parameters() if method.bn_updates else []
        if (method.bn_updates and not parameters) or not method.prototypes:
            require_work(method, parameters, self.statistics)
        self._learns = bool(parameters)
        if self._learns and method.step_every < self._capacity:
            network.shorten_stem(2 * self._capacity + 2 * method.step_every)
        self.learner = Learner(parameters, method.lr, weight_decay=method.weight_decay)
        self.rails = Rails(self.learner, GatedTent()) if method.rails else None
        self.prototypes = head.weight
        # Each item of the bank is a window above its augmented copy.
        self.bank: tuple[Tensor, ...] = ()
        self.features, self.ages = head.weight[:0], head.bias[:0]
        self.count = 0

    def room(self) -> int:
        # These statistics change with each window, and the bank is filled from the first alone.
        if self._method.statistics in ("running", "batch") or not self.count:
            return 1
        return self._method.step_every - self.count % self._method.step_every

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        outputs = self.statistics.forward_and_track(x)
        assumed = self.statistics.assumed() if self._context.tracing else {}
        moves = self.statistics.refresh() or self._method.prototypes
        taken = [self._take(*pair) for pair in zip(x.split(1), outputs.split(1), strict=True)]
        logits, features, flags = zip(*taken, strict=True)
        stepped, is_open, reset = np.array(flags).T
        trace = {"updated": stepped | moves, "gate": is_open, "reset": reset, "source": False}
        if self._context.tracing:
            trace["energy"] = energy(self._head.logits(torch.cat(features))).cpu().numpy()
        return torch.cat(logits), trace | assumed

    def _take(self, window: Tensor, output: Tensor) -> tuple[Tensor, Tensor, tuple[bool, ...]]:
        """Algorithm 1 for one window; give its logits, its features, and what the step did."""
        method, head = self._method, self._head
        was_kept = self._update_bank(window, head.split(output)[1])
        self.count += 1
        stepped = reset = False
        if self._learns and self.count % method.step_every == 0:
            stepped, reset = self._update_norm_layers()
        if stepped or reset:
            output = self._read_again(window, output, was_kept)
        logits, features = head.split(output)
        if method.prototypes:
            self._update_prototypes()
            logits = head.rescored(output, self.prototypes, head.bias if method.bias else None)
        return logits, features, (stepped, self.rails is None or self.rails.gate.is_open, reset)

    def _update_bank(self, window: Tensor, features: Tensor) -> bool:
        """Add a window, and evict one from a full bank; tell whether the new one has stayed."""
        if not self.bank and self._capacity > 1:  # it starts full of copies of the first
            copies = self._augmented(window.expand(self._capacity - 1, *window.shape[1:]))
            window = torch.cat([copies, window])
            features = torch.cat([self._features_of(copies), features])
        items = torch.stack([window, self._augmented(window)], dim=1) if self._learns else window
        bank = (*self.bank, *items.clone().unbind())
        features = torch.cat([self.features, features])
        ages, out = torch.cat([self.ages + 1, self.ages.new_ones(len(window))]), None
        if len(bank) > self._capacity:
            scores = removal_scores(self._head.logits(features), ages)
            worst = scores.argmin() if self._method.evict == "lowest" else scores.argmax()
            out = int(worst) if self._method.memory else 0
            bank = bank[:out] + bank[out + 1 :]
            features, ages = (torch.cat([v[:out], v[out + 1 :]]) for v in (features, ages))
        self.bank, self.features, self.ages = bank, features, ages
        return out != self._capacity

    def _update_norm_layers(self) -> tuple[bool, bool]:
        """Take a step on equation 7; tell whether it has lasted, and whether it was reset."""

        def loss() -> Tensor:
            features = self._features_of(torch.stack(self.bank, dim=1).flatten(0, 1))
            logits, augmented = self._head.logits(features).chunk(2)
            return total_loss(logits, augmented, self._method)

        with torch.enable_grad():
            if self.rails is None:
                return self.learner.step(loss()), False
            return self.rails.step(self._head.logits(self.features), loss)[1:]

    def _update_prototypes(self) -> None:
        """Equation 11."""
        method, head = self._method, self._head
        means, present = class_means(self.features, head.logits(self.features), method.margin_out)
        if method.anchor:
            means = anchored(means, head.weight, method.anchor)
        self.prototypes = self.prototypes.lerp(means, (1 - method.smoothing) * present.to(means))

    def export(self) -> nn.Module:
        frozen, method = self.statistics.export(), self._method
        bias = self._head.bias if method.bias else None
        return self._head.replaced(frozen, self.prototypes, bias) if method.prototypes else frozen

    def inspect(self) -> dict[str, Any]:
        logits = self._head.logits(self.features)
        return {
            "prototypes": self.prototypes,
            "bank_features": self.features,
            "bank_ages": self.ages,
            "bank_scores": removal_scores(logits, self.ages),
            "bank_classes": logits.argmax(1),
            **(self.rails.inspect() if self.rails else {}),
        }

    def summary(self) -> dict[str, Any]:
        have_moved = self.prototypes is not self._head.weight and self._method.smoothing < 1
        return {"changes": ("prototypes moved",) if have_moved else ()}

    def _augmented(self, x: Tensor) -> Tensor:
        generator = self._context.generator
        return permuted(with_noise(x, 0.1, generator), 5, generator)

    def _features_of(self, x: Tensor) -> Tensor:
        return self._head.split(self.statistics.forward(x))[1]

    def _read_again(self, window: Tensor, before: Tensor, is_in_bank: bool) -> Tensor:
        """Renew the bank's features after a step, and give the newest window's output."""
        windows = [item[:1] for item in self.bank]
        output = self.statistics.forward(torch.cat(windows if is_in_bank else [*windows, window]))
        self.features = self._head.split(output)[1][: len(windows)]
        # In a sequence, the window's answer is the one that it had among its neighbours.
        return output[-1:] if self._network.span == 1 else before
