"""Source profiles, which an adapter's file holds too."""

from typing import Any

from ..utils.order import order_of_labels


def upgraded_profile(content: dict[str, Any]) -> dict[str, Any]:
    """Give a profile's fields in today's form."""
    # Before format 6, transitions of labels and of predictions were not told apart.
    return {"order": order_of_labels(content["transition_counts"]), **content}
