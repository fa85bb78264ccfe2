"""A private copy of a network, with an example input that it takes."""

from typing import Any

import torch
from torch import Tensor, nn

from .._source import trained_module
from ..inputs import as_windows
from ..network import Network


def copy_with_example(model: Any, example: Any) -> tuple[nn.Module, Tensor]:
    """Give a frozen copy in evaluation mode, and two windows on its device."""
    windows = as_windows(example)
    if not len(windows):
        raise ValueError("example must hold a window, with shape (n, n_chans, n_times).")
    with torch.inference_mode(False):
        network = Network(trained_module(model), windows.window_shape)
        first = torch.tensor(windows.read(0, 1)).to(network.device, network.dtype)
        # With a batch of one, tracing would take the batch size for a constant.
        return network.frozen_copy(), network.as_input(torch.cat([first, first]))
