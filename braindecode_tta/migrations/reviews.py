"""Saved reviews. Their stages follow from their answers, so each names the kernel that it had."""

from typing import Any

from ..utils.storage import Saved


def kernel_of(version: int) -> str:
    """Name the kernel under which a format spread its answers."""
    if version < 5:
        return "smoothed bands"
    return "fixed trust" if version == 5 else "learnt trust"


def upgraded_review(saved: Saved) -> dict[str, Any]:
    """Give a review's content in today's form."""
    if saved.version >= 7:
        return saved
    # Before format 6, an audit did not keep the stages as they stood.
    stages, is_open = saved.get("stood") or (None, None)
    audit = saved["audit"] and saved["audit"] | {"stages": stages, "is_open": is_open}
    added = {"order": None, "covariances": None, "kernel": kernel_of(saved.version)}
    return added | saved | {"audit": audit}
