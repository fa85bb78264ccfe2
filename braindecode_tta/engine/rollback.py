"""A method's steps, undone when they go wrong or were only a trial."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods.base import Context, State, Trace
from ..utils.stateful import StateTree


@dataclass
class Step:
    """What one step gave. A row that nothing could answer has NaN for its probabilities."""

    probabilities: np.ndarray
    trace: Trace
    rolled_back: bool


class Stepper:
    """Takes the steps of one state."""

    def __init__(self, state: State, context: Context) -> None:
        self._state, self._context = state, context
        self.tree = StateTree(state)
        self._initial = self.tree.snapshot()

    def take(self, x: Tensor, may_split: bool) -> list[Step]:
        """Take a step. If it goes wrong, undo it and, if allowed, take it again row by row."""
        before, n_refused = self._snapshot(), self._n_refused()
        logits, trace = self._state.step(x)
        probabilities = _softmax(logits)
        has_output = isfinite(probabilities.sum())
        if has_output and self.tree.finite_since(before[0]):
            return [Step(probabilities, trace, n_refused < self._n_refused())]
        self._restore(before)
        span = self._context.network.span
        if may_split and len(x) > span:
            return [step for rows in x.split(span) for step in self.take(rows, False)]
        if not has_output:
            probabilities = self._fall_back(x)
        # A window that the source network cannot answer either is bad, and no fault of a step.
        is_at_fault = bool(np.isfinite(probabilities[:, 0]).any())
        return [Step(probabilities, {**trace, "updated": False}, is_at_fault)]

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Undo whatever steps are taken within a block."""
        before = self._snapshot()
        try:
            yield
        finally:
            self._restore(before)

    def _fall_back(self, x: Tensor) -> np.ndarray:
        """Predict with the source network. If that works, the state was at fault: drop it."""
        present = self.tree.snapshot()
        self.tree.restore(self._initial)
        probabilities = _softmax(self._context.network(x))
        if not np.isfinite(probabilities).all():
            self.tree.restore(present)
        return probabilities

    def _n_refused(self) -> int:
        return self.tree.summary().get("n_refused", 0)

    def _snapshot(self) -> tuple[dict[str, Any], Tensor]:
        return self.tree.snapshot(), self._context.generator.get_state()

    def _restore(self, snapshot: tuple[dict[str, Any], Tensor]) -> None:
        self.tree.restore(snapshot[0])
        self._context.generator.set_state(snapshot[1])


def _softmax(logits: Tensor) -> np.ndarray:
    return logits.detach().cpu().softmax(1, dtype=torch.float64).numpy()
