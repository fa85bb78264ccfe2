"""A private copy of a network, with an example input that it takes."""

from typing import Any

import torch
from torch import Tensor, nn

from ..estimator.source.models import trained_module
from ..inputs import as_windows
from ..network import Network
from ..network.outputs import Output
from ..utils.shapes import PerWindowError


def probed_example(model: Any, example: Any, output: Output = None) -> tuple[Network, Tensor]:
    """Give the working copy, and two rows on its device. A row may be a sequence."""
    windows, module = as_windows(example), trained_module(model)
    if not len(windows):
        raise ValueError("example must hold a window, with shape (n, n_chans, n_times).")
    shape = windows.window_shape
    with torch.inference_mode(False):
        try:
            network = Network(module, shape, output=output)
        except PerWindowError:
            if len(shape) < 3:
                raise
            network = Network(module, shape[1:], n_windows=shape[0], output=output)
        first = torch.tensor(windows.read(0, 1)).to(network.device, network.dtype)
        # With a batch of one, tracing would take the batch size for a constant.
        return network, torch.cat([first, first]).reshape(2, *network.contract.input_shape)


def copy_with_example(model: Any, example: Any) -> tuple[nn.Module, Tensor]:
    """Give a frozen copy in evaluation mode, and two rows on its device."""
    network, x = probed_example(model, example)
    with torch.inference_mode(False):
        return network.frozen_copy(), x
