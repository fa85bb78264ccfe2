"""Saved streams, and the clock of a live run. A stream goes on under today's rules."""

import re
import warnings
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..inputs import Layout
from ..inputs.filters import Filter
from ..inputs.live import Cutter
from ..inputs.windows import GAP, NEXT
from ..utils.bands import N_BANDS, N_BLOCKS, channel_averaging, matrix_function
from ..utils.spectra import Welch
from ..utils.storage import PathLike, Saved
from .adapters import covariance_vectors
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
    start: Callable[..., Any],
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
        content["feedback"] = _no_feedback(content["engine"])
    content["identity"] = _identity_of(content["identity"], recipe)
    content["kept_links"] = [np.where(gaps, GAP, NEXT) for gaps in content.pop("kept_gaps")]
    clock = content["clock"].get("", {})
    content["clock"] = {"": {name: clock[name] for name in ("last", "least_step") if name in clock}}
    content["feedback"], content["welch"] = _of_feedback(content["feedback"]), None
    if (shape := content["window_shape"]) is not None:
        # Its spectra had 33 bins at any rate.
        sfreq = cutter.preparation.layout.sfreq if cutter else layout.sfreq
        content["welch"] = astuple(Welch.of(shape[-1], sfreq, 33))
    is_same = content["identity"]["method"]["class"] == type(recipe.method).__name__
    if (engine := content["engine"]) is not None and is_same:  # otherwise the stream refuses it
        members = start(recipe, shape, welch=Welch(*content["welch"])).stepper.tree.members
        engine["method"] = _of_state(_moved(engine["method"], members), members, saved.version)
        engine |= {"order": {}, "aligner": None}
        if "logs" in (calibrator := (engine.get("calibrator") or {}).get("", {})):
            engine["calibrator"] = {"": _of_persons_calibrator(calibrator)}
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


def _identity_of(identity: dict[str, Any], recipe: Any) -> dict[str, Any]:
    identity = identity | {"align": None, "method": dict(identity["method"])}
    if identity["calibration"] and recipe.calibration and recipe.calibration.person:
        identity["calibration"] = recipe.calibration.digest()  # it was of the former vectors
    # ATTA's default, and what as_published() gave, go on as those are now.
    method, present = identity["method"], recipe.method.get_params()
    for name, change in {"fusion": ("bmf", "coherence"), "n_neighbors": (8, 280)}.items():
        if method["class"] == "ATTA" and (method.get(name), present.get(name)) == change:
            method[name] = present[name]
    return identity


def _of_feedback(saved: dict[str, Any]) -> dict[str, Any]:
    n_pushed, n_answered, n_stretches, first_measured = saved["counts"]
    windows = {name: _of_windows(saved[name]) for name in ("unanswered", "recent", "labelled")}
    counts = {"counts": (n_pushed, n_answered, first_measured), "links": (n_stretches, n_pushed)}
    return saved | windows | counts | {"model": saved["model"] and _of_windows(saved["model"][0])}


def _of_windows(fields: tuple[Any, ...]) -> tuple[Any, ...]:
    """Make each window a trial of its own, with fewer channels, whose waveform is not known."""
    if not fields:
        return ()
    positions, stretches, bands, covariances, probabilities = fields
    averaging = channel_averaging(bands.shape[1] // N_BANDS)
    bands = (averaging @ bands.reshape(len(bands), -1, N_BANDS)).reshape(len(bands), -1)
    if covariances is not None:
        covariances = averaging @ covariances @ averaging.T
    waveforms = np.full((len(bands), N_BLOCKS * len(averaging)), np.nan)
    return positions, stretches, positions, bands, covariances, waveforms, probabilities


def _of_persons_calibrator(saved: dict[str, Any]) -> dict[str, Any]:
    mean = covariance_vectors(matrix_function(saved["logs"] / saved["count"], np.exp))
    return {
        "positions": saved["positions"],
        "count": saved["count"],
        "vectors": {"covariance": covariance_vectors(saved["covariances"])},
        "sums": {"covariance": saved["count"] * mean},
    }


def _moved(saved: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    """Follow the parts that now lie within a safeguard, or in an object of their own."""
    if "/method0" in members and type(members[""]).__name__ == "WithFallback":
        outside = ("/fallback0", "/referee0")
        saved = {path if path in outside else f"/method0{path}": own for path, own in saved.items()}
    moved = {}
    for path, own in saved.items():
        owner, _, name = path.rpartition("/")
        is_rail = name in ("gate0", "snapshot0") and f"{owner}/rails0" in members
        moved[f"{owner}/rails0/{name}" if is_rail else path] = own
    if "/alignment0" in members and "covariance" in saved[""]:
        moved["/alignment0"] = {"mean": saved[""]["covariance"], "count": saved[""]["count"]}
    return moved


def _no_feedback(engine: dict[str, Any] | None) -> dict[str, Any]:
    """Begin the labels within a stream whose earlier windows were not measured."""
    queue = engine["queue"][""] if engine else {}
    n_seen, n_out = queue.get("n_seen", 0), queue.get("n_out", 0)
    empty: dict[str, Any] = {
        "labels": {},
        "last": None,
        "unanswered": (),
        "recent": (),
        "labelled": (),
    }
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
    saved = {
        re.sub("(corrector0|statistics0)/trials0$", r"\1/predictions0", k): v
        for k, v in saved.items()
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
