"""The preprocessing that a braindecode dataset has recorded of itself."""

from dataclasses import replace
from typing import Any

from .filters import transitions
from .signal import Signal, Steps

# Steps that leave the values alone, or whose result the dataset's info states.
_STATED = (
    *("pick", "pickchannels", "picktypes", "dropchannels", "reorderchannels", "renamechannels"),
    *("crop", "loaddata", "setmontage", "setannotations"),
)
_SCALES = {"sklearn.preprocessing._data.scale", "sklearn.preprocessing._data.robust_scale"}


def recorded_steps(dataset: Any) -> tuple[Steps, list[str]]:
    """Give the steps that a ``Signal`` can repeat, and the names of the others."""
    steps, others = Steps(), []
    for span, name in (("recording", "raw_preproc_kwargs"), ("window", "window_preproc_kwargs")):
        for entry in getattr(dataset, name, None) or ():
            # Earlier releases of braindecode recorded a pair.
            entry = entry if isinstance(entry, dict) else {"fn": entry[0], "kwargs": entry[1]}
            function = str(entry.get("fn") or entry.get("__class_path__"))
            options = dict(entry.get("kwargs") or {})
            options = {k: v for k, v in options.items() if k not in ("verbose", "n_jobs", "copy")}
            steps, is_exact = _with_step(steps, function, options, span)
            if not is_exact:
                others.append(function.rpartition(".")[2])
    return steps, others


def remaining(steps: Steps, done: Steps) -> Steps:
    """Leave out the steps that a dataset has been through already."""
    return replace(
        steps,
        band=(None, None) if steps.band == done.band else steps.band,
        notch=tuple(frequency for frequency in steps.notch if frequency not in done.notch),
        scale=None if steps.scale == done.scale else steps.scale,
    )


def _with_step(steps: Steps, function: str, options: dict, span: str) -> tuple[Steps, bool]:
    """Add one step as nearly as a Signal can, and tell whether that repeats it."""
    name = function.rpartition(".")[2].replace("_", "").lower()
    if name in _STATED:
        return steps, True
    if name == "setchanneltypes":  # the types decided which channels the steps so far changed
        return steps, steps == Steps()
    if name == "resample" or steps.scale is not None:  # a Signal scales last
        return steps, steps.scale is None
    if name == "filter" and set(options) <= {"l_freq", "h_freq"}:
        return _with_band(steps, options.get("l_freq") or None, options.get("h_freq"))
    if name == "notchfilter" and set(options) == {"freqs"} and options["freqs"] is not None:
        notch = Steps.of(Signal(notch=options["freqs"])).notch
        return replace(steps, notch=tuple(sorted({*steps.notch, *notch}))), True
    by_channel = ({"channel_wise": True}, {"channel_wise": False, "axis": 1}, {"axis": 1})
    if function in _SCALES and options in by_channel and (name, span) != ("robustscale", "window"):
        return replace(steps, scale="robust" if name == "robustscale" else span), True
    return steps, False


def _with_band(steps: Steps, low: float | None, high: float | None) -> tuple[Steps, bool]:
    """Keep the narrower of two bands. That is both, unless their transitions overlap."""
    pairs = zip(steps.band, (low, high), strict=True)
    lows, highs = (sorted(filter(None, pair)) for pair in pairs)
    low, high = max(lows, default=None), min(highs, default=None)
    if low and high and low >= high:
        return steps, False
    below, above = transitions(low, high)
    is_exact = all(edge <= lows[-1] - below for edge in lows[:-1])
    is_exact &= all(edge >= highs[0] + above for edge in highs[1:])
    return replace(steps, band=Steps.of(Signal(band=(low, high))).band), is_exact
