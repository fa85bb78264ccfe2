"""Gated Tent: section 3.4 of the StableSleep paper."""

from collections.abc import Callable
from math import isfinite, log
from typing import Any, ClassVar

from torch import Tensor

from ..utils.checks import Fraction, NonNegative
from ..utils.stateful import Stateful
from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState, StatisticsChoice
from .parts.fallback import WithFallback
from .parts.learner import Learner
from .parts.losses import entropy
from .parts.statistics import RunningStatistics

# Windows in a row with no update that lasted, after which the user is told.
_LONG = 256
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
        state = _GatedState(context, self)
        return WithFallback(context, state, self.batch_size) if self.judge else state


class _GatedState(GradientState):
    def __init__(self, context: Context, method: GatedTent) -> None:
        super().__init__(context, method, parameters=None if method.lr else [])
        self.rails = Rails(self.learner, method)
        self.n_held_back = 0

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        """Take a block that has been predicted."""

        def mean_entropy() -> Tensor:
            return entropy(logits if logits.requires_grad else self.statistics.forward(x)).mean()

        is_open, updated, reset = self.rails.step(logits, mean_entropy)
        if is_open and not reset:
            self.statistics.refresh()
        self._count_held_back(len(x), not is_open or reset)
        return self.idle() | {"updated": updated, "reset": reset}

    def wants_graph(self) -> bool:
        # A shut gate mostly stays shut. Statistics that move as they see cannot be run twice.
        return self.rails.gate.is_open or not isinstance(self.statistics, RunningStatistics)

    def idle(self) -> Trace:
        return {"updated": False, **self.rails.inspect(), "reset": False}

    def inspect(self) -> dict[str, Any]:
        values = {"parameters": self.learner.values, "snapshot": self.rails.snapshot.values}
        return self.rails.inspect() | values

    def _count_held_back(self, n_windows: int, was_held_back: bool) -> None:
        self.n_held_back = self.n_held_back + n_windows if was_held_back else 0
        if self.n_held_back >= _LONG and _HELD_BACK not in self._context.warnings:
            self._context.warnings.append(_HELD_BACK)


class Rails(Stateful):
    """The paper's two safety rails around a gradient step."""

    def __init__(self, learner: Learner, method: GatedTent) -> None:
        self._learner, self._resets = learner, method.reset
        low, high = (method.min_entropy, method.max_entropy) if method.gate else (0, 1)
        self.gate = EntropyGate(low, high, method.entropy_momentum)
        self.snapshot = Snapshot(learner.values, method.snapshot_momentum, method.max_drift)

    def step(self, logits: Tensor, loss: Callable[[], Tensor]) -> tuple[bool, bool, bool]:
        """Tell whether the gate was open, whether a step has lasted, and whether it was reset."""
        if not self.gate.admits(logits):
            return False, False, False
        updated = self._learner.step(loss())
        if self._resets and self.snapshot.has_drifted(self._learner.values):
            self._learner.reset(self.snapshot.values)
            return True, False, True
        return True, updated, False

    def inspect(self) -> dict[str, Any]:
        """Give the gate, its average entropy, and the last distance from the snapshot."""
        average = float("nan") if self.gate.average is None else self.gate.average
        return {"gate": self.gate.is_open, "gate_entropy": average, "drift": self.snapshot.drift}


class EntropyGate(Stateful):
    """Open while the moving average of block entropy lies between two fractions of ln K."""

    def __init__(self, low: float, high: float, momentum: float) -> None:
        if low > high:
            raise ValueError(f"min_entropy ({low}) must not exceed max_entropy ({high}).")
        self._low, self._high, self._momentum = low, high, momentum
        self.average: float | None = None
        self.is_open = True

    def admits(self, logits: Tensor) -> bool:
        """Add a block's logits to the average, and tell whether the gate is then open."""
        value = float(entropy(logits.detach()).mean()) / log(logits.shape[1])
        if not isfinite(value):
            return False
        previous = value if self.average is None else self.average
        self.average = previous + self._momentum * (value - previous)
        self.is_open = self._low <= min(self.average, 1.0) <= self._high
        return self.is_open


class Snapshot(Stateful):
    """A moving average of adapted values, and the test of whether they have run away from it."""

    def __init__(self, values: Tensor, momentum: float, max_drift: float) -> None:
        self._momentum, self._max_drift = momentum, max_drift
        self.values = values
        self.drift = 0.0

    def has_drifted(self, values: Tensor) -> bool:
        """Measure the root-mean-square distance; if it is small, move towards the values."""
        distance = float((values - self.values).norm()) / max(len(values), 1) ** 0.5
        self.drift = min(1e30, distance)
        if self.drift > self._max_drift:
            return True
        self.values = self.values.lerp(values, self._momentum)
        return False
