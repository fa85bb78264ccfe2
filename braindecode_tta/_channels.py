"""Find channels by name, whatever the spelling, and make bipolar pairs from their electrodes."""

import re
from collections.abc import Sequence

# A channel that is wanted, as a signed sum of those that were recorded: (index, sign) each.
Derivation = tuple[tuple[int, int], ...]

# Electrodes that have two names: the mastoids, and those renamed in the 10-10 system.
_ALIASES = {"a1": "m1", "a2": "m2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_COMMON_REFERENCES = ("ref", "le", "avg")


def plain_name(name: str) -> str:
    """Drop the case, and the type that EDF puts in front of a label."""
    return re.sub(r"^(eeg|eog|emg|ecg)[\s_]+(?=\S)", "", name.strip().casefold())


def _electrodes(name: str) -> tuple[str, ...]:
    parts = re.split(r"\s*[-:/]\s*|(?<=[\dz])[\s_]?(?=[am][12]$)", plain_name(name).rstrip("."))
    return tuple(_ALIASES.get(part, part) for part in parts)


def _without_common_reference(electrodes: tuple[str, ...]) -> tuple[str, ...]:
    return electrodes[:1] if electrodes[1:] in [(r,) for r in _COMMON_REFERENCES] else electrodes


def _kind(name: str) -> str | None:
    found = re.match(r"(eeg|eog|emg|ecg)[\s_]+\S", name.strip().casefold())
    return found[1] if found else None


def find_channel(wanted: str, labels: Sequence[str]) -> Derivation | None:
    """Give the recorded channels that make up a wanted one, or None if there are none."""
    target = _electrodes(wanted)
    # "EOG left" is not "EMG left".
    eligible = [i for i, x in enumerate(labels) if len({_kind(x), _kind(wanted)} - {None}) < 2]
    recorded = {index: _electrodes(labels[index]) for index in eligible}
    bare = _without_common_reference
    for sign, indices in (
        (1, [i for i in eligible if labels[i] == wanted]),
        (1, [i for i in eligible if plain_name(labels[i]) == plain_name(wanted)]),
        (1, [i for i in eligible if recorded[i] == target]),
        (1, [i for i in eligible if bare(recorded[i]) == bare(target)]),
        (-1, [i for i in eligible if len(target) == 2 and recorded[i] == target[::-1]]),
    ):
        if len(indices) > 1:
            raise AmbiguousChannelError(wanted, [labels[i] for i in indices], indices)
        if indices:
            return ((indices[0], sign),)
    if len(target) == 2:
        for first, (electrode, *reference) in recorded.items():
            # The two must share their reference, which then cancels.
            partners = [i for i in eligible if recorded[i] == (target[1], *reference)]
            if electrode == target[0] and partners:
                twins = [i for i in eligible if recorded[i] == recorded[first]]
                if len(clashing := max(twins, partners, key=len)) > 1:
                    raise AmbiguousChannelError(wanted, [labels[i] for i in clashing], clashing)
                return (first, 1), (partners[0], -1)
    return None


class AmbiguousChannelError(ValueError):
    """Several channels answer to one name."""

    def __init__(self, wanted: str, matches: list[str], indices: list[int]) -> None:
        super().__init__(wanted, matches, indices)
        self.wanted, self.matches, self.indices = wanted, matches, indices

    def __str__(self) -> str:
        return (
            f"The channel {self.wanted!r} is ambiguous: the recording has the duplicate names "
            f"{self.matches}. Drop or rename all but one of them."
        )
