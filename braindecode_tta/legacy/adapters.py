"""Say where an adapter of an earlier format predicts otherwise than it did."""

from typing import Any

from ..order import FEW_CHANNELS, RUNS
from ..profile import SourceProfile

_ADVICE = "Do not mix the two in one study. Save it again to end this notice."


def changes_since(version: int, method: dict[str, Any], profile: SourceProfile | None) -> str:
    """Give the rest of a sentence on what has changed for a saved method; empty if nothing has."""
    if version < 4 and method["class"] == "Auto":
        return (
            "whose method 'auto' decided otherwise. Its predictions can differ now, in up to 38% "
            f"of the windows of a night. {_ADVICE}"
        )
    is_corrected = method["class"] == "Auto" or method.get("statistics") == "auto"
    is_sleep = profile and profile.order == RUNS and profile.window_shape[-2] <= FEW_CHANNELS
    if version < 6 and (is_corrected or method.get("judge")) and not is_sleep:
        return (
            "which treated interleaved classes otherwise. Its predictions can differ now on "
            f"trials, and with more than {FEW_CHANNELS} channels. {_ADVICE}"
        )
    return ""
