"""Collect what a method says of each step into a column per name."""

import numpy as np

from .rollback import Step


class Recorder:
    """The trace of one recording."""

    def __init__(self) -> None:
        self._entries: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []

    def add(self, step: Step, keep: np.ndarray, positions: np.ndarray, is_trial: bool) -> None:
        """Note the rows of a step that are flagged in ``keep``, for the windows at positions."""
        is_last = np.arange(len(keep)) == len(keep) - 1
        trace = {"updated": False, **step.trace, "rolled_back": is_last & step.rolled_back}
        if is_trial:
            trace |= {"updated": False, "rolled_back": False}
        columns = {name: np.broadcast_to(value, len(keep))[keep] for name, value in trace.items()}
        self._entries.append((positions, columns))

    def columns(self, n_windows: int, answered: np.ndarray) -> dict[str, np.ndarray]:
        """Give each column. Where sequences overlap, any flag counts, and the last value."""
        columns = {name: np.zeros(n_windows, bool) for name in ("bad", "updated", "rolled_back")}
        columns["bad"] = ~np.isin(np.arange(n_windows), answered)
        for positions, trace in self._entries:
            for name, values in trace.items():
                if name not in columns:
                    blank = {"b": False, "U": None, "O": None}.get(values.dtype.kind, np.nan)
                    columns[name] = np.full(n_windows, blank)
                if columns[name].dtype == bool:
                    np.logical_or.at(columns[name], positions, values.astype(bool))
                else:
                    columns[name][positions] = values
        return columns
