"""Judge the result of one recording with no labels."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..inputs import Windows
from ..methods import Auto, Frozen
from ..methods.auto.constants import CONSTANTS
from ..methods.auto.states import N_FEATURES, States, coherence, describe, variety
from ..methods.auto.verdict import n_in_use, verdict
from ..methods.auto.words import Parts, phrase
from ..utils.order import INTERLEAVED
from ..utils.spectra import Welch
from ..utils.usable import LARGEST, usable
from . import Engine, Outcome, Recipe

# A correction that was in force for a smaller share of a recording is not named.
_REAL_PART = 0.05
_WARNINGS = {
    "doubtful": "The predictions are doubtful: the signal changes state, but they do not follow it "
    "(explained {explained:.2f}, with {classes} classes in use). Check the channel, the unit, "
    "the sampling rate, and for line noise.",
    "harmed": "{method} seems to have harmed the predictions: they follow the signal's states "
    "less well than the frozen network's (explained {explained:.2f} against {frozen:.2f}, with "
    "{classes} classes in use). Use method='frozen' for this recording.",
}


@dataclass(kw_only=True)
class Assessed(Outcome):
    """An outcome, with what the frozen network gave and the verdict."""

    frozen: np.ndarray
    summary: dict[str, Any]
    # The mean log power, of shape (2, n_chans, n_bins): as recorded, and as corrected in the end.
    log_spectra: np.ndarray


def assess_recording(recipe: Recipe, windows: Windows, progress: Any = None) -> Assessed:
    """Run a recording with the method and without, and judge the result."""
    engine, windows = Engine.of(recipe, windows, tracing=True), windows.loaded()
    outcome = frozen = engine.run(windows, progress)
    # Where auto has corrected nothing, it has been the frozen network.
    if engine.queue.n_updates or recipe.calibration or type(recipe.method) not in (Auto, Frozen):
        frozen = frozen_outcome(recipe, windows)
    judged, log_power = judge(engine, windows, outcome, frozen)
    summary = {
        "n_windows": len(windows),
        "n_bad": engine.queue.n_bad,
        "coherence": coherence(outcome.answers[1]),
        "frozen_coherence": coherence(frozen.answers[1]),
        "correction": _in_words(engine, outcome, recipe),
        **judged,
    }
    found, corrected = engine.summary().get("corrections", ()), log_power
    if len(found) == 1 and (correction := found[0][0]) and len(outcome.answers[0]):
        corrected = log_power + 2 * (
            np.log(np.abs(correction.gain))[:, None] + correction.log_response
        )
    spectra = np.stack([log_power, corrected])
    return Assessed(
        **vars(outcome), frozen=frozen.probabilities, summary=summary, log_spectra=spectra
    )


def frozen_outcome(recipe: Recipe, windows: Windows) -> Outcome:
    """Run a recording through the frozen network."""
    return Engine.of(replace(recipe, method=Frozen(), calibration=None), windows).run(windows)


def assess_probabilities(probabilities: np.ndarray, windows: Windows) -> Assessed:
    """Judge what another stager gave for a recording, with NaN for an epoch that it left out."""
    is_usable = np.concatenate([usable(x) for x in windows.blocks()])
    is_staged = np.isfinite(probabilities).all(1)
    positions = np.flatnonzero(is_usable & is_staged)
    filled = np.where(is_staged[:, None], probabilities, 1 / probabilities.shape[1])
    outcome = Outcome(filled, (positions, filled[positions]), {"bad": ~(is_usable & is_staged)})
    blocks = (torch.tensor(x, dtype=torch.float32) for x in windows.take(positions).blocks())
    welch = Welch.of(windows.window_shape[-1], windows.layout.sfreq)
    states, coverage, log_power = _described(blocks, len(positions), welch)
    explained = float(states.explained(filled[positions]))
    summary = {"n_windows": len(windows), "n_bad": len(windows) - len(positions)}
    if summary["n_bad"]:
        outcome.complaints.append(
            f"{summary['n_bad']} of {len(windows)} epochs have no usable EEG, or no result from "
            "the stager. They are unscored."
        )
    found = {"coherence": coherence(filled[positions]), "correction": "none"}
    found |= _verdict(outcome, coverage, explained, explained)
    spectra = np.stack([log_power] * 2)
    return Assessed(**vars(outcome), frozen=filled, summary=summary | found, log_spectra=spectra)


def judge(
    engine: Engine, windows: Windows, outcome: Outcome, frozen: Outcome | None = None
) -> tuple[dict[str, Any], np.ndarray]:
    """Give the verdict with its figures, and the mean log power. Add any warning to the outcome."""
    positions, probabilities = outcome.answers
    blocks = map(engine.as_tensor, windows.take(positions).blocks(engine.read_size))
    states, coverage, log_power = _described(blocks, len(positions), engine.welch)
    explained = float(states.explained(probabilities))
    reference = explained + engine.summary().get("frozen_lead", 0)
    if frozen is not None:
        aligned = np.zeros_like(outcome.probabilities)
        aligned[frozen.answers[0]] = frozen.answers[1]
        reference = float(states.explained(aligned[positions]))
    if engine.order.declared == INTERLEAVED:
        coverage = 0.0  # the signal's lasting states are then none of the classes
    return _verdict(outcome, coverage, explained, reference, engine.method_name), log_power


def _described(
    blocks: Iterable[torch.Tensor], n_windows: int, welch: Welch
) -> tuple[States, float, np.ndarray]:
    """Give a recording's lasting states, their coverage, and its mean log power."""
    pieces, log_power = [np.zeros((0, N_FEATURES))], np.zeros((1, 1))
    for x in blocks:
        # A method that goes on with one modality answers for windows whose other one is broken.
        power = welch(x if x.sum().abs() < LARGEST else x.where(x.abs() < LARGEST, 0))
        pieces.append(describe(power, welch))
        log_power = log_power + np.log(power + 1e-60).sum(0) / n_windows
    features = np.concatenate(pieces)
    return States(features), variety(features).coverage, log_power


