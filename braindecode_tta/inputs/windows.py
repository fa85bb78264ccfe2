"""Rows of ``X`` that are read on demand, with the recordings and gaps that they come in."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .layout import Layout

# A step between two windows that is this much longer than usual is a gap.
_GAP = 1.5
# How a window is linked to the one before it: it is the next, follows a gap, or is a further crop.
NEXT, GAP, CROP = range(3)
# The crops of a trial begin within this many seconds. A longer "trial" may be a run of one stage.
_LONGEST_TRIAL = 10
# A recording that has to be prepared is kept in memory meanwhile, up to this size.
_KEPT_BYTES = 48 * 2**20


@dataclass(frozen=True)
class Part:
    """The windows that one array, ``Epochs``, ``Raw`` or dataset holds."""

    # An array, or a function that reads the rows with given numbers.
    data: np.ndarray | Callable[[np.ndarray], np.ndarray]
    n_rows: int
    layout: Layout = field(default_factory=Layout)
    # When each window begins, in seconds.
    onsets: np.ndarray | None = None
    labels: Callable[[], np.ndarray | None] | None = None
    # What is known of each window: its subject, session, run and so on.
    description: pd.DataFrame | None = None
    # The same from the first sample and with the pauses, where onsets only show that there is one.
    times: np.ndarray | None = None
    # The number of the trial that each window was cut from.
    trials: np.ndarray | None = None

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Read rows; the result may be a view of the caller's data."""
        if not isinstance(self.data, np.ndarray):
            return self.data(rows)
        is_run = len(rows) == 1 or (len(rows) > 1 and (np.diff(rows) == 1).all())
        return self.data[rows[0] : rows[-1] + 1] if is_run else self.data[rows]


