"""Which rows of ``X`` are one recording, and whose."""

from typing import Any

import numpy as np
import pandas as pd

from .arrays import per_window
from .windows import CROP, Windows

# A recording of no more trials than this gives a method nothing to adapt to.
_TOO_FEW = 2


def ids_of(windows: Windows, name: str, given: Any) -> np.ndarray:
    """Give an id for each row, from ids or from the names of columns that describe the rows."""
    table, columns = windows.description, [given] if isinstance(given, str) else given
    is_named = isinstance(columns, list | tuple) and all(isinstance(c, str) for c in columns)
    # As many words as windows are ids, unless each is another column.
    if not is_named or (len(columns) == len(windows) > len(set(columns) & set(table))):
        return per_window(name, given, len(windows))
    if not (set(columns) <= set(table) and columns):
        raise ValueError(
            f"{name} must hold an id for each of the {len(windows)} windows, or name columns of "
            f"a dataset's description or of Epochs.metadata. Those of X are {list(table)}, got "
            f"{given!r:.60}."
        )
    values = table[list(columns)]
    if (is_missing := values.isna().any(axis=1)).any():
        raise ValueError(f"{columns} has no value at row {is_missing.argmax()} of X. Fill it in.")
    if len(columns) == 1:
        return np.array(values.iloc[:, 0].tolist())
    return np.array(["/".join(map(str, row)) for row in values.itertuples(index=False)])


def require_sessions(windows: Windows, groups: Any, recordings: dict[Any, np.ndarray]) -> None:
    """Refuse trials that would each be taken for a recording, with nothing in it to adapt to."""
    if groups is not None or len(recordings) <= _TOO_FEW:
        return
    begins_trial = windows.links() != CROP
    if np.median([begins_trial[rows].sum() for rows in recordings.values()]) <= _TOO_FEW:
        raise ValueError(
            f"X holds {len(recordings)} recordings of {len(windows)} windows in all, and each "
            "would start afresh, with nothing to adapt to. If these are trials, pass groups with "
            "the session of each window, or the name of a column such as groups='subject'."
        )


def split_recordings(windows: Windows, groups: Any = None) -> dict[Any, np.ndarray]:
    """Map each recording's id to its positions in ``X``, in the order of their times."""
    ids = windows.recording_ids() if groups is None else ids_of(windows, "groups", groups)
    codes, names = pd.factorize(ids)
    if (codes < 0).any():
        raise ValueError(
            f"groups has no value at row {np.argmax(codes < 0)}. Give each window a recording id."
        )
    order = np.argsort(codes, kind="stable")
    positions = np.split(order, np.cumsum(np.bincount(codes)))[:-1]
    return dict(zip(names.tolist(), map(windows.in_time_order, positions), strict=True))


def subjects_of(
    windows: Windows, recordings: dict[Any, np.ndarray], subjects: Any, may_mix: bool = False
) -> np.ndarray:
    """Give the person behind each row: as given, as ``X`` describes, or its recording."""
    given = windows.subjects() if subjects is None else ids_of(windows, "subjects", subjects)
    if may_mix and given is not None:
        return given.astype(object)
    people = np.empty(len(windows), dtype=object)
    for name, rows in recordings.items():
        owners = [name] if given is None else pd.unique(given[rows]).tolist()
        if len(owners) > 1:
            raise ValueError(f"Recording {name!r} has the subjects {owners}. Check groups.")
        people[rows] = owners[0]
    return people
