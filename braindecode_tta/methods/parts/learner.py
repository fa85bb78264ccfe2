"""Gradient steps on some of a network's parameters, held as one vector."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import inf
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ...utils.stateful import Stateful

# In roundings of the largest gradient: noise stays below 5, and true gradients above 10,000.
_NOISE = 100


class Learner(Stateful):
    """Adam, with decoupled weight decay, or SGD with momentum 0.9.

    The rules are written out because ``torch.optim`` changes its state in place, while ours
    must be reassigned so that it can be rolled back for free. One vector also makes a
    teacher, a snapshot or a reset a single expression, with no second copy of the network.
    """

    def __init__(
        self,
        parameters: Sequence[nn.Parameter],
        lr: float,
        rule: Literal["adam", "sgd"] = "adam",
        weight_decay: float = 0.0,
    ) -> None:
        self._parameters = list(parameters)
        self._lr, self._rule, self._weight_decay = lr, rule, weight_decay
        for parameter in self._parameters:
            parameter.requires_grad = True
        self._source = (
            parameters_to_vector(p.detach().contiguous() for p in parameters)
            if parameters
            else torch.zeros(0, device="cpu")
        )
        self.n_refused = 0
        self.reset(self._source)

    @property
    def source(self) -> Tensor:
        """The values that the network came with."""
        return self._source

    def summary(self) -> dict[str, Any]:
        changes = ("weights updated",) if self.n_steps and self._lr and self._parameters else ()
        return {"n_steps": self.n_steps, "n_refused": self.n_refused, "changes": changes}

    def reset(self, values: Tensor) -> None:
        """Go to these values and forget the optimiser's history."""
        self.assign(values)
        self.mean = self.square = torch.zeros_like(values)
        self.n_steps = 0

    def assign(self, values: Tensor) -> None:
        """Put these values into the network."""
        self.values = values
        self.restored()

    def restored(self) -> None:
        vector_to_parameters(self.values, self._parameters)

    @contextmanager
    def using(self, values: Tensor) -> Iterator[None]:
        """Run the network with other values for the length of a block."""
        vector_to_parameters(values, self._parameters)
        try:
            yield
        finally:
            self.restored()

    def gradient(self, loss: Tensor, *, again: bool = False) -> Tensor:
        """Differentiate a loss with respect to the vector; ``again`` keeps the graph."""
        if not loss.requires_grad:
            return torch.zeros_like(self.values)
        parts = torch.autograd.grad(loss, self._parameters, None, again, materialize_grads=True)
        # A bias in front of batch statistics has no gradient but rounding noise, which Adam would
        # blow up to full steps. The result would then depend on the processor and its threads.
        peaks = torch.stack([torch.linalg.vector_norm(part, inf) for part in parts])
        is_signal = ~(peaks < _NOISE * torch.finfo(peaks.dtype).eps * peaks.max())
        pairs = zip(parts, is_signal.unbind(), strict=True)
        return torch.cat([(part * flag).flatten() for part, flag in pairs])

    def step(self, loss: Tensor) -> bool:
        """Take one step down a loss, and tell whether it was taken."""
        return self.apply(self.gradient(loss))

    def apply(self, gradient: Tensor, rate: float = 1.0) -> bool:
        """Take one step at ``rate`` times the learning rate, unless it would not be finite."""
        lr, n_steps = rate * self._lr, self.n_steps + 1
        if self._rule == "sgd":
            mean, square = 0.9 * self.mean + gradient, self.square
            direction = mean
        else:
            mean = self.mean.lerp(gradient, 0.1)
            square = self.square.lerp(gradient * gradient, 0.001)
            spread = (square / (1 - 0.999**n_steps)).sqrt_().add_(1e-8)
            direction = mean / spread / (1 - 0.9**n_steps)
        values = self.values * (1 - lr * self._weight_decay) - lr * direction
        if not (values.sum() + square.sum()).isfinite():
            self.n_refused += 1
            return False
        self.mean, self.square, self.n_steps = mean, square, n_steps
        self.assign(values)
        return True
