"""One recording: read it, stage it with one stager or several, and score it."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import welch

from ...engine.assessment import Assessed, assess_probabilities, assess_recording
from ...engine.loop import BAD_WINDOWS
from ...hypnograms.stages import STAGES, meanings_or_names
from ...hypnograms.timed import TimedRecording
from ...inputs import Windows
from ...inputs.scaling import scaled
from ...models.pretrained import notice_for
from ...report.night import Information, Night
from ...supervised.labels import kappa
from ...supervised.review.given import measured
from ...supervised.review.kernels import KERNEL
from ...utils.usable import LARGEST
from .scoring import score
from .setup import Setup

# The spectrogram that a reviewer sees ends here, in Hz.
_HIGHEST = 25
# A fall in kappa by this much is named. Where adapting cost the starter 17 points, it was 0.04.
_LOWERED = 0.02
# The epochs that a class must have for its spectrum to count, and the longest gaps that are named.
_FEWEST, _N_GAPS = 10, 5


def stage(path: Path, name: str, setup: Setup, hypnograms: list[Path], reading: dict) -> Night:
    """Read only the channels that are needed, and run them with the method and without."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Using padding='same'")  # torch's, of its own speed
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # YASA's own classifier
        timed, onsets, windows = _read(path, setup)
        outcome, notes = _staged(path, setup, timed, onsets, windows, reading)
        night = Night.of(name, outcome, setup.names, onsets, windows.layout, origin=0)
        night.summary |= {"channels": ", ".join(timed.preparation.labels), **described(setup)}
        night.for_review = _measured(windows, setup.layout.sfreq or 0)
        night.for_review |= {"unit": setup.unit, "kernel": KERNEL}
        night.for_review["order"] = setup.recipe.order
        _check_assumed_names(night, setup)
        notes += _join_partners(night, path, setup, timed, reading)
        notes += night.take_clock(timed.timeline.start, timed.timeline.first_time, timed.events)
        notes += _gaps_in_words(night, timed)
        night.utc_offset, night.paused = timed.timeline.utc_offset, timed.paused_before(onsets)
        notes += score(night, timed, hypnograms, **reading)
        night.summary |= night.results()
    notes += [str(item.message) for item in caught if item.category is UserWarning]
    night.summary["information"] = [str(note) for note in notes if isinstance(note, Information)]
    night.summary["notes"] = with_options(" ".join(dict.fromkeys(notes)))
    return night


def described(setup: Setup) -> dict[str, Any]:
    """Give what the report must know of the stagers."""
    recipe, is_ours = setup.recipe, setup.stager is None
    is_adapted = bool(setup.partners) or (is_ours and recipe.is_adapted)
    return {"notice": notice_for(recipe.profile) if is_ours else None, "is_adapted": is_adapted}


def with_options(advice: str) -> str:
    """Add the command's name for each argument that advice written for Python names."""
    names = dict.fromkeys(re.findall(r"\b(unit|channels|codes|column|band|notch)=", advice))
    return advice + "".join(f" On the command line, {name}= is --{name}." for name in names)


def _read(path: Path, setup: Setup) -> tuple[TimedRecording, np.ndarray, Windows]:
    timed = TimedRecording(path, setup.layout, setup.unit, setup.recipe.offline)
    if not len(onsets := timed.whole_windows()):
        raise ValueError(f"It holds no whole window of {setup.duration:g} s.")
    return timed, onsets, scaled(timed.windows(onsets), None, setup.recipe.offline).loaded()


def _staged(
    path: Path,
    setup: Setup,
    timed: TimedRecording,
    onsets: np.ndarray,
    windows: Windows,
    reading: dict,
) -> tuple[Assessed, list[str]]:
    said: list[str] = []
    if setup.stager is None:
        outcome = assess_recording(setup.recipe, windows)
    else:
        probabilities, said = setup.stager.stage(path, timed, onsets, reading)
        outcome = assess_probabilities(probabilities, windows)
    if not len(outcome.answers[0]):
        labels = list(timed.preparation.labels)
        raise ValueError(f"Every window of {labels} {timed.why_unusable(onsets)}")
    complaints = [note.replace(BAD_WINDOWS, "They are unscored.") for note in outcome.complaints]
    return outcome, [*timed.warnings, *outcome.warnings, *said, *complaints]


