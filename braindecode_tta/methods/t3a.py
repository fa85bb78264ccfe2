"""T3A: test-time template adjustment."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..network.heads import Head
from ..utils.checks import Count
from .base import Context, Published, State, Trace
from .parts.losses import entropy


class T3A(Published):
    """Replace the head by templates built from the most confident features of each class.

    It takes no gradient steps, and needs no normalisation layer. A block is added to the
    supports before it is predicted, so the delay is ``batch_size - 1``.

    Parameters
    ----------
    batch_size : int, default=32
        Windows in a block.
    n_supports : int, default=20
        Features kept per class.
    head : str, optional
        The name of the classification layer, where it is not found by itself.

    References
    ----------
    Iwasawa and Matsuo (2021). Test-time classifier adjustment module for model-agnostic
    domain generalization. NeurIPS.
    """

    batch_size: Count = 32
    n_supports: Count = 20
    head: str | None = None

    @property
    def delay(self) -> int:
        return self.batch_size - 1

    def start(self, context: Context) -> State:
        return _T3AState(context, self)


class _T3AState(State):
    def __init__(self, context: Context, method: T3A) -> None:
        super().__init__(context)
        self._method, self._head = method, Head(context.network, method.head)
        self.supports = self._head.weight
        self.templates = F.normalize(self.supports, dim=1)

    def room(self) -> int:
        return self._method.batch_size

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        output = self._head.reader(x)
        features = self._head.split(output)[1]
        supports = torch.cat([self.supports, features])
        logits = self._head.logits(supports)
        order = entropy(logits).argsort(stable=True)
        supports, labels = supports[order], logits.argmax(1)[order]
        kept = [supports[labels == k][: self._method.n_supports] for k in range(logits.shape[1])]
        self.supports = torch.cat(kept)
        sums = torch.stack([F.normalize(members, dim=1).sum(0) for members in kept])
        self.templates = F.normalize(sums, dim=1)
        return self._head.rescored(output, self.templates, None), {"updated": True}

    def inspect(self) -> dict[str, Any]:
        return {"prototypes": self.templates}

    def summary(self) -> dict[str, Any]:
        return {"changes": ("prototypes moved",)}

    def export(self) -> nn.Module:
        return self._head.replaced(self._network.frozen_copy(), self.templates, None)
