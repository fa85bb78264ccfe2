"""Units of voltage, as files spell them and as MNE has applied them."""

import re

import mne
from mne.io.brainvision.brainvision import RawBrainVision

from ..utils.checks import check_choice

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
# No EEG varies by less than this many microvolts, or by more than this many volts.
VOLTS_OR_MICROVOLTS = 3e-3


def unit_of(text: str) -> str | None:
    """Recognise a unit of voltage, however it is spelt."""
    spellings = {"uV": "(u|\u03bc|\xe2\u03bc|\xee\xbc|\x83\xea|micro)", "mV": "m(illi)?"}
    spellings |= {"nV": "n(ano)?", "V": ""}
    text = text.strip().casefold()
    return next(
        (u for u, form in spellings.items() if re.fullmatch(f"{form}v(olts?)?", text)), None
    )


def microvolts_in(unit: str) -> float | None:
    """Give the microvolts in a unit; None if it is no unit of voltage."""
    return MICROVOLTS.get(unit_of(unit) or "")


def check_unit(unit: str | None) -> None:
    """Refuse a ``unit`` argument that is no voltage."""
    if unit is not None:
        check_choice("unit", unit_of(unit) or unit, MICROVOLTS)


def scale_applied_by_mne(raw: mne.io.BaseRaw, index: int) -> float:
    """Give the factor from a channel's stored unit to volts that MNE took, for all but EDF."""
    if isinstance(raw, mne.io.RawArray | mne.io.Raw):
        return 1.0
    if isinstance(raw, RawBrainVision):
        return float(raw.info["chs"][index]["range"])
    return 1e-6  # EEGLAB and the clinical formats store microvolts
