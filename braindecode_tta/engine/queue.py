"""Where a recording stands, and when each window is answered."""

from typing import Literal

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ..inputs.sequences import Framing
from ..utils.stateful import Stateful
from ..utils.usable import usable_channels

# The positions of windows in the recording, and their probabilities.
Answers = tuple[np.ndarray, np.ndarray]
# Take a step of some frames; answer by a trial that is undone; end the run; wait for more.
Move = Literal["step", "trial", "end", "wait"]


class Queue(Stateful):
    """The usable windows that wait for their block or sequence, behind those kept as context."""

    def __init__(self, n_classes: int, framing: Framing) -> None:
        self._framing = framing
        self.waiting: Tensor | None = None
        self.positions = np.zeros(0, dtype=int)
        # The first waiting window that is not settled, and how many from there a trial answered.
        self.anchor = self.n_answered = 0
        # From the anchor on: the summed log-probabilities of overlapping frames, and their count.
        self.votes = np.zeros((0, n_classes + 1))
        self.n_seen = self.n_out = self.n_bad = self.n_rolled_back = self.n_updates = 0
        self.last = np.full(n_classes, 1 / n_classes)
        # The positions after a gap that the smoother has yet to reach.
        self.gaps: tuple[int, ...] = ()
        # For each channel, the usable windows in which it was flat.
        self.n_flat = np.zeros(1, int)

    def admit(self, x: Tensor, is_usable: np.ndarray) -> None:
        """Put the usable ones among new windows behind those that wait."""
        good = is_usable.nonzero()[0]
        positions = self.n_seen + good
        self.n_seen += len(x)
        if len(good) < len(x):
            self.n_bad += len(x) - len(good)
            x = x[torch.from_numpy(good)]
        if len(x) and x.ndim == 3 and x.shape[1] > 1:
            self.n_flat = self.n_flat + (~usable_channels(x)).sum(0)
        if self.waiting is not None:
            x = torch.cat([self.waiting.to(x), x])
            positions = np.concatenate([self.positions, positions])
        self.waiting, self.positions = x, positions

    def next_move(self, room: int, in_blocks: bool, delay: float, is_end: bool) -> tuple[Move, int]:
        """Decide what to do: give a step's number of frames, or the windows that a trial may see.

        Bad windows take no place in a block or sequence, but must not hold up an answer. One that
        is due before the others have come is given by a trial, as if the recording ended there.
        """
        framing, n_waiting = self._framing, len(self.positions)
        oldest, stop, is_due = self.anchor + self.n_answered, n_waiting, False
        if delay and oldest < n_waiting:
            deadline = self.positions[oldest] + delay
            stop = int(np.searchsorted(self.positions, deadline, side="right"))
            is_due = self.n_seen > deadline
        n_wanted, n_ready = self.frames_in(room), framing.count(self.anchor, stop, False)
        if n_ready >= n_wanted or (n_ready and not in_blocks):
            return "step", n_wanted if in_blocks else self._on_time(n_wanted, delay)
        if is_end and stop == n_waiting:
            return "end", stop
        return ("trial" if is_due else "wait"), stop

    def frames_in(self, room: int) -> int:
        """Count the frames that fill a method's room: at least one."""
        return -(-room // self._framing.n_answers)

    def frames_left(self, stop: int) -> int:
        """Count the frames that remain if the run ends at ``stop``."""
        return self._framing.count(self.anchor, stop, True, len(self.votes))

    def rows(self, n_frames: int, stop: int) -> tuple[Tensor, np.ndarray]:
        """Give the next frames as rows for a method, and the window that each answers, or -1."""
        assert self.waiting is not None
        framing, first = self._framing, self.anchor
        end = first + n_frames * framing.length
        if not framing.is_row and framing.stride == framing.length and end <= stop:
            return self.waiting[first:end], np.arange(first, end)
        windows, answered = framing.frames(first, n_frames, stop)
        x = self.waiting[torch.from_numpy(windows)]
        return x if framing.is_row else x.flatten(0, 1), answered

    def is_open(self, answered: np.ndarray) -> np.ndarray:
        """Flag the rows of a step whose windows still need an answer."""
        return answered >= self.anchor + self.n_answered

    def settle(self, answered: np.ndarray, probabilities: np.ndarray, stop: int) -> Answers:
        """Take a step's probabilities, and give the answers that no later frame can change."""
        framing, rows = self._framing, answered >= 0
        n_settled = min(len(answered) // framing.n_answers * framing.stride, stop - self.anchor)
        if framing.stride == framing.n_answers:
            return self._give(probabilities if len(answered) == n_settled else probabilities[rows])
        votes = np.zeros((answered.max() + 1 - self.anchor, self.votes.shape[1]))
        votes[: len(self.votes)] = self.votes
        rows &= np.isfinite(probabilities[:, 0])
        logs = np.log(np.maximum(probabilities[rows], 1e-300))
        np.add.at(votes, answered[rows] - self.anchor, np.c_[logs, np.ones(len(logs))])
        self.votes = votes
        return self.count_votes(n_settled)

    def count_votes(self, n_windows: int) -> Answers:
        """Answer the next windows by the mean log-probabilities of the frames that read them."""
        votes, self.votes = self.votes[:n_windows], self.votes[n_windows:]
        counts = np.where(votes[:, -1:], votes[:, -1:], np.nan)
        return self._give(softmax(votes[:, :-1] / counts, axis=1) if len(votes) else votes[:, :-1])

    def trim(self, keep_context: bool = True) -> None:
        """Drop what no later frame reads, and stop sharing the caller's memory."""
        first = max(self.anchor - self._framing.length + 1, 0) if keep_context else self.anchor
        self.positions, self.anchor = self.positions[first:], self.anchor - first
        is_empty = self.waiting is None or not len(self.positions)
        self.waiting = None if is_empty else self.waiting[first:].clone()  # type: ignore[index]
        unanswered = self.positions[self.anchor + self.n_answered :]
        self.n_out = int(unanswered[0]) if len(unanswered) else self.n_seen

    def filled(self, first: int, answers: Answers) -> np.ndarray:
        """Give each bad window from ``first`` on the output before it."""
        positions, probabilities = answers
        if len(positions) < self.n_out - first:
            latest = np.searchsorted(positions, np.arange(first, self.n_out), side="right")
            probabilities = np.concatenate([self.last[None], probabilities])[latest]
        if len(probabilities):
            self.last = probabilities[-1].copy()
        return probabilities

    def _on_time(self, n_wanted: int, delay: float) -> int:
        """Count the frames at hand, up to the first that bad windows have made late."""
        framing = self._framing
        n_frames = min(n_wanted, framing.count(self.anchor, len(self.positions), False))
        if n_frames == 1 or not framing.ahead:
            return n_frames
        anchors = self.anchor + framing.stride * np.arange(1, n_frames)
        is_late = self.positions[anchors + framing.ahead] - self.positions[anchors] > delay
        return 1 + int(np.append(is_late, True).argmax())

    def _give(self, probabilities: np.ndarray) -> Answers:
        """Move the anchor past windows; give those that are new, and have an answer."""
        first, n_windows, skip = self.anchor, len(probabilities), self.n_answered
        self.anchor, self.n_answered = first + n_windows, max(skip - n_windows, 0)
        positions, probabilities = self.positions[first + skip : self.anchor], probabilities[skip:]
        has_answer = np.isfinite(probabilities[:, 0])
        if has_answer.all():
            return positions, probabilities
        self.n_bad += int((~has_answer).sum())
        return positions[has_answer], probabilities[has_answer]
