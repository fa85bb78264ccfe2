"""One recording: read it, stage it, and score it."""

import re
import warnings
from datetime import timedelta
from pathlib import Path

from ..assessment import assess_recording
from ..hypnograms.timed import TimedRecording
from ..inputs.edf import ANONYMOUS, NO_DATE
from ..inputs.scaling import scaled
from ..report import Night
from .scoring import score
from .setup import Setup


def stage(path: Path, name: str, setup: Setup, hypnograms: list[Path], reading: dict) -> Night:
    """Read only the channels that are needed, and run them with the method and without."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Using padding='same'")  # torch's, of its own speed
        timed = TimedRecording(path, setup.layout, setup.unit, setup.recipe.offline)
        onsets, labels = timed.whole_windows(), timed.preparation.labels
        if not len(onsets):
            raise ValueError(f"It holds no whole window of {setup.duration:g} s.")
        windows = scaled(timed.windows(onsets), None, setup.recipe.offline)
        outcome = assess_recording(setup.recipe, windows)
        if not len(outcome.answers[0]):
            raise ValueError(f"Every window of {list(labels)} {timed.why_unusable(onsets)}")
        night = Night.of(name, outcome, setup.names, onsets, windows.layout, origin=0)
        night.summary["channels"] = ", ".join(labels)
        if (start := timed.timeline.start) is not None:
            is_dated = start - NO_DATE > timedelta(31) and start.date() != ANONYMOUS.date()
            night.summary["start_time"] = f"{start:%Y-%m-%d %H:%M:%S}"[0 if is_dated else 11 :]
        notes = timed.warnings + outcome.warnings + outcome.complaints
        notes += score(night, timed, hypnograms, **reading)
    notes += [str(item.message) for item in caught if item.category is UserWarning]
    night.summary["notes"] = with_options(" ".join(dict.fromkeys(notes)))
    return night


def with_options(advice: str) -> str:
    """Add the command's name for each argument that advice written for Python names."""
    names = dict.fromkeys(re.findall(r"\b(unit|channels|codes|column|band|notch)=", advice))
    return advice + "".join(f" On the command line, {name}= is --{name}." for name in names)
