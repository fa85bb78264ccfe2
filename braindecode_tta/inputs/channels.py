"""Find channels by name, whatever the spelling, and make bipolar pairs from their electrodes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import mne
import numpy as np
from mne.io.constants import FIFF

from ..utils.shapes import ShapeError
from .layout import Layout, meaningful

# A channel that is wanted, as a weighted sum of those that were recorded: (index, weight) each.
Derivation = tuple[tuple[int, float], ...]

# Electrodes that have two names: the mastoids, and those renamed in the 10-10 system.
_ALIASES = {"a1": "m1", "a2": "m2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
COMMON_REFERENCES = ("ref", "le", "avg")
# With fewer good electrodes than this, a spline says little of the place of a bad one.
_FEWEST_NEIGHBOURS = 6
# The name of a numbered cap's socket, and those of them that no 10-20 electrode has.
_SOCKET, _ONLY_A_SOCKET = r"[a-h]\d{1,2}", r"[bdgh]\d{1,2}|[acf](1[1-9]|[23]\d)"


@dataclass(frozen=True)
class Channels:
    """The channels of a recording, as they were recorded."""

    # What to call the recording in a message.
    owner: str
    labels: tuple[str, ...]
    # "eeg", "eog" (or EMG), another "voltage", or "other".
    kinds: tuple[str, ...]
    rates: tuple[float, ...]
    # The microvolts in one unit of each channel's values; None where the unit is unknown.
    microvolts: tuple[float | None, ...]
    bads: tuple[str, ...] = ()
    # The projectors that are not applied yet.
    projectors: tuple[str, ...] = ()
    # The bad channels that can be interpolated, each by its index and from the good ones.
    interpolations: tuple[tuple[int, Derivation], ...] = ()

    @classmethod
    def of_info(cls, info: mne.Info, microvolts: float = 1e6, owner: str = "X") -> "Channels":
        """Describe MNE's channels, whose voltages are in volts unless ``microvolts`` differs."""
        kinds = tuple(map(_kind_in_mne, info["chs"]))
        factors = tuple(1.0 if kind == "other" else microvolts for kind in kinds)
        rates = (float(info["sfreq"]),) * len(kinds)
        pending = tuple(projector["desc"] for projector in info["projs"] if not projector["active"])
        labels = tuple(map(str, info["ch_names"]))
        return cls(
            owner, labels, kinds, rates, factors, (*info["bads"],), pending, _interpolations(info)
        )

    @property
    def sockets(self) -> set[str]:
        """The channels that are numbered sockets of a cap, whatever electrode they are named as."""
        names = {label: electrodes_of(label)[0] for label in self.labels}
        is_cap = sum(bool(re.fullmatch(_ONLY_A_SOCKET, name)) for name in names.values()) > 2
        return {x for x, name in names.items() if is_cap and re.fullmatch(f"{_SOCKET}|m[12]", name)}


def _kind_in_mne(channel: dict) -> str:
    if channel["unit"] != FIFF.FIFF_UNIT_V or channel["kind"] == FIFF.FIFFV_STIM_CH:
        return "other"
    if channel["kind"] in (FIFF.FIFFV_EOG_CH, FIFF.FIFFV_EMG_CH):
        return "eog"
    return "eeg" if channel["kind"] == FIFF.FIFFV_EEG_CH else "voltage"


def _interpolations(info: mne.Info) -> tuple[tuple[int, Derivation], ...]:
    """Give MNE's spherical splines for the bad EEG channels, by interpolating unit impulses."""
    if not info["bads"]:
        return ()
    places = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]])
    picks = np.flatnonzero((np.array(info.get_channel_types()) == "eeg") & places.any(1))
    is_bad = np.isin(np.array(info["ch_names"])[picks], info["bads"])
    if not is_bad.any() or (~is_bad).sum() < _FEWEST_NEIGHBOURS:
        return ()
    names = list(map(str, picks))
    impulses = mne.io.RawArray(
        np.eye(len(picks)), mne.create_info(names, 1, "eeg"), verbose="error"
    )
    montage = dict(zip(names, places[picks], strict=True))
    impulses.set_montage(mne.channels.make_dig_montage(montage, coord_frame="head"))
    impulses.info["bads"] = list(map(str, picks[is_bad]))
    weights = impulses.interpolate_bads(verbose="error").get_data()[is_bad][:, ~is_bad]
    good = picks[~is_bad].tolist()
    return tuple(
        (bad, tuple(zip(good, row, strict=True)))
        for bad, row in zip(picks[is_bad].tolist(), weights.tolist(), strict=True)
    )


@dataclass(frozen=True)
class Choice:
    """The recorded channels behind each channel of a network."""

    derivations: list[Derivation]
    # What the network calls them, if they have names, and what the recording does.
    names: tuple[str, ...] | None
    labels: tuple[str, ...]


