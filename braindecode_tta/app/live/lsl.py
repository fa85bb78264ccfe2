"""Stage a Lab Streaming Layer stream into a file, through stalls, losses and restarts."""

import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...hypnograms.stages import as_number
from ...inputs.preparation import Preparation
from ...inputs.units import microvolts_in
from ...stream import Stream
from ...utils.checks import import_extra
from ...utils.storage import retry_on_permission_error
from ..folder.ownership import locked
from ..folder.setup import Setup
from .files import LiveFiles
from .markers import Markers
from .stamps import Stamps

# In seconds: silence that counts as a stall, and the time between saves.
_STALL, _SAVE_EVERY = 2.0, 30.0
_CHUNK = 8192
# The seconds by which the clocks' offset must have changed, to be noted again.
_DRIFT = 0.005


class LiveRun:
    """One stream into one stages file, with its state saved beside it."""

    _stream: Stream | None = None
    _stamps: Stamps
    _files: LiveFiles

    def __init__(
        self,
        setup: Setup,
        name: str,
        out: Path,
        say: Callable[[str], None],
        markers: str | None = None,
    ) -> None:
        self._lsl = import_extra("mne_lsl.lsl", "lsl")
        self._setup, self._name, self._out, self._say = setup, name, out, say
        self._markers = markers and Markers(self._lsl, markers, setup, say)
        self._saved_at = self._offset = 0.0
        # The sources that stalled and were left, and samples that a saved stream never received.
        self._abandoned: set[str] = set()
        self._n_missed = 0

    def until(self, stop: threading.Event) -> None:
        """Run until the event is set, then answer what waits and save."""
        self._out.parent.mkdir(parents=True, exist_ok=True)
        with locked(self._out.with_name(f".{self._out.name}.lock"), self._out):
            self._files = files = LiveFiles(self._out, self._setup)
            for message in (*files.notes, f"Waiting for the stream {self._name!r}."):
                self._say(message)
            seen, has_ended = None, threading.Event()
            if self._markers:
                watch = self._markers.keep_connected
                threading.Thread(target=watch, args=[has_ended], daemon=True).start()
            try:
                while not stop.is_set():
                    # A second search could miss the successor that the last one has just found.
                    inlet, seen = self._connect(seen or self._sources()), None
                    if inlet is not None:
                        seen = self._follow(*inlet, stop)
                        self._release(self._stamps.settle())
            finally:
                has_ended.set()
                if self._stream is not None:
                    self._write(self._stream.flush())
                    retry_on_permission_error(self._save)
                    self._say(
                        f"Stopped after {files.n_written} windows. The same command goes on from "
                        f"{files.stream}."
                    )

    def _sources(self) -> list[Any]:
        # Asking for two makes it wait for a second one, beside a first that still answers.
        return self._lsl.resolve_streams(0.5, name=self._name, minimum=2)

    def _connect(self, found: list[Any]) -> tuple[Any, str] | None:
        found = [source for source in found if source.uid not in self._abandoned] or found[:1]
        if len(found) > 1:
            raise ValueError(f"There are {len(found)} streams named {self._name!r}. Rename one.")
        if not found:
            return None
        try:
            inlet = self._lsl.StreamInlet(found[0], recover=False)
            inlet.open_stream(5)
            described, self._offset = inlet.get_sinfo(5), inlet.time_correction(5)
        except (TimeoutError, RuntimeError) as error:
            self._say(f"The stream {self._name!r} did not answer ({error}). Waiting.")
            self._abandoned.add(found[0].uid)
            return None
        self._adopt(described)
        self._say(f"Reading {self._name!r} at {described.sfreq:g} Hz.")
        return inlet, found[0].uid

    def _adopt(self, described: Any) -> None:
        """Take names, units and rate from the stream, and open or go on with our own."""
        if not described.sfreq or described.dtype == "string":
            raise ValueError(
                f"The stream {self._name!r} has no regular samples. Name the EEG stream."
            )
        info, setup, files = _info(described), self._setup, self._files
        saved = files.stream if files.resumes else None
        stream = self._stream or Stream(
            setup.recipe, saved, None if saved else info, setup.layout, np.array(setup.names)
        )
        assert stream._cutter is not None
        preparation = stream._cutter.preparation
        known = list(preparation.channels.labels), preparation.channels.rates[0]
        if (info["ch_names"], described.sfreq) != known:
            raise ValueError(
                f"The stream came back as {info['ch_names']} at {described.sfreq:g} Hz, not as "
                f"{known[0]} at {known[1]:g} Hz. Start a new file."
            )
        self._factors = _factors(described, preparation, setup.unit)
        if self._stream is None:
            self._stream, self._stamps = stream, Stamps(described.sfreq, self._lsl.local_clock)
            self._stamps.last = files.clock["last"]
            self._n_missed = max((files.clock["n_samples"] or 0) - stream._n_samples(), 0)
            # The samples and stamps that wait until it is clear whether others were lost.
            self._held = np.zeros((0, described.n_channels)), np.zeros(0)
            if not files.resumes:
                self._save()
            files.begin()
        self._stamps.is_reconnected = self._is_new_segment = True

    def _follow(self, inlet: Any, uid: str, stop: threading.Event) -> list[Any] | None:
        """Read an inlet for as long as it serves. If another takes over, give those now there."""
        heard, is_stalled = time.monotonic(), False
        while True:
            is_last = stop.is_set()  # what has arrived by now is still answered
            if self._markers and self._stream:
                self._markers.tell(self._stream, self._files.clock["segments"])
            try:
                samples, stamps = inlet.pull_chunk(0.0, _CHUNK)
            except RuntimeError:
                self._say(f"The stream {self._name!r} went away. Waiting for it.")
                return None
            if len(stamps):
                heard, is_stalled, stamps = time.monotonic(), False, stamps + self._offset
                self._held = np.r_[self._held[0], samples], np.r_[self._held[1], stamps]
                self._release(self._stamps.pieces(stamps))
                if time.monotonic() - self._saved_at > _SAVE_EVERY and not self._stamps.n_held:
                    self._follow_clock(inlet)
                    self._save_if_free()
            elif is_stalled:
                found = self._sources()
                if any(source.uid not in {uid, *self._abandoned} for source in found):
                    self._say(f"Another stream named {self._name!r} has appeared, and takes over.")
                    self._abandoned.add(uid)
                    return found
            elif time.monotonic() - heard > _STALL:
                is_stalled = True
                self._release(self._stamps.settle())
                self._say(f"The stream {self._name!r} has stalled. Waiting for it.")
            if is_last and len(stamps) < _CHUNK:
                return None
            stop.wait(0 if len(stamps) else 0.005)

    def _follow_clock(self, inlet: Any) -> None:
        """Read the offset between the two machines' clocks again, since they drift apart."""
        try:
            change = inlet.time_correction(0.5) - self._offset
        except (TimeoutError, RuntimeError):
            self._say("The stream's clock did not answer. Its last offset is kept.")
            return
        if abs(change) > _DRIFT and self._stamps.last is not None:
            stamp, heard = self._stamps.last
            self._stamps.last = stamp + change, heard  # or the change would pass for lost samples
            self._offset, self._is_new_segment = self._offset + change, True

    def _save_if_free(self) -> None:
        try:
            self._save()
        except PermissionError as error:
            self._say(f"{error} Another program may have it open. Staging goes on meanwhile.")
            self._saved_at = time.monotonic()

    def _release(self, pieces: Iterable[tuple[int, int]]) -> None:
        """Push the samples that were held, each piece after those that were lost before it."""
        assert self._stream is not None
        assert self._stream._cutter is not None
        sfreq = self._stream._cutter.preparation.channels.rates[0]
        for n_lost, n_samples in pieces:
            (samples, stamps), n_lost, self._n_missed = self._held, n_lost + self._n_missed, 0
            self._held = samples[n_samples:], stamps[n_samples:]
            if n_lost:
                self._say(f"{n_lost / sfreq:.3g} s of signal were lost: a gap.")
            if n_lost or self._is_new_segment:
                onset, age = (self._stream._n_samples() + n_lost) / sfreq, stamps[-1] - stamps[0]
                self._say(self._files.note_segment(onset, float(stamps[0]), self._offset, age))
                self._is_new_segment, self._saved_at = False, 0.0
            self._write(self._stream.push_samples(samples[:n_samples].T * self._factors, n_lost))

    def _write(self, probabilities: np.ndarray) -> None:
        assert self._stream is not None
        numbers, bad = self._stream._last_windows(len(probabilities))
        self._files.write(numbers, probabilities, bad)

    def _save(self) -> None:
        assert self._stream is not None
        if not self._n_missed:  # until then, the files say more of where the stream stood
            self._files.save(self._stream, self._stamps.last)
        self._saved_at = time.monotonic()


