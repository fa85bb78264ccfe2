"""What a network takes and returns, and how to run it on windows."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..utils.shapes import ShapeError
from .outputs import Output, OutputKind, as_logits, pick_scores
from .shapes import named_channels

# "row": a row in, one answer out. The row is a window, or the sequence around one.
# "sequence": (n, n_windows, n_chans, n_times) in, an answer per window out.
# "batch": (n_windows, n_chans, n_times) in, an answer per window out.
Form = Literal["row", "sequence", "batch"]


@dataclass(frozen=True)
class Contract:
    """How a module is called, and where its answers lie in what comes back."""

    form: Form
    # One entry of the module's batch or, for the form "batch", its whole input.
    input_shape: tuple[int, ...]
    output: Output = None
    n_outputs: int = 0
    classes_last: bool = False
    kind: OutputKind = "logits"

    @property
    def n_classes(self) -> int:
        """The number of classes: a single output stands for two."""
        return max(self.n_outputs, 2)

    @property
    def answers_per_input(self) -> int:
        """The number of consecutive windows that one entry of the batch answers."""
        return 1 if self.form == "row" else self.input_shape[0]

    def call(self, module: nn.Module, inputs: Tensor) -> Any:
        """Give what the module returns for inputs of shape (n, *input_shape)."""
        if self.form != "batch":
            return module(inputs, **named_channels(module))
        return torch.stack([pick_scores(module(sequence), self.output) for sequence in inputs])

    def scores(self, returned: Any) -> Tensor:
        """Pick the scores from the result of :meth:`call`."""
        return returned if self.form == "batch" else pick_scores(returned, self.output)

    def arranged(self, scores: Tensor, n_inputs: int) -> Tensor:
        """Lay scores out as (n_answers, n_outputs), with crops on a third axis if there are any."""
        if self.form == "row" and scores.shape[1:] == (self.n_outputs,):
            return scores
        if self.classes_last:
            scores = scores.reshape(n_inputs, -1, self.n_outputs).transpose(1, 2)
        scores = scores.reshape(n_inputs, self.n_outputs, -1)
        if self.form == "row":
            return scores
        if scores.shape[2] != self.answers_per_input:
            raise ShapeError(
                f"Expected {self.answers_per_input} answers for a sequence, but the network gave "
                f"{scores.shape[2]}. Set sequence= to the length that it was trained on."
            )
        return scores.transpose(1, 2).flatten(0, 1)

    def logits(self, returned: Any, inputs: Tensor) -> Tensor:
        """Give logits of shape (n_answers, n_classes), from the result of :meth:`call`."""
        scores = self.scores(returned).to(inputs.dtype)
        return as_logits(self.arranged(scores, inputs.shape[0]), self.kind)
