"""Gated Tent: section 3.4 of the StableSleep paper."""

from typing import Any, Self

import torch
from torch import Tensor

from .._checks import Fraction, NonNegative
from .base import Context, State, Trace
from .parts.blocks import GradientMethod, GradientState, StatisticsChoice
from .parts.losses import entropy
from .parts.rails import EntropyGate, Snapshot
from .parts.statistics import RunningStatistics


class GatedTent(GradientMethod):
    """Tent with refreshed statistics, an entropy gate and a reset to a moving snapshot.

    Each block is predicted first. If the gate is open, the running statistics move towards
    the block and the normalisation layers take one Adam step on its mean entropy. If the
    adapted state has then drifted from its snapshot, it is put back there.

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

    Notes
    -----
    The paper gives no values for the bounds, the averages or the drift criterion. Drift is
    measured over the scales, the shifts, the running means (in source standard deviations)
    and the logs of the running standard deviations. The paper's median filter is the
    adapter's ``smoothing="median"``.

    The trace has ``gate``, ``gate_entropy`` and ``drift`` as they stand after each window;
    ``updated`` and ``reset`` mark the last window of a block.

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

    @classmethod
    def as_published(cls, **changes: Any) -> Self:
        """Use the settings of the authors' streaming script, with our values for the rails.

        Parameters
        ----------
        **changes
            Parameters to set otherwise.

        Returns
        -------
        GatedTent
            Batch statistics over 128 windows and a learning rate of 5e-4.
        """
        published: dict[str, Any] = {"statistics": "batch", "batch_size": 128, "lr": 5e-4}
        return cls(**{**published, **changes})

    def start(self, context: Context) -> State:
        context.network.shorten_stem()
        return _GatedState(context, self)


class _GatedState(GradientState):
    def __init__(self, context: Context, method: GatedTent) -> None:
        super().__init__(context, method, parameters=None if method.lr else [])
        self._resets = method.reset
        low, high = (method.min_entropy, method.max_entropy) if method.gate else (0, 1)
        self.gate = EntropyGate(low, high, method.entropy_momentum)
        self.snapshot = Snapshot(self._adapted(), method.snapshot_momentum, method.max_drift)

    def wants_graph(self) -> bool:
        # A shut gate mostly stays shut. Statistics that move as they see cannot be run twice.
        return self.gate.is_open or not isinstance(self.statistics, RunningStatistics)

    def learn(self, x: Tensor, logits: Tensor) -> Trace:
        had_graph = self.wants_graph()
        if not self.gate.admits(logits):
            return self.idle()
        if not had_graph:
            logits = self.statistics.recall(x)
        updated = self.learner.step(entropy(logits).mean())
        self.statistics.refresh()
        reset = self._resets and self.snapshot.has_drifted(self._adapted())
        if reset:
            n_parameters = len(self.learner.values)
            self.learner.reset(self.snapshot.values[:n_parameters])
            self.statistics.go_to(self.snapshot.values[n_parameters:])
        return {**self.idle(), "updated": updated, "reset": reset}

    def idle(self) -> Trace:
        return {
            "updated": False,
            "gate": self.gate.is_open,
            "gate_entropy": float("nan") if self.gate.average is None else self.gate.average,
            "drift": self.snapshot.drift,
            "reset": False,
        }

    def _adapted(self) -> Tensor:
        position = self.statistics.position()
        return torch.cat([self.learner.values.to(position), position])
