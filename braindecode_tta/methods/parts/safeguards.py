"""StableSleep's two safety rails: the entropy gate, and the snapshot to fall back to."""

from math import isfinite, log

from torch import Tensor

from ...utils.stateful import Stateful
from .losses import entropy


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
