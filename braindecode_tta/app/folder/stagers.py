"""Stagers that are no network of ours: YASA, and a folder of another program's results.

Each gives probabilities for a recording's epochs, with NaN for one that it has not staged.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.signal import resample_poly

from ...hypnograms.excel import sheets
from ...hypnograms.stages import PROBABILITY, STAGES, as_number, simplified, stage_of_word
from ...hypnograms.text import Row, decoded, rows_of
from ...hypnograms.timed import TimedRecording
from ...inputs.readers import Recorded
from ...inputs.roles import Lead, montage
from ...utils.checks import import_extra
from .scoring import read_for

# YASA's rate, and the length of its epochs.
_RATE, _EPOCH = 100, 30


@dataclass(frozen=True)
class Yasa:
    """YASA's sleep stager (Vallat and Walker, 2021), with any EOG and chin EMG of a file."""

    version: str
    # Whether the user has named the EEG channel. If not, YASA gets the central one that it prefers.
    keeps_channel: bool = False
    name = "YASA"

    @classmethod
    def installed(cls, keeps_channel: bool) -> "Yasa":
        """Make it, or say how to install it."""
        return cls(import_extra("yasa", "yasa").__version__, keeps_channel)

    def files(self, recording: Path) -> list[Path]:
        """List the further files that its result depends on."""
        return []

    def stage(
        self, path: Path, timed: TimedRecording, onsets: np.ndarray, reading: dict
    ) -> tuple[np.ndarray, list[str]]:
        """Give the probabilities of the five stages, and what to tell."""
        if timed.preparation.duration != _EPOCH:
            raise ValueError(
                f"YASA stages epochs of 30 s, not of {timed.preparation.duration:g} s."
            )
        recorded, leads, notes = timed.recorded, self._leads(timed), []
        begins = onsets - timed.paused_before(onsets)
        signals = {kind: _epochs(recorded, lead, begins) for kind, lead in leads.items()}
        for kind, x in list(signals.items()):
            has_unit = all(
                recorded.channels.microvolts[index] for index, _ in leads[kind].derivation
            )
            spread = float(np.median(x.std(1)))
            if has_unit and 0.2 < spread < 1000:
                continue
            if kind == "eeg":
                raise ValueError(
                    f"YASA needs microvolts, and {leads[kind].name!r} has "
                    + (f"a spread of {spread:.3g} of them" if has_unit else "no unit")
                    + ". Pass the unit of its values with --unit."
                )
            notes.append(
                f"YASA is not given {leads[kind].name!r}, which is flat or has no credible unit."
            )
            del signals[kind]
        info = mne.create_info(list(signals), _RATE, list(signals))
        raw = mne.io.RawArray([1e-6 * x.ravel() for x in signals.values()], info, verbose="error")
        names = {f"{kind}_name": kind for kind in signals}
        logging.getLogger("yasa").setLevel(logging.ERROR)
        with mne.use_log_level("error"):
            table = import_extra("yasa", "yasa").SleepStaging(raw, **names).predict().proba
        notes.append(f"YASA {self.version} read {', '.join(leads[kind].name for kind in signals)}.")
        return table.rename(columns=stage_of_word)[list(STAGES)].to_numpy(float), notes

    def _leads(self, timed: TimedRecording) -> dict[str, Lead]:
        recorded, (own, *_) = timed.recorded, timed.preparation.leads
        # An envelope is too slow to be the EMG that YASA was trained on.
        found = [
            lead
            for lead in montage(recorded.channels, recorded.types)
            if recorded.channels.rates[lead.derivation[0][0]] >= (80 if lead.role == "chin" else 25)
        ]
        terms = tuple(
            (pick, int(np.sign(w))) for pick, w in zip(own.picks, own.mixing[0], strict=True) if w
        )
        staged = Lead(timed.preparation.labels[0], terms, "EEG")
        central = [
            x for x in found if x.role == "EEG" and re.search(r"(?<![a-z-])c[34z]", x.name.lower())
        ]
        leads = {"eeg": staged if self.keeps_channel else next(iter(central), staged)}
        for kind, role in (("eog", "EOG"), ("emg", "chin")):
            if first := next((lead for lead in found if lead.role == role), None):
                leads[kind] = first
        return leads


def _epochs(recorded: Recorded, lead: Lead, begins: np.ndarray) -> np.ndarray:
    """Read a lead's epochs from their stored times, in microvolts at YASA's rate: (n, 3000)."""
    picks = [index for index, _ in lead.derivation]
    weights = [sign * (recorded.channels.microvolts[index] or 1) for index, sign in lead.derivation]
    rate = recorded.channels.rates[picks[0]]
    length, total = round(_EPOCH * rate), round(recorded.duration * rate)
    x = np.nan_to_num(np.array(weights) @ recorded.read(picks, 0, total), posinf=0, neginf=0)
    firsts = np.rint(begins * rate).astype(int).clip(max=total - length)
    joined = np.concatenate([x[first : first + length] for first in firsts])
    return resample_poly(joined - np.median(joined), _RATE * _EPOCH, length).reshape(
        len(begins), -1
    )


