"""What each channel of a sleep recording is for, and the AASM's montage as far as a file allows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .channels import (
    COMMON_REFERENCES,
    Channels,
    Derivation,
    electrodes_of,
    without_common_reference,
)

Role = Literal["EOG", "EEG", "mastoid", "chin", "leg", "ECG"] | None

# What an amplifier records of an electrode, and is not its signal.
_NO_SIGNAL = re.compile(r"\bimp(\b|[eé]d)|_imp\b|ohm|quality|\bqual\b", re.IGNORECASE)
_LEG = re.compile(r"leg|tib|bein|jambe|plm|\b[lr]at\d?\b|\bar?m\b|\bta\b|fds|mass", re.IGNORECASE)
_CHIN = re.compile(r"chin|ment(?=al|on|\b)|kinn|^emg[ _]?[1-3lrz]?([-:_ ].*)?$", re.IGNORECASE)
_EYES = {
    "left": r"e1|loc|l(eft)?([ _-]?(eog|eye))?|(eog|eye)[ _(]*(l|1|left|gauche|links)\)?",
    "right": r"e2|roc|r(ight)?([ _-]?(eog|eye))?|(eog|eye)[ _(]*(r|2|right|droite?|rechts)\)?",
}
_SCALP = r"(fp|af|fc|ft|cp|tp|po|[fcpot])(z|\d{1,2})"
_REFERENCE_AT_THE_END = re.compile(rf"\s*-\s*({'|'.join(COMMON_REFERENCES)})$", re.IGNORECASE)
# Nox calls the chin's three electrodes 1, 2 and F.
_NOX_CHIN = ("1", "2", "f")
# The electrodes of each lane in the order of preference. The first of each is the AASM's.
_LANES = (("f4", "f3", "fz", "fpz", "fp2", "fp1"), ("c4", "c3", "cz"), ("o2", "o1", "oz", "pz"))


@dataclass(frozen=True)
class Lead:
    """One trace: a recorded channel, or the difference of two."""

    name: str
    derivation: Derivation
    role: Role


def roles_of(channels: Channels, types: Sequence[str] = ()) -> list[Role]:
    """Give each channel's role, by the type that its file declares and else by its name.

    The type "eeg" counts last, since MNE gives it to every channel that it knows nothing of.
    """
    declared = [*types, *[""] * len(channels.labels)]
    is_nox = {(name,) for name in _NOX_CHIN} <= set(map(electrodes_of, channels.labels))
    is_nox &= ("3",) not in map(electrodes_of, channels.labels)
    sockets = channels.sockets
    return [
        "EEG" if label in sockets and kind in ("", "eeg") else _role(label, kind, is_nox)
        for label, kind in zip(channels.labels, declared, strict=False)
    ]


def montage(channels: Channels, types: Sequence[str] = ()) -> list[Lead]:
    """Give both eyes, the frontal, central and occipital EEG, and the chin, of those there are."""
    roles = roles_of(channels, types)

    def having(role: Role) -> list[int]:
        return [index for index, own in enumerate(roles) if own == role]

    def best(indices: list[int], mastoids: tuple[str, ...]) -> list[Lead]:
        """Prefer a pair as recorded, then one that is derived, then an electrode as it is."""
        leads = [_against(index, mastoids, channels, roles) for index in indices]
        return sorted(leads, key=lambda lead: (_is_bare(lead, channels), len(lead.derivation)))[:1]

    eyes = [
        lead
        for side in _EYES
        for lead in best(
            [i for i in having("EOG") if _side(channels.labels[i]) == side], ("m2", "m1")
        )
    ]
    others = [i for i in having("EOG") if _side(channels.labels[i]) is None]
    eyes += [_against(i, ("m2", "m1"), channels, roles) for i in others[: 2 - len(eyes)]]
    scalp: list[Lead] = []
    for electrodes in _LANES:
        for electrode in electrodes:
            own = [i for i in having("EEG") if electrodes_of(channels.labels[i])[0] == electrode]
            if own:
                # Each side is read against the mastoid opposite.
                scalp += best(own, ("m2", "m1") if electrode[-1] in "13" else ("m1", "m2"))
                break
    scalp = scalp or [Lead(channels.labels[i], ((i, 1),), "EEG") for i in having("EEG")[:3]]
    return [*eyes, *scalp, *_chin(having("chin"), channels)]


def _role(label: str, declared: str, is_nox: bool) -> Role:
    first, *rest = electrodes_of(label)
    prefix = re.match(r"(eeg|eog|emg|e[ck]g)(?![a-z]{2})", label.strip().casefold())
    kind = declared if declared not in ("", "eeg", "misc") else prefix[1] if prefix else ""
    if _NO_SIGNAL.search(label):
        return None
    if first in ("m1", "m2", "m1m2") and set(rest) <= {*COMMON_REFERENCES, "m1", "m2"}:
        return "mastoid"
    if kind in ("eog", "heog", "veog"):
        return "EOG"
    if kind in ("ecg", "ekg") or re.search("e[ck]g", label, re.IGNORECASE):
        return "ECG"
    if _LEG.search(label.replace("_", " ")):
        return "leg" if kind in ("", "emg") else None
    if kind == "emg" or _CHIN.search(label) or (is_nox and {first, *rest} <= set(_NOX_CHIN)):
        return "chin"
    if kind not in ("", "eeg"):
        return None
    if re.search("eog", label, re.IGNORECASE) or (
        len(first) > 1 and first not in ("left", "right") and _side(label)
    ):
        return "EOG"
    return "EEG" if kind == "eeg" or re.fullmatch(_SCALP, first) else None


def _side(label: str) -> str | None:
    for name in (electrodes_of(label)[0], label.strip().casefold()):
        if side := next((s for s, form in _EYES.items() if re.fullmatch(form, name)), None):
            return side
    return None


def _is_bare(lead: Lead, channels: Channels) -> bool:
    """Tell an electrode against the amplifier's own reference."""
    electrodes = electrodes_of(channels.labels[lead.derivation[0][0]])
    return len(lead.derivation) == 1 and len(without_common_reference(electrodes)) == 1


