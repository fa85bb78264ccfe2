"""Export to ONNX."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import import_extra
from .._storage import PathLike, replacing
from ..network.shapes import as_logits, first_output, output_kind
from ._example import copy_with_example


def export_onnx(network: Any, example: Any, path: PathLike) -> None:
    """Write a network as one ONNX file that takes any batch size. It needs the ``onnx`` extra.

    The file maps ``windows``, in single precision, to ``probabilities`` of shape
    (n, n_classes).

    Parameters
    ----------
    network : torch.nn.Module or fitted skorch net
        A source network, a pruned one, or an adapted one from :meth:`Stream.network`.
    example : array-like, shape (n, n_chans, n_times)
        Input that it takes.
    path : path-like
        The file to write.
    """
    for package in ("onnx", "onnxscript"):
        import_extra(package, "onnx")
    module, x = copy_with_example(network, example)
    module, x = module.float().cpu(), x.float().cpu()
    with replacing(path) as draft, torch.no_grad():
        torch.onnx.export(
            _Probabilities(module, x).eval(),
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
    def __init__(self, network: nn.Module, example: Tensor) -> None:
        super().__init__()
        self.network = network
        self.kind = output_kind(first_output(network(example)))

    def forward(self, x: Tensor) -> Tensor:
        return as_logits(first_output(self.network(x)), self.kind).softmax(1)
