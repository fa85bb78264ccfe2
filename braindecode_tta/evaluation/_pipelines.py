"""The steps of a Pipeline that come before its network, as cross-validation would run them."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import mne
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ..estimator.source.data import subset
from ..inputs import Windows


def steps_of(pipeline: Pipeline) -> list[Any]:
    """List the steps before the last."""
    return [step for _, step in pipeline.steps[:-1] if step not in (None, "passthrough")]


def rows_for_steps(X: Any, windows: Windows, rows: np.ndarray) -> Any:
    """Take rows in a form that scikit-learn's and MNE's transformers read: Epochs, or an array."""
    part = subset(X, windows, rows)
    if isinstance(part, list) and len(part) == 1:
        (part,) = part
    if isinstance(part, np.ndarray | mne.BaseEpochs):
        return part.copy()  # a step may work in place
    return np.array(windows.gather(rows), float)


def fitted(steps: list[Any], X: Any, y: np.ndarray, groups: np.ndarray) -> tuple[list[Any], Any]:
    """Fit a clone of each step to a fold's training data; give them with what they make of it."""
    steps = [clone(step) for step in steps]
    for step in steps:
        if hasattr(step, "fit_transform"):
            X = step.fit_transform(X, y, **_groups_for(step.fit_transform, groups))
        else:
            X = step.fit(X, y).transform(X, **_groups_for(step.transform, groups))
    return steps, X


def transformed(steps: list[Any], X: Any) -> Any:
    """Put one recording through steps that are ready."""
    for step in steps:
        X = step.transform(X)
    return X


def _groups_for(method: Callable[..., Any], groups: Any) -> dict[str, Any]:
    return {"groups": groups} if "groups" in signature(method).parameters else {}
