"""Gated Tent: section 3.4 of the StableSleep paper."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..utils.checks import Fraction, NonNegative
from ..utils.order import INTERLEAVED, RUNS
from .auto.constants import CONSTANTS as C
from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState, StatisticsChoice
from .parts.fallback import Fallback
from .parts.losses import entropy
from .parts.safeguards import EntropyGate, Snapshot
from .parts.statistics import RunningStatistics

# Windows in a row with no update that lasted, after which the user is told.
_LONG = 256
# A shift in log amplitude that no night of sleep explains, from which ``judge`` is ignored.
_OTHER_DEVICE = 0.6
_HELD_BACK = (
    f"GatedTent's gate or reset held it back for {_LONG} windows in a row, in which it did not "
    "adapt. See gate and reset in adapter.trace(X), and loosen them or use method='auto'."
)


class GatedTent(GradientMethod):
    """Tent with refreshed statistics, an entropy gate and a reset to a moving snapshot.

    Each block is predicted first. If the gate is open, the running statistics move towards
    the block and the normalisation layers take one Adam step on its mean entropy. If they
    have then drifted from their snapshot, they are put back there. If gate or reset hold the
    method back for long, it warns.

    Parameters
    ----------
    batch_size : int, default=16
        Windows in a block.
    statistics : {"running", "source", "batch", "auto"}, default="running"
        What BatchNorm layers normalise by; see :ref:`statistics`. ``"source"`` switches the
        refresh off.
    momentum : float, default=0.01
        Weight of a block in the running statistics.
    lr : float, default=1e-4
        Learning rate. Zero gives the paper's BN-only baseline.
    gate : bool, default=True
        Whether the gate can shut.
    min_entropy, max_entropy : float, default=0.02 and 0.9
        The gate is open while the average entropy lies between these fractions of ln K.
    entropy_momentum : float, default=0.5
        Weight of a block in that average.
    reset : bool, default=True
        Whether drift causes a reset.
    snapshot_momentum : float, default=0.05
        Weight of the adapted state in the snapshot, at each update.
    max_drift : float, default=0.03
        Root-mean-square distance from the snapshot that counts as drift.
    judge : bool, default=True
        Whether the source network predicts for as long as it is coherent and the adapted one
        is no more so (see :doc:`/auto`), unless the amplitude has clearly changed. Adaptation
        goes on behind it. Where the classes are known to be interleaved, the adapted network
        always predicts, and its running statistics are those of all blocks so far. This
        safeguard is ours.

    Notes
    -----
    The paper gives no values for the bounds, the averages or the drift criterion. Drift is
    measured over the scales and shifts alone: the statistics move fast when the device has
    changed, and that is no drift. A reset undoes its own block's refresh too. The paper's median
    filter is the adapter's ``smoothing="median"``.

    The trace has ``gate``, ``gate_entropy`` and ``drift`` as they stand after each window;
    ``updated`` and ``reset`` mark the last window of a block, and ``source`` the windows that
    ``judge`` gave to the source network.

    :meth:`as_published` follows sections 3.1 and 3.4: running statistics, no look-ahead and
    ``judge=False``. It has the authors' learning rate of 5e-4, and bounds at which gate and reset
    act on a night. Their script does otherwise: for that, pass it ``statistics="batch"``,
    ``batch_size=128``, ``gate=False`` and ``reset=False``.

    References
    ----------
    Arasu and Jahangiri (2025). StableSleep: source-free test-time adaptation for sleep
    staging with lightweight safety rails.
    """

    statistics: StatisticsChoice = "running"
    momentum: Fraction = 0.01
    lr: NonNegative = 1e-4
    gate: bool = True
    min_entropy: Fraction = 0.02
    max_entropy: Fraction = 0.9
    entropy_momentum: Fraction = 0.5
    reset: bool = True
    snapshot_momentum: Fraction = 0.05
    max_drift: NonNegative = 0.03
    judge: bool = True

    _published: ClassVar[dict[str, Any]] = {
        "lr": 5e-4,
        "min_entropy": 0.15,
        "max_entropy": 0.6,
        "max_drift": 0.005,
        "judge": False,
    }

    @property
    def _gains_from_batch_norms(self) -> bool:  # type: ignore[override]
        return self.statistics in ("running", "auto")

    def start(self, context: Context) -> State:
        context.network.shorten_stem()
        return _GatedState(context, self)


class _GatedState(GradientState):
    def __init__(self, context: Context, method: GatedTent) -> None:
        super().__init__(context, method, parameters=None if method.lr else [])
        self._resets = method.reset
        low, high = (method.min_entropy, method.max_entropy) if method.gate else (0, 1)
        self.gate = EntropyGate(low, high, method.entropy_momentum)
        self.snapshot = Snapshot(self.learner.values, method.snapshot_momentum, method.max_drift)
        self.fallback = Fallback(context.network.n_classes) if method.judge else None
        self.n_held_back = 0

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        is_source, (known, basis) = self._prefers_source(), self._order()
        logits, trace = super().step(x)
        trace["source"] = is_source
        if self.fallback is not None:
            trace = {"order": known or RUNS, "order_basis": basis} | trace
        return self._source_logits(x) if is_source else logits, trace

    def export(self) -> nn.Module:
        if not self._prefers_source():
            return super().export()
        with self.learner.using(self.learner.source):
            return self._network.frozen_copy()

    def wants_graph(self) -> bool:
        # A shut gate mostly stays shut. Statistics that move as they see cannot be run twice.
        return self.gate.is_open or not isinstance(self.statistics, RunningStatistics)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        trace = self._update(x, logits)
        was_held_back = not self.gate.is_open or trace["reset"]
        self.n_held_back = (self.n_held_back + len(x)) * was_held_back
        if self.n_held_back >= _LONG and _HELD_BACK not in self._context.warnings:
            self._context.warnings.append(_HELD_BACK)
        if self.fallback is not None:
            rows = self.fallback.wanted(len(x))
            source = self._source_logits(x)[rows] if self._network.span > 1 else None
            if source is None:
                source = self._source_logits(x[rows]) if len(rows) else logits[:0]
            self.fallback.add(len(x), logits[rows], source)
            self.fallback.decide()
        return trace

    def idle(self) -> Trace:
        return {
            "updated": False,
            "gate": self.gate.is_open,
            "gate_entropy": float("nan") if self.gate.average is None else self.gate.average,
            "drift": self.snapshot.drift,
            "reset": False,
        }

    def _update(self, x: Tensor, logits: Tensor) -> Trace:
        had_graph = self.wants_graph()
        if not self.gate.admits(logits):
            return self.idle()
        if not had_graph:
            logits = self.statistics.forward(x)
        updated = self.learner.step(entropy(logits).mean())
        reset = self._resets and self.snapshot.has_drifted(self.learner.values)
        if reset:
            self.learner.reset(self.snapshot.values)
        else:
            if isinstance(self.statistics, RunningStatistics):
                # Each block is then as good a sample as the last, so all so far count alike.
                n_windows = C.source_windows + len(x) * (self.statistics.n_refreshed + 1)
                self.statistics.weight = len(x) / n_windows * (self._order()[0] == INTERLEAVED)
            self.statistics.refresh()
        return {**self.idle(), "updated": updated and not reset, "reset": reset}

    def _order(self) -> tuple[str | None, str]:
        """Give the order of the classes as it was known when the block began. It is judge's."""
        if self.fallback is None:
            return None, ""
        return self._network.order.declared, self._network.order.basis

    def _prefers_source(self) -> bool:
        if self.fallback is None or not self.fallback.prefers_reference:
            return False
        if self._order()[0] == INTERLEAVED:  # coherence then says nothing
            return False
        return abs(self.statistics.level_shift()) < _OTHER_DEVICE

    @torch.no_grad()
    def _source_logits(self, x: Tensor) -> Tensor:
        with self.learner.using(self.learner.source):
            return self._network(x)
