"""Another stager's table of probabilities, laid on a recording's epochs as the table says."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...hypnograms.clocks import as_time
from ...hypnograms.columns import role_of
from ...hypnograms.excel import sheets
from ...hypnograms.scoring import Scoring
from ...hypnograms.stage_column import STAGE_HEADING
from ...hypnograms.stages import (
    PROBABILITY,
    STAGES,
    UNSCORED,
    Vocabulary,
    as_number,
    simplified,
    stage_of_word,
)
from ...hypnograms.text import Row, decoded, rows_of
from ...hypnograms.timed import TimedRecording
from ...hypnograms.timing import Timer

_BLANK = ("", "nan", "n/a", "na")


def probability_table(path: Path) -> tuple[list[str], list[Row]] | None:
    """Give the headings and the rows of a table of probabilities; None for any other file."""
    no_headings = ValueError(
        f"{path} has columns of probabilities with no headings, so nothing says which is which "
        "stage. Save it as CSV with a first line such as W,N1,N2,N3,REM, in the order that it has."
    )
    if path.suffix.lower() == ".npy":
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        if (
            values.dtype.kind == "f"
            and np.squeeze(values).ndim == 2
            and 2 < min(np.squeeze(values).shape) < 7
        ):
            raise no_headings
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx"):
        return None
    try:
        data = path.read_bytes()
        rows = (
            next(iter(sheets(data).values()))
            if data.startswith(b"PK")
            else rows_of(decoded(data))[0]
        )
    except ValueError:  # it is then read as a hypnogram, whose reader names the cause
        return None
    if not rows:
        return None
    last = [as_number(cell) for cell in rows[-1].cells]
    shares = [value for value in last if value is not None and 0 <= value <= 1]
    for number, row in enumerate(rows[:20]):
        stages = [_stage_of_heading(cell) for cell in row.cells]
        if (
            len(set(stages) & set(STAGES)) > 2
            and len(shares) + last.count(None) > 2
            and not set(rows[-1].cells) <= {*row.cells}
        ):
            return row.cells, rows[number + 1 :]
    if len(shares) > 3 and any(0 < share < 1 for share in shares) and abs(sum(shares) - 1) < 0.03:
        raise no_headings
    return None


def _stage_of_heading(heading: str) -> str | None:
    return stage_of_word(heading) or stage_of_word(PROBABILITY.sub("", heading))


def laid(
    path: Path,
    headings: Sequence[str],
    rows: list[Row],
    timed: TimedRecording,
    onsets: np.ndarray,
    reading: dict,
) -> np.ndarray:
    """Give the probabilities of each epoch, with NaN where the table has none: (n_epochs, 5)."""
    stages = list(map(_stage_of_heading, headings))
    if any(stages.count(stage) != 1 for stage in STAGES):
        raise ValueError(
            f"{path} must have one column for each of {STAGES}, and has {list(headings)}."
        )
    cells = [[row[stages.index(stage)] for stage in STAGES] for row in rows]
    values = np.array([list(map(as_number, own)) for own in cells], float).reshape(-1, len(STAGES))
    for row, own, shares in zip(rows, cells, values, strict=True):
        is_sound = (shares >= 0).all() and abs(shares.sum() - 1) < 0.03
        if not (is_sound or all(cell.lower() in _BLANK for cell in own)):
            raise ValueError(
                f"{path}, line {row.line}: its probabilities do not lie from 0 to 1 and sum to 1."
            )
    values /= values.sum(1, keepdims=True)
    others = {k: heading for k, heading in enumerate(headings) if stages[k] not in STAGES}
    for shares, stage in zip(
        values, _final_stages(path, others, rows, values, reading), strict=False
    ):
        if stage == UNSCORED:
            shares[:] = np.nan
        elif stage is not None:
            _make_likeliest(shares, STAGES.index(stage))
    places = _places(path, others, rows, timed, onsets)
    return np.r_[values, np.full((1, len(STAGES)), np.nan)][places]


def _make_likeliest(shares: np.ndarray, stage: int) -> None:
    """Let a stage that was smoothed or corrected change places with the likeliest one."""
    if np.isnan(shares).any():
        shares[:] = np.arange(len(shares)) == stage
    elif (likeliest := int(shares.argmax())) != stage:
        shares[[stage, likeliest]] = shares[likeliest] + 1e-4, shares[stage]
        shares /= shares.sum()


def _final_stages(
    path: Path, headings: dict[int, str], rows: list[Row], values: np.ndarray, reading: dict
) -> list[str | None]:
    """Read the stages that a table gives beside its probabilities; empty if they add nothing."""
    vocabulary, found = Vocabulary(reading["codes"] or {}), {}
    likeliest = [STAGES[k] for k in np.nan_to_num(values).argmax(1)]
    named = [k for k, name in headings.items() if reading["column"] in (k, name)]
    for k in named or headings:
        cells = [row[k] for row in rows]
        has_words = sum(stage_of_word(cell) in STAGES for cell in cells) > len(cells) / 2
        is_headed = STAGE_HEADING.search(simplified(headings[k])) and not role_of(headings[k])
        is_share = any((as_number(cell) or 0) % 1 for cell in cells)
        if not (named or has_words or is_headed) or is_share:
            continue
        if len(set(zip(cells, likeliest, strict=True))) == len(set(cells)) and not has_words:
            continue  # codes that only repeat the likeliest stage
        stages = [None if cell.lower() in _BLANK else vocabulary(cell) for cell in cells]
        for row, cell, stage in zip(rows, cells, stages, strict=True):
            if stage is None and cell.lower() not in _BLANK:
                raise ValueError(
                    f"{path}, line {row.line}: {cell!r} in the column {headings[k]!r} is no known "
                    "stage. Name the stages with codes=, or delete the column."
                )
        if stages != likeliest:
            found[headings[k]] = stages
    if len(set(map(tuple, found.values()))) > 1:
        raise ValueError(f"{path}: the columns {list(found)} differ. Choose one with column=.")
    return next(iter(found.values()), [])


def _places(
    path: Path, headings: dict[int, str], rows: list[Row], timed: TimedRecording, onsets: np.ndarray
) -> np.ndarray:
    """Give the row of each epoch, or -1: by the rows' times, or else by their numbers or order."""
    length, stored = timed.preparation.duration, onsets - timed.paused_before(onsets)
    if (times := _times(path, headings, rows, timed)) is not None:
        # Clock times are often rounded to the second.
        slots = np.rint(times / length).astype(int)
        at = {slots[k]: k for k in np.flatnonzero(np.abs(times - slots * length) <= 1)}
        places = np.array([at.get(round(onset / length), -1) for onset in onsets.tolist()])
        if (places < 0).sum() > 1 or len(rows) > timed.timeline.duration / length + 1:
            raise does_not_fit(
                path, len(rows), len(onsets), f", of which it has {(places >= 0).sum()} onsets"
            )
        return places
    order = _order(path, headings, rows)
    # It may have left out the pauses, as MNE does, and may have a row for a last part of an epoch.
    for begins, duration in ((onsets, timed.timeline.duration), (stored, timed.timeline.stored)):
        if 0 <= len(rows) - int(duration / length + 1e-6) <= 1:
            return order[np.rint(begins / length).astype(int).clip(max=len(rows) - 1)]
    raise does_not_fit(path, len(rows), len(onsets))


