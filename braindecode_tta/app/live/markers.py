"""Labels from an LSL marker stream, each for the window that its time stamp falls in."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from ...stream import Stream
from ..folder.setup import Setup

# The seconds between two searches for the marker stream, or two readings of its clock.
_SEARCH_EVERY = 1.0


class Markers:
    """Reads markers without ever making the EEG wait, and keeps each until its window is whole."""

    def __init__(self, lsl: Any, name: str, setup: Setup, say: Callable[[str], None]) -> None:
        self._lsl, self._name, self._duration, self._say = lsl, name, setup.duration, say
        self._names = setup.names
        self._inlet: Any = None
        self._offset = 0.0
        # The stamp, on this machine's clock, and the text of each marker that is not told yet.
        self._waiting: list[tuple[float, str]] = []
        self._refused: set[str] = set()
        say(f"Waiting for labels from the marker stream {name!r}.")

    def keep_connected(self, stop: threading.Event) -> None:
        """Find the stream and follow its clock. Both take time: run this in a thread."""
        while not stop.is_set():
            try:
                if (inlet := self._inlet) is None:
                    self._connect()
                else:
                    self._offset = inlet.time_correction(2)
            except (TimeoutError, RuntimeError) as error:
                self._say_once(f"The marker stream {self._name!r} does not answer ({error}).")
            stop.wait(_SEARCH_EVERY)

    def tell(self, stream: Stream, segments: Sequence[dict[str, Any]]) -> None:
        """Give a stream the labels of the windows that it has. ``segments`` tie it to the clock."""
        waiting, self._waiting = [*self._waiting, *self._pulled()], []
        for stamp, label in waiting:
            position = window_at(stamp, segments, self._duration)
            if not segments or (position is not None and position >= stream._n_pushed()):
                self._waiting.append((stamp, label))
                continue
            try:
                if position is None:
                    raise ValueError("Its time stamp lies before the first sample.")
                # A number is that of an output, unless a class is called so.
                is_number = (
                    label.isdecimal() and label not in self._names and int(label) < len(self._names)
                )
                stream.tell([position], [self._names[int(label)] if is_number else label])
            except ValueError as error:
                if str(error) not in self._refused:  # other events may share the stream
                    self._refused.add(str(error))
                    self._say(f"The marker {label!r} is passed over. {error}")
            else:
                self._say(f"The window at {position * self._duration:g} s is labelled {label}.")

    def _pulled(self) -> list[tuple[float, str]]:
        found = []
        # One at a time, since a marker that cannot be decoded would take a whole chunk with it.
        while (inlet := self._inlet) is not None:
            try:
                sample, stamp = inlet.pull_sample(0.0)
            except UnicodeDecodeError:
                self._say_once("A marker is not UTF-8, and is passed over.")
                continue
            except (TimeoutError, RuntimeError):
                self._say(f"The marker stream {self._name!r} went away. Waiting for it.")
                self._inlet = None
                break
            if stamp is None:
                break
            text = sample[0] if isinstance(sample[0], str) else f"{sample[0]:g}"
            found.append((float(stamp) + self._offset, text))
        return found

    def _connect(self) -> None:
        if found := self._lsl.resolve_streams(0.5, name=self._name):
            inlet = self._lsl.StreamInlet(found[0], recover=False)
            inlet.open_stream(2)
            self._offset = inlet.time_correction(2)
            self._inlet = inlet
            self._say(f"Taking labels from {self._name!r}.")

    def _say_once(self, message: str) -> None:
        if message not in self._refused:
            self._refused.add(message)
            self._say(message)


def window_at(stamp: float, segments: Sequence[dict[str, Any]], duration: float) -> int | None:
    """Give the window that a time on the LSL clock falls in; None if that is before the first."""
    for segment in reversed(segments):
        if stamp >= segment["lsl_time"]:
            return int((segment["onset"] + stamp - segment["lsl_time"] + 1e-6) // duration)
    return None
