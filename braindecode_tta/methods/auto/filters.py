"""From repairs and a setting of the vote to one correction of the input, and its parts in words."""

import numpy as np

from ...network.corrections import Correction
from ...utils.spectra import Welch
from .constants import CONSTANTS as C
from .repairs import Repairs, filter_of
from .words import Parts

# A setting has the log of a gain, the order of a tilt, the share of the gap to the profile's
# spectrum that is closed, and 1 for a flip of polarity.
GAIN, TILT, MATCH, FLIP = range(4)


def correction_of(repairs: Repairs, setting: np.ndarray, welch: Welch) -> Correction:
    """Work out what the repairs and a setting do together."""
    corner, end = C.tilt
    shelf = np.log(np.hypot(1, welch.frequencies.clip(max=end) / corner))
    log_response = filter_of(repairs) + setting[TILT] * shelf + setting[MATCH] * repairs["gap"]
    if len(shelf) <= 4:  # a window this short cannot be filtered
        log_response = 0 * log_response
    gain = np.exp(repairs["log_gain"] + setting[GAIN])
    return Correction(repairs["offset"], -gain if setting[FLIP] else gain, log_response)


def parts_of(repairs: Repairs, setting: np.ndarray) -> Parts:
    """List the parts of a correction that do something, each with its sizes."""
    gains, tilt = np.exp(repairs["log_gain"] + setting[GAIN]), float(setting[TILT])
    parts = [
        ("gain", (gains != 1).any(), tuple(gains.tolist())),
        ("treble boost" if tilt > 0 else "low-pass", tilt, (6 * abs(tilt),)),
        ("polarity flipped", setting[FLIP], ()),
        ("offset removed", repairs["offset"].any(), ()),
        ("line noise removed", repairs["notch"].any(), ()),
        ("attenuated bands raised", repairs["lift"].any(), ()),
        ("spectrum matched to the profile", setting[MATCH], (float(setting[MATCH]),)),
    ]
    return tuple((name, sizes) for name, holds, sizes in parts if holds)
