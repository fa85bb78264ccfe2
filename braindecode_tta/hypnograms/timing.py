"""Find when each row of a table starts, and how long it lasts.

Whatever looks like timing is used, or is the subject of an error.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from .columns import Column, is_date, read_column, role_of
from .scoring import MAX_SECONDS, Clock, require_in_range
from .stages import UNSCORED, stage_of_word
from .text import Row

_DAY = 86400


@dataclass
class Timing:
    """Seconds for each row. In a list of epochs, every row must be a stage."""

    onsets: np.ndarray
    durations: np.ndarray
    is_list: bool
    clock: Clock = "recording"
    start: datetime | None = None
    is_by_change: bool = False


class Timer:
    """Times the rows of one table."""

    def __init__(
        self, rows: list[Row], stages: list[str | None], epoch_length: float, sfreq: float | None
    ):
        self._rows, self._stages, self._epoch_length, self._sfreq = (
            rows,
            stages,
            epoch_length,
            sfreq,
        )
        self._is_stage = np.array([stage is not None for stage in stages])

    def timing(self, names: dict[int, str]) -> Timing | None:
        """Time the rows by the columns at these positions; None if they say nothing of time."""
        columns, unread = [], []
        for index, name in names.items():
            cells = [row[index] for row in self._rows]
            if is_date(name, cells, self._is_stage):
                continue
            column = read_column(name, cells, self._is_stage, self._epoch_length)
            if column is not None:
                columns.append(self._with_role(column))
            elif line := self._unreadable(name, cells):
                unread.append((role_of(name), line))
        starts = [column for column in columns if self._could_be_onsets(column)]
        for role, line in unread:
            if not starts or role in ("duration", "end"):
                raise ValueError(f"{line}, which is no readable time. Give seconds or hh:mm:ss")
        if not starts:
            return self._by_order(columns)
        onset = min(starts, key=_rank)
        return self._by_onsets(onset, [column for column in columns if column is not onset])

    def _unreadable(self, name: str, cells: list[str]) -> str | None:
        """Describe a column that is not empty, and looks like timing by its heading or cells."""
        for row, cell, is_stage in zip(self._rows, cells, self._is_stage, strict=True):
            if is_stage and cell.lower() not in ("", "n/a", "-", ".", "na", "nan"):
                looks_timed = ":" in cell and sum(map(str.isdecimal, cell)) > len(cell) / 2
                is_timing = (role_of(name) and not stage_of_word(cell)) or looks_timed
                is_timing = is_timing and not cell.endswith(("T00:00:00", " 00:00:00"))
                return f"line {row.line} has {cell[:40]!r}" if is_timing else None
        return None

    def _with_role(self, column: Column) -> Column:
        """Take a nameless column that counts up by one for the epochs' numbers."""
        steps = np.diff(column.values[self._is_stage].clip(-1e15, 1e15))
        counts_up = len(steps) > 0 and np.all(steps >= 1) and np.median(steps) == 1
        is_counter = counts_up and column.role is None and column.unit is None
        return replace(column, role="epoch", unit="epochs") if is_counter else column

    def _could_be_onsets(self, column: Column) -> bool:
        values = column.values[self._is_stage]
        steps = np.diff(values[np.isfinite(values)])
        if column.role is not None:
            return column.role != "duration" and (not len(steps) or bool(steps.any()))
        is_probability = len(steps) > 0 and column.unit is None and np.nanmax(values) <= 1
        return not is_probability and (not len(steps) or (steps > 0).mean() > 0.9)

    def _seconds(self, column: Column, first_epoch: float = 1) -> np.ndarray:
        """Give a column in seconds, with a time for every stage."""
        values, what = column.values, "duration" if column.role == "duration" else "time"
        for index in np.flatnonzero(self._is_stage & np.isnan(values))[:1]:
            line = self._rows[index].line
            raise ValueError(
                f"line {line} has a stage, but no {what} that can be read. Give it one"
            )
        if column.unit == "samples":
            if self._sfreq is None:
                raise ValueError(
                    f"its column {column.heading!r} counts samples, and no sampling rate is known. "
                    "Add a line such as 'Sampling rate: 100 Hz' above the table"
                )
            values = values / self._sfreq
        elif column.unit == "epochs":
            # Both ends of a range of epochs are included.
            before = 0 if column.role == "duration" else first_epoch - (column.role == "end")
            values = (values - before) * self._epoch_length
        for index in np.flatnonzero(self._is_stage & (np.abs(values) > MAX_SECONDS))[:1]:
            require_in_range(f"line {self._rows[index].line}", values[index])
        return np.where(np.abs(values) > MAX_SECONDS, np.nan, values)

    def _by_order(self, columns: list[Column]) -> Timing | None:
        if named := [column for column in columns if column.role == "duration"]:
            lengths = self._seconds(named[0])
            return Timing(np.cumsum(lengths) - lengths, lengths, is_list=True)
        for column in columns:
            values = column.values[self._is_stage]
            if column.role is not None or column.plain is not None:
                raise ValueError("its onsets repeat or go back. Give each stage its own onset")
            is_whole = np.array_equal(values, values.round()) and values.min() > 0
            if is_whole and not column.heading and (values != self._epoch_length).any():
                raise ValueError(
                    f"line {self._rows[0].line} has a number beside the stage, and no heading says "
                    "what it is. Add a first line such as 'stage,duration' or 'stage,epochs'"
                )
        return None

    def _by_onsets(self, onset: Column, others: list[Column]) -> Timing:
        is_stage, length = self._is_stage, self._epoch_length
        first_epoch = min(1, np.nanmin(onset.values[is_stage])) if onset.unit == "epochs" else 1
        onsets = self._seconds(onset, first_epoch)
        clock, start = self._clock(onset, onsets, others)
        durations = self._durations(others, onset, onsets, first_epoch)
        if onset.role == "end":
            return self._from_ends(onsets, durations, clock, start)
        self._require_one_scorer(onsets, durations)
        steps = np.diff(np.sort(onsets[is_stage]))
        usual = float(np.median(steps)) if len(steps) else length
        is_regular = 2 * np.isclose(steps, usual, atol=0.01).sum() > len(steps) - (len(steps) == 0)
        is_per_second = durations is not None and usual == 1 == np.median(durations[is_stage])
        is_plausible = (
            1 < usual <= 10 * length
            or usual == length
            or is_per_second
            or (durations is not None and 1 < usual < 3000)
        )
        if is_regular and onset.unit is None and len(steps) > 2 and not is_plausible:
            raise ValueError(
                f"its onsets go in steps of {usual:g}, which cannot be epochs in seconds. Put the "
                "unit in the heading, as in 'onset (s)', 'onset (ms)' or 'onset (epochs)'"
            )
        if durations is not None:
            return Timing(onsets, durations, False, clock, start)
        is_counted = onset.role == "epoch"
        never_repeats = all(a != b for a, b in pairwise(filter(None, self._stages)))
        is_by_change = never_repeats and not np.allclose(steps, usual, atol=0.01)
        if is_regular and usual <= length + 0.01 and not is_by_change:
            on_grid = np.allclose(np.diff(onsets), usual, atol=0.01)
            return Timing(onsets, np.full(len(onsets), usual), on_grid or is_counted, clock, start)
        # A row marks each change of stage.
        lengths = np.full(len(onsets), float(length))
        lengths[np.flatnonzero(is_stage)[np.argsort(onsets[is_stage])][:-1]] = steps
        if not never_repeats and np.allclose(steps, usual, atol=0.01):  # epochs, but longer ones
            lengths[:] = usual
        return Timing(onsets, lengths, is_counted, clock, start, is_by_change=True)

    def _require_one_scorer(self, onsets: np.ndarray, durations: np.ndarray | None) -> None:
        is_scored = np.array([stage not in (None, UNSCORED) for stage in self._stages])
        rows = np.flatnonzero(is_scored & (True if durations is None else durations > 0.02))
        _, firsts = np.unique(onsets[rows], return_index=True)
        if len(firsts) > 1 and 4 * len(firsts) < 3 * len(rows):
            raise ValueError(
                f"line {self._rows[np.delete(rows, firsts)[0]].line} and many others repeat an "
                "earlier onset, so the stages overlap, as those of two scorers or two nights do. "
                "Keep the rows of one"
            )

    def _clock(
        self, onset: Column, onsets: np.ndarray, others: list[Column]
    ) -> tuple[Clock, datetime | None]:
        """Give the clock of the onsets or, if they have none, that of a column beside them."""
        for other in others if onset.start is None else ():
            if other.start is not None and other.role != "end":
                lead = (onsets - other.values)[self._is_stage]
                if not np.ptp(lead) <= 1:
                    raise ValueError(
                        f"its columns {onset.heading!r} and {other.heading!r} disagree on when the "
                        "stages begin. Delete the one that is wrong"
                    )
                if other.clock == "clock":
                    return "recording", other.start - timedelta(seconds=float(lead[0]))
        return onset.clock, onset.start

    def _durations(
        self, columns: list[Column], onset: Column, onsets: np.ndarray, first_epoch: float
    ) -> np.ndarray | None:
        """Find a column of durations or of ends: by heading, or by how well it fills the time."""
        order = np.flatnonzero(self._is_stage)[np.argsort(onsets[self._is_stage])]
        steps = np.diff(onsets[order])
        for column in sorted(
            columns, key=lambda c: (c.role != "duration", c.role != "end", c.unit == "samples")
        ):
            if column.unit is None and column.role and onset.unit != "s":
                column = replace(column, unit=onset.unit if column.role == "end" else None)
            if column.role == "duration":
                # Markers have no duration; anything else is for the final checks to refuse.
                given = replace(
                    column, values=np.nan_to_num(column.values, posinf=1e300, neginf=-1e300)
                )
                if (durations := self._seconds(given))[order].any():
                    return durations
            elif column.role in ("end", None) and onset.role != "end":
                ends = self._seconds(column, first_epoch) if column.role else column.values
                if column.plain is None:
                    candidates = [ends - onsets] if column.role else [ends, ends - onsets]
                    if column.role and onset.start is not None:
                        candidates = (
                            [(ends - onset.plain) % _DAY] if onset.plain is not None else candidates
                        )
                else:
                    began = onsets if onset.plain is None else onset.plain
                    period = _DAY / 2 if np.nanmax(column.plain) < 13 * 3600 else _DAY
                    candidates = [(column.plain - began) % period, column.plain]
                for lengths in candidates:
                    # A stage across a change of the clocks ends an hour late, or an hour early.
                    excess = (lengths[order[:-1]] - steps) % _DAY
                    is_across = np.isclose(
                        excess[:, None], (3600, _DAY - 3600), atol=1, rtol=0
                    ).any(1)
                    if column.plain is not None and is_across.sum() == 1:
                        lengths = lengths.copy()
                        lengths[order[:-1][is_across]] = steps[is_across]
                    fills = np.isclose(lengths[order[:-1]], steps, atol=0.01)
                    if column.role or (
                        (lengths[order] > 0).all() and 2 * fills.sum() >= len(steps)
                    ):
                        # An end that is the last second within the stage, as 00:00:29.
                        is_short = len(steps) and np.allclose(
                            np.median(steps - lengths[order[:-1]]), 1
                        )
                        return lengths + bool(is_short)
        return None

    def _from_ends(
        self, ends: np.ndarray, durations: np.ndarray | None, clock: Clock, start: datetime | None
    ) -> Timing:
        """Time a table that says only when each stage is over."""
        is_stage = self._is_stage
        is_list = durations is None  # an unknown stage would be swallowed by the next
        if clock == "either" and start is not None:
            ends, clock, start = ends + start.timestamp(), "recording", None
        if durations is None:
            steps = np.diff(ends[is_stage])
            if start is not None and not np.allclose(steps, self._epoch_length, atol=0.01):
                raise ValueError(
                    "its times are ends, so its first stage has no start. Add a column of onsets "
                    "or of durations"
                )
            durations = np.zeros(len(is_stage))
            durations[is_stage] = [
                ends[is_stage][0] if start is None else self._epoch_length,
                *steps,
            ]
        onsets = ends - durations
        if start is None:
            return Timing(onsets, durations, is_list)
        first = float(onsets[is_stage].min())
        return Timing(onsets - first, durations, is_list, clock, start + timedelta(seconds=first))


def _rank(column: Column) -> tuple[bool, ...]:
    """Put starts before ends, times before counts, named first, and numbers before clocks."""
    return (
        column.role == "end",
        column.unit == "samples",
        column.unit == "epochs",
        column.role is None,
        column.plain is not None,
    )
