"""Export to ONNX."""

import json
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..inputs.signal import RECORDING_SCALES, Signal, Steps, resolve_signal
from ..network.contract import Contract
from ..network.outputs import Output
from ..utils.checks import import_extra
from ..utils.storage import PathLike, as_path, replacing, settings_of
from ._example import probed_example


def export_onnx(
    network: Any,
    example: Any,
    path: PathLike,
    *,
    output: Output = None,
    signal: Signal | None = None,
) -> None:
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
    signal : Signal, optional
        Its clip goes into the graph, and so does a scale that is a number or ``"window"``; the
        file then takes microvolts. Picking, filtering, resampling and a scale by the recording
        need more than a window, and are left to the caller, with a warning. All the fields are
        kept as JSON in the file's metadata, under ``signal``.
    """
    steps = Steps.of(resolve_signal(signal) or Signal())
    for package in ("onnx", "onnxscript"):
        import_extra(package, "onnx")
    probed, x = probed_example(network, example, output)
    module, x = probed.frozen_copy().float().cpu(), x.float().cpu()
    with replacing(as_path(path)) as draft, torch.no_grad():
        program = torch.onnx.export(
            _Probabilities(module, probed.contract, steps).eval(),
            (x,),
            input_names=["windows"],
            output_names=["probabilities"],
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            dynamo=True,
            verbose=False,
        )
        assert program is not None
        fields = {} if signal is None else settings_of(signal)
        program.model.metadata_props.update({"signal": json.dumps(fields)} if fields else {})
        program.save(draft, external_data=False)
    left_out = ["channels", "sfreq", "band", "notch"]
    if steps.scale in RECORDING_SCALES:
        left_out.append("scale")
    if left := {name: fields[name] for name in left_out if fields.get(name) is not None}:
        warnings.warn(
            f"The ONNX file leaves out {left}. Do these steps before it is given its windows.",
            stacklevel=2,
        )


class _Probabilities(nn.Module):
    def __init__(self, network: nn.Module, contract: Contract, steps: Steps) -> None:
        super().__init__()
        self.network, self.contract, self.steps = network, contract, steps

    def forward(self, x: Tensor) -> Tensor:
        scale, clip = self.steps.scale, self.steps.clip
        if scale == "window":
            x = x - x.mean(-1, keepdim=True)
            x = x / x.square().mean(-1, keepdim=True).sqrt().clamp_min(1e-30)
        x = x * scale if isinstance(scale, float) else x
        x = x if clip is None else x.clamp(-clip, clip)
        probabilities = self.contract.logits(self.network(x), x).softmax(1)
        if self.contract.form == "row":
            return probabilities
        return probabilities.unflatten(0, (-1, self.contract.answers_per_input))
