"""Find the state of a user's method that saving would lose."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ..network.copying import fingerprint
from .loop import Engine

_CURE = (
    "Keep state in public attributes that hold tensors, arrays, numbers or tuples, or rebuild it "
    "in restored(). Change weights through GradientState, or through a torch optimiser that the "
    "state's constructor makes."
)


def require_whole(engine: Engine, resumed: Engine) -> None:
    """Refuse to save an engine that differs from one that has just resumed from its state."""
    name = type(engine.state).__name__
    if fingerprint(engine.network.module) != fingerprint(resumed.network.module):
        raise ValueError(f"{name} has changed the network in a way that would be lost. {_CURE}")
    for path, member in engine.stepper.tree.members.items():
        other = vars(resumed.stepper.tree.members[path])
        for attribute, value in vars(member).items() if not _is_ours(member) else ():
            if _comparable(value) != _comparable(other.get(attribute)):
                raise ValueError(
                    f"{type(member).__name__}.{attribute} has changed since the start, and would "
                    f"be lost. {_CURE}"
                )


def is_plugin(engine: Engine) -> bool:
    """Tell whether any part of the state is of a class from outside the package."""
    return not all(map(_is_ours, engine.stepper.tree.members.values()))


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("braindecode_tta.")


def _comparable(value: Any, depth: int = 6) -> Any:
    """Reduce a value to what it holds. Functions and the package's own objects hold nothing."""
    if isinstance(value, nn.Module):
        return fingerprint(value)
    if isinstance(value, torch.Generator):
        value = value.get_state()
    elif isinstance(value, np.random.Generator):
        value = value.bit_generator.state
    elif hasattr(value, "state_dict") and not _is_ours(value):
        value = value.state_dict()
    if isinstance(value, torch.Tensor | np.ndarray | np.generic | float):
        return repr(value.tolist() if hasattr(value, "tolist") else value)  # so NaN equals NaN
    if value is None or isinstance(value, int | str | bytes | set | frozenset):
        return value
    if not depth or callable(value) or _is_ours(value):
        return None
    if isinstance(value, list | tuple | deque):
        return [_comparable(item, depth - 1) for item in value]
    items = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    return {key: _comparable(item, depth - 1) for key, item in items.items()}
