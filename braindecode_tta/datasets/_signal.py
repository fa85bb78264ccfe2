"""Read chosen channels of a recording, in microvolts, at one sampling rate and in true time."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.signal import resample_poly

from .._channels import AmbiguousChannelError, Derivation, find_channel, plain_name
from .._checks import check_choice
from ._edf import ANONYMOUS, NO_DATE, Edf, is_edf, read_header
from .hypnograms.timeline import Recording

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
# What MNE's EDF reader multiplies by. It takes any other spelling for volts.
_MNE_SCALES = {"uV": 1e-6, "\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
# The usual spread of scalp EEG and EOG lies well inside this, in microvolts.
_PLAUSIBLE = (0.5, 1000)
# Pauses are filled in memory, so together they may last no longer than this, in seconds.
_LONGEST_PAUSES = 7 * 86400


@dataclass
class Signal:
    """Channels in microvolts, of shape (n_chans, n_samples), with zeros during pauses."""

    data: np.ndarray
    names: list[str]
    # The first and the last sample, plus one, of each unbroken stretch.
    stretches: np.ndarray
    recording: Recording


@dataclass
class _Opened:
    """A recording whose channels are read one at a time, each at its own rate."""

    name: str
    labels: list[str]
    rates: list[float]
    # Gives a channel's values, its stated unit, and what they were multiplied by already.
    read: Callable[[int], tuple[np.ndarray, str, float]]
    start: datetime | None
    # Seconds that were cropped from the start of a Raw.
    first_time: float = 0.0
    stretches: Sequence[tuple[float, float]] = ((0.0, 0.0),)


def channel_names(psg: Any) -> list[str]:
    """List a recording's channels without reading them."""
    return _numbered(_open(psg).labels)


def read_signal(psg: Any, channels: Sequence[str], sfreq: float, unit: str | None) -> Signal:
    """Read channels by name, making bipolar pairs where only their electrodes were recorded."""
    if not channels:
        raise ValueError("channels must name at least one channel.")
    if unit is not None:
        check_choice("unit", unit_of(unit) or unit, MICROVOLTS)
    opened = _open(psg)
    derivations = [_derivation(wanted, opened) for wanted in channels]
    if len(set(derivations)) < len(derivations):
        raise ValueError(f"channels holds duplicate names for one channel: {list(channels)}.")
    names, rows, labels = [], [], _numbered(opened.labels)
    for wanted, derivation in zip(channels, derivations, strict=True):
        parts = [_channel(opened, index, sign, sfreq, unit) for index, sign in derivation]
        length = min(len(samples) for samples, _ in parts)
        rows.append(sum((samples[:length] for samples, _ in parts[1:]), parts[0][0][:length]))
        (index, sign), *others = derivation
        names.append(wanted if others or sign < 0 else labels[index])
    length = min(map(len, rows))
    data = rows[0][None] if len(rows) == 1 else np.stack([row[:length] for row in rows])
    first_time = _true_time(opened, opened.first_time)
    start = opened.start and opened.start + timedelta(seconds=first_time)
    used = {opened.rates[index] for derivation in derivations for index, _ in derivation}
    rates = tuple(sorted(set(opened.rates), key=lambda rate: rate not in used))
    recording = Recording(length / sfreq, start, first_time, rates)
    return Signal(data, names, parts[0][1].clip(max=length), recording)


def unit_of(text: str) -> str | None:
    """Recognise a unit of voltage, however it is spelt."""
    spellings = {"uV": "(u|\u03bc|\xe2\u03bc|\xee\xbc|\x83\xea|micro)", "mV": "m(illi)?"}
    spellings |= {"nV": "n(ano)?", "V": ""}
    text = text.strip().casefold()
    return next(
        (u for u, form in spellings.items() if re.fullmatch(f"{form}v(olts?)?", text)), None
    )


def _open(psg: Any) -> _Opened:
    if isinstance(psg, mne.io.BaseRaw):
        return _open_raw(psg, "the recording")
    path = Path(psg).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no recording at {path}.")
    if path.is_file() and is_edf(path):
        edf = read_header(path)
        kept = edf.signals()
        return _Opened(
            str(path),
            [edf.labels[index] for index in kept],
            [edf.rate(index) for index in kept],
            lambda number: (edf.samples(kept[number]), edf.units[kept[number]], 1.0),
            edf.start,
            stretches=edf.stretches(),
        )
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except Exception as error:  # each of MNE's readers fails in its own way
        raise ValueError(
            f"Cannot read {path} as a recording ({error}). Copy it again, or export it as EDF."
        ) from error
    return _open_raw(raw, str(path))


