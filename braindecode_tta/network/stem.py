"""A memory of what lies before the first adapted layer, for windows that are run again."""

from collections import OrderedDict
from collections.abc import Callable

import torch
from torch import Tensor


class StemMemory:
    """Stands in for a frozen layer's ``forward``, and computes each distinct row only once."""

    def __init__(self, forward: Callable[[Tensor], Tensor], capacity: int) -> None:
        self._forward, self._capacity = forward, capacity
        self._outputs: OrderedDict[bytes, Tensor] = OrderedDict()

    def __call__(self, x: Tensor) -> Tensor:
        """Give the layer's output, from memory for the rows that it has seen lately."""
        if x.requires_grad:  # the layer also runs further on, behind one that is trained
            return self._forward(x)
        outputs = self._outputs
        keys = [row.tobytes() for row in x.numpy()]
        missing = {key: row for row, key in enumerate(keys) if key not in outputs}
        if missing:
            fresh = self._forward(x[list(missing.values())])
            # Copies, so that one row does not keep its whole batch alive.
            outputs.update(zip(missing, map(torch.clone, fresh.split(1)), strict=True))
        for key in keys:
            outputs.move_to_end(key)
        result = torch.cat([outputs[key] for key in keys])
        while len(outputs) > self._capacity:
            outputs.popitem(last=False)
        return result