def _verdict(
    outcome: Outcome, coverage: float, explained: float, frozen: float, method: str = ""
) -> dict[str, Any]:
    probabilities = outcome.answers[1]
    if (found := verdict(probabilities, coverage, explained, frozen)) in _WARNINGS:
        classes = f"{n_in_use(probabilities)} of {probabilities.shape[1]}"
        # Where the frozen network does clearly better, the fault is not in the signal.
        words = _WARNINGS["harmed" if frozen - explained > CONSTANTS.worse else found]
        figures = {"explained": explained, "frozen": frozen, "classes": classes}
        outcome.complaints.append(words.format(method=method, **figures))
    return {"verdict": found, "explained": explained, "frozen_explained": frozen}


def _in_words(engine: Engine, outcome: Outcome, recipe: Recipe) -> str:
    """Name what the method changed, and for which share of the usable windows."""
    summary = engine.summary()
    corrections = summary.get("corrections", ())
    if "_parts" in outcome.columns:
        said = _over_time(outcome.columns["_parts"][outcome.answers[0]].tolist())
    else:  # a method behind the correction tells only how that stood in the end
        said = [phrase(*part) for _, parts in corrections for part in parts]
    said += summary.get("changes", ())
    if engine.queue.n_updates and not corrections and "changes" not in summary:
        said.append("state updated")  # a method of the user's own, which does not say more
    if recipe.align:
        said.append("aligned")
    if "source" in outcome.columns and (share := outcome.columns["source"].mean()) >= _REAL_PART:
        said.append(f"the source weights predicted ({share:.0%} of the time)")
    if recipe.calibration and recipe.calibration.is_used(recipe.mode):
        said.append("calibrated")
    return ", ".join(dict.fromkeys(said)) or "none"


def _over_time(windows: Sequence[Parts]) -> list[str]:
    """Describe each kind of part by its median size, with its share of the windows."""
    kinds = defaultdict(list)
    for name, sizes in (part for parts in windows for part in parts):
        # Gains up and down are kept apart, and so is another unit.
        decades = np.log10(float(f"{sizes[0]:.2g}")) if name == "gain" else 0
        kinds[name, np.sign(decades), abs(decades) > 1.9].append(sizes)
    return [
        f"{phrase(name, sorted(sizes)[len(sizes) // 2])} ({share:.0%} of the time)"
        for (name, *_), sizes in kinds.items()
        if (share := len(sizes) / len(windows)) >= _REAL_PART
    ]
