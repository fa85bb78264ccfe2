"""One recording: read it, stage it, and score it."""

import re
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import welch

from ..assessment import assess_recording
from ..engine.loop import BAD_WINDOWS
from ..hypnograms.timed import TimedRecording
from ..inputs import Windows
from ..inputs.scaling import scaled
from ..review.given import measured
from ..utils.usable import LARGEST
from .night import Night
from .scoring import score
from .setup import Setup

# The spectrogram that a reviewer sees ends here, in Hz.
_HIGHEST = 25


def stage(path: Path, name: str, setup: Setup, hypnograms: list[Path], reading: dict) -> Night:
    """Read only the channels that are needed, and run them with the method and without."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Using padding='same'")  # torch's, of its own speed
        timed = TimedRecording(path, setup.layout, setup.unit, setup.recipe.offline)
        onsets, labels = timed.whole_windows(), timed.preparation.labels
        if not len(onsets):
            raise ValueError(f"It holds no whole window of {setup.duration:g} s.")
        windows = scaled(timed.windows(onsets), None, setup.recipe.offline).loaded()
        outcome = assess_recording(setup.recipe, windows)
        if not len(outcome.answers[0]):
            raise ValueError(f"Every window of {list(labels)} {timed.why_unusable(onsets)}")
        night = Night.of(name, outcome, setup.names, onsets, windows.layout, origin=0)
        night.summary["channels"] = ", ".join(labels)
        night.for_review = _measured(windows, setup.layout.sfreq or 0) | {"unit": setup.unit}
        night.for_review["order"] = setup.recipe.order_in(windows).overall(len(windows))[0]
        notes = timed.warnings + outcome.warnings
        notes += [note.replace(BAD_WINDOWS, "They are unscored.") for note in outcome.complaints]
        notes += night.take_clock(timed.timeline.start, timed.events)
        night.summary |= night.results()
        notes += score(night, timed, hypnograms, **reading)
    notes += [str(item.message) for item in caught if item.category is UserWarning]
    night.summary["notes"] = with_options(" ".join(dict.fromkeys(notes)))
    return night


def _measured(windows: Windows, sfreq: float) -> dict:
    """Keep enough of the signal for a review to open without reading it all again."""
    (bands, covariances, _), spectra = measured(windows, sfreq), []
    for x in windows.blocks():
        first = np.where(np.abs(x) < LARGEST, x, 0).reshape(len(x), -1, x.shape[-1])[:, 0]
        hertz, power = welch(first, sfreq, nperseg=min(round(2 * sfreq), x.shape[-1]))
        spectra.append(np.log(power[:, hertz <= _HIGHEST].astype(float) + 1e-40).astype("f2"))
    return {
        "bands": bands,
        "covariances": covariances,
        "gaps": windows.gaps(),
        "spectrogram": np.concatenate(spectra),
        "highest": float(hertz[hertz <= _HIGHEST][-1]),
    }


def with_options(advice: str) -> str:
    """Add the command's name for each argument that advice written for Python names."""
    names = dict.fromkeys(re.findall(r"\b(unit|channels|codes|column|band|notch)=", advice))
    return advice + "".join(f" On the command line, {name}= is --{name}." for name in names)
