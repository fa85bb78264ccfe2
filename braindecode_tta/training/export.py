"""Export to ONNX."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import import_extra
from .._storage import PathLike, replacing
from ..network.contract import Contract
from ..network.outputs import Output
from ._example import probed_example


def export_onnx(network: Any, example: Any, path: PathLike, *, output: Output = None) -> None:
    """Write a network as one ONNX file that takes any batch size. It needs the ``onnx`` extra.

    The file maps ``windows``, in single precision, to ``probabilities`` of shape
    (n, n_classes), or (n, n_windows, n_classes) if it answers for each window of a sequence.

    Parameters
    ----------
    network : torch.nn.Module or fitted skorch net
        A source network, a pruned one, or an adapted one from :meth:`Stream.network`.
    example : array-like, shape (n, n_chans, n_times)
        Input that it takes: (n, n_windows, n_chans, n_times) if it reads sequences.
    path : path-like
        The file to write.
    output : int, str or callable, optional
        Picks the scores from what the network returns, as in the adapter.
    """
    for package in ("onnx", "onnxscript"):
        import_extra(package, "onnx")
    probed, x = probed_example(network, example, output)
    module, x = probed.frozen_copy().float().cpu(), x.float().cpu()
    with replacing(path) as draft, torch.no_grad():
        torch.onnx.export(
            _Probabilities(module, probed.contract).eval(),
            (x,),
            draft,
            input_names=["windows"],
            output_names=["probabilities"],
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            dynamo=True,
            external_data=False,
            verbose=False,
        )


class _Probabilities(nn.Module):
    def __init__(self, network: nn.Module, contract: Contract) -> None:
        super().__init__()
        self.network, self.contract = network, contract

    def forward(self, x: Tensor) -> Tensor:
        probabilities = self.contract.logits(self.network(x), x).softmax(1)
        if self.contract.form == "row":
            return probabilities
        return probabilities.unflatten(0, (-1, self.contract.answers_per_input))
