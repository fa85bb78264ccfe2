"""Which windows a network reads together, and which of them it answers."""

from dataclasses import dataclass
from numbers import Integral
from typing import Annotated, Any

import numpy as np
from sklearn.base import BaseEstimator

from ..utils.checks import Between, Count, check_value


class Sequences(BaseEstimator):
    """Say that a network reads consecutive windows.

    ``X`` still has one row per window, and so has the result. Sequences are built within one
    recording, and never across a gap. See :doc:`/own_network`.

    Parameters
    ----------
    n_windows : int
        The number of windows that the network reads at once.
    stride : int, optional
        For a network that answers for each window: the windows from the start of one sequence
        to the next, by default ``n_windows``. Overlapping log-probabilities are averaged.
    target : int, optional
        For a network that gives one answer: the window that it belongs to, from 0, or from -1
        backwards. By default ``n_windows // 2``.
    """

    def __init__(self, n_windows: int, stride: int | None = None, target: int | None = None):
        self.n_windows = n_windows
        self.stride = stride
        self.target = target


def resolve_sequence(sequence: Any) -> Sequences | None:
    """Turn the adapter's ``sequence`` argument into a checked instance."""
    if sequence is None:
        return None
    if isinstance(sequence, Integral) and not isinstance(sequence, bool):
        sequence = Sequences(int(sequence))
    if not isinstance(sequence, Sequences):
        raise TypeError(f"sequence must be a number of windows or Sequences, got {sequence!r:.80}.")
    length = sequence.n_windows
    check_value("sequence's n_windows", length, Count)
    for name, low, high in (("stride", 1, length), ("target", -length, length - 1)):
        if (value := getattr(sequence, name)) is not None:
            check_value(f"sequence's {name}", value, Annotated[int, Between(low, high)])
    return sequence


@dataclass(frozen=True)
class Framing:
    """Cuts a run of windows into frames, each of which is one input of the network.

    A frame is named by its anchor: the first window that no earlier frame has settled.
    """

    # The windows of a frame, and how many of them lie before its anchor.
    length: int = 1
    behind: int = 0
    # The answers that a frame gives, and the windows by which the anchor then moves on.
    n_answers: int = 1
    stride: int = 1
    # Whether a frame is one row of shape (length, n_chans, n_times) for the method.
    is_row: bool = False

    @classmethod
    def of(cls, sequence: Sequences | None, gives_one_answer: bool) -> "Framing":
        """Frame a recording for a network of the form that probing found."""
        if sequence is None:
            return cls()
        length, stride, target = sequence.n_windows, sequence.stride, sequence.target
        if not gives_one_answer:
            if target is not None:
                raise ValueError(
                    f"Sequences has target={target}, which expects one answer for a sequence, but "
                    "the network answers for each window. Leave target out."
                )
            return cls(length, 0, length, stride or length)
        if stride not in (None, 1):
            raise ValueError(
                f"Sequences has stride={stride}, but the network gives one answer for a sequence, "
                "so every window needs a sequence of its own. Leave stride out."
            )
        return cls(length, length // 2 if target is None else target % length, is_row=True)

    @property
    def ahead(self) -> int:
        """The number of later windows that an anchor waits for."""
        return self.length - 1 - self.behind

    def count(self, anchor: int, stop: int, is_end: bool, n_covered: int = 0) -> int:
        """Count the frames from an anchor on, among the windows before ``stop``.

        At the end of a run, padded frames count too, unless what they would answer lies among
        the ``n_covered`` windows from the anchor on that earlier frames have read.
        """
        n_whole = max(0, (stop - 1 - anchor - self.ahead) // self.stride + 1)
        if not is_end or self.is_row:
            return stop - anchor if is_end else n_whole
        covered = (n_whole - 1) * self.stride + self.length if n_whole else n_covered
        return n_whole + (covered < stop - anchor)

    def frames(self, anchor: int, n_frames: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the windows of frames, (n_frames, length), and the one behind each answer, or -1.

        One answer: the ends repeat the first and last window. An answer per window: the last
        frame reaches back to be whole, and only a run shorter than a frame is padded.
        """
        anchors = anchor + self.stride * np.arange(n_frames)[:, None]
        if self.is_row:
            return (anchors - self.behind + np.arange(self.length)).clip(0, stop - 1), anchors[:, 0]
        windows = np.minimum(anchors, max(stop - self.length, 0)) + np.arange(self.length)
        answered = np.where((windows >= anchors) & (windows < stop), windows, -1)
        return windows.clip(max=stop - 1), answered.ravel()

    def rows(self, usable: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Give the windows in each row of a whole recording, from the positions of usable ones."""
        if self.length == 1:
            return usable
        runs = np.split(usable, np.searchsorted(usable, np.flatnonzero(gaps)))
        frames = np.concatenate(
            [run[self.frames(0, self.count(0, len(run), True), len(run))[0]] for run in runs]
        )
        return frames if self.is_row else frames.ravel()
