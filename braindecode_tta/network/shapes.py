"""The shapes that a module says it takes."""

from functools import cache
from inspect import signature
from typing import Any

import torch
from torch import nn

from .copying import bare


def stated(module: nn.Module, name: str) -> Any:
    """Read a property of a braindecode model, such as ``sfreq`` or ``chs_info``."""
    try:
        return getattr(module, name, None)
    except ValueError:  # braindecode's way of saying that it was never given
        return None


def declared(module: nn.Module, name: str) -> int | None:
    """Read ``n_chans``, ``n_times`` or ``n_outputs`` from a braindecode model."""
    value = stated(module, name)
    return value if isinstance(value, int) else None


def named_channels(module: nn.Module) -> dict[str, list[str]]:
    """Give the argument by which a model such as Labram learns which channels it is handed."""
    kind: Any = type(module)
    if not _takes_names(kind) or not (channels := stated(module, "chs_info")):
        return {}
    return {"ch_names": [channel["ch_name"] for channel in channels]}


@cache
def _takes_names(kind: type[nn.Module]) -> bool:
    if issubclass(kind, torch.jit.ScriptModule):
        return False
    return "ch_names" in signature(kind.forward).parameters


def entrance(module: nn.Module) -> nn.Module:
    """Give the part that is handed the module's input unchanged, window by window."""
    while True:
        module = bare(module)
        if type(module) is nn.Sequential and len(module):
            module = module[0]
        elif type(module).__name__ in ("TimeDistributed", "AveragedModel"):
            module = module.get_submodule("module")
        else:
            return module


def expected_channels(module: nn.Module) -> int | None:
    """Give the number of channels that a module declares, or that its first layer takes."""
    first = entrance(module)
    return first.in_channels if isinstance(first, nn.Conv1d) else declared(first, "n_chans")