def choose_channels(channels: Channels, expected: Layout, is_cut: bool) -> Choice:
    """Choose by name. Only channels that nothing names go by position."""
    labels, wanted = numbered(channels.labels), expected.ch_names or ()
    matches = [_first_match(entry, channels) for entry in wanted]
    names = tuple(name for name, _ in matches)
    found = [derivation for _, derivation in matches if derivation]
    missing = [entry for entry, (_, found) in zip(wanted, matches, strict=True) if not found]
    if missing and expected.needs_names:
        asked = [
            f"no channel {e!r}" if isinstance(e, str) else f"none of {list(e)}" for e in missing
        ]
        cure = "Name one of those in channels=."
        if len(wanted) > 1:
            cure = (
                f"The network reads all of its {len(wanted)} channels. Rename any that are only "
                "named otherwise, or name stand-ins in channels=. An electrode that was not "
                "recorded can be interpolated, with MNE's interpolate_bads."
            )
        raise ValueError(
            f"There is {' and '.join(asked)} in {channels.owner}, only {labels}. {cure}"
            + (
                " They are a cap's numbered sockets, and no 10-20 names."
                if channels.sockets
                else ""
            )
        )
    if len(set(found)) < len(found):
        raise ValueError(f"channels holds duplicate names for one channel: {list(wanted)}.")
    derivations = found
    if missing or not wanted:
        rest = _by_position(channels, expected, found, missing, is_cut)
        taken, left = meaningful([labels[index] for index in rest]), iter(rest)
        derivations = [match or ((next(left), 1),) for _, match in matches]
        derivations += [((index, 1),) for index in left]
        names = names or taken or ()
        if wanted and taken:
            raise ValueError(
                f"The network expects the channels {list(wanted)}, of which {missing} are missing "
                f"in {channels.owner}. It has {list(taken)}. Rename those that are only named "
                "otherwise. To give the network others, name them in its order with "
                "Signal(channels=...)."
            )
        if expected.use == "target":
            _require_eeg(channels, rest)
    used = [labels[index] for derivation in derivations for index, _ in derivation]
    is_capped = any(re.fullmatch(_ONLY_A_SOCKET, plain_name(name)) for name in names)
    is_named_so = expected.needs_names and set(used) <= set(wanted)
    if wanted and not (is_capped or is_named_so) and (sockets := channels.sockets & set(used)):
        raise ValueError(
            f"The channels {sorted(sockets)} of {channels.owner} are numbered sockets of a cap, "
            "which do not lie where the 10-20 electrodes of those names do. Rename the channels "
            "by the cap's layout, or name the sockets to use in Signal(channels=...)."
        )
    if channels.projectors and expected.use != "look":
        raise ValueError(
            f"The projectors {list(channels.projectors)} of {channels.owner} are not applied. Call "
            "apply_proj() if the network was trained with them, and del_proj() if not."
        )
    own = [
        labels[terms[0][0]] if terms == ((terms[0][0], 1),) else names[row]
        for row, terms in enumerate(derivations)
    ]
    if expected.use != "look":
        derivations = [_without_bads(derivation, channels) for derivation in derivations]
    return Choice(derivations, names or None, tuple(own))


def _without_bads(derivation: Derivation, channels: Channels) -> Derivation:
    """Put its interpolation in the place of each bad channel, or refuse it."""
    terms: list[tuple[int, float]] = []
    interpolations = dict(channels.interpolations)
    for index, weight in derivation:
        if index in interpolations:
            terms += [(other, weight * share) for other, share in interpolations[index]]
        elif channels.labels[index] in channels.bads:
            raise ValueError(
                f"The channel {channels.labels[index]!r} of {channels.owner} is marked as bad in "
                "info['bads'] or channels.tsv. It is interpolated only from the places of "
                f"{_FEWEST_NEIGHBOURS} good EEG electrodes or more. Call set_montage, choose "
                "another channel, or take the mark off."
            )
        else:
            terms.append((index, weight))
    return tuple(terms)


def _require_eeg(channels: Channels, picks: list[int]) -> None:
    """Refuse other signals by position. EOG and EMG may stand beside the EEG."""
    if set(channels.kinds) == {"other"} and not meaningful(list(channels.labels)):
        return  # as mne.create_info leaves channels of which it was told nothing
    by_label = {"eog": "eog", "emg": "eog", "ecg": "voltage", "ekg": "voltage"}
    kinds = {
        channels.labels[pick]: by_label.get(channels.labels[pick][:3].lower(), channels.kinds[pick])
        for pick in picks
    }
    allowed = ("eeg", "eog") if "eeg" in kinds.values() else ("eeg",)
    if others := [label for label, kind in kinds.items() if kind not in allowed]:
        raise ValueError(
            f"The channels {others} of {channels.owner} are not of the type EEG, and the network "
            "does not name its own. Pick the EEG, set the channels' types, or name those to use "
            "with Signal(channels=...)."
        )


def numbered(labels: Sequence[str]) -> list[str]:
    """Number the channels that share a name, as MNE does."""
    counts = Counter(labels)
    return [
        f"{label}-{labels[:index].count(label)}" if counts[label] > 1 else label
        for index, label in enumerate(labels)
    ]


