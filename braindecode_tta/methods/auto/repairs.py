"""From what is known of a recording, and a setting, to a correction.

A wrong unit, an offset, hum and muffled bands are plain faults, and each has a rule. The vote comes
on top.
"""

from math import log

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from .correction import Correction, beyond
from .evidence import Evidence
from .source import Source, level
from .vote import FLIP, GAIN, MATCH, TILT

# No sleeper and no stage lies this far from the source in log amplitude.
_FAR = log(2.5)
# A bin that stands this far above those around it, in log amplitude, holds a hum.
_HUM = 0.7
# Nights of the source's lab stay within this of its faintest class: log amplitude, over all bands.
_MUFFLED = log(1.5)
# Where a tilt begins, as a share of the highest frequency: 7.5 Hz at a rate of 100 Hz.
_CORNER = 0.15
# No band is raised more than this in log amplitude to meet a profile: a notch cannot be undone.
_LARGEST_BOOST = 2.0


def find_repairs(
    evidence: Evidence, source: Source, coverage: float, by_class: bool, raises_bands: bool
) -> dict[str, np.ndarray]:
    """Apply the rules to the recording so far, and measure the gap to the profile that is left."""
    spectrum = evidence.spectrum()
    expected = source.spectrum(evidence.classes if by_class else None)
    notch = _notch(spectrum)
    if expected is not None:  # a line that the source had too is left in
        notch = np.maximum(notch, _notch(spectrum - expected))
    # A signal that has shown one state alone may be the loudest class, and not a loud device.
    headroom = source.headroom() * (1 - coverage**2)
    log_gain = _unit(source.level_gap(spectrum + notch, evidence.latest()), headroom)
    offset = evidence.offsets() - (
        0 if source.offsets is None else source.offsets / np.exp(log_gain)
    )
    offset *= np.abs(offset) > np.exp(level(spectrum + notch))
    lift = gap = np.zeros_like(spectrum)
    if expected is not None:
        repaired = spectrum + notch + log_gain[:, None]
        if raises_bands:
            # One stage alone can be as faint as that, so this waits for coverage as the vote does.
            lift = _lift(source.shortfall(repaired)) * coverage**2
        repaired = repaired + lift
        common = np.nan_to_num(level(expected) - level(repaired))[:, None]
        gap = np.nan_to_num(expected - repaired - common).clip(max=_LARGEST_BOOST - lift)
        gap += common * (not source.rescales)
    return {"log_gain": log_gain, "offset": offset, "notch": notch, "lift": lift, "gap": gap}


def without_guesses(repairs: dict[str, np.ndarray], source: Source) -> dict[str, np.ndarray]:
    """Leave in an offset or a line in the spectrum that the source may have had too."""
    offset, notch = repairs["offset"], repairs["notch"]
    is_known = source.offsets is not None, source.spectrum(None) is not None
    return repairs | {"offset": offset * is_known[0], "notch": notch * is_known[1]}


def filter_of(repairs: dict[str, np.ndarray]) -> np.ndarray:
    """Give the log response of the repairs that act on the spectrum."""
    return repairs["notch"] + repairs["lift"]


def correction_of(repairs: dict[str, np.ndarray], setting: np.ndarray) -> Correction:
    """Work out what the repairs and a setting do together."""
    n_bins = repairs["gap"].shape[1]
    shelf = np.log(np.hypot(1, np.linspace(0, 1, n_bins) / _CORNER))
    log_response = filter_of(repairs) + setting[TILT] * shelf + setting[MATCH] * repairs["gap"]
    gain = np.exp(repairs["log_gain"] + setting[GAIN]) * (1 - 2 * setting[FLIP])
    return Correction(repairs["offset"], gain, log_response * (n_bins > 4))


def in_words(repairs: dict[str, np.ndarray], setting: np.ndarray) -> list[str]:
    """Describe a correction, such as ``["gain x2.5", "offset removed"]``."""
    gains = np.exp(repairs["log_gain"] + setting[GAIN])
    kind = "treble boost" if setting[TILT] > 0 else "low-pass"
    words = {
        f"gain x{'/'.join(dict.fromkeys(f'{gain:.2g}' for gain in gains))}": (gains != 1).any(),
        f"{kind} of {6 * abs(setting[TILT]):.2g} dB/octave": setting[TILT],
        "polarity flipped": setting[FLIP],
        "offset removed": repairs["offset"].any(),
        "hum removed": repairs["notch"].any(),
        "muffled bands raised": repairs["lift"].any(),
        f"spectrum matched to the profile by {setting[MATCH]:.0%}": setting[MATCH],
    }
    return [phrase for phrase, holds in words.items() if holds]


def _unit(gaps: np.ndarray, headroom: np.ndarray) -> np.ndarray:
    """Undo a gap in amplitude that nothing else explains; from a hundredfold, by a power of ten."""
    decades, odd = np.rint(gaps / log(10)), gaps + np.clip(-gaps, 0, headroom)
    return np.where(np.abs(decades) > 1, decades * log(10), gaps * beyond((odd / _FAR) ** 2))


def _lift(shortfall: np.ndarray) -> np.ndarray:
    """Raise the bands that are fainter than in any class of the source, if they are so by far.

    There is no such rule for loud bands: muscle and noise add power, and only a filter takes it.
    """
    shortfall = np.nan_to_num(shortfall).clip(0, _LARGEST_BOOST)
    return shortfall * beyond(np.sqrt(np.mean(shortfall**2, 1, keepdims=True)) / _MUFFLED)


def _notch(spectrum: np.ndarray) -> np.ndarray:
    spectrum = np.nan_to_num(spectrum)
    peaks = spectrum - median_filter(spectrum, (1, 9), mode="mirror")
    peaks[:, : spectrum.shape[1] // 4 + 1] = 0  # alpha and spindles are no hum
    return -3 * maximum_filter1d(peaks * (peaks > _HUM), 3, axis=1)
