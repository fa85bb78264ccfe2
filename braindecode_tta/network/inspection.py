"""Prove a module's contract by probing it, or refuse it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import torch
from torch import Tensor, nn

from ..utils.shapes import PerWindowError, ShapeError, canonical
from . import refusals
from .contract import Contract, Form
from .outputs import AsEstimator, Output, OutputError, entries, is_squashed, output_kind
from .probing import Probe, agree, own_random_state, probe_windows, run_probe
from .shapes import declared, entrance

# A long sequence is probed with this many windows, where the network allows.
_SHORT = 4
# In values: a row that is tried in part before it is run whole, the largest row of all, and the
# largest result of one layer for one row.
_LARGE_ROW, _LARGEST_ROW, _LARGEST_ACTIVATION = 2**17, 2**23, 2**25


@dataclass
class Inspection:
    """A contract, with the passes over three inputs and over the second alone that proved it."""

    contract: Contract
    three: Probe
    one: Probe
    # Values in the largest layer, for each row that methods see.
    largest_activation: int
    mixes_inputs: bool


def inspect(
    module: nn.Module, given: tuple[int, ...], n_windows: int | None, output: Output, like: Tensor
) -> Inspection:
    """Find how a module takes rows of this shape, alone or ``n_windows`` at a time."""
    refusals.require_one_argument(module)
    shape = canonical(given)
    if declared(entrance(module), "n_chans") not in (None, shape[-2]):
        raise refusals.wrong_size(module, given)
    if n_windows is not None and len(shape) > 2:
        raise ShapeError(
            f"With sequence=, expected X of shape (n, n_chans, n_times), got "
            f"{refusals.written(given)}. Give a row per window: the adapter builds the sequences. "
            f"If X holds spectrograms, {refusals.TRANSFORM_IN_FORWARD}"
        )
    if prod(shape) > _LARGE_ROW:
        _try_part_of_row(module, shape, output, like)
    failures = []
    for contract in _candidates(given, n_windows, output):
        x = probe_windows(contract.input_shape, like)
        try:
            three = run_probe(module, x, partial(contract.call, module))
        except OutputError:
            raise
        except refusals.FORWARD_ERRORS as error:
            failures.append(error)
            continue
        if (
            contract.input_shape == (1, *shape)
            and n_windows is None
            and _reads_sequences(module, x)
        ):
            break
        try:
            return _conclude(module, given, n_windows, contract, x, three)
        except ShapeError:
            # A network of fixed length may run on short sequences by joining them.
            if n_windows in (None, contract.input_shape[0]):
                raise
    if declared(entrance(module), "n_times") not in (None, shape[-1]):
        raise refusals.wrong_size(module, given) from failures[0]
    raise refusals.failed(module, given, n_windows, failures[0], like) from failures[0]


def _candidates(given: tuple[int, ...], n_windows: int | None, output: Output) -> list[Contract]:
    shape = canonical(given)
    if n_windows is None:
        # Many networks take a window for a picture with one colour.
        as_image = [(1, *shape)] if len(shape) == 2 else []
        return [Contract("row", form, output) for form in dict.fromkeys([shape, given, *as_image])]
    forms: tuple[Form, ...] = ("sequence", "batch")
    lengths = dict.fromkeys([min(_SHORT, n_windows), n_windows])
    return [Contract(form, (length, *shape), output) for form in forms for length in lengths]


def _reads_sequences(module: nn.Module, x: Tensor) -> bool:
    """Tell whether the axis of one in (n, 1, n_chans, n_times) may be longer."""
    try:
        run_probe(module, torch.cat([x, x], dim=1))
    except refusals.FORWARD_ERRORS:
        return False
    return True


def _try_part_of_row(
    module: nn.Module, shape: tuple[int, ...], output: Output, like: Tensor
) -> None:
    """Refuse, before it is run, a row that is really a whole recording."""
    if prod(shape) > _LARGEST_ROW:
        raise refusals.too_large(shape)
    n_samples = _LARGE_ROW // prod(shape[:-1])
    part = (min(_SHORT, shape[0]), *shape[1:]) if len(shape) > 2 else (shape[0], n_samples)
    probe = None
    with suppress(*refusals.FORWARD_ERRORS):  # then it was made for rows of a fixed size
        probe = run_probe(module, probe_windows(part, like))
    if probe is None:
        return
    if probe.largest_activation * prod(shape) / prod(part) > _LARGEST_ACTIVATION:
        raise refusals.too_large(shape)
    if len(shape) > 2 and prod(shape) > _LARGEST_ROW / 8:
        contract = Contract("row", part, output)
        try:
            _row_layout(module, contract, contract.scores(probe.returned), probe)
        except PerWindowError as error:  # the whole row would be refused too, but slowly
            raise refusals.too_large(shape) from error


def _conclude(
    module: nn.Module,
    given: tuple[int, ...],
    n_windows: int | None,
    contract: Contract,
    x: Tensor,
    three: Probe,
) -> Inspection:
    """Complete a contract under which the module has run."""
    scores = contract.scores(three.returned).to(x.dtype)
    if three.changed_attributes:
        _require_no_state(module, contract, x, scores, three.changed_attributes)
    if n_windows is None:
        contract = _row_layout(module, contract, scores, three)
    else:
        contract = _sequence_layout(module, contract, x, scores, three)
    arranged = contract.arranged(scores, len(x))
    _check_length(module, given, contract, arranged)
    contract = replace(contract, kind=output_kind(arranged))
    if contract.n_outputs == 1:
        is_bounded = bool(((arranged >= 0) & (arranged <= 1)).all())
        is_probability = is_bounded and is_squashed(_with_graph(module, contract, x))
        contract = replace(contract, kind="probabilities" if is_probability else "logits")

    if isinstance(contract.output, AsEstimator) and contract.output.are_logits and scores.ndim < 3:
        contract = replace(contract, kind="logits")
    try:
        one = run_probe(module, x[1:2], partial(contract.call, module))
    except refusals.FORWARD_ERRORS as error:
        if three.changed_attributes:  # what it kept has the size of the last batch
            raise refusals.keeps_state(three.changed_attributes) from error
        raise ShapeError(
            "The network runs on a batch of three, but not on a batch of one, which streams "
            f"need: {error}. If it squeezes its batch axis away, name the axis to squeeze."
        ) from error
    together = contract.logits(three.returned, x).chunk(3)[1]
    mixes = not agree(together, contract.logits(one.returned, x[1:2]), 2e-3)
    _require_class_scores(module, contract, three)
    if mixes and not three.is_random and n_windows is None:
        raise refusals.mixes_rows()
    largest = three.largest_activation // contract.answers_per_input
    if n_windows is not None:
        if contract.form == "row":
            largest = largest * n_windows // contract.input_shape[0]
        contract = replace(contract, input_shape=(n_windows, *contract.input_shape[1:]))
    return Inspection(contract, three, one, largest, mixes or three.is_random)


def _require_no_state(
    module: nn.Module, contract: Contract, x: Tensor, first: Tensor, attributes: list[str]
) -> None:
    try:
        again = run_probe(module, x, partial(contract.call, module))
    except refusals.FORWARD_ERRORS as error:
        raise refusals.keeps_state(attributes) from error
    if not agree(first, contract.scores(again.returned).to(first), 1e-5):
        raise refusals.keeps_state(attributes)


def _last_width(probe: Probe) -> int | None:
    """Give the number of outputs of the last linear or convolutional layer that ran."""
    kinds = (nn.Linear, nn.Conv1d, nn.Conv2d)
    last = next((layer for layer in reversed(probe.called) if isinstance(layer, kinds)), None)
    return None if last is None else last.weight.shape[0]


def _axes(scores: Tensor) -> list[int]:
    """Give the sizes of the axes after the first, other than those of one."""
    return [size for size in scores.shape[1:] if size > 1]


def _row_layout(module: nn.Module, contract: Contract, scores: Tensor, probe: Probe) -> Contract:
    """Place the classes of a network that gives one answer, perhaps in crops, for each row."""
    shape, axes = contract.input_shape, _axes(scores)
    width = declared(module, "n_outputs") or _last_width(probe)
    n_inside = shape[0] if len(canonical(shape)) > 2 else 0
    if not n_inside and shape[-1] % (declared(module, "n_times") or shape[-1] + 1) == 0:
        n_inside = shape[-1] // (declared(module, "n_times") or 1)  # epochs joined end to end
    is_flat = scores.ndim and len(scores) == 3 * n_inside
    is_axis = axes == [n_inside] if width == 1 else len(axes) == 2 and n_inside in axes
    is_axis &= n_inside != width or axes[:1] == axes[-1:]  # or that axis holds the classes
    if n_inside > 1 and (is_flat or is_axis):
        raise refusals.answers_per_window(shape, scores)
    if not scores.ndim or len(scores) != 3:
        raise ShapeError(
            f"Expected scores of shape (3, n_classes) for three rows, got {tuple(scores.shape)}. "
            "If the network reads consecutive windows, pass sequence=. If its scores are "
            "elsewhere or in another shape, pass output=."
        )
    if not axes or (width == 1 and scores.shape[1] == 1):
        return replace(contract, n_outputs=1)
    classes_last = width == axes[-1] != axes[0]
    return replace(contract, n_outputs=axes[-1 if classes_last else 0], classes_last=classes_last)


def _sequence_layout(
    module: nn.Module, contract: Contract, x: Tensor, scores: Tensor, probe: Probe
) -> Contract:
    """Tell one answer from an answer per window, and the axis of time from that of classes."""
    length, axes = contract.input_shape[0], _axes(scores)
    width = declared(module, "n_outputs") or _last_width(probe)
    n_rows = len(scores) if scores.ndim else 0
    if n_rows == 3 * length and len(axes) < 2:
        return replace(contract, n_outputs=prod(axes), classes_last=True)
    if n_rows == 3 and axes == [length] and width == 1:
        return replace(contract, n_outputs=1)
    if n_rows == 3 and len(axes) < 2 and contract.form == "sequence":
        return replace(contract, form="row", n_outputs=prod(axes))
    if n_rows != 3 or len(axes) != 2 or length not in axes:
        raise ShapeError(
            f"For 3 sequences of {length} windows, expected scores of shape (3, n_classes), "
            f"(3, n_classes, {length}) or (3, {length}, n_classes), got {tuple(scores.shape)}. "
            "Pass output= with a function that gives one of these."
        )
    classes_last = axes[1] != length
    if axes[0] == axes[1]:
        classes_last = contract.form == "batch" or _time_comes_first(module, contract, x, scores)
    return replace(contract, n_outputs=axes[classes_last], classes_last=classes_last)


def _time_comes_first(module: nn.Module, contract: Contract, x: Tensor, scores: Tensor) -> bool:
    """Find the axis of time where there are as many windows as classes."""
    length = contract.input_shape[0]

    def run(inputs: Tensor) -> Tensor:
        return contract.scores(run_probe(module, inputs).returned).to(x.dtype)

    with suppress(*refusals.FORWARD_ERRORS):  # then its length is fixed
        axes = _axes(run(torch.cat([x, x[:, :1]], dim=1)))
        if sorted(axes) == [length, length + 1]:
            return axes[0] > axes[1]
    # A change to one window moves that window's own answer most.
    changed = x[:1].repeat_interleave(length, 0)
    changed[range(length), range(length)] = 3 * x[1]
    moved = (run(changed) - scores[:1]).abs().reshape(length, length, length)
    is_time = [moved.sum(other).argmax(1).tolist() == list(range(length)) for other in (2, 1)]
    if is_time[0] != is_time[1]:
        return is_time[0]
    raise ShapeError(
        f"The network gives scores of shape (n, {length}, {length}), and probing cannot tell "
        "its windows from its classes. Pass an output= that gives a row per window: lambda s: "
        "s.flatten(0, 1) if the classes come last, and lambda s: s.mT.flatten(0, 1) if not."
    )


def _check_length(
    module: nn.Module, given: tuple[int, ...], contract: Contract, arranged: Tensor
) -> None:
    """Refuse another window length than the declared one, unless it gives crops."""
    shape = canonical(contract.input_shape)
    lengths = (None, shape[-1], prod(shape) // shape[-2])  # a sequence may be joined
    if declared(entrance(module), "n_times") not in lengths and arranged[0, 0].numel() == 1:
        raise refusals.wrong_size(module, given)


def _with_graph(module: nn.Module, contract: Contract, x: Tensor) -> Tensor:
    with torch.enable_grad(), own_random_state(x.device):
        return contract.scores(contract.call(module, x.clone().requires_grad_().clone()))


def _require_class_scores(module: nn.Module, contract: Contract, probe: Probe) -> None:
    """Refuse what was taken for the scores, if it is likelier to be features."""
    parts, n_found = entries(probe.returned), contract.n_outputs
    if contract.output is not None or "logits" in parts:
        return
    n_declared, width = declared(module, "n_outputs"), _last_width(probe)
    if n_declared and n_found not in (n_declared, width) and not parts:
        raise OutputError(
            f"The network declares {n_declared} outputs, and returns {n_found} values a window. "
            "If these are features, build it so that it returns its class scores. If they are "
            "the scores, pass output=lambda scores: scores."
        )
    if n_declared == n_found:
        return
    for key, part in list(parts.items())[1:]:
        is_scores = isinstance(part, Tensor) and part.is_floating_point() and part.ndim > 1
        if not is_scores or len(part) != len(probe.returned[0]):
            continue
        if (width != n_found and width in part.shape[1:]) or 1 < part[0].numel() < n_found:
            raise OutputError(
                f"The network returns {len(parts)} things. The first has {n_found} values a "
                f"window, and entry {key!r} looks more like the class scores. Pass "
                f"output={key!r}, or output=0 if the first is right."
            )
