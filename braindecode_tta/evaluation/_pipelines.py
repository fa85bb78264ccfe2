"""The steps of a Pipeline that come before its network."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import mne
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags

from ..inputs import as_windows
from ..supervised.labels import scored


def learns(steps: Pipeline) -> bool:
    """Tell whether any step has to be fitted."""
    return any(
        get_tags(step).requires_fit and not isinstance(step, FunctionTransformer)
        for step in _active(steps)
    )


def transformed(steps: Pipeline, X: Any, groups: Any) -> Any:
    """Put ``X`` through steps that are ready."""
    for step in _active(steps):
        X = step.transform(X, **_groups_for(step.transform, groups))
    return X


def fitted_and_transformed(
    steps: Pipeline, X: Any, y: np.ndarray, groups: Any, training: np.ndarray
) -> Any:
    """Fit a clone of each step on the scored ones among some rows, and put all of ``X`` through."""
    rows, groups = training[scored(y[training])], np.asarray(groups)
    for step in map(clone, _active(steps)):
        if not isinstance(X, np.ndarray | mne.BaseEpochs):  # a dataset has no rows to pick
            X = as_windows(X).read(0, len(y))
        step.fit(X[rows], y[rows], **_groups_for(step.fit, groups[rows]))
        X = step.transform(X, **_groups_for(step.transform, groups))
    return X


def _active(steps: Pipeline) -> list[Any]:
    return [step for _, step in steps.steps if step not in (None, "passthrough")]


def _groups_for(method: Callable[..., Any], groups: Any) -> dict[str, Any]:
    return {"groups": groups} if "groups" in signature(method).parameters else {}