def _times(
    path: Path, headings: dict[int, str], rows: list[Row], timed: TimedRecording
) -> np.ndarray | None:
    """Give the second of the recording at which each row begins, if the table has times."""
    names = {
        k: f"{heading}\t"
        for k, heading in headings.items()
        if role_of(heading) in ("onset", "end") or (":" in rows[0][k] and as_time(rows[0][k]))
    }
    length = timed.preparation.duration
    try:
        timing = Timer(rows, ["W"] * len(rows), length, None).timing(names) if names else None
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
    if timing is None:
        return None
    stages = [(onset, length, "W") for onset in timing.onsets.tolist()]
    scoring = Scoring(stages, clock=timing.clock, start=timing.start, names_gaps=False)
    return timed.placed(scoring, str(path))


def _order(path: Path, headings: dict[int, str], rows: list[Row]) -> np.ndarray:
    """Put the rows in the order of their epoch numbers, if they have any."""
    counters = [k for k, name in headings.items() if role_of(name) == "epoch"]
    counters += [
        k for k, name in headings.items() if simplified(name) in ("", "index", "n", "no", "nr")
    ]
    for column in counters:
        numbers = np.array([as_number(row[column]) for row in rows], float)
        if not np.isfinite(numbers).all():
            continue
        if numbers.min() not in (0, 1) or (np.diff(np.sort(numbers)) != 1).any():
            raise ValueError(
                f"{path} has epochs that are missing or repeated. It needs one row for each epoch "
                "of the recording, numbered from 0 or from 1."
            )
        return numbers.argsort()
    return np.arange(len(rows))


def does_not_fit(path: Path, n_rows: int, n_epochs: int, more: str = "") -> ValueError:
    """Make the error for a result of another length than its recording."""
    return ValueError(
        f"The length of {path} does not fit: it has {n_rows} epochs, and the recording has "
        f"{n_epochs}{more}. Check that they belong together, and have epochs of one length."
    )
