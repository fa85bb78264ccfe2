"""Conversion of arguments to arrays, with errors that name the cure."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from ..utils.checks import is_tensor


def as_array(values: Any) -> np.ndarray:
    """Convert to a real-valued array, without a copy where possible."""
    if is_tensor(values):
        values = values.detach().cpu()
        is_unknown_to_numpy = values.dtype == sys.modules["torch"].bfloat16
        values = (values.float() if is_unknown_to_numpy else values).numpy()
    if sparse.issparse(values):
        raise TypeError("Sparse input is not supported. Pass X.toarray().")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = values if isinstance(values, np.ndarray) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"All windows in X must have the same shape ({error})") from error
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported. X must hold real signal values.")
    if array.dtype.kind == "O" and array.ndim:
        return array.astype(float)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            "X must be a numeric array or tensor, mne.Epochs, Raw or a windows dataset, got "
            f"{type(values).__name__} ({array.dtype})."
        )
    return array


def joined(values: Any) -> np.ndarray:
    """Convert labels or ids to an array. A list of arrays, one for each recording, is joined."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    if is_list and all(isinstance(v, list) or getattr(v, "ndim", 0) == 1 for v in values):
        parts = [np.asarray(part) if isinstance(part, list) else joined(part) for part in values]
        return np.concatenate(parts)
    return np.asarray(values.cpu() if is_tensor(values) else values)


def per_window(name: str, values: Any, n_windows: int) -> np.ndarray:
    """Check that an argument has one value per window."""
    array = joined(values)
    if array.shape != (n_windows,):
        raise ValueError(
            f"{name} must have one value per window: expected shape ({n_windows},), "
            f"got {array.shape}."
        )
    return array