class Windows:
    """Rows of ``X``, in order, that are not read until they are asked for."""

    def __init__(
        self,
        parts: np.ndarray | Sequence[Part],
        owners: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.parts = [Part(parts, len(parts))] if isinstance(parts, np.ndarray) else list(parts)
        if owners is None or rows is None:
            sizes = [part.n_rows for part in self.parts]
            owners = np.arange(len(sizes)).repeat(sizes)
            rows = np.concatenate([np.arange(size) for size in sizes])
        # For each row: the part that holds it, and its number there.
        self._owners, self._rows = owners, rows
        self.warnings = list(dict.fromkeys(warnings))
        # The same rows, where they are read from elsewhere than the parts.
        self._values: Windows | None = None

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        shapes: dict[tuple[int, ...], int] = {}
        for number, part in enumerate(self.parts):
            if isinstance(part.data, np.ndarray):
                shapes.setdefault(part.data.shape[1:], number)
            elif part.layout.n_times and part.layout.n_chans:
                shapes.setdefault((part.layout.n_chans, part.layout.n_times), number)
            elif part.n_rows:
                shapes.setdefault(part.read(np.arange(1)).shape[1:], number)
        if not shapes:
            raise ValueError("X holds no windows. Pass an array of shape (n, n_chans, n_times).")
        if len(shapes) > 1:
            found = " and ".join(f"{shape} in recording {i}" for shape, i in shapes.items())
            raise ValueError(
                f"All windows in X must have the same shape, got {found}. Give every recording "
                "the same channels, sampling rate and window length."
            )
        return next(iter(shapes))

    @property
    def layout(self) -> Layout:
        """The channel names and sampling rate of the rows, as far as they are known."""
        return next((part.layout for part in self.parts if part.layout.sfreq), Layout())

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read rows; the result may be a view of the caller's data."""
        return self.gather(slice(start, stop))

    def gather(self, positions: np.ndarray | slice) -> np.ndarray:
        """Read the rows at any positions."""
        owners, rows = self._owners[positions], self._rows[positions]
        if not len(rows):
            return np.empty((0, *self.window_shape), np.float32)
        if self._values is not None:
            return self._values.gather(positions)
        if len(self.parts) == 1:
            return self.parts[0].read(rows)
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        pieces = zip(owners[starts], np.split(rows, starts[1:]), strict=True)
        return np.concatenate([self.parts[owner].read(piece) for owner, piece in pieces])

    def blocks(self, size: int = 0) -> Iterator[np.ndarray]:
        """Read all rows, ``size`` at a time: by default, about a million values."""
        size = size or 2**20 // prod(self.window_shape) + 1
        return (self.read(start, start + size) for start in range(0, len(self), size))

    def take(self, positions: np.ndarray) -> "Windows":
        """Select rows, holding on to no more of the source than they need."""
        rows = self._rows[positions]
        if not len(rows):
            return Windows(self.parts, rows, rows)
        used, owners = np.unique(self._owners[positions], return_inverse=True)
        parts = [self.parts[number] for number in used]
        if len(parts) == 1 and isinstance(parts[0].data, np.ndarray):
            data = parts[0].data[rows.min() : rows.max() + 1]
            parts, rows = [replace(parts[0], data=data, n_rows=len(data))], rows - rows.min()
        taken = Windows(parts, owners, rows)
        return taken if self._values is None else taken.with_values(self._values.take(positions))

    def with_values(self, values: "Windows") -> "Windows":
        """Give these rows, with their times and labels, the values of others."""
        changed = copy(self)
        changed._values = values
        return changed

    def loaded(self) -> "Windows":
        """Prepare a recording once if it is small, since a run may read it several times."""
        is_small = 0 < 8 * len(self) * prod(self.window_shape) <= _KEPT_BYTES
        is_prepared = any(part.layout.sfreq and callable(part.data) for part in self.parts)
        if not (is_small and is_prepared):
            return self
        return self.with_values(Windows(self.read(0, len(self))))

    def rows_by_part(self) -> Iterator[tuple[Part, np.ndarray]]:
        """Give each part with the numbers, within it, of the rows that it holds."""
        return ((part, self._rows[self._owners == n]) for n, part in enumerate(self.parts))

    def owners(self) -> np.ndarray:
        """Number each row by the part of the dataset or list that holds it."""
        return self._owners

    @cached_property
    def description(self) -> pd.DataFrame:
        """A row for each window, from a dataset's description or the metadata of ``Epochs``."""
        tables = [part.description for part in self.parts]
        if all(table is None for table in tables):
            return pd.DataFrame(index=range(len(self)))
        blanks = (pd.DataFrame(index=range(part.n_rows)) for part in self.parts)
        pairs = zip(tables, blanks, strict=True)
        whole = pd.concat([blank if own is None else own.astype(object) for own, blank in pairs])
        rows = self._of_rows([np.arange(len(whole))])
        return whole.iloc[rows].reset_index(drop=True)

    def recording_ids(self) -> np.ndarray:
        """Number the recordings: a subject's session, or else a subject within one part."""
        if not {"subject", "session"} & set(self.description):
            return self._owners
        keys = self.description.reindex(columns=["subject", "session"])
        return _numbered(keys.assign(part=np.where(keys.notna().all(axis=1), -1, self._owners)))

    def subjects(self) -> np.ndarray | None:
        """Give each row's subject, if all are described."""
        subjects = self.description.get("subject")
        return None if subjects is None or subjects.isna().any() else np.array(subjects.tolist())

    def labels(self) -> np.ndarray | None:
        """Give the labels that a dataset holds, if each row has a single one."""
        labels = [part.labels() if part.labels else None for part in self.parts if part.n_rows]
        known = [part for part in labels if part is not None and part.ndim == 1]
        return self._of_rows(known) if known and len(known) == len(labels) else None

    def onsets(self) -> np.ndarray | None:
        """Give the time of each row within its recording, in seconds, if ``X`` states it."""
        known = [part.onsets for part in self.parts if part.onsets is not None]
        return self._of_rows(known) if len(known) == len(self.parts) else None

    def times(self) -> np.ndarray | None:
        """Give the same with the true length of each pause."""
        parts = [part.onsets if part.times is None else part.times for part in self.parts]
        known = [times for times in parts if times is not None]
        return self._of_rows(known) if len(known) == len(parts) else None

    def gaps(self) -> np.ndarray:
        """Flag the rows that do not follow on from the row before them."""
        follows_gap = np.zeros(len(self), bool)
        if len(self.parts) == 1 and self.parts[0].onsets is None:
            return follows_gap
        is_within = np.diff(self._clocks) == 0
        # Where each trial is a recording of its own, nothing says when it was.
        is_trial = np.array([part.n_rows == 1 for part in self.parts])[self._owners[1:]]
        follows_gap[1:] = ~is_within & ~is_trial
        if (onsets := self.onsets()) is not None:
            steps = np.diff(onsets)[is_within]
            usual = max(self.layout.duration or 0, steps[steps > 0].min(initial=np.inf))
            follows_gap[1:][is_within] = is_gap(steps, usual) | (steps < 0)
        return follows_gap

    def in_time_order(self, positions: np.ndarray) -> np.ndarray:
        """Sort some rows by their own times, within each run that has one axis of time."""
        if (onsets := self._onsets) is None:
            return positions
        owners = pd.factorize(self._clocks[positions])[0]
        order = np.lexsort((onsets[positions], owners))
        # A time that comes twice shows several clocks, as in runs that were joined.
        is_repeated = (np.diff(onsets[positions][order]) == 0) & (np.diff(owners[order]) == 0)
        return positions if is_repeated.any() else positions[order]

    def is_in_time_order(self) -> bool:
        """Tell whether :meth:`in_time_order` would leave all rows where they are."""
        return bool((np.diff(self.in_time_order(np.arange(len(self)))) > 0).all())

    def trials(self) -> np.ndarray | None:
        """Number each row by the trial that it was cut from, if ``X`` states that."""
        known = [part.trials for part in self.parts if part.trials is not None]
        if len(known) < len(self.parts):
            return None
        return pd.factorize(self._of_rows(known) * len(self.parts) + self._owners)[0]

    def links(self) -> np.ndarray:
        """Give each row's link to the row before it: ``NEXT``, ``GAP`` or ``CROP``."""
        links = np.where(self.gaps(), GAP, NEXT)
        if len(self) and (trials := self.trials()) is not None:
            onsets = np.asarray(self.onsets())
            begins = np.diff(trials, prepend=-1) != 0
            elapsed = onsets - onsets[begins][begins.cumsum() - 1]
            links[~begins & (links == NEXT) & (elapsed < _LONGEST_TRIAL)] = CROP
        return links

    @cached_property
    def _onsets(self) -> np.ndarray | None:
        return self.onsets()

    @cached_property
    def _clocks(self) -> np.ndarray:
        """Number each row by the run whose time it counts in."""
        keys = self.description.filter(["subject", "session", "run"])
        return _numbered(keys.assign(part=self._owners)) if keys.size else self._owners

    def _of_rows(self, values: list[np.ndarray]) -> np.ndarray:
        starts = np.cumsum([0, *(part.n_rows for part in self.parts)])
        return np.concatenate(values)[starts[self._owners] + self._rows]


def is_gap(steps: Any, usual: float) -> Any:
    """Tell whether steps between onsets are gaps, given a window's length or the least step."""
    return steps > _GAP * usual


def _numbered(table: pd.DataFrame) -> np.ndarray:
    """Number the different rows of a table, as they first come up."""
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
