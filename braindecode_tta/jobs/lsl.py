"""Stage a Lab Streaming Layer stream into a file, through stalls, losses and restarts."""

import json
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._checks import import_extra
from .._storage import replacing
from ..datasets._signal import MICROVOLTS, unit_of
from ..inputs.signal import conversion
from ..stream import Stream
from . import tables
from .setup import Setup

# In seconds: silence that counts as a stall, the time between saves, and the longest absence.
_STALL, _SAVE_EVERY, _LONGEST_GAP = 2.0, 30.0, 7 * 86400
# How late a time stamp may be before the stream has shown its own jitter, and for how long.
_EARLY_SLACK, _SETTLING = 0.2, 2.0


class Stamps:
    """Finds lost samples from time stamps, which also jitter."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._jitter, self._n_seen = sfreq, 0.0, 0
        # The last sample's stamp, and the wall clock when it came.
        self.last: tuple[float, float] | None = None
        self.is_reconnected = True

    def pieces(self, stamps: np.ndarray) -> Iterator[tuple[int, slice]]:
        """Split a chunk at each loss; give the number lost before each piece."""
        period, now = 1 / self._sfreq, time.time()
        late = (
            np.diff(stamps, prepend=stamps[0] - period if self.last is None else self.last[0])
            - period
        )
        if self.is_reconnected and self.last is not None and not -1 < late[0] < _LONGEST_GAP:
            # Another machine, or one that was restarted, counts from another zero.
            late[0] = max(now - self.last[1] - len(stamps) * period, _EARLY_SLACK + period)
        if late.max() > _LONGEST_GAP:
            raise ValueError("The stream was away for over 7 days. Give --out a new file.")
        is_settled = self._n_seen * period > _SETTLING
        is_loss = late > max(3 * self._jitter, 0.5 * period if is_settled else _EARLY_SLACK)
        steady = np.abs(late[~is_loss])[int(self.is_reconnected) :]
        self._jitter = max(self._jitter, min(float(steady.max(initial=0)), _EARLY_SLACK))
        self._n_seen, self.last, self.is_reconnected = (
            self._n_seen + len(stamps),
            (float(stamps[-1]), now),
            False,
        )
        firsts = np.unique([0, *np.flatnonzero(is_loss)])
        for first, stop in zip(firsts, [*firsts[1:], len(stamps)], strict=True):
            yield round(late[first] * self._sfreq) if is_loss[first] else 0, slice(first, stop)


class LiveRun:
    """One stream into one stages file, with its state saved beside it."""

    _stream: Stream | None = None
    _stamps: Stamps

    def __init__(self, setup: Setup, name: str, out: Path, say: Callable[[str], None]) -> None:
        self._lsl = import_extra("mne_lsl.lsl", "lsl")
        self._setup, self._name, self._out, self._say = setup, name, out, say
        self._saved, self._clock = (
            out.with_name(f"{out.name}.{end}") for end in ("stream", "clock")
        )
        self._resumes = out.exists() and out.stat().st_size > 0
        if self._resumes and not (self._saved.exists() and self._clock.exists()):
            raise FileExistsError(
                f"{out} exists, with no {self._saved.name} to go on from. Move it, or give "
                "another --out."
            )
        out.parent.mkdir(parents=True, exist_ok=True)
        self._n_written = len(out.read_bytes().splitlines()) - 1 if self._resumes else 0
        self._saved_at = 0.0

    def until(self, stop: threading.Event) -> None:
        """Run until the event is set, then answer what waits and save."""
        try:
            self._say(f"Waiting for the stream {self._name!r}.")
            while not stop.is_set():
                if (inlet := self._connect()) is not None:
                    self._follow(inlet, stop)
        finally:
            if self._stream is not None:
                self._write(self._stream.flush())
                self._save()
                self._say(
                    f"Stopped after {self._n_written} windows. The same command goes on from "
                    f"{self._saved}."
                )

    def _connect(self) -> Any:
        found = self._lsl.resolve_streams(0.5, name=self._name)
        if len(found) > 1:
            raise ValueError(f"There are {len(found)} streams named {self._name!r}. Rename one.")
        try:
            inlet = self._lsl.StreamInlet(found[0], recover=False) if found else None
            if inlet is None:
                return None
            inlet.open_stream(5)
            described = inlet.get_sinfo(5)
        except (TimeoutError, RuntimeError) as error:
            self._say(f"The stream {self._name!r} did not answer ({error}). Waiting.")
            return None
        self._adopt(described)
        self._say(f"Reading {self._name!r} at {described.sfreq:g} Hz.")
        return inlet

    def _adopt(self, described: Any) -> None:
        """Take names, units and rate from the stream, and open or go on with our own."""
        if not described.sfreq or described.dtype == "string":
            raise ValueError(
                f"The stream {self._name!r} has no regular samples. Name the EEG stream."
            )
        numbers = [str(number) for number in range(described.n_channels)]
        names = [
            name or n
            for name, n in zip(described.get_channel_names() or numbers, numbers, strict=True)
        ]
        kinds = [
            (kind or "").lower() for kind in described.get_channel_types() or [None] * len(names)
        ]
        kinds = ["stim" if kind in ("stim", "trigger", "markers") else "eeg" for kind in kinds]
        info = mne.create_info(names, described.sfreq, kinds, verbose="error")
        setup = self._setup
        convert = conversion(info, None, setup.signal)
        if (
            setup.is_picked
            and convert.signal.ch_names
            and any("by position" in w for w in convert.warnings)
        ):
            raise ValueError(
                f"The stream has the channels {names}, not {list(convert.signal.ch_names)}."
            )
        units = described.get_channel_units() or [None] * len(names)
        self._to_volts = np.ones((len(names), 1))
        for index in convert.picks:
            self._to_volts[index] = _volts(setup.unit or units[index], names[index])
        if self._stream is None:
            self._stream = Stream(
                setup.recipe, self._saved if self._resumes else None, info, setup.signal
            )
            self._stamps, self._layout = Stamps(described.sfreq), (names, described.sfreq)
            if self._resumes:
                self._stamps.last = json.loads(self._clock.read_text())
            self._save()
            if not self._resumes:
                self._out.write_text(tables.stages_heading(setup.names), "utf-8")
        elif (names, described.sfreq) != self._layout:
            raise ValueError(
                f"The stream came back as {names} at {described.sfreq:g} Hz, not as "
                f"{self._layout}. Start a new file."
            )
        self._stamps.is_reconnected = True

    def _follow(self, inlet: Any, stop: threading.Event) -> None:
        assert self._stream is not None
        heard, is_stalled = time.monotonic(), False
        while True:
            is_last = stop.is_set()  # what has arrived by now is still answered
            try:
                samples, stamps = inlet.pull_chunk(0.0, 8192)
            except RuntimeError:
                self._say(f"The stream {self._name!r} went away. Waiting for it.")
                return
            if len(stamps):
                heard, is_stalled = time.monotonic(), False
                for n_lost, rows in self._stamps.pieces(stamps):
                    if n_lost:
                        self._say(f"{n_lost / inlet.sfreq:.3g} s of signal were lost: a gap.")
                    self._write(self._stream.push_samples(samples[rows].T * self._to_volts, n_lost))
                if time.monotonic() - self._saved_at > _SAVE_EVERY:
                    self._save()
            elif not is_stalled and time.monotonic() - heard > _STALL:
                is_stalled = True
                self._say(f"The stream {self._name!r} has stalled. Waiting for it.")
            if is_last and len(stamps) < 8192:
                return
            stop.wait(0 if len(stamps) else 0.005)

    def _write(self, probabilities: np.ndarray) -> None:
        assert self._stream is not None
        numbers, bad = self._stream._last_windows(len(probabilities))
        # After a crash, the file is ahead of the state that was saved.
        new, setup = numbers >= self._n_written, self._setup
        if new.any():
            onsets = numbers[new] * setup.duration
            with self._out.open("a", encoding="utf-8") as file:
                file.write(
                    tables.stages_lines(
                        onsets, setup.duration, probabilities[new], bad[new], setup.names
                    )
                )
            self._n_written = int(numbers[-1]) + 1

    def _save(self) -> None:
        assert self._stream is not None
        self._stream.save(self._saved)
        with replacing(self._clock) as draft:
            draft.write_text(json.dumps(self._stamps.last))
        self._saved_at = time.monotonic()


def _volts(unit: str | None, channel: str) -> float:
    """Give the factor to volts, from a unit's name or from the power of ten that MNE writes."""
    if unit in ("0", "-3", "-6", "-9"):
        return 10.0 ** int(unit)
    if (known := unit_of(unit or "")) is None:
        raise ValueError(
            f"The stream gives no unit of voltage for {channel!r} (it has {unit!r}). Pass --unit "
            "uV, mV or V."
        )
    return MICROVOLTS[known] * 1e-6
