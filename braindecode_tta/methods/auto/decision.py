"""A few fixed corrections, and their mean, weighted by how much of the signal each explains."""

import numpy as np
from scipy.special import softmax

from .constants import CONSTANTS as C

# A setting has the log of a gain, the order of a tilt, the share of the gap to the profile's
# spectrum that is closed, and 1 for a flip of polarity.
GAIN, TILT, MATCH, FLIP = range(4)
# A profile says how the signal differs from the source's, while these are guesses.
GUESSES = [GAIN, TILT, FLIP]
CANDIDATES = {
    "none": (0, 0, 0, 0),
    "fainter": (-1, 0, 0, 0),
    "louder": (1, 0, 0, 0),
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
    idle = [TILT if has_profile else MATCH, *[GAIN] * rescales]
    return settings[~settings[:, idle].any(1)]


def decide(
    settings: np.ndarray,
    explained: np.ndarray,
    uncorrected: np.ndarray,
    chance: float,
    level_gap: float | None,
    earned: float | None = None,
) -> np.ndarray:
    """Choose a setting, online and offline, from the share that each candidate explains.

    Online, ``earned`` is how much more the predictions so far explain than the frozen network's.
    """
    offline = earned is None
    scores = explained - penalties(settings, chance, uncorrected, level_gap, not offline)
    setting = vote(settings, scores, offline)
    if earned is not None and earned < C.margin and explained.max() - explained[0] < chance:
        setting[GUESSES] = 0
    return setting


def penalties(
    settings: np.ndarray,
    chance: float,
    uncorrected: np.ndarray,
    level_gap: float | None,
    online: bool = False,
) -> np.ndarray:
    """Give what each setting must explain more than the others, to weigh as much.

    ``uncorrected`` has the probabilities without any setting, and ``level_gap`` is the log gain
    that would meet the source's level.
    """
    classes = uncorrected[uncorrected.any(1)].argmax(1)
    split = np.interp(np.bincount(classes).max() / len(classes), C.one_class, (0, C.split))
    costs = (chance + split) * settings[:, GUESSES].any(1)
    # Early in a stream, its spectrum is that of a few stages and not that of the device.
    costs += 2 * max(chance - C.chance, 0) * (settings[:, MATCH] > 0) * online
    return costs if level_gap is None else costs + C.level * (settings[:, GAIN] - level_gap) ** 2


def vote(settings: np.ndarray, scores: np.ndarray, offline: bool) -> np.ndarray:
    """Give the mean of settings, weighted by their scores."""
    if not offline:
        # A profile's filter has no penalty, and these soft weights would keep it though it lost.
        has_lost = (settings[:, MATCH] > 0) & (scores < scores.max() - C.chance)
        scores = np.where(has_lost, -np.inf, scores)
    return softmax(C.sharpness[offline] * scores) @ settings


def held_back(setting: np.ndarray, coverage: float) -> np.ndarray:
    """Shrink a setting as far as the signal has yet to show several states. A flip is whole."""
    setting = C.step * np.rint(setting * coverage**2 / C.step)
    setting[FLIP] = setting[FLIP] > 0.5
    return setting
