"""Saved adapters. One holds its method's name and not its rules, so it may predict otherwise."""

import warnings
from typing import Any

from ..utils.order import FEW_CHANNELS, RUNS
from ..utils.storage import PathLike, Saved
from .profiles import upgraded_profile


def upgraded_adapter(saved: Saved, path: PathLike) -> dict[str, Any]:
    """Give an adapter's content in today's form, and warn if its predictions can differ now."""
    content = {"signal": None, "calibration": None, "order": None, **saved}
    content["profile"] = content["profile"] and upgraded_profile(content["profile"])
    if change := _change_since(saved.version, content["method"], content["profile"]):
        warnings.warn(
            f"{path} was saved by an earlier release, {change} Do not mix the two in one study. "
            "Save it again to end this notice.",
            stacklevel=4,
        )
    return content


def _change_since(version: int, method: dict[str, Any], profile: dict[str, Any] | None) -> str:
    if version < 4 and method["class"] == "Auto":
        return (
            "whose method 'auto' decided otherwise. Its predictions can differ now, in up to 38% "
            "of the windows of a night."
        )
    is_corrected = method["class"] == "Auto" or method.get("statistics") == "auto"
    is_sleep = profile and profile["order"] == RUNS and profile["window_shape"][-2] <= FEW_CHANNELS
    if version < 6 and (is_corrected or method.get("judge")) and not is_sleep:
        return (
            "which treated interleaved classes otherwise. Its predictions can differ now on "
            f"trials, and with more than {FEW_CHANNELS} channels."
        )
    return ""
