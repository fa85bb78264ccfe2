"""Bring what formats 1 to 4 saved into today's form. Only ``storage.read`` comes here."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from ..correction.online import OnlineCorrector
from ..engine import Engine
from ..inputs.filters import Filter
from ..inputs.live import Cutter
from ..methods.parts.safeguards import Snapshot
from ..stream import Stream
from .corrections import migrate
from .reviews import FormerKernel

# What as_published() gave in format 1, where that has changed since.
_FORMERLY_PUBLISHED: dict[str, dict[str, Any]] = {
    "ATTA": {"batch_size": 20, "bank_size": 16},
    "GatedTent": {
        "statistics": "batch",
        "batch_size": 128,
        "min_entropy": 0.02,
        "max_entropy": 0.9,
        "max_drift": 0.03,
    },
}


# Members of a state that have another name now.
_RENAMED = {
    "guard0": "corrector0",
    "source0": "expected0",
    "ballot0": "trials0",
    "referee0": "fallback0",
}


def upgraded(content: dict[str, Any], kind: str, path: Path, reader: Any) -> dict[str, Any]:
    """Complete the content of a file. ``reader`` is the stream or class that it is read for."""
    if kind == "adapter":
        if reader is not None and content["method"]["class"] == "Auto":
            warnings.warn(
                f"{path} was saved by an earlier release, whose method 'auto' decided otherwise. "
                "Its predictions can differ now, in up to 38% of the windows of a night. Do not "
                "mix the two in one study. Save it again to end this notice.",
                stacklevel=5,
            )
        return {"signal": None, "calibration": None, **content}
    if kind == "review":
        return content | {"kernel": FormerKernel}
    if kind == "night":
        content["night"].pop("statistics", None)  # they are now worked out from its stages
        if content["night"].get("for_review"):
            content["night"]["for_review"]["kernel"] = FormerKernel
    return _of_stream(content, path, reader) if kind == "stream" and reader else content


def _of_stream(saved: dict[str, Any], path: Path, stream: Stream) -> dict[str, Any]:
    identity = dict.fromkeys(("sequence", "output", "signal", "calibration")) | saved["identity"]
    if "clock" not in saved:
        _keep_former_settings(stream, path, identity["method"])
    if (layout := identity["signal"]) is not None:  # its steps had no bypass
        identity["signal"] = (*layout[:5], (*layout[5], ()), *layout[6:])
    kept = saved["kept"]
    saved = {
        "kept_gaps": [np.zeros(len(windows), bool) for windows in kept],
        "kept_unscaled": [False] * len(kept),
        **dict.fromkeys(("info", "joiner")),
        "clock": {},
        **saved,
        "identity": identity,
    }
    stream._take_info(saved["info"])
    if saved["info"] is not None and stream._cutter is not None:
        _widen_margin(saved["cutter"][""], stream._cutter)
    if saved["joiner"] is not None:
        description, state = saved["joiner"]
        _widen_margin(state[""], Cutter.described(description, stream._layout, offline=True))
    is_same = saved["identity"]["method"]["class"] == type(stream._recipe.method).__name__
    if saved["engine"] is not None and is_same:  # otherwise the stream refuses it
        members = Engine(stream._recipe, saved["window_shape"]).stepper.tree.members
        saved["engine"]["method"] = _of_state(saved["engine"]["method"], members)
    return saved


def _of_state(saved: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    """Convert what a method's state saved, given the objects that will take it by their paths."""
    if type(members[""]).__module__.startswith("braindecode_tta."):
        saved = {
            "/".join(_RENAMED.get(p, p) for p in path.split("/")): v for path, v in saved.items()
        }
    for path, member in members.items():
        if isinstance(member, OnlineCorrector):
            if path not in saved:  # it was the method's statistics, which now hold it
                former = path.removesuffix("/corrector0")
                saved = {
                    path + key[len(former) :] if f"{key}/".startswith(f"{former}/") else key: value
                    for key, value in saved.items()
                }
            saved = migrate(path, saved, member._network)
        elif isinstance(member, Snapshot) and path in saved:
            # In format 1, gated Tent's held the statistics too, behind the scales and shifts.
            values = saved[path]["values"][: len(member.values)].to(member.values)
            saved[path] = {**saved[path], "values": values}
        elif start := saved.get(path, {}).get("block_start"):
            saved[path]["block_start"] = _of_state(start, member._tree.members)
    return saved


def _widen_margin(state: dict[str, Any], cutter: Cutter) -> None:
    """A band's upper edge followed the recording's rate alone, and may have needed fewer taps."""
    (leads,), layout = cutter.preparation.leads, cutter.preparation.layout
    former = Filter(leads.rate, leads.n_samples, layout.n_times or 0, layout.steps, leads.rate)
    widths = (0, 0), (leads.filter.margin - former.margin, 0)
    state["samples"] = np.pad(state["samples"], widths, constant_values=np.nan)


def _keep_former_settings(stream: Stream, path: Path, saved: dict[str, Any]) -> None:
    """Go on as ``as_published()`` began in format 1, where its settings have since changed."""
    method: Any = stream._recipe.method
    if not (settings := _FORMERLY_PUBLISHED.get(type(method).__name__)):
        return
    present, published = method.get_params(), method.as_published().get_params()
    former = {
        name: value
        for name, value in settings.items()
        if saved.get(name) == value and present[name] == published[name]
    }
    # A setting or two may agree by chance; then the file is another method's, and is refused.
    if 2 * len(former) > len(settings):
        warnings.warn(
            f"{path} began under an earlier as_published(), and goes on with its {former}.",
            stacklevel=7,
        )
        stream._recipe = replace(stream._recipe, method=clone(method).set_params(**former))
        stream.reset()
