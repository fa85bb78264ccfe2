"""Stagers that are no network of ours: YASA, and a folder of another program's results.

Each gives probabilities for a recording's epochs, with NaN for one that it has not staged.
"""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy.signal import resample_poly

from ...hypnograms.stages import STAGES, stage_of_word
from ...hypnograms.timed import TimedRecording
from ...inputs.readers import Recorded
from ...inputs.roles import Lead, montage
from ...report.night import Information
from ...utils.checks import import_extra
from .probabilities import does_not_fit, laid, probability_table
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
        read = ", ".join(leads[kind].name for kind in signals)
        notes.append(Information(f"YASA {self.version} read {read}."))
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
        tables = {file: probability_table(file) for file in self.files(path)}
        # A program may write both its probabilities and its stages.
        files = [file for file, table in tables.items() if table] or list(tables)
        if not files:
            raise ValueError(f"{self.folder} has no result for it. Name one as {path.stem}.csv.")
        if len(files) > 1:
            raise ValueError(f"{', '.join(map(str, files))} are all results for it. Keep one.")
        if table := tables[files[0]]:
            return laid(files[0], *table, timed, onsets, reading), []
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
            raise does_not_fit(files[0], round(end / length), len(onsets))
        return np.r_[np.eye(len(STAGES)), np.full((1, len(STAGES)), np.nan)][stages], []
