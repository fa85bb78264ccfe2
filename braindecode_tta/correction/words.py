"""Corrections in words, made from their numbers."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

# The parts of a correction that are in force: each one's name, and its size or sizes.
Parts = tuple[tuple[str, tuple[float, ...]], ...]
# A correction that was in force for a smaller share of a recording is not named.
_REAL_PART = 0.05


def phrase(name: str, sizes: tuple[float, ...]) -> str:
    """Describe one part, such as "gain x2.5" or "offset removed"."""
    if name == "gain":
        return f"gain x{'/'.join(dict.fromkeys(f'{gain:.2g}' for gain in sizes))}"
    if name in ("treble boost", "low-pass"):
        return f"{name} of {sizes[0]:.2g} dB/octave"
    return f"{name} by {sizes[0]:.0%}" if name.startswith("spectrum") else name


def over_time(windows: Sequence[Parts]) -> list[str]:
    """Describe each kind of part by its median size, with its share of the windows."""
    kinds = defaultdict(list)
    for name, sizes in (part for parts in windows for part in parts):
        # Gains up and down are kept apart, and so is another unit.
        decades = np.log10(float(f"{sizes[0]:.2g}")) if name == "gain" else 0
        kinds[name, np.sign(decades), abs(decades) > 1.9].append(sizes)
    return [
        f"{phrase(name, sorted(sizes)[len(sizes) // 2])} ({share:.0%} of the time)"
        for (name, *_), sizes in kinds.items()
        if (share := len(sizes) / len(windows)) >= _REAL_PART
    ]