def _check_assumed_names(night: Night, setup: Setup) -> None:
    """Refuse to call numbered classes stages if the one that would be N3 is not the slowest."""
    if not setup.are_names_assumed or night.summary["verdict"] != "sound":
        return
    assert night.for_review is not None
    power, classes = night.for_review["spectrogram"].astype(float), night.classes(night.adapted)
    hertz = np.linspace(0, night.for_review["highest"], power.shape[1])
    ratios = power[:, (hertz >= 0.5) & (hertz <= 4)].mean(1) - power[:, hertz > 4].mean(1)
    slowness = {
        k: np.median(ratios[classes == k]) for k in range(5) if (classes == k).sum() >= _FEWEST
    }
    slowest, deep = max(slowness, key=slowness.__getitem__), STAGES.index("N3")
    if deep in slowness and slowest != deep:
        raise ValueError(
            f"The network's classes have no names, and are not W, N1, N2, N3 and REM in that "
            f"order: here class {slowest} has the slowest EEG, and not class {deep}. Name them in "
            "the order of its outputs with --labels."
        )


def _gaps_in_words(night: Night, timed: TimedRecording) -> list[str]:
    """Say which channel had no signal, and when."""
    edges = np.flatnonzero(np.diff(night.bad, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return []
    longest = edges[np.sort(np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:_N_GAPS])]
    spans = [
        f"from {night.time_of(night.onsets[first])} to "
        + night.time_of(night.onsets[stop - 1] + night.duration)
        for first, stop in longest
    ]
    if len(edges) > _N_GAPS:
        spans.append(f"and in {len(edges) - _N_GAPS} shorter stretches")
    return [f"{', '.join(timed.preparation.labels)} has no usable signal {', '.join(spans)}."]


def _join_partners(
    night: Night, path: Path, setup: Setup, timed: TimedRecording, reading: dict
) -> list[str]:
    """Make a night's probabilities the mean of all its stagers', and note how those agree."""
    assert night.for_review is not None
    theirs, notes = [], []
    for partner in setup.partners:
        if isinstance(partner, Setup):
            as_read, onsets, windows = _read(path, partner)
            if not np.array_equal(onsets, night.onsets):
                raise ValueError("The adapter of --with has windows of another length.")
            outcome, said = _staged(path, partner, as_read, onsets, windows, reading)
            found = np.where(outcome.columns["bad"][:, None], np.nan, outcome.probabilities)
        else:
            found, said = partner.stage(path, timed, night.onsets, reading)
        theirs.append(
            in_classes(found, partner.names if isinstance(partner, Setup) else STAGES, night.names)
        )
        notes += said
    if not theirs:
        return []
    # For each partner and window: whether both have staged it, and the partner's class.
    shared = [~night.bad & np.isfinite(found[:, 0]) for found in theirs]
    classes = [np.nan_to_num(found).argmax(1) for found in theirs]
    for column, own in (("agreement", night.adapted), ("frozen_agreement", night.frozen)):
        kappas = [
            kappa(c[both], own.argmax(1)[both]) for c, both in zip(classes, shared, strict=True)
        ]
        night.summary[column] = float(np.mean(kappas))
    adapted, frozen = night.summary["agreement"], night.summary["frozen_agreement"]
    if adapted < frozen - _LOWERED:
        notes.append(
            "Adapting has lowered the agreement with the other stager, from a kappa of "
            f"{frozen:.2f} to {adapted:.2f}. That can be a sign of harm: check some epochs, or "
            "use --method frozen."
        )
    differs = [
        both & (c != night.adapted.argmax(1)) for c, both in zip(classes, shared, strict=True)
    ]
    night.for_review["differs"] = np.flatnonzero(np.any(differs, axis=0))
    night.for_review["choices"] = [
        ((setup.stager or setup).name, night.classes(night.adapted)),
        *(
            (partner.name, np.where(both, own, -1))
            for partner, own, both in zip(setup.partners, classes, shared, strict=True)
        ),
    ]
    night.adapted = np.nanmean([night.adapted, *theirs], axis=0)
    return notes


def in_classes(probabilities: np.ndarray, theirs: Sequence[str], ours: Sequence[str]) -> np.ndarray:
    """Put another stager's probabilities into our classes: by name, or by summing its stages."""

    def falls_into(a: frozenset[str] | str, b: frozenset[str] | str) -> bool:
        return a == b or (isinstance(a, frozenset) and isinstance(b, frozenset) and a <= b)

    targets = meanings_or_names(ours)
    mapping = np.array([[falls_into(a, b) for b in targets] for a in meanings_or_names(theirs)])
    if (mapping.sum(1) != 1).any():
        raise ValueError(
            f"A stager of --with has the classes {list(theirs)}, which do not fall into "
            f"{list(ours)}. Combine stagers of the same classes, or put the one with fewer first."
        )
    return probabilities @ mapping


def _measured(windows: Windows, sfreq: float) -> dict:
    """Keep enough of the signal for a review to open without reading it all again."""
    ((bands, covariances, _), _), spectra = measured(windows, sfreq), []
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
