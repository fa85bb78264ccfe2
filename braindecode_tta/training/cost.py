"""What a network costs to store and to run."""

from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from ..network.outputs import pick_scores
from ._example import copy_with_example


def network_cost(model: Any, example: Any) -> dict[str, float]:
    """Count a network's parameters and multiply-adds, and time it on this machine.

    Parameters
    ----------
    model : torch.nn.Module or fitted skorch net
        The network.
    example : array-like, shape (n, n_chans, n_times)
        Input that it takes. The figures are for one window.

    Returns
    -------
    dict
        ``parameters``; ``multiply_adds`` of its convolutions and matrix products; and
        ``latency_ms``, the median of 50 forward passes.
    """
    network, x = copy_with_example(model, example)
    times = []
    with torch.no_grad():
        with FlopCounterMode(display=False) as counter:
            network(x[:1])
        for _ in range(50):
            start = perf_counter()
            pick_scores(network(x[:1])).cpu()  # the copy waits for an accelerator
            times.append(perf_counter() - start)
    return {
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
        "multiply_adds": counter.get_total_flops() // 2,
        "latency_ms": 1e3 * float(np.median(times)),
    }