def _open_raw(raw: mne.io.BaseRaw, name: str) -> _Opened:
    """Take from an EDF header what MNE left out: units, pauses, a time of day with no date."""
    edf, start, units = _header_behind(raw), raw.info["meas_date"], {}
    if edf is not None:
        units = dict(zip(map(plain_name, _numbered(edf.labels)), edf.units, strict=True))
        is_undated = edf.start and edf.start.date() in (NO_DATE.date(), ANONYMOUS.date())
        start = start or (edf.start if is_undated else None)

    def read(index: int) -> tuple[np.ndarray, str, float]:
        stated = units.get(plain_name(raw.ch_names[index]), "V")
        return raw.get_data([index], verbose="error")[0], stated, _MNE_SCALES.get(stated, 1.0)

    rates, stretches = [raw.info["sfreq"]] * len(raw.ch_names), edf and edf.stretches()
    return _Opened(name, raw.ch_names, rates, read, start, raw.first_time, stretches or [(0, 0)])


def _header_behind(raw: mne.io.BaseRaw) -> Edf | None:
    source = raw.filenames[0]
    is_file = source is not None and Path(source).is_file()
    return read_header(Path(source)) if is_file and is_edf(Path(source)) else None


def _numbered(labels: list[str]) -> list[str]:
    """Number the channels that share a name, as MNE does."""
    counts = Counter(labels)
    return [
        f"{label}-{labels[:index].count(label)}" if counts[label] > 1 else label
        for index, label in enumerate(labels)
    ]


def _derivation(wanted: str, opened: _Opened) -> Derivation:
    numbered = _numbered(opened.labels)
    try:
        found = find_channel(wanted, opened.labels) or find_channel(wanted, numbered)
    except AmbiguousChannelError as error:
        raise ValueError(
            f"The channel {wanted!r} is ambiguous: {opened.name} has duplicate names. Ask for one "
            f"of {[numbered[index] for index in error.indices]}."
        ) from error
    if found is None:
        raise ValueError(f"There is no channel {wanted!r} in {opened.name}, only {numbered}.")
    return found


def _true_time(opened: _Opened, stored: float) -> float:
    begin, onset = max(stretch for stretch in opened.stretches if stretch[0] <= stored + 1e-6)
    return stored - begin + onset if begin else stored + onset * bool(stored)


def _channel(
    opened: _Opened, index: int, sign: int, sfreq: float, given_unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Read one channel, resample each stretch by itself, and put it at its true time."""
    name, rate = f"{opened.labels[index]!r} of {opened.name}", opened.rates[index]
    samples, stated, applied = opened.read(index)
    if (unit := unit_of(given_unit or stated)) is None:
        raise ValueError(
            f"The header gives no unit of voltage for the channel {name} (it has {stated!r}). "
            "Pass unit='uV', 'mV' or 'V'."
        )
    samples *= sign * MICROVOLTS[unit] / applied
    _check_amplitude(name, samples)
    ratio, origin = (
        Fraction(sfreq / rate).limit_denominator(10_000),
        _true_time(opened, opened.first_time),
    )
    if not 1e-3 < ratio < 1e3:
        raise ValueError(f"The channel {name} has a rate of {rate:g} Hz. Choose an EEG channel.")
    cuts = [max(round((begin - opened.first_time) * rate), 0) for begin, _ in opened.stretches]
    pieces = {}
    for (begin, onset), piece in zip(opened.stretches, np.split(samples, cuts[1:]), strict=True):
        if len(piece):
            first = round((onset + max(opened.first_time - begin, 0) - origin) * sfreq)
            up, down = ratio.numerator, ratio.denominator
            pieces[first] = piece if ratio == 1 else resample_poly(piece, up, down, padtype="edge")
    stretches = np.array(
        [(first, first + len(piece)) for first, piece in pieces.items()] or [(0, 0)]
    )
    if list(pieces) == [0]:
        return pieces[0], stretches
    if stretches.max() / sfreq - len(samples) / rate > _LONGEST_PAUSES:
        raise ValueError(f"{opened.name} pauses for over the limit of 7 days. Split it there.")
    timeline = np.zeros(stretches.max())
    for first, piece in pieces.items():
        timeline[first : first + len(piece)] = piece
    return timeline, stretches


def _check_amplitude(name: str, samples: np.ndarray) -> None:
    # The median over stretches ignores offsets, drift, and the time before hook-up.
    stretches = np.array_split(samples, max(1, len(samples) // 2000)) if len(samples) else []
    spreads = np.array([stretch.std() for stretch in stretches[:: max(1, len(stretches) // 200)]])
    spread = float(np.median(spreads[spreads > 0])) if (spreads > 0).any() else 0.0
    if not _PLAUSIBLE[0] <= spread <= _PLAUSIBLE[1]:
        warnings.warn(
            f"The channel {name} has an amplitude of {spread:.3g} microvolts, which no EEG has. "
            "Check the unit, and pass unit= if the header is wrong.",
            stacklevel=6,
        )
