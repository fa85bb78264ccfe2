"""The first part: plain faults, each with its rule.

They are a wrong unit, an offset, line noise, and bands that a filter has attenuated.
"""

from functools import partial
from math import log

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from torch import Tensor

from ...network.corrections import Correction
from ...utils.spectra import Welch
from .constants import CONSTANTS as C
from .evidence import Evidence
from .expected import Expected, level

# By channel: a log gain, an offset, and log responses: against lines, for attenuated bands, and the
# gap to the profile's spectrum that is left after those.
Repairs = dict[str, np.ndarray]
_MAINS = (50, 60)


def find_repairs(
    evidence: Evidence, expected: Expected, welch: Welch, coverage: float, offline: bool
) -> Repairs:
    """Apply the rules to the recording so far, and measure the gap to the profile that is left."""
    spectrum = evidence.spectrum()
    # Early in a stream, the spectrum is that of a few classes.
    wanted = expected.spectrum(None if offline else evidence.classes)
    notch = _notch(spectrum, wanted, expected, welch)
    # A signal that has shown one state alone may be the loudest class, and not a loud device.
    headroom = expected.headroom() * (1 - coverage**2)
    log_gain = _unit(expected.level_gap(spectrum + notch, evidence.latest()), headroom)
    offset = evidence.offsets()
    if expected.offsets is not None:
        offset = offset - expected.offsets / np.exp(log_gain)
    offset = np.where(np.abs(offset) > np.exp(level(spectrum + notch)), offset, 0)
    lift = gap = np.zeros_like(spectrum)
    if wanted is not None:
        repaired = spectrum + notch + log_gain[:, None]
        if not offline:  # with the whole recording in view, the vote raises bands as well
            # One stage alone can be as weak as that, so this waits for coverage as the vote does.
            lift = _lift(expected.shortfall(repaired)) * coverage**2
        repaired = repaired + lift
        common = np.nan_to_num(level(wanted) - level(repaired))[:, None]
        gap = np.nan_to_num(wanted - repaired - common).clip(max=C.largest_boost - lift)
        if not expected.rescales:
            gap = gap + common
    return {"log_gain": log_gain, "offset": offset, "notch": notch, "lift": lift, "gap": gap}


def without_lines(x: Tensor, evidence: Evidence, expected: Expected, welch: Welch) -> Tensor:
    """Take loud line noise out of windows, so that it does not count towards their amplitude."""
    spectrum = evidence.spectrum()
    notch = _notch(spectrum, expected.spectrum(None), expected, welch)
    if not (level(spectrum) - level(spectrum + notch) > C.step).any():
        return x
    return Correction(np.zeros(len(notch)), np.ones(len(notch)), notch)(x)


def trusted(repairs: Repairs, expected: Expected, coverage: float, lead: float) -> Repairs:
    """Keep those that are known to be right, or that let the predictions explain more.

    ``lead`` is how much more they explain with the repairs than without; NaN if none were tried.
    """
    if coverage >= C.can_tell and lead > C.chance:
        return repairs
    if coverage >= C.can_tell and lead < -2 * C.chance:
        return none_of(repairs)
    # An offset or a line stays in if the source may have had it too.
    doubtful = {"offset": expected.offsets, "notch": expected.spectrum(None)}
    return repairs | {name: 0 * repairs[name] for name, known in doubtful.items() if known is None}


def none_of(repairs: Repairs) -> Repairs:
    """Give repairs of the same shape that do nothing."""
    return {name: 0 * values for name, values in repairs.items()}


def filter_of(repairs: Repairs) -> np.ndarray:
    """Give the log response of the repairs that act on the spectrum."""
    return repairs["notch"] + repairs["lift"]


def _unit(gaps: np.ndarray, headroom: np.ndarray) -> np.ndarray:
    """Undo a gap in amplitude that nothing else explains; from a hundredfold, by a power of ten."""
    decades, odd = np.rint(gaps / log(10)), gaps + np.clip(-gaps, 0, headroom)
    share = beyond((odd / C.max_physiological_log_gain) ** 2)
    return np.where(np.abs(decades) > 1, decades * log(10), gaps * share)


def _lift(shortfall: np.ndarray) -> np.ndarray:
    """Raise the bands that are weaker than in any class of the source, if they are so by far.

    There is no such rule for loud bands: muscle and noise add power, and only a filter takes it.
    """
    shortfall = np.nan_to_num(shortfall).clip(0, C.largest_boost)
    return shortfall * beyond(np.sqrt(np.mean(shortfall**2, 1, keepdims=True)) / C.max_attenuation)


def _notch(
    spectrum: np.ndarray, wanted: np.ndarray | None, expected: Expected, welch: Welch
) -> np.ndarray:
    """Give the log response that takes out the lines which the source did not have."""
    heights = _line_heights(spectrum, welch)
    if (of_source := expected.line_heights(partial(_line_heights, welch=welch))) is not None:
        heights = np.minimum(heights, _line_heights(spectrum - wanted, welch))
        # A rhythm such as a flicker is stronger in some people, and on some electrodes.
        is_rhythm = maximum_filter1d(of_source.max(0), 3) > C.line_height / 2
        is_mains = (np.abs(welch.frequencies[:, None] - _MAINS) < 1.5 * welch.resolution).any(1)
        heights[:, is_rhythm & ~is_mains] = 0
    return -3 * maximum_filter1d(np.where(heights > C.line_height, heights, 0), 3, axis=1)


def _line_heights(spectrum: np.ndarray, welch: Welch) -> np.ndarray:
    spectrum = np.nan_to_num(spectrum)
    heights = spectrum - median_filter(spectrum, (1, 9), mode="mirror")
    return np.where(welch.frequencies > C.lowest_line, heights, 0)


def beyond(ratio: np.ndarray) -> np.ndarray:
    """Give the share of a deviation to undo, from its ratio to its allowance.

    None of it within the allowance, and nearly all from twice that: a clear shift must be
    removed whole, which subtracting the allowance would not do.
    """
    return 1 - 1 / np.maximum(np.abs(ratio), 1) ** 4
