"""Saved streams, and the clock of a live run. A stream goes on under today's rules."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..inputs import Layout
from ..inputs.filters import Filter
from ..inputs.live import Cutter
from ..utils.storage import PathLike, Saved
from .corrections import is_corrector, upgraded_corrector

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


def upgraded_stream(
    saved: Saved,
    path: PathLike,
    recipe: Any,
    layout: Layout,
    cutter: Cutter | None,
    start: Callable[[Any, tuple[int, ...]], Any],
) -> tuple[Any, dict[str, Any]]:
    """Give the recipe to go on with, and the stream's content in today's form.

    ``start`` makes an engine from a recipe and the shape of a window.
    """
    if saved.version >= 7:
        return recipe, saved
    recipe = _with_former_settings(recipe, saved, path)
    content = dict(saved) if saved.version > 3 else _before_format_4(saved, layout, cutter)
    content["info"] = upgraded_info(saved)
    if content["joiner"] is not None:
        content["joiner"][0]["channels"] |= {"bads": (), "projectors": ()}
    if saved.version < 6:
        # It had no order, so it goes on with whichever is declared now. Nor did it take labels.
        content["identity"] = content["identity"] | {"order": recipe.order}
        content["clock"] = {"": content["clock"].get("", {}) | {"n_apart": 0}}
        content["feedback"] = _no_feedback(content["engine"])
    is_same = content["identity"]["method"]["class"] == type(recipe.method).__name__
    if content["engine"] is not None and is_same:  # otherwise the stream refuses it
        members = start(recipe, content["window_shape"]).stepper.tree.members
        content["engine"]["method"] = _of_state(content["engine"]["method"], members, saved.version)
    return recipe, content


def upgraded_info(saved: Saved) -> dict[str, Any] | None:
    """Give a stream's channels. Before format 7, those that were marked as bad were read too."""
    info = saved.get("info")
    return info | {"bads": ()} if info and saved.version < 7 else info


def upgraded_clock(clock: Any) -> dict[str, Any]:
    """Give a live run's clock in today's form, or nothing. Format 2 kept the last stamp alone."""
    if clock is None or (isinstance(clock, list) and len(clock) == 2):
        return {"last": clock}
    return clock if isinstance(clock, dict) and "segments" in clock else {}


def _no_feedback(engine: dict[str, Any] | None) -> dict[str, Any]:
    """Begin the labels within a stream whose earlier windows were not measured."""
    queue = engine["queue"][""] if engine else {}
    n_seen, n_out = queue.get("n_seen", 0), queue.get("n_out", 0)
    empty = {"labels": {}, "last": None, "unanswered": (), "recent": (), "labelled": ()}
    return empty | {"counts": (n_seen, n_out, 0, n_seen), "model": None}


def _with_former_settings(recipe: Any, saved: Saved, path: PathLike) -> Any:
    """Go on as ``as_published()`` began in format 1, where its settings have since changed."""
    method: Any = recipe.method
    if "clock" in saved or not (settings := _FORMERLY_PUBLISHED.get(type(method).__name__)):
        return recipe
    present, published = method.get_params(), method.as_published().get_params()
    former = {
        name: value
        for name, value in settings.items()
        if saved["identity"]["method"].get(name) == value and present[name] == published[name]
    }
    # A setting or two may agree by chance; then the file is another method's, and is refused.
    if 2 * len(former) <= len(settings):
        return recipe
    warnings.warn(
        f"{path} began under an earlier as_published(), and goes on with its {former}.",
        stacklevel=6,
    )
    return replace(recipe, method=clone(method).set_params(**former))


def _before_format_4(saved: Saved, layout: Layout, cutter: Cutter | None) -> dict[str, Any]:
    identity = dict.fromkeys(("sequence", "output", "signal", "calibration")) | saved["identity"]
    if (signal := identity["signal"]) is not None:  # its steps had no bypass
        identity["signal"] = (*signal[:5], (*signal[5], ()), *signal[6:])
    kept = saved["kept"]
    content = {
        "kept_gaps": [np.zeros(len(windows), bool) for windows in kept],
        "kept_unscaled": [False] * len(kept),
        **dict.fromkeys(("info", "joiner")),
        "clock": {},
        **saved,
        "identity": identity,
    }
    if content["info"] is not None and cutter is not None:
        _widen_margin(content["cutter"][""], cutter)
    if content["joiner"] is not None:
        description, state = content["joiner"]
        _widen_margin(state[""], Cutter.described(description, layout, offline=True))
    return content


def _of_state(saved: dict[str, Any], members: dict[str, Any], version: int) -> dict[str, Any]:
    """Convert what a method's state saved, given the objects that will take it by their paths."""
    if version < 4 and type(members[""]).__module__.startswith("braindecode_tta."):
        saved = {
            "/".join(_RENAMED.get(p, p) for p in path.split("/")): v for path, v in saved.items()
        }
    for path, member in members.items():
        if is_corrector(member):
            if path not in saved:  # it was the method's statistics, which now hold it
                former = path.removesuffix("/corrector0")
                saved = {
                    path + key[len(former) :] if f"{key}/".startswith(f"{former}/") else key: value
                    for key, value in saved.items()
                }
            saved = upgraded_corrector(path, saved, member)
        elif type(member).__name__ == "Snapshot" and path in saved:
            # In format 1, gated Tent's held the statistics too, behind the scales and shifts.
            values = saved[path]["values"][: len(member.values)].to(member.values)
            saved[path] = {**saved[path], "values": values}
        elif start := saved.get(path, {}).get("block_start"):
            saved[path]["block_start"] = _of_state(start, member._tree.members, version)
    return saved


def _widen_margin(state: dict[str, Any], cutter: Cutter) -> None:
    """A band's upper edge followed the recording's rate alone, and may have needed fewer taps."""
    (leads,), layout = cutter.preparation.leads, cutter.preparation.layout
    former = Filter(leads.rate, leads.n_samples, layout.n_times or 0, layout.steps, leads.rate)
    widths = (0, 0), (leads.filter.margin - former.margin, 0)
    state["samples"] = np.pad(state["samples"], widths, constant_values=np.nan)
