"""One recording: read it, stage it, and score it against a hypnogram that lies beside it."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..datasets import STAGES
from ..datasets._edf import is_edf, read_header
from ..datasets._night import scored_epochs, whole_epochs
from ..datasets._signal import Signal, channel_names, read_signal
from ..datasets.hypnograms.reading import read_scoring
from ..engine.assessment import assess_recording
from ..evaluation import compute_metrics
from ..inputs.windows import Part, Windows
from ..report import Night
from .setup import Setup

RECORDINGS = (".edf", ".bdf", ".rec", ".fif", ".vhdr", ".set", ".gdf")
_HYPNOGRAMS = (
    *(".txt", ".csv", ".tsv", ".xml", ".rml", ".annot", ".eannot", ".hyp", ".json"),
    *(".xlsx", ".npy", ".mat", ".edf"),
)
SCORES = ("kappa_frozen", "kappa", "macro_f1_frozen", "macro_f1")


def stage(path: Path, name: str, setup: Setup, hypnograms: list[Path], codes: dict | None) -> Night:
    """Read only the channels that are needed, and run them with the method and without."""
    sfreq, n_times = setup.signal.sfreq or 0.0, setup.signal.n_times or 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Using padding='same'")  # torch's, of its own speed
        channels, notes = setup.channels_in(channel_names(path))
        signal = read_signal(path, channels, sfreq, setup.unit)
        starts = whole_epochs(signal, n_times)
        if not len(starts):
            raise ValueError(f"It holds no whole window of {setup.duration:g} s.")
        X = np.stack([signal.data[:, start : start + n_times] for start in starts], dtype="f4")
        described = replace(setup.signal, ch_names=tuple(signal.names))
        outcome = assess_recording(
            setup.recipe, Windows([Part(X, len(X), described, starts / sfreq)])
        )
        if not len(outcome.answers[0]):
            raise ValueError(
                f"Every window of {signal.names} is flat or railed. Check the channels."
            )
        night = Night.of(name, outcome, setup.names, starts / sfreq, described)
        notes += outcome.warnings + outcome.complaints
        notes += _score(night, signal, hypnograms, codes, sfreq)
    notes += [str(item.message) for item in caught if item.category is UserWarning]
    night.summary["notes"] = " ".join(dict.fromkeys(notes))
    return night


def with_options(advice: str) -> str:
    """Add the command's name for each argument that advice written for Python names."""
    names = dict.fromkeys(re.findall(r"\b(unit|channels|codes)=", advice))
    return advice + "".join(f" On the command line, {name}= is --{name}." for name in names)


def is_hypnogram(path: Path) -> bool:
    """Tell an EDF or FIF file that holds annotations alone."""
    if path.name.endswith(("-annot.fif", "_annot.fif")):
        return True
    try:
        return path.suffix.lower() == ".edf" and is_edf(path) and not read_header(path).signals()
    except (ValueError, OSError):  # it is then tried as a recording, and reported
        return False


def hypnograms_beside(path: Path, neighbours: list[Path]) -> list[Path]:
    """List the files whose names tie them to this recording, and to no other more closely."""
    stems = [_stem(other) for other in neighbours if other.suffix.lower() in RECORDINGS]
    stem, found = _stem(path), []
    for other in neighbours:
        if other == path or other.suffix.lower() not in _HYPNOGRAMS:
            continue
        name = other.name.lower()
        # Sleep-EDF ends the name of a hypnogram with its scorer's letter.
        is_sleep_edf = re.match(r"s[ct]\d{4}\w\w-hyp", name) and name[:7] == stem[:7]
        if not (_continues(name, stem) or is_sleep_edf) or _is_no_scoring(other):
            continue
        closer = [
            s for s in stems if len(s) > len(stem) and s != _stem(other) and _continues(name, s)
        ]
        is_owned = any(
            o != other and _stem(o) == _stem(other) != stem and o.suffix.lower() in RECORDINGS
            for o in neighbours
        )
        if not (closer or is_owned) and (other.suffix.lower() != ".edf" or is_hypnogram(other)):
            found.append(other)
    return found


def _stem(path: Path) -> str:
    return re.sub(r"[-_](psg|eeg|raw)$", "", path.stem.lower())


def _continues(name: str, stem: str) -> bool:
    return name.startswith(stem) and not name[len(stem) : len(stem) + 1].isalnum()


def _is_no_scoring(path: Path) -> bool:
    """Tell BIDS' other files, and our own results: a night must not be scored against those."""
    if re.search(r"_(eeg|events|coordsystem)\.json$|_(channels|electrodes)\.tsv$", path.name):
        return True
    with path.open("rb") as file:
        return b"\tproba_" in file.read(200)


def _score(
    night: Night, signal: Signal, paths: list[Path], codes: dict | None, sfreq: float
) -> list[str]:
    """Add the scores to a night; give the reasons if there is a hypnogram and it cannot be used."""
    if not paths or not set(night.names) <= set(STAGES):
        return []
    readings, failures = {}, []
    for path in paths:
        try:
            scoring = read_scoring(path, codes, None, 30.0, signal.recording)
            readings[path.name] = scored_epochs(scoring, str(path), signal, sfreq, night.duration)
        except ValueError as error:
            failures.append(f"Not scored: {with_options(str(error))}")
    if len(readings) != 1:
        return [f"Not scored: {list(readings)} are all hypnograms."] if readings else failures
    ((name, (starts, labels)),) = readings.items()
    # Each window takes the stage of the epoch that covers its middle.
    middles = (night.onsets + night.duration / 2) * sfreq
    epochs = np.searchsorted(starts, middles, side="right") - 1
    is_covered = (epochs >= 0) & (middles - starts[epochs] < night.duration * sfreq)
    outputs = np.array([night.names.index(s) if s in night.names else -1 for s in STAGES] + [-1])
    night.scored = np.where(is_covered & ~night.bad, outputs[labels[epochs]], -1)
    night.summary["hypnogram"] = name
    for suffix, probabilities in (("_frozen", night.frozen), ("", night.adapted)):
        metrics = compute_metrics(night.scored, probabilities)
        night.summary |= {f"{metric}{suffix}": metrics[metric] for metric in ("kappa", "macro_f1")}
    return []
