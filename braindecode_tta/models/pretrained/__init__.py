"""The saved adapters that come with the package. See :doc:`/starter`."""

from functools import cache
from pathlib import Path

from ...profile import SourceProfile
from ...utils import storage
from ...utils.checks import check_choice

# What a user must know of each, wherever its results are shown.
NOTICES = {
    "starter": "These stages come from the starter, a small network that was trained on one "
    "derivation (Fpz-Cz) of 14 healthy adults in Sleep-EDF. It is a starting point for research, "
    "and is not for diagnosis."
}


def path_of(name: str) -> Path:
    """Give the file of an adapter."""
    check_choice("pretrained adapter", name, NOTICES)
    return Path(__file__).with_name(f"{name}.adapter")


def notice_for(profile: SourceProfile | None) -> str | None:
    """Give the notice of the adapter whose weights a profile belongs to, if it is one of ours."""
    if profile is None:
        return None
    return next((text for n, text in NOTICES.items() if _weights(n) == profile.fingerprint), None)


@cache
def _weights(name: str) -> str:
    return storage.read(path_of(name), "adapter")["profile"]["fingerprint"]