@dataclass(frozen=True)
class Results:
    """A folder with another stager's probabilities or stages, paired with the recordings."""

    folder: Path
    paired: dict[Path, list[Path]]

    @property
    def name(self) -> str:
        """What to call it in a message."""
        return str(self.folder)

    def files(self, recording: Path) -> list[Path]:
        """List the further files that its result depends on."""
        return self.paired.get(recording, [])

    def stage(
        self, path: Path, timed: TimedRecording, onsets: np.ndarray, reading: dict
    ) -> tuple[np.ndarray, list[str]]:
        """Give the probabilities of the five stages, and what to tell."""
        tables = {file: _probability_table(file) for file in self.files(path)}
        # A program may write both its probabilities and its stages.
        files = [file for file, table in tables.items() if table] or list(tables)
        if not files:
            raise ValueError(f"{self.folder} has no result for it. Name one as {path.stem}.csv.")
        if len(files) > 1:
            raise ValueError(f"{', '.join(map(str, files))} are all results for it. Keep one.")
        if table := tables[files[0]]:
            return _laid(files[0], *table, timed, onsets), []
        length = timed.preparation.duration
        scoring, epoch_length = read_for(
            files[0], reading["codes"] or {}, reading["column"], timed, length
        )
        stages, _ = timed.stage_of_windows(scoring, str(files[0]), epoch_length, onsets)
        end = max(onset + duration for onset, duration, _ in scoring.stages)
        is_list = scoring.start is None and min(scoring.stages)[0] == 0
        if (
            is_list
            and min(abs(end - whole) for whole in (timed.timeline.duration, timed.timeline.stored))
            > 2 * length
        ):
            raise _does_not_fit(files[0], round(end / length), len(onsets))
        return np.r_[np.eye(len(STAGES)), np.full((1, len(STAGES)), np.nan)][stages], []


def _probability_table(path: Path) -> tuple[list[str], list[Row]] | None:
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


def _laid(
    path: Path, headings: Sequence[str], rows: list[Row], timed: TimedRecording, onsets: np.ndarray
) -> np.ndarray:
    """Put a table's rows on a recording's epochs: by their onsets, or else by their number."""
    stages, words = list(map(_stage_of_heading, headings)), list(map(simplified, headings))
    if any(stages.count(stage) != 1 for stage in STAGES):
        raise ValueError(
            f"{path} must have one column for each of {STAGES}, and has {list(headings)}."
        )
    values = np.array(
        [[as_number(row[stages.index(s)]) for s in STAGES] for row in rows], float
    ).reshape(-1, 5)
    is_blank = np.array(
        [
            all(row[stages.index(s)].lower() in ("", "nan", "n/a", "na") for s in STAGES)
            for row in rows
        ],
        bool,
    )
    is_sound = (values >= 0).all(1) & (np.abs(values.sum(1) - 1) < 0.03)
    for row in (rows[k] for k in np.flatnonzero(~is_sound & ~is_blank)[:1]):
        raise ValueError(
            f"{path}, line {row.line}: its probabilities do not lie from 0 to 1 and sum to 1."
        )
    values /= values.sum(1, keepdims=True)
    if "stage" in words:  # what the other stager has left unscored stays so
        values[[stage_of_word(row[words.index("stage")]) == "unscored" for row in rows]] = np.nan
    places = _places(path, words, rows, timed, onsets)
    return np.r_[values, np.full((1, len(STAGES)), np.nan)][places]


def _places(
    path: Path, words: list[str], rows: list[Row], timed: TimedRecording, onsets: Any
) -> np.ndarray:
    """Give the row of each epoch, or -1."""
    length, stored = timed.preparation.duration, onsets - timed.paused_before(onsets)
    column = next(
        (k for k, word in enumerate(words) if re.fullmatch("onset(s|sec|seconds)?", word)), None
    )
    if column is not None:
        times = [as_number(row[column]) for row in rows]
        at = {round(time, 1): k for k, time in enumerate(times) if time is not None}
        places = np.array([at.get(round(onset, 1), -1) for onset in onsets.tolist()])
        if (places < 0).sum() > 1 or len(rows) > timed.timeline.duration / length + 1:
            raise _does_not_fit(
                path, len(rows), len(onsets), f", of which it has {(places >= 0).sum()} onsets"
            )
        return places
    for column in (k for k, word in enumerate(words) if word in ("", "epoch", "index")):
        numbers = np.array([as_number(row[column]) for row in rows], float)
        if np.isfinite(numbers).all() and (np.diff(numbers) != 1).any():
            raise ValueError(
                f"{path} has epochs that are missing or out of order. Sort it by epoch."
            )
    # It may have left out the pauses, as MNE does, and may have a row for a last part of an epoch.
    for times, duration in ((onsets, timed.timeline.duration), (stored, timed.timeline.stored)):
        if 0 <= len(rows) - int(duration / length + 1e-6) <= 1:
            return np.rint(times / length).astype(int).clip(max=len(rows) - 1)
    raise _does_not_fit(path, len(rows), len(onsets))


def _does_not_fit(path: Path, n_rows: int, n_epochs: int, more: str = "") -> ValueError:
    return ValueError(
        f"The length of {path} does not fit: it has {n_rows} epochs, and the recording has "
        f"{n_epochs}{more}. Check that they belong together, and have epochs of one length."
    )
