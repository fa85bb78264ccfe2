"""Errors for a network that cannot be run: what was expected, what was given, and the cure."""

from inspect import Parameter, signature
from math import prod

import torch
from torch import Tensor, nn

from ..utils.shapes import PerWindowError, ShapeError, canonical
from .probing import own_random_state
from .shapes import declared, entrance, expected_channels

# What a forward pass raises on an input that it was not made for.
FORWARD_ERRORS = (RuntimeError, ValueError, AssertionError, LookupError, TypeError, AttributeError)

_WRAPPER = """
    class Wrapped(torch.nn.Module):
        def __init__(self, network):
            super().__init__()
            self.network = network

        def forward(self, x):  # (n, n_chans, n_times)
            return self.network({arguments})
"""
TRANSFORM_IN_FORWARD = """give X the waveforms, and put the transform in the network's forward:

    def forward(self, x):  # (..., n_chans, n_times)
        stft = torch.stft(x.flatten(0, -2), 256, 100, 200, torch.hamming_window(200),
                          center=False, return_complex=True)
        return self.network(stft.abs().log().mT.unflatten(0, x.shape[:-1]))
"""
# The lengths of a 30-s epoch at the usual rates, and of GSSC's resampled one.
_USUAL_LENGTHS = (3000, 3750, 3840, 6000, 7500, 7680, 1920, 2560)
_SEQUENCE_CURE = (
    "Give X one row per window, of shape (n, n_chans, n_times), and pass sequence= with the "
    "number of consecutive windows that the network reads at once."
)


def written(shape: tuple[int, ...]) -> str:
    """Write the shape of ``X`` for rows of this shape."""
    return f"(n, {', '.join(map(str, shape))})"


def require_one_argument(module: nn.Module) -> None:
    """Refuse a forward pass that needs more than the signal."""
    if isinstance(module, torch.jit.ScriptModule):
        return
    parameters = signature(module.forward).parameters.values()
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    if len(needed) > 1:
        arguments = ", ".join(f"{name}=x[:, [{i}]]" for i, name in enumerate(needed))
        raise TypeError(
            f"Expected a network that takes one tensor, but its forward pass needs {needed}. "
            f"Wrap it in a module that supplies them:\n{_WRAPPER.format(arguments=arguments)}"
        )


def too_large(given: tuple[int, ...]) -> ShapeError:
    """Refuse a row that would exhaust the memory."""
    return ShapeError(
        f"Expected one window in each row, but X has shape {written(given)}: a row of "
        f"{prod(given):,} values is too large to run. {_SEQUENCE_CURE}"
    )


def answers_per_window(given: tuple[int, ...], scores: Tensor) -> ShapeError:
    """Refuse to average a stage per window as if these were crops."""
    return PerWindowError(
        f"Expected one answer for each row of X, of shape {written(given)}, but the network "
        f"answers for each window within a row: scores of shape {written(scores.shape[1:])}. "
        f"{_SEQUENCE_CURE}"
    )


def keeps_state(attributes: list[str]) -> ValueError:
    """Refuse a network whose answer depends on its earlier calls."""
    where = f" (in {', '.join(attributes[:3])})" if attributes else ""
    return ValueError(
        f"The network keeps state between calls{where}: the same input gave two different "
        "answers. Adaptation runs windows more than once, which would corrupt that state. Reset "
        "it at the start of forward, and pass sequence= so that each call has its context."
    )


def mixes_rows() -> ValueError:
    """Refuse a network whose answer for a window depends on the rest of its batch."""
    return ValueError(
        "The network lets the rows of a batch affect each other. If it takes the batch for time, "
        "as many stagers do, pass sequence= with the number of windows that it reads at once. To "
        "run each window alone, pass sequence=1."
    )


def wrong_size(module: nn.Module, given: tuple[int, ...]) -> ShapeError:
    """Refuse windows that differ from those that the module declares."""
    first, (*lead, n_chans, n_times) = entrance(module), canonical(given)
    wanted = declared(first, "n_chans") or n_chans, declared(first, "n_times") or n_times
    cure = "Give the channels, sampling rate and window length that it was trained on."
    if wanted == (n_times, n_chans):
        cure = "Channels and time look swapped: pass X.swapaxes(-1, -2)."
    return ShapeError(
        f"The network expects X of shape {written((*lead, *wanted))}, got {written(given)}. {cure}"
    )


def failed(
    module: nn.Module, given: tuple[int, ...], n_windows: int | None, cause: Exception, like: Tensor
) -> Exception:
    """Explain a failed forward pass, by finding an input that the module does run on."""
    failure = f"Its forward pass failed with {type(cause).__name__}: {cause}"
    lead = () if n_windows is None else (n_windows,)

    def runs(*shape: int) -> bool:
        # A network that is given sequences may take the batch for time.
        return takes(*shape) or (bool(lead) and takes(*shape[1:]))

    def takes(*shape: int) -> bool:
        try:
            with torch.no_grad(), own_random_state(like.device):
                module(like.new_ones(2, *shape))
        except FORWARD_ERRORS:  # the first failure is the one that is reported
            return False
        return True

    *rows, n_chans, n_times = canonical(given)
    wanted = expected_channels(module) or n_chans
    start = "The network expects X of shape"
    if n_times <= 512 and runs(*lead, *rows, n_times, n_chans):
        return ShapeError(
            f"{start} {written((*rows, n_times, n_chans))}, got {written(given)}. Channels and "
            "time look swapped: pass X.swapaxes(-1, -2)."
        )
    if n_windows is None and rows and runs(n_chans, n_times):
        return ShapeError(
            f"{start} {written((n_chans, n_times))}, got {written(given)}. Give a row per window; "
            "for several recordings pass a list of such arrays, or groups."
        )
    for length in dict.fromkeys((n_times, *_USUAL_LENGTHS)):
        for count in dict.fromkeys((wanted, n_chans, 1, 2, 3)):
            if (count, length) != (n_chans, n_times) and runs(*lead, *rows, count, length):
                return ShapeError(
                    f"{start} {written((*rows, count, length))} or the like, got {written(given)}. "
                    "Give the channels, sampling rate and window length that it was trained on. "
                    f"{failure}"
                )
    for length in () if rows else range(1, 22):
        if length != n_windows and runs(length, n_chans, n_times):
            return ShapeError(
                f"The network expects sequences of windows: it runs on "
                f"{written((length, n_chans, n_times))}, but not on {written((*lead, *given))}. "
                f"{_SEQUENCE_CURE} {failure}"
            )
    if isinstance(cause, AttributeError | TypeError | LookupError):
        return ShapeError(
            f"Expected a network that takes one tensor, of shape {written((*lead, *given))}. "
            f"{failure}\nIf it takes a dict or a list, wrap it in a module that builds one:\n"
            + _WRAPPER.format(arguments='{"eeg": x}')
        )
    if rows or n_times < 1000:
        failure += f"\nIf it takes spectrograms, {TRANSFORM_IN_FORWARD}"
    channels = f" Its first layer takes {wanted} channels." if wanted != n_chans else ""
    return ShapeError(
        f"The network does not run on X of shape {written(given)}, and does not declare what it "
        f"expects.{channels} Give the channels, sampling rate and window length that it was "
        f"trained on, and sequence= if it reads several windows at once. {failure}"
    )
