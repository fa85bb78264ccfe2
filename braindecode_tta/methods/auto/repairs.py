"""From what is known of a recording, and a setting, to a correction.

A wrong unit, an offset, hum and muffled bands are plain faults, and each has a rule. The vote comes
on top.
"""

from math import log

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ...network.corrections import Correction
from .constants import CONSTANTS as C
from .decision import FLIP, GAIN, MATCH, TILT
from .evidence import Evidence
from .expected import Expected, level
from .words import Parts

# By channel: a log gain, an offset, and log responses: against hum, for muffled bands, and the gap
# to the profile's spectrum that is left after those.
Repairs = dict[str, np.ndarray]


def find_repairs(
    evidence: Evidence, expected: Expected, coverage: float, by_class: bool, raises_bands: bool
) -> Repairs:
    """Apply the rules to the recording so far, and measure the gap to the profile that is left."""
    spectrum = evidence.spectrum()
    wanted = expected.spectrum(evidence.classes if by_class else None)
    notch = _notch(spectrum)
    if wanted is not None:  # a line that the source had too is left in
        notch = np.maximum(notch, _notch(spectrum - wanted))
    # A signal that has shown one state alone may be the loudest class, and not a loud device.
    headroom = expected.headroom() * (1 - coverage**2)
    log_gain = _unit(expected.level_gap(spectrum + notch, evidence.latest()), headroom)
    offset = evidence.offsets() - (
        0 if expected.offsets is None else expected.offsets / np.exp(log_gain)
    )
    offset *= np.abs(offset) > np.exp(level(spectrum + notch))
    lift = gap = np.zeros_like(spectrum)
    if wanted is not None:
        repaired = spectrum + notch + log_gain[:, None]
        if raises_bands:
            # One stage alone can be as faint as that, so this waits for coverage as the vote does.
            lift = _lift(expected.shortfall(repaired)) * coverage**2
        repaired = repaired + lift
        common = np.nan_to_num(level(wanted) - level(repaired))[:, None]
        gap = np.nan_to_num(wanted - repaired - common).clip(max=C.largest_boost - lift)
        gap += common * (not expected.rescales)
    return {"log_gain": log_gain, "offset": offset, "notch": notch, "lift": lift, "gap": gap}


def without_guesses(repairs: Repairs, expected: Expected) -> dict[str, np.ndarray]:
    """Leave in an offset or a line in the spectrum that the source may have had too."""
    offset, notch = repairs["offset"], repairs["notch"]
    is_known = expected.offsets is not None, expected.spectrum(None) is not None
    return repairs | {"offset": offset * is_known[0], "notch": notch * is_known[1]}


def filter_of(repairs: Repairs) -> np.ndarray:
    """Give the log response of the repairs that act on the spectrum."""
    return repairs["notch"] + repairs["lift"]


def correction_of(repairs: Repairs, setting: np.ndarray) -> Correction:
    """Work out what the repairs and a setting do together."""
    n_bins = repairs["gap"].shape[1]
    shelf = np.log(np.hypot(1, np.linspace(0, 1, n_bins) / C.corner))
    log_response = filter_of(repairs) + setting[TILT] * shelf + setting[MATCH] * repairs["gap"]
    gain = np.exp(repairs["log_gain"] + setting[GAIN]) * (1 - 2 * setting[FLIP])
    return Correction(repairs["offset"], gain, log_response * (n_bins > 4))


def parts_of(repairs: Repairs, setting: np.ndarray) -> Parts:
    """List the parts of a correction that do something, each with its sizes."""
    gains, tilt = np.exp(repairs["log_gain"] + setting[GAIN]), float(setting[TILT])
    parts = [
        ("gain", (gains != 1).any(), tuple(gains.tolist())),
        ("treble boost" if tilt > 0 else "low-pass", tilt, (6 * abs(tilt),)),
        ("polarity flipped", setting[FLIP], ()),
        ("offset removed", repairs["offset"].any(), ()),
        ("hum removed", repairs["notch"].any(), ()),
        ("muffled bands raised", repairs["lift"].any(), ()),
        ("spectrum matched to the profile", setting[MATCH], (float(setting[MATCH]),)),
    ]
    return tuple((name, sizes) for name, holds, sizes in parts if holds)


def _unit(gaps: np.ndarray, headroom: np.ndarray) -> np.ndarray:
    """Undo a gap in amplitude that nothing else explains; from a hundredfold, by a power of ten."""
    decades, odd = np.rint(gaps / log(10)), gaps + np.clip(-gaps, 0, headroom)
    return np.where(np.abs(decades) > 1, decades * log(10), gaps * beyond((odd / C.far) ** 2))


def _lift(shortfall: np.ndarray) -> np.ndarray:
    """Raise the bands that are fainter than in any class of the source, if they are so by far.

    There is no such rule for loud bands: muscle and noise add power, and only a filter takes it.
    """
    shortfall = np.nan_to_num(shortfall).clip(0, C.largest_boost)
    return shortfall * beyond(np.sqrt(np.mean(shortfall**2, 1, keepdims=True)) / C.muffled)


def _notch(spectrum: np.ndarray) -> np.ndarray:
    spectrum = np.nan_to_num(spectrum)
    peaks = spectrum - median_filter(spectrum, (1, 9), mode="mirror")
    peaks[:, : spectrum.shape[1] // 4 + 1] = 0  # alpha and spindles are no hum
    return -3 * maximum_filter1d(peaks * (peaks > C.hum), 3, axis=1)


def beyond(ratio: np.ndarray) -> np.ndarray:
    """Give the share of a deviation to undo, from its ratio to its allowance.

    None of it within the allowance, and nearly all from twice that: a clear shift must be
    removed whole, which subtracting the allowance would not do.
    """
    return 1 - 1 / np.maximum(np.abs(ratio), 1) ** 4
