"""What is known of a network's windows, from its ``Signal``, its profile and the module itself."""

from dataclasses import dataclass, replace
from typing import Literal

from ..utils.shapes import ShapeError
from .signal import Signal, Steps, channels_of


@dataclass(frozen=True)
class Layout:
    """The windows that a network takes, or that ``X`` holds. Any field may be unknown."""

    # An entry that is a tuple offers a choice of names.
    ch_names: tuple | None = None
    sfreq: float | None = None
    n_times: int | None = None
    n_chans: int | None = None
    # Seconds in a window, for when the rate is left to the recording.
    window: float | None = None
    # None without a Signal. Each window is then resampled by itself, and nothing looks ahead.
    steps: Steps | None = None
    # Whether the user gave the names.
    needs_names: bool = False
    # What the windows are for: a network's "target" data, the "source" data that say what it
    # takes, or only a "look" at them, for which any channels will do.
    use: Literal["target", "source", "look"] = "source"
    # The steps that the source data had been through, and that nothing here can repeat.
    unrepeated: tuple[str, ...] = ()

    @property
    def duration(self) -> float | None:
        """The length of a window in seconds."""
        return self.n_times / self.sfreq if self.n_times and self.sfreq else self.window

    def completed(self, other: "Layout") -> "Layout":
        """Fill in the channels, rate and length from another description of the same windows."""
        names = ("ch_names", "sfreq", "n_times", "n_chans")
        return replace(self, **{n: getattr(self, n) or getattr(other, n) for n in names})

    def under(self, signal: Signal | None) -> "Layout":
        """Put a ``Signal`` before what is known, and refuse one of another shape."""
        if signal is None:
            return self
        names, sfreq, n_times = channels_of(signal), signal.sfreq or self.sfreq, self.n_times
        if names and self.n_chans not in (None, len(names)):
            raise ShapeError(
                f"Signal has channels={list(names)}, but the network takes {self.n_chans} "
                "channels. Name that many, in its order."
            )
        if signal.window and sfreq:
            n_times = round(sfreq * signal.window)
            given = f"Signal has window={signal.window:g}, or {sfreq * signal.window:g} samples at "
            if abs(n_times - sfreq * signal.window) > 0.25 or not n_times:
                raise ShapeError(f"{given}sfreq={sfreq:g}. Make that a whole number.")
            if self.n_times not in (None, n_times):
                raise ShapeError(
                    f"{given}sfreq={sfreq:g}, but the network takes {self.n_times}. Use window="
                    f"{self.n_times / sfreq:g}, or sfreq={self.n_times / signal.window:g}."
                )
        if signal.window and n_times:
            sfreq = n_times / signal.window
        return Layout(
            names or self.ch_names,
            sfreq and float(sfreq),
            n_times,
            len(names) if names else self.n_chans,
            signal.window,
            Steps.of(signal),
            needs_names=bool(names),
            use=self.use,
            unrepeated=() if Steps.of(signal) != Steps() else self.unrepeated,
        )


def meaningful(names: list[str]) -> tuple[str, ...] | None:
    """Keep names, unless they are only the numbers that MNE gives to nameless channels."""
    return None if all(name.isdecimal() for name in names) else tuple(names)
