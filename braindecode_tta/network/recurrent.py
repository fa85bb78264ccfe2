"""Let recurrent layers be differentiated while the rest of a network is in evaluation mode."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

Dropouts = dict[nn.RNNBase, float]


def allow_backward(module: nn.Module) -> Dropouts:
    """Put recurrent layers in training mode with no dropout, which computes the same.

    cuDNN refuses their backward pass in evaluation mode. The old dropout rates are returned.
    """
    dropouts = {part: part.dropout for part in module.modules() if isinstance(part, nn.RNNBase)}
    for layer in dropouts:
        layer.train().dropout = 0.0
    return dropouts


def put_back(dropouts: Dropouts) -> None:
    """Undo :func:`allow_backward`."""
    for layer, dropout in dropouts.items():
        layer.eval().dropout = dropout


@contextmanager
def backward_allowed(module: nn.Module) -> Iterator[None]:
    """Do both around a block, for a module that is in evaluation mode."""
    dropouts = allow_backward(module)
    try:
        yield
    finally:
        put_back(dropouts)
