"""A look at pieces from all over a recording, for the faults that no single window shows."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from . import screening
from .preparation import Leads, Preparation
from .readers import Recorded
from .screening import DEAD_LEAD_RATIO, PLAUSIBLE

# A piece of this many seconds is read for each minute, within these counts.
_PIECE, _N_PIECES = 8, (25, 240)
# The seconds from which a stretch without EEG is left out: among EEG, and where there is no other.
_SHORTEST = (300, 3600)
# Line noise is named if it reaches the network with this share of the signal's amplitude.
_LOUD_HUM = 0.2


def survey(
    recorded: Recorded,
    preparation: Preparation,
    offline: bool,
    checks_unit: bool = False,
    is_unit_as_asked: bool = False,
) -> list[str]:
    """Tell the preparation each electrode's noise floor and loose stretches; give what to tell."""
    messages: list[str] = []
    for leads in preparation.leads if recorded.duration else ():
        total, count = round(recorded.duration * leads.rate), int(recorded.duration // 60)
        length = min(round(_PIECE * leads.rate), total)
        count = min(int(np.clip(count, *_N_PIECES)), -(-total // length))
        firsts = np.linspace(0, total - length, count).astype(int)
        pieces = np.stack([recorded.read(leads.picks, i, i + length) for i in firsts.tolist()])
        pieces[~(np.abs(pieces) < 1e100).all(-1)] = 0
        notes, wrong_units = _check_electrodes(recorded, leads, pieces, offline)
        if checks_unit and wrong_units and not is_unit_as_asked:
            raise ValueError(wrong_units[0])
        messages += [*notes, *wrong_units] if checks_unit else notes
        mixed = leads.mixing @ pieces
        is_alive = ~leads.dead(pieces, leads.is_reference) & ~screening.is_flat(mixed)
        for row in np.flatnonzero((leads.mixing != 0) @ (leads.floors > 0)).tolist():
            name = f"The channel {preparation.labels[row]!r} of {recorded.channels.owner}"
            if not (kept := is_alive[:, row]).any():
                continue
            stretches = list(_loose_stretches(recorded, leads, row, mixed[kept, row], firsts[kept]))
            preparation.loose += [(row, *stretch) for stretch in stretches]
            for stretch in stretches:
                begin, end = (timedelta(seconds=round(recorded.true(t))) for t in stretch)
                messages.append(
                    f"{name} holds noise or hum, and no EEG, from {begin} to {end} after the "
                    "start, as when an electrode is loose. It counts as flat there."
                )
            messages += _check_line_noise(name, leads, mixed[kept, row])
    return messages


def _check_electrodes(
    recorded: Recorded, leads: Leads, pieces: np.ndarray, offline: bool
) -> tuple[list[str], list[str]]:
    """Set each electrode's floor; give what to tell of dead leads, and of implausible units."""
    channels, messages, wrong_units = recorded.channels, [], []
    spreads, is_eeg = pieces.std(-1), screening.is_eeg_like(pieces, leads.rate)
    # A file's 0 lies up to half a step off, in a unit that may be unknown.
    near_zero = np.maximum(leads.floors, np.median(spreads, axis=0).max() / 20)
    leads.is_reference[:] = screening.is_zero(pieces, near_zero).all(0)
    for column, pick in enumerate(leads.picks):
        name = f"The channel {channels.labels[pick]!r} of {channels.owner}"
        if leads.is_reference[column] and leads.is_paired[:, column].any():
            messages.append(f"{name} is flat at 0 throughout, and is taken for the reference.")
        own, unit = spreads[:, column], channels.microvolts[pick]
        is_noise = _coloured_noise(pieces[:, column], leads.rate, leads.floors[column])
        is_eeg[is_noise, column] = False
        own = own[is_eeg[:, column]] if is_eeg[:, column].any() else own[own > 1e-9 / (unit or 1)]
        if channels.kinds[pick] == "other" or not len(own):
            continue
        usual = float(np.median(own))
        is_plausible = unit is not None and PLAUSIBLE[0] <= usual * unit <= PLAUSIBLE[1]
        # The floor looks ahead, so online it only stands in for a unit that is missing.
        if leads.floors[column] and is_eeg[:, column].any() and (offline or unit is None):
            leads.is_surveyed[column] = True
            leads.floors[column] = max(
                usual / DEAD_LEAD_RATIO, leads.floors[column] if is_plausible else 0
            )
        leads.noise_levels[column] = 2 * spreads[is_noise, column].max(initial=0)
        if unit and not is_plausible:
            wrong_units.append(
                f"{name} has an amplitude of {usual * unit:.3g} microvolts, which no EEG has. "
                "Check the unit, and pass unit= to read_night if the header is wrong."
            )
    return messages, wrong_units


def _coloured_noise(pieces: np.ndarray, rate: float, floor: float) -> np.ndarray:
    """Flag an electrode's faintest pieces if they never change, and are far too faint for EEG.

    One window of such noise cannot be told from faint EEG, since its spectrum falls too.
    """
    spreads, is_alive = pieces.std(-1), ~screening.is_flat(pieces)
    if not (floor and is_alive.any()):
        return np.zeros(len(pieces), bool)
    is_low = is_alive & (spreads < DEAD_LEAD_RATIO / 2 * np.quantile(spreads[is_alive], 0.01))
    if not is_low.any():
        return is_low
    others, level = spreads[is_alive & ~is_low], np.median(spreads[is_low])
    if not (level < floor or (len(others) > 2 and DEAD_LEAD_RATIO * level < np.median(others))):
        return np.zeros(len(pieces), bool)
    is_white = screening.is_faint_noise(pieces, rate, is_low)[is_low].mean() > 0.9
    return is_low & (not is_white and screening.is_steady(pieces[is_low], rate))


def _mains_and_rest(pieces: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each piece's RMS amplitude in its loudest mains line, and outside of that."""
    mains = np.max([np.zeros(len(pieces)), *screening.line_noise(pieces, rate).values()], axis=0)
    return mains, np.sqrt((pieces.var(-1) - mains**2).clip(0))


def _is_loose(pieces: np.ndarray, rate: float, usual_mains: float) -> np.ndarray:
    mains, rest = _mains_and_rest(pieces, rate)
    # Muscle flattens a spectrum too, but not this far.
    return (screening.fall(pieces, rate) < 1.5) | ((mains > rest) & (mains > 10 * usual_mains))


def _loose_stretches(
    recorded: Recorded, leads: Leads, row: int, pieces: np.ndarray, firsts: np.ndarray
) -> Iterator[tuple[float, float]]:
    """Give the stored times between which a channel holds noise or hum in place of EEG."""
    rate, length = leads.rate, pieces.shape[-1]
    usual_mains = float(np.quantile(_mains_and_rest(pieces, rate)[0], 0.1))

    def reach(first: int, step: int) -> int:
        """Go from a loose piece through those that adjoin it, and give the last loose one."""
        while 0 <= first + step <= round(recorded.duration * rate) - length:
            piece = leads.mixing[row] @ recorded.read(
                leads.picks, first + step, first + step + length
            )
            if screening.is_flat(piece) or not _is_loose(piece[None], rate, usual_mains)[0]:
                return first
            first += step
        return first + step

    is_loose = _is_loose(pieces, rate, usual_mains)
    edges = np.flatnonzero(np.diff(is_loose, prepend=False, append=False)).reshape(-1, 2)
    for first, last in firsts[edges - (0, 1)].tolist():
        if last - first >= rate * _SHORTEST[bool(is_loose.all())]:
            begin, end = reach(first, -length) / rate, (reach(last, length) + length) / rate
            yield max(begin, 0), min(end, recorded.duration)


def _check_line_noise(name: str, leads: Leads, pieces: np.ndarray) -> list[str]:
    """Name the line noise that the filters let through."""
    if not leads.filter.is_declared:
        return []
    mains, rest = _mains_and_rest(pieces, leads.rate)
    is_eeg = ~_is_loose(pieces, leads.rate, float(np.quantile(mains, 0.1)))
    return [
        f"{name} has mains hum at {line:g} Hz, which reaches the network and can spoil its "
        "predictions. Remove it with notch=, or with a band= that ends well below it."
        for line, sizes in screening.line_noise(pieces, leads.rate).items()
        if np.mean((leads.filter.gain(line) * sizes > _LOUD_HUM * rest) & is_eeg) > 0.1
    ]