def _against(index: int, mastoids: tuple[str, ...], channels: Channels, roles: list[Role]) -> Lead:
    """Derive a bare electrode against the first of some mastoids that shares its reference."""
    label = channels.labels[index]
    lead = Lead(label, ((index, 1),), roles[index])
    for mastoid in mastoids if _is_bare(lead, channels) else ():
        for other, theirs in enumerate(channels.labels):
            is_partner = electrodes_of(theirs) == (mastoid, *electrodes_of(label)[1:])
            if (
                is_partner
                and roles[other] == "mastoid"
                and channels.rates[other] == channels.rates[index]
            ):
                name = _REFERENCE_AT_THE_END.sub("", label)
                return Lead(f"{name}-{mastoid.upper()}", ((index, 1), (other, -1)), roles[index])
    return lead


def _chin(indices: list[int], channels: Channels) -> list[Lead]:
    """Give a pair of the chin's electrodes, or else whichever channel of it there is."""
    leads = [Lead(channels.labels[index], ((index, 1),), "chin") for index in indices]
    pairs = [lead for lead in leads if not _is_bare(lead, channels)]
    # The AASM reads an electrode below the jaw against the one above it, called Z or F.
    pairs.sort(key=lambda lead: not electrodes_of(lead.name)[-1].endswith(("z", "f")))
    # Electrodes are numbered or lettered. A channel that is only called Chin is a pair already.
    lone = [i for i in indices if re.search(r"(\d|[ _]?[LRZCF])(-\w+)?$|^[LR]", channels.labels[i])]
    if pairs or len(lone) < 2 or channels.rates[lone[0]] != channels.rates[lone[1]]:
        return (pairs or leads)[:1]
    name = f"{channels.labels[lone[0]]}-{channels.labels[lone[1]]}"
    return [Lead(name, ((lone[0], 1), (lone[1], -1)), "chin")]
