"""The corrections that can be proposed, as positions of a few knobs."""

from collections.abc import Iterator
from enum import IntEnum
from math import log

import numpy as np

# A setting has a row of knobs for each channel where there are this few, and else one for all.
FEW_CHANNELS = 3
# The positions of the gain in a power of ten.
DECADE = 13
# One position of the gain, in natural log units, and of the tilt, in orders of a filter.
GAIN_STEP, TILT_STEP = log(10) / DECADE, 0.25


class Knob(IntEnum):
    """The columns of a setting. All but the first two are switches."""

    GAIN = 0
    TILT = 1
    FLIP = 2
    OFFSET = 3
    NOTCH = 4
    MATCH = 5
    LAYERS = 6


# The positions that a knob moves by: from zero, and from elsewhere.
_MOVES = {Knob.GAIN: (5, 2), Knob.TILT: (3, 1)}
# The evidence that turning each knob needs, in margins. An offset or a hum is proposed only
# where it is plain to see; the layers' statistics can make classes out of anything.
_BURDEN = np.array([0.8, 1.0, 1.0, 0.3, 0.5, 1.0, 1.6])
# The share of its burden that a knob has once another is turned: the device is known to differ.
_FURTHER = 0.5
# And the share while it stays turned: it is withdrawn when the evidence turns, not as it thins.
_ONCE_HELD = 0.2


def untouched(n_chans: int) -> np.ndarray:
    """Give the setting that changes nothing."""
    return np.zeros((n_chans if n_chans <= FEW_CHANNELS else 1, len(Knob)), int)


def turned(setting: np.ndarray, knob: Knob, value: np.ndarray | int) -> np.ndarray:
    """Copy a setting with one knob at another position."""
    changed = setting.copy()
    changed[:, knob] = value
    return changed


def nearest_unit(steps: np.ndarray) -> np.ndarray:
    """Give the part of a gain that is another unit: a power of ten, from a hundred on."""
    decades = np.rint(steps / DECADE).astype(int)
    return DECADE * decades * (np.abs(decades) > 1)


def _beyond_unit(setting: np.ndarray) -> np.ndarray:
    return turned(setting, Knob.GAIN, setting[:, Knob.GAIN] - nearest_unit(setting[:, Knob.GAIN]))


def burden(setting: np.ndarray, held: np.ndarray) -> float:
    """Give the lead, in margins, that a setting needs over doing nothing, while one is held."""
    # A wrong unit is plain to see, and once it is put right the signal may need nothing more.
    setting, held = _beyond_unit(setting), _beyond_unit(held)
    is_new = setting.any(0) & (np.sign(setting) != np.sign(held)).any(0)
    burdens = _BURDEN * np.where(is_new, 1, _ONCE_HELD * setting.any(0))
    differing = (setting != setting[0]).any(0).sum()  # between channels
    return float(burdens.max() + _FURTHER * (burdens.sum() - burdens.max() + differing))


def neighbours(setting: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the settings one move of gain, tilt or polarity away."""
    for knob, (first, later) in _MOVES.items():
        step = later if _beyond_unit(setting)[:, knob].any() else first
        for sign in (1, -1):
            yield turned(setting, knob, setting[:, knob] + sign * step)
        if setting[:, knob].any():
            yield turned(setting, knob, 0)
    yield turned(setting, Knob.FLIP, 1 - setting[:, Knob.FLIP])
    for channel in np.eye(len(setting), dtype=int) if len(setting) > 1 else ():
        yield turned(setting, Knob.FLIP, setting[:, Knob.FLIP] ^ channel)
        for step in (_MOVES[Knob.GAIN][0], -_MOVES[Knob.GAIN][0]):
            yield turned(setting, Knob.GAIN, setting[:, Knob.GAIN] + step * channel)


def in_words(setting: np.ndarray) -> list[str]:
    """Describe each knob that is turned, such as ``["gain x2.5", "offset removed"]``."""

    def each(values: np.ndarray, form: str) -> str:
        return "/".join(format(v, form) for v in (values if len(set(values)) > 1 else values[:1]))

    flipped = np.flatnonzero(setting[:, Knob.FLIP])
    where = "" if len(flipped) == len(setting) else f" in channel {each(flipped, 'd')}"
    tilt = setting[:, Knob.TILT] * TILT_STEP
    kind = "treble boost" if tilt[0] > 0 else "low-pass"
    words = {
        Knob.GAIN: f"gain x{each(np.exp(GAIN_STEP * setting[:, Knob.GAIN]), '.2g')}",
        Knob.TILT: f"{kind} of {each(6 * abs(tilt), 'g')} dB/octave",
        Knob.FLIP: f"polarity flipped{where}",
        Knob.OFFSET: "offset removed",
        Knob.NOTCH: "hum removed",
        Knob.MATCH: "spectrum matched to the profile",
        Knob.LAYERS: "layer statistics renewed",
    }
    return [words[knob] for knob in Knob if setting[:, knob].any()]
