"""Read chosen channels of a recording, in microvolts and at one sampling rate."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.signal import resample_poly

from .._checks import check_choice
from ._edf import is_edf, read_header

_MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
# What MNE's EDF reader multiplies by. It takes any other spelling for volts.
_MNE_SCALES = {"uV": 1e-6, "\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
# The usual spread of scalp EEG and EOG lies well inside this, in microvolts.
_PLAUSIBLE = (0.5, 1000)


@dataclass
class Signal:
    """Channels in microvolts, of shape (n_chans, n_samples), and when the first sample was."""

    data: np.ndarray
    names: list[str]
    start: datetime | None
    # Seconds that were cropped from the start of a Raw.
    first_time: float


def read_signal(psg: Any, channels: Sequence[str], sfreq: float, unit: str | None) -> Signal:
    """Read channels one at a time, so that each keeps its own rate until it is resampled."""
    if not channels:
        raise ValueError("channels must name at least one channel.")
    if unit is not None:
        check_choice("unit", _unit(unit) or unit, _MICROVOLTS)
    path = None if isinstance(psg, mne.io.BaseRaw) else Path(psg).expanduser()
    if path is not None and not path.exists():
        raise FileNotFoundError(f"There is no recording at {path}.")
    if path is not None and path.is_file() and is_edf(path):
        header = read_header(path)
        if header.is_discontinuous:
            warnings.warn(
                f"{path} is marked discontinuous (EDF+D), and is read as if it were not. If the "
                "recording was paused, stages after the pause are misaligned.",
                stacklevel=3,
            )
        labels, units = header.labels, dict(zip(header.labels, header.units, strict=True))
    else:
        raw = psg if path is None else mne.io.read_raw(path, verbose="error")
        path, labels, units = None, raw.ch_names, _edf_units(raw)

    names = [_match(wanted, labels) for wanted in channels]
    if len(set(names)) < len(names):
        raise ValueError(f"channels holds duplicate names for one channel: {list(channels)}.")
    rows = []
    for name in names:
        if path is not None:
            raw = mne.io.read_raw(path, include=[name], encoding="latin1", verbose="error")
        samples = raw.get_data([0 if path else labels.index(name)], verbose="error")[0]
        samples *= _to_microvolts(name, units.get(name), unit)
        _check_amplitude(name, samples)
        ratio = Fraction(sfreq / raw.info["sfreq"]).limit_denominator(10_000)
        if ratio != 1:
            samples = resample_poly(samples, ratio.numerator, ratio.denominator, padtype="edge")
        rows.append(samples)
    length = min(map(len, rows))
    data = rows[0][None] if len(rows) == 1 else np.stack([row[:length] for row in rows])
    date = raw.info["meas_date"]
    start = date and date + timedelta(seconds=raw.first_time)
    return Signal(data, names, start, raw.first_time)


def _edf_units(raw: mne.io.BaseRaw) -> dict[str, str]:
    """Look up the header's units for a Raw that came from an EDF file."""
    source = raw.filenames[0]
    if source is None or not Path(source).is_file() or not is_edf(Path(source)):
        return {}
    header = read_header(Path(source))
    units = dict(zip(map(_key, header.labels), header.units, strict=True))
    return {name: units[_key(name)] for name in raw.ch_names if _key(name) in units}


def _key(name: str) -> str:
    return re.sub(r"^eeg\s+", "", name.strip().casefold())


def _match(wanted: str, labels: list[str]) -> str:
    matches = [label for label in labels if label == wanted]
    matches = matches or [label for label in labels if _key(label) == _key(wanted)]
    if not matches:
        raise ValueError(f"There is no channel {wanted!r}. The recording has {labels}.")
    if len(matches) > 1:
        raise ValueError(
            f"The channel {wanted!r} is ambiguous: the recording has the duplicate names "
            f"{matches}. Spell one exactly, or open it with MNE, rename them and pass the Raw."
        )
    return matches[0]


def _unit(text: str) -> str | None:
    spellings = {"uV": "(u|\u03bc|\xe2\u03bc|\xee\xbc|\x83\xea|micro)", "mV": "m(illi)?"}
    spellings |= {"nV": "n", "V": ""}
    text = text.strip().casefold()
    return next(
        (u for u, form in spellings.items() if re.fullmatch(f"{form}v(olts?)?", text)), None
    )


def _to_microvolts(name: str, stated: str | None, given: str | None) -> float:
    """Give the factor on what MNE returns. Outside EDF, that is volts unless told otherwise."""
    unit = _unit(given or ("V" if stated is None else stated))
    if unit is None:
        raise ValueError(
            f"The header gives no unit of voltage for the channel {name!r} (it has {stated!r}). "
            "Pass unit='uV', 'mV' or 'V'."
        )
    return _MICROVOLTS[unit] / _MNE_SCALES.get(stated or "", 1.0)


def _check_amplitude(name: str, samples: np.ndarray) -> None:
    # The median over stretches ignores offsets, drift, and the time before hook-up.
    stretches = np.array_split(samples, max(1, len(samples) // 2000))
    spreads = np.array([stretch.std() for stretch in stretches[:: max(1, len(stretches) // 200)]])
    spread = float(np.median(spreads[spreads > 0])) if (spreads > 0).any() else 0.0
    if not _PLAUSIBLE[0] <= spread <= _PLAUSIBLE[1]:
        warnings.warn(
            f"The channel {name!r} has an amplitude of {spread:.3g} microvolts, which no EEG has. "
            "Check the unit, and pass unit= if the header is wrong.",
            stacklevel=4,
        )