def _first_match(entry: str | tuple[str, ...], channels: Channels) -> tuple[str, Derivation | None]:
    """Give the first of an entry's names that the recording has, with its channels.

    Among several, sockets never count, and bad channels only if there are no others.
    """
    labels = numbered(channels.labels)
    if isinstance(entry, str):
        return _match((entry,), channels, labels)
    for hidden in (channels.sockets | set(channels.bads), channels.sockets):
        shown = tuple(f"{i}?" if x in hidden else x for i, x in enumerate(channels.labels))
        name, found = _match(entry, replace(channels, labels=shown), numbered(shown))
        if found:
            return name, found
        # An electrode that is named alone may have any reference.
        for name, (index, label) in product(entry, enumerate(shown)):
            electrode, *reference = electrodes_of(label)
            is_pair = bool(re.fullmatch(r"\(?\w{1,8}(\+\w+)?\)?", "".join(reference)))
            if (
                is_pair
                and electrodes_of(name) == (electrode,)
                and _kind(label) in (None, _kind(name))
            ):
                return name, ((index, 1),)
    return entry[0], None


def _match(names: tuple, channels: Channels, labels: list[str]) -> tuple[str, Derivation | None]:
    for name in names:
        try:
            found = find_channel(name, channels.labels) or find_channel(name, labels)
        except _AmbiguousChannelError as error:
            raise ValueError(
                f"The channel {name!r} is ambiguous: {channels.owner} has duplicate names. Ask "
                f"for one of {[labels[index] for index in error.args[0]]} in channels=."
            ) from None
        if found:
            return name, found
    return names[0], None


def _by_position(
    channels: Channels, expected: Layout, found: list[Derivation], missing: list, is_cut: bool
) -> list[int]:
    """Give the channels that are left, if there are just as many of them as are missing."""
    used = {index for derivation in found for index, _ in derivation}
    everything = [index for index in range(len(channels.labels)) if index not in used]
    voltages = [index for index in everything if channels.kinds[index] != "other"]
    eeg = [index for index in voltages if channels.kinds[index] == "eeg"]
    count = len(missing) or expected.n_chans
    for rest in [everything, voltages, eeg] if is_cut else [voltages, eeg, everything]:
        if rest and count in (None, len(rest)):
            return rest
    wanted = list(expected.ch_names or ())
    named = f" {wanted}, of which {missing} are missing" if wanted else ""
    raise ShapeError(
        f"The network expects {len(wanted) or count} channels{named}. There are "
        f"{len(channels.labels)} in {channels.owner}: {list(channels.labels)}. Pick or rename "
        "them, or name those to use in Signal(channels=...)."
    )


def plain_name(name: str) -> str:
    """Drop the case, and the type that EDF puts in front of a label."""
    return re.sub(r"^(eeg|eog|emg|ecg)[\s_]+(?=\S)", "", name.strip().casefold())


def electrodes_of(name: str) -> tuple[str, ...]:
    """Give the electrodes in a channel's name, in lower case: one, or one and its reference."""
    parts = re.split(r"\s*[-:/]\s*|(?<=[\dz])[\s_]?(?=[am][12]$)", plain_name(name).rstrip("."))
    return tuple(_ALIASES.get(part, part) for part in parts)


def without_common_reference(electrodes: tuple[str, ...]) -> tuple[str, ...]:
    """Drop a reference that is only the amplifier's own."""
    return electrodes[:1] if electrodes[1:] in [(r,) for r in COMMON_REFERENCES] else electrodes


def _kind(name: str) -> str | None:
    if electrodes_of(name) in (("m1",), ("m2",)):  # a mastoid serves the EEG and the EOG alike
        return None
    found = re.match(r"(eeg|eog|emg|ecg)[\s_]+\S", name.strip().casefold())
    return found[1] if found else None


def find_channel(wanted: str, labels: Sequence[str]) -> Derivation | None:
    """Give the recorded channels that make up a wanted one, or None if there are none."""
    target = electrodes_of(wanted)
    # "EOG left" is not "EMG left".
    eligible = [i for i, x in enumerate(labels) if len({_kind(x), _kind(wanted)} - {None}) < 2]
    recorded = {index: electrodes_of(labels[index]) for index in eligible}
    bare = without_common_reference
    for sign, indices in (
        (1, [i for i in eligible if labels[i] == wanted]),
        (1, [i for i in eligible if plain_name(labels[i]) == plain_name(wanted)]),
        (1, [i for i in eligible if recorded[i] == target]),
        (1, [i for i in eligible if bare(recorded[i]) == bare(target)]),
        (-1, [i for i in eligible if len(target) == 2 and recorded[i] == target[::-1]]),
    ):
        if len(indices) > 1:
            raise _AmbiguousChannelError(indices)
        if indices:
            return ((indices[0], sign),)
    if len(target) == 2:
        for first, (electrode, *reference) in recorded.items():
            # The two must share their reference, which then cancels.
            partners = [i for i in eligible if recorded[i] == (target[1], *reference)]
            if electrode == target[0] and partners:
                twins = [i for i in eligible if recorded[i] == recorded[first]]
                if len(clashing := max(twins, partners, key=len)) > 1:
                    raise _AmbiguousChannelError(clashing)
                return (first, 1), (partners[0], -1)
    return None


class _AmbiguousChannelError(Exception):
    """Several channels answer to one name. Its argument is their numbers."""
