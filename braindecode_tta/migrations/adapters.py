"""Saved adapters. One holds its method's name and not its rules, so it may predict otherwise."""

import warnings
from typing import Any

import numpy as np

from ..utils.bands import channel_averaging, log_vectors, matrix_function
from ..utils.storage import PathLike, Saved
from .profiles import upgraded_profile


def upgraded_adapter(saved: Saved, path: PathLike) -> dict[str, Any]:
    """Give an adapter's content in today's form, and warn if its predictions can differ now."""
    content: dict[str, Any] = {
        "signal": None,
        "calibration": None,
        "order": None,
        "align": None,
        **saved,
    }
    content["profile"] = content["profile"] and upgraded_profile(content["profile"])
    if saved.version >= 7:
        return content
    method, person = content["method"], (content["calibration"] or {}).get("person")
    if person:
        content["calibration"]["person"] = {mode: _of_person(own) for mode, own in person.items()}
    if (
        person
        or method["class"] == "Auto"
        or method.get("statistics") == "auto"
        or method.get("judge")
    ):
        warnings.warn(
            f"{path} was saved by an earlier release, which decided otherwise. Its predictions can "
            "differ now: do not mix the two in one study. Save it again to end this notice.",
            stacklevel=4,
        )
    return content


def covariance_vectors(covariances: np.ndarray) -> np.ndarray:
    """Give the decoder's view of covariances that were kept for every channel."""
    averaging = channel_averaging(covariances.shape[-1])
    return log_vectors(averaging @ covariances @ averaging.T)


def _of_person(person: dict[str, Any]) -> dict[str, Any]:
    """Turn the labelled windows' tangent vectors back into covariances, for the decoder."""
    space, n_labels = person["space"], len(person["labels"])
    rows, columns = np.triu_indices(len(space["mean_log"]))
    upper = person["tangents"] * space["scale"] + space["centre"]
    logs = np.zeros((n_labels, *space["mean_log"].shape))
    logs[:, rows, columns] = logs[:, columns, rows] = upper / np.where(rows == columns, 1, 2**0.5)
    root = matrix_function(space["mean_log"] / 2, np.exp)
    usual = covariance_vectors(root @ root)
    vectors = covariance_vectors(root @ matrix_function(logs, np.exp) @ root) - usual
    kept = {name: person[name] for name in ("probabilities", "labels")}
    parts = {"vectors": {"covariance": vectors}, "usual": {"covariance": usual}}
    return kept | parts | {"trials": np.arange(n_labels)}