def _fields(described: Any, name: str) -> list[str]:
    """Read one field of each channel in a stream's description; empty where it is missing."""
    values, channel = [], described.desc.child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(name).strip())
        channel = channel.next_sibling()
    return (values + [""] * described.n_channels)[: described.n_channels]


def _info(described: Any) -> mne.Info:
    """Name the channels. One whose type MNE does not know has the stream's, as in mne-lsl."""
    known = mne.io.get_channel_type_constants(include_defaults=True)
    aliases = dict.fromkeys(("marker", "markers", "trigger"), "stim") | {"ekg": "ecg"}
    kinds = [kind.lower() for kind in (described.stype, *_fields(described, "type"))]
    default, *kinds = (aliases.get(kind, kind) for kind in kinds)
    kinds = [kind if kind in known else default if default in known else "eeg" for kind in kinds]
    names = [name or str(number) for number, name in enumerate(_fields(described, "label"))]
    return mne.create_info(names, described.sfreq, kinds, verbose="error")


def _factors(described: Any, preparation: Preparation, given_unit: str | None) -> np.ndarray:
    """Give the factor from each channel's values to what ``push_samples`` takes, as a column."""
    units, scalings = _fields(described, "unit"), _fields(described, "scaling_factor")
    factors, channels = np.ones((described.n_channels, 1)), preparation.channels
    for pick in preparation.leads[0].picks:
        unit, name = given_unit or units[pick], channels.labels[pick]
        # mne-lsl writes a unit as the power of ten of a volt.
        is_power = unit in ("0", "-3", "-6", "-9")
        microvolts = 10.0 ** (int(unit) + 6) if is_power else microvolts_in(unit)
        if microvolts is None and preparation.needs_unit:
            raise ValueError(
                f"The stream gives no unit of voltage for {name!r} (it has {unit!r}). Pass --unit "
                "uV, mV or V."
            )
        scaling = as_number(scalings[pick] or "1")
        if not scaling:
            raise ValueError(
                f"The stream has the scaling_factor {scalings[pick]!r} for {name!r}. Correct its "
                "description to a number other than 0."
            )
        factors[pick] = scaling * (microvolts or 1) / (channels.microvolts[pick] or 1)
    return factors
