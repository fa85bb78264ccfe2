"""Corrections in words, made from their numbers."""

# The parts of a correction that are in force: each one's name, and its size or sizes.
Parts = tuple[tuple[str, tuple[float, ...]], ...]


def phrase(name: str, sizes: tuple[float, ...]) -> str:
    """Describe one part, such as "gain x2.5" or "offset removed"."""
    if name == "gain":
        return f"gain x{'/'.join(dict.fromkeys(f'{gain:.2g}' for gain in sizes))}"
    if name in ("treble boost", "low-pass"):
        return f"{name} of {sizes[0]:.2g} dB/octave"
    return f"{name} by {sizes[0]:.0%}" if name.startswith("spectrum") else name
