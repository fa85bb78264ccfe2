"""Describe a network by its class and arguments, and build it again from that.

Only names in a fixed table are ever looked up, so a file cannot have anything imported or called.
"""

import warnings
from functools import cache, partial
from inspect import signature
from typing import Any

import mne
import numpy as np
import torch
from torch import nn

from ...inputs.private import constructor_arguments
from ...network.shapes import stated

Description = dict[str, Any]

# It downloads a file when it is built.
_NEVER_BUILT = ("REVE",)
# It downloads the places of its channels, unless this argument gives them.
_NEEDS_PLACES = {"STEEGFormer": ("chan_pos_idx", "channel_indices")}


class _UndescribableError(Exception):
    """An argument is of a kind that is not saved."""


@cache
def _networks() -> dict[str, type[nn.Module]]:
    from braindecode.models import util  # slow to import, and needed only here

    from ... import models

    ours = {name: getattr(models, name) for name in models.__all__}
    found = {**util.models_dict, **getattr(util, "interpolated_models_dict", {}), **ours}
    return {name: cls for name, cls in found.items() if name not in _NEVER_BUILT}


@cache
def _layers() -> dict[str, type[nn.Module]]:
    """The classes that a network may be given as an activation or a normalisation."""
    kinds = ("activation", "normalization", "batchnorm", "instancenorm")
    found = {name: getattr(nn, name) for name in nn.modules.__all__}
    return {
        name: cls
        for name, cls in found.items()
        if cls.__module__.endswith(kinds) or cls is nn.Identity
    }


def describe(module: nn.Module) -> Description | None:
    """Describe one of braindecode's networks or of ours; None for any other."""
    name = type(module).__name__
    if _networks().get(name) is not type(module):
        return None
    if name == "MultiModal":
        branches = {
            key: describe(branch)
            for key, branch in module.get_submodule("networks").named_children()
        }
        is_known = None not in branches.values()
        return (
            {"name": name, "branches": branches, "channels": module.channels} if is_known else None
        )
    defaults = signature(type(module).__init__).parameters
    given = {**constructor_arguments(module), "chs_info": None}
    if (n_outputs := stated(module, "n_outputs")) != given.get("n_outputs"):
        # reset_head has given it another head, also where it was built to give features.
        given["n_outputs"] = n_outputs
    for switch in ("return_encoder_output", "return_feature", "return_features"):
        if isinstance(vars(module).get(switch), bool) and switch in defaults:
            given[switch] = vars(module)[switch]
    if name in _NEEDS_PLACES:
        argument, buffer = _NEEDS_PLACES[name]
        given[argument] = module.get_buffer(buffer).tolist()
    try:
        arguments = {
            key: _plain(value)
            for key, value in given.items()
            if key not in defaults or value is not defaults[key].default
        }
    except _UndescribableError:  # the network then needs architecture= when it is loaded
        return None
    channels = [
        {"ch_name": str(channel.get("ch_name", "")), "loc": np.array(channel.get("loc", ()), float)}
        for channel in stated(module, "chs_info") or ()
    ]
    return {"name": name, "arguments": arguments, "channels": channels}


def build(description: Description) -> nn.Module | None:
    """Build an untrained network, leaving torch's generator alone; None if that would download."""
    if (cls := _networks().get(description["name"])) is None:
        raise ValueError(f"it names the unknown network {description['name']!r:.60}")
    if description["name"] == "MultiModal":
        branches = {key: build(branch) for key, branch in description["branches"].items()}
        return None if None in branches.values() else cls(branches, description["channels"])
    arguments = {key: _rebuilt(value) for key, value in description["arguments"].items()}
    argument, _ = _NEEDS_PLACES.get(description["name"], (None, None))
    if argument and description["channels"] and arguments.get(argument) is None:
        return None
    if channels := description["channels"]:
        names = [channel["ch_name"] for channel in channels]
        arguments["chs_info"] = mne.create_info(names, 1.0, "eeg")["chs"]
        for channel, saved in zip(arguments["chs_info"], channels, strict=True):
            channel["loc"][: len(saved["loc"])] = saved["loc"][:12]
    with torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its builder saw these when it was first made
        return cls(**arguments)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray):
        return value
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_plain(item) for item in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _plain(item) for key, item in value.items()}}
    if isinstance(value, partial) and not value.args:
        return {"partial": [_plain(value.func), _plain(value.keywords)]}
    if isinstance(value, type) and value in _layers().values():
        return {"layer": value.__name__}
    raise _UndescribableError


def _rebuilt(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {key: _rebuilt(item) for key, item in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_rebuilt, content))
    if kind == "partial":
        return partial(_rebuilt(content[0]), **_rebuilt(content[1]))
    if kind != "layer" or content not in _layers():
        raise ValueError(f"it names the unknown layer {content!r:.60}")
    return _layers()[content]
