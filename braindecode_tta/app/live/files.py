"""The files of a live run: the stages, the saved stream, and the clock."""

import json
import os
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...migrations.streams import upgraded_clock
from ...stream import Stream
from ...utils import storage
from ..folder import tables
from ..folder.ownership import publish, set_aside
from ..folder.setup import Setup


class LiveFiles:
    """Only ever appends to the stages, and replaces no file that another program wrote."""

    def __init__(self, out: Path, setup: Setup) -> None:
        self.out, self._setup = out, setup
        self.stream, self._clock = (out.with_name(f"{out.name}.{x}") for x in ("stream", "clock"))
        self.resumes = os.path.lexists(out) and out.stat().st_size > 0
        self.notes: list[str] = []
        # "segments" ties onsets to the clocks; "last" and "n_samples" say where the stream stood.
        self.clock: dict[str, Any] = {"segments": [], "last": None, "n_samples": None}
        self.n_written, self.unwritten = 0, ""
        if self.resumes:
            self._take_up()
            return
        leftovers = list(filter(os.path.lexists, (self.stream, self._clock)))
        for path in leftovers:
            if not _is_ours(path):
                raise FileExistsError(
                    f"{path} exists, and was not written by this command. Move it, or give "
                    "another --out."
                )
        for path in leftovers:
            self.notes.append(f"{path} is of no use without {out}. It is now {set_aside(path)}.")

    def begin(self) -> None:
        """Write the heading, or end a line that was cut short."""
        if not self.resumes:
            self._append(tables.stages_heading(self._setup.names))
        elif not self.out.read_bytes().endswith(b"\n"):
            self._append("\n")

    def write(self, numbers: np.ndarray, probabilities: np.ndarray, bad: np.ndarray) -> None:
        """Append the windows with these numbers."""
        # After a crash, the file is ahead of the state that was saved.
        new, setup = numbers >= self.n_written, self._setup
        if new.any():
            rows = numbers[new] * setup.duration, setup.duration, probabilities[new], bad[new]
            self._append(tables.stages_lines(*rows, setup.names))
            self.n_written = int(numbers[-1]) + 1

    def note_segment(self, onset: float, lsl_time: float, offset: float, age: float) -> str:
        """Tie an onset to a sample's synchronised stamp, ``age`` seconds ago; give it in words."""
        clock = datetime.fromtimestamp(datetime.now().timestamp() - age).astimezone()
        times = {"lsl_time": lsl_time, "source_time": lsl_time - offset}
        self.clock["segments"].append({"onset": onset, **times, "clock_time": clock.isoformat()})
        return f"The onset {onset:g} s is LSL time {lsl_time:.3f}, at {clock:%Y-%m-%d %H:%M:%S %z}."

    def save(self, stream: Stream, last: tuple[float, float] | None) -> None:
        """Save the clock first: samples that it counts and the stream lacks are then lost ones."""
        if self.unwritten:  # a saved stream must never be ahead of the stages
            self._append("", must=True)
        self.clock |= {"last": last, "n_samples": stream._n_samples()}
        publish(self._clock, json.dumps(self.clock, indent=1).encode(), self.out.parent)
        stream.save(self.stream)

    def _take_up(self) -> None:
        lines = self.out.read_bytes().decode(errors="replace").splitlines()
        try:
            storage.read(self.stream, "stream")
            self.clock |= upgraded_clock(json.loads(self._clock.read_text()))
            if lines[0] + "\n" != tables.stages_heading(self._setup.names):
                raise ValueError("it has other columns")
            onsets = [float(line.split("\t")[0]) for line in lines[1:] if "\t" in line]
        except (FileNotFoundError, ValueError) as error:
            raise FileExistsError(
                f"{self.out} exists, and cannot be gone on with ({error}). Move it, or give "
                "another --out."
            ) from error
        self.n_written = round(max(onsets) / self._setup.duration) + 1 if onsets else 0

    def _append(self, text: str, must: bool = False) -> None:
        """Keep the lines for the next time while another program locks the file, as Excel does."""
        self.unwritten += text
        try:
            with self.out.open("ab") as file:
                file.write(self.unwritten.encode())
            self.unwritten = ""
        except OSError as error:
            if isinstance(error, PermissionError) and not must and self.out.exists():
                return
            raise type(error)(f"Cannot write {self.out}: {error.strerror}.") from error


def _is_ours(path: Path) -> bool:
    try:
        if path.suffix == ".stream":
            return bool(storage.read(path, "stream"))
        return "last" in upgraded_clock(json.loads(path.read_text()))
    except (OSError, ValueError):
        return False
