"""The second part: a few fixed filters, weighted by how well predictions follow the signal."""

import numpy as np
from scipy.special import softmax

from ...utils.stateful import Stateful
from .constants import CONSTANTS as C
from .evidence import pushed
from .filters import FLIP, GAIN, MATCH, TILT
from .states import States
from .verdict import least_sound

# A profile says how the signal differs from the source's, while these are guesses.
GUESSES = [GAIN, TILT, FLIP]
CANDIDATES = {
    "none": (0, 0, 0, 0),
    "lower gain": (-1, 0, 0, 0),
    "higher gain": (1, 0, 0, 0),
    "steep low-pass": (0, -1.5, 0, 0),
    "low-pass": (0, -0.75, 0, 0),
    "treble boost": (0, 0.75, 0, 0),
    "half the profile": (0, 0, 0.5, 0),
    "all the profile": (0, 0, 1, 0),
    "flip": (0, 0, 0, 1),
}


def candidates(has_profile: bool, rescales: bool) -> np.ndarray:
    """List the settings that can make a difference, no correction first: (n_candidates, 4)."""
    settings = np.array(list(CANDIDATES.values()), float)
    # A profile tells how the spectrum differs, so there is no need to guess at a tilt.
    idle = [TILT if has_profile else MATCH]
    if rescales:
        idle.append(GAIN)
    return settings[~settings[:, idle].any(1)]


def penalties(
    settings: np.ndarray, chance: float, uncorrected: np.ndarray, level_gap: float | None
) -> np.ndarray:
    """Give what each setting must explain more than the others, to weigh as much.

    ``uncorrected`` has the probabilities without any setting, and ``level_gap`` is the log gain
    that would meet the source's level.
    """
    classes = uncorrected[uncorrected.any(1)].argmax(1)
    split = np.interp(np.bincount(classes).max() / len(classes), C.one_class, (0, C.split))
    costs = np.where(settings[:, GUESSES].any(1), chance + split, 0)
    if level_gap is not None:
        costs += C.level * (settings[:, GAIN] - level_gap) ** 2
    return costs


def early_penalties(settings: np.ndarray, n_windows: int) -> np.ndarray:
    """Hold a profile's filter back while the spectrum is that of a few stages, not of a device."""
    early = max(C.horizon / n_windows - 1, 0)
    return np.where(settings[:, MATCH] > 0, 2 * C.chance * early, 0)


def weighted_mean(settings: np.ndarray, scores: np.ndarray, offline: bool) -> np.ndarray:
    """Give the mean of settings, weighted by their scores."""
    if not offline:
        # A profile's filter pays nothing for chance, so soft weights would keep one that has lost.
        has_lost = (settings[:, MATCH] > 0) & (scores < scores.max() - C.chance)
        scores = np.where(has_lost, -np.inf, scores)
    return softmax(C.sharpness[offline] * scores) @ settings


def soundness(explained: float, n_classes: int) -> float:
    """Give the share of a guess to apply, from what the best candidate explains.

    A filter that splits one state, such as wake, explains something, but less than stages do.
    """
    return float(np.interp(explained / least_sound(n_classes), (0.5, 1), (0, 1)))


def held_back(setting: np.ndarray, coverage: float) -> np.ndarray:
    """Shrink a setting as far as the signal has yet to show several states. A flip is whole."""
    setting = C.step * np.rint(setting * coverage**2 / C.step)
    setting[FLIP] = setting[FLIP] > 0.5
    return setting


class CandidatePredictions(Stateful):
    """The latest predictions: those that were given, and each candidate's where it was run."""

    def __init__(self, n_classes: int, n_kept: int = C.memory) -> None:
        # Rows of windows, the newest last. Column 0 was given and column 1 is as recorded.
        self.outputs = np.zeros((n_kept, 2 + len(CANDIDATES), n_classes), np.float32)
        self.has_lost = np.zeros(len(CANDIDATES), bool)

    def clear(self) -> None:
        """Forget all predictions."""
        self.outputs, self.has_lost = np.zeros_like(self.outputs), np.zeros_like(self.has_lost)

    def add(self, outputs: np.ndarray) -> None:
        """Take the rows of further windows."""
        self.outputs = pushed(self.outputs, outputs)

    def explained(self, states: States, n_windows: int, n_candidates: int) -> np.ndarray:
        """Give the share that each column explains; minus infinity if it was hardly run.

        Candidates may have been run on different windows. So each is compared with the
        predictions that were given for the same ones.
        """
        outputs = self.outputs[-n_windows:, : 2 + n_candidates].swapaxes(0, 1)
        was_run = outputs @ np.ones((outputs.shape[2], 1), np.float32) > 0
        own, given = states.explained(np.stack([outputs, outputs[0] * was_run]))
        return np.where(was_run.sum((1, 2)) >= C.fewest_trials, own[0] + own - given, -np.inf)

    def drop_losers(self, scores: np.ndarray, chance: float) -> None:
        """Leave the passes to the candidates that can still win. No correction always can."""
        has_lost = np.isfinite(scores) & (scores < scores.max() - C.lost * chance)
        self.has_lost = np.pad(has_lost[1:], (1, len(CANDIDATES) - len(scores)))
