"""Tell lost samples from late ones and from a clock that has jumped, by their time stamps."""

import time
from collections.abc import Callable, Iterator

import numpy as np

# How late a stamp may be before the stream has shown its own jitter, in seconds.
_EARLY_SLACK = 0.2
# The seconds for which jitter is watched at first, and for which late samples may fail to catch up.
_PATIENCE = 2.0
# An inlet buffers this many seconds, so stamps can run ahead of our clock by no more.
_BUFFER = 360.0
_LONGEST_GAP = 7 * 86400


class Stamps:
    """Follows one stream. After a jump in the stamps, it holds the samples until it can tell."""

    def __init__(self, sfreq: float, local_clock: Callable[[], float] | None = None) -> None:
        self._sfreq, self._local_clock, self._jitter, self._n_seen = sfreq, local_clock, 0.0, 0
        # The last sample's stamp, and the wall clock when it came.
        self.last: tuple[float, float] | None = None
        self.is_reconnected, self._is_on_time = True, False
        # Since a jump: the samples held, their lag, its least value, and the time since that fell.
        self._n_held, self._lag, self._least, self._waited = 0, 0.0, 0.0, 0.0

    @property
    def n_held(self) -> int:
        """The number of samples that were given to :meth:`pieces` and have not come out."""
        return self._n_held

    def pieces(self, stamps: np.ndarray) -> Iterator[tuple[int, int]]:
        """Take the next stamps. Yield a number of lost samples, and of the samples that follow."""
        late, slack = self._lateness(stamps), self._slack()
        is_jump = late > slack
        if not (self._n_held or is_jump.any()):
            self._note_jitter(late)
            yield 0, len(stamps)
            return
        n_ready = 0
        for step in late.tolist():
            if (
                self._n_held
                and step > slack
                and self._waited > 0
                and self._lag <= self._least + slack
            ):
                yield from self.settle()  # a second jump, after lag that had stopped falling
            if not self._n_held and step <= slack:
                n_ready += 1
                continue
            if n_ready:
                yield 0, n_ready
            n_ready = 0
            yield from self._hold(step, slack)
        if n_ready:
            yield 0, n_ready

    def settle(self) -> Iterator[tuple[int, int]]:
        """Take the lag that was not made up for as lost, and give the samples that were held."""
        n_held, self._n_held = self._n_held, 0
        if n_held:
            yield max(round(self._least * self._sfreq), 0), n_held

    def _hold(self, step: float, slack: float) -> Iterator[tuple[int, int]]:
        if not self._n_held:
            self._lag, self._least, self._waited = 0.0, step, 0.0
        self._n_held, self._lag = self._n_held + 1, self._lag + step
        self._waited += 1 / self._sfreq
        if self._lag < self._least - slack:
            self._waited = 0.0
        self._least = min(self._least, self._lag)
        if self._lag <= slack:  # the sender has caught up, and nothing was lost
            self._least = 0.0
            yield from self.settle()
        elif self._waited > _PATIENCE:
            yield from self.settle()

    def _slack(self) -> float:
        is_settled = self._n_seen / self._sfreq > _PATIENCE
        return max(3 * self._jitter, 0.5 / self._sfreq if is_settled else _EARLY_SLACK)

    def _note_jitter(self, late: np.ndarray) -> None:
        usual = np.abs(late[np.abs(late) < _EARLY_SLACK])
        self._jitter = max(self._jitter, float(usual.max(initial=0)))

    def _lateness(self, stamps: np.ndarray) -> np.ndarray:
        """Give the seconds by which each stamp is later than the one before it leads to expect."""
        period, now = 1 / self._sfreq, time.time()
        last, heard = self.last or (stamps[0] - period, now)
        late, away = np.diff(stamps, prepend=last) - period, now - heard - len(stamps) * period
        if away > _LONGEST_GAP:
            raise ValueError("The stream was away for over 7 days. Give --out a new file.")
        ahead = stamps - self._local_clock() if self._local_clock else np.full(len(stamps), -np.inf)
        # No sample comes from the future, or from further on than our own clock can explain.
        has_jumped = (late > max(away, 0) + _BUFFER) | (late < -_BUFFER)
        has_jumped |= self._is_on_time & (ahead > _PATIENCE) & (late > _PATIENCE)
        has_jumped[0] |= self.is_reconnected and late[0] < -1
        late[has_jumped] = 0
        if has_jumped[0] and (self.is_reconnected or away > _PATIENCE):
            late[0] = max(away, 0)  # our own clock is then the only witness
        self._is_on_time, self.is_reconnected = bool(abs(ahead[-1]) < _PATIENCE), False
        self._n_seen, self.last = self._n_seen + len(stamps), (float(stamps[-1]), now)
        return late
