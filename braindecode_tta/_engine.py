"""The one loop: windows of one recording in, probabilities out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from math import isfinite, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._stateful import Ledger, Stateful
from .inputs import Windows
from .methods import Context, Method
from .methods.base import Trace
from .methods.parts.learner import Learner
from .network import Network
from .network.copying import Portable, fingerprint
from .network.shapes import ShapeError, canonical
from .profile import SourceProfile
from .smoothing import HMM, Median, Smoother

# A recording is read in pieces of about this size, and of no more than this many windows.
_READ_BYTES, _READ_WINDOWS = 16 * 2**20, 1024


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a recording's output, other than its windows."""

    module: nn.Module
    method: Method
    smoothing: Median | HMM | None = None
    profile: SourceProfile | None = None
    offline: bool = False
    device: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.profile is not None and self.profile.fingerprint != fingerprint(self.module):
            raise ValueError(
                "The profile was made for another network: the weights differ. Use the profile "
                "that came with this model, or make one by calling fit on its source data."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Recipe, (Portable(self.module), *list(vars(self).values())[1:])


@dataclass
class Outcome:
    """What a whole recording gave."""

    probabilities: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # About the model, said once a call; and about this recording.
    warnings: list[str] = field(default_factory=list)
    complaints: list[str] = field(default_factory=list)


class _Queue(Stateful):
    """The place in the recording, and the usable windows that wait for their block."""

    def __init__(self, n_classes: int) -> None:
        self.waiting: Tensor | None = None
        self.positions = np.zeros(0, dtype=int)
        self.n_answered = 0
        self.n_seen = self.n_out = self.n_bad = self.n_rolled_back = self.n_updates = 0
        self.last = np.full(n_classes, 1 / n_classes)


class Engine:
    """Feeds one recording to a method, and keeps the promises that hold for all methods."""

    def __init__(self, recipe: Recipe, window_shape: tuple[int, ...], tracing: bool = False):
        profile = recipe.profile
        if profile is not None and profile.window_shape != canonical(window_shape):
            raise ShapeError(
                f"The profile expects windows of shape {profile.window_shape} (channels, "
                f"samples), got {window_shape}. Give the channels and window length of the "
                "source data, or call fit on data of this shape."
            )
        self._recipe, self.given_shape = recipe, window_shape
        with torch.inference_mode(False), torch.no_grad():
            self.network = Network(recipe.module, window_shape, recipe.device)
            # Drawn on the CPU, so that a seed means the same on every device.
            generator = torch.Generator("cpu").manual_seed(recipe.seed)
            self.context = Context(self.network, generator, profile, recipe.offline, tracing)
            self.state = recipe.method.start(self.context)
        n_classes = self.network.n_classes
        smoothing = recipe.smoothing
        self._smoother = Smoother() if smoothing is None else smoothing._start(n_classes, profile)
        self.queue = _Queue(n_classes)
        self._ledger = Ledger(self.state)
        self._learners = self._ledger.find(Learner)
        self._initial = self._ledger.snapshot()
        self._delay = recipe.method.delay
        self._block_size = getattr(recipe.method, "batch_size", self.network.batch_size)
        # The windows to read at once: whole blocks, where the method has blocks.
        fitting = min(_READ_WINDOWS, _READ_BYTES // (4 * prod(window_shape)))
        self.read_size = max(1, fitting // self._block_size) * self._block_size
        self._traces: list[tuple[np.ndarray, Trace]] | None = [] if tracing else None

    def push(self, windows: np.ndarray, *, final: bool = False) -> np.ndarray:
        """Take the next windows, and give the probabilities that are ready."""
        first = self.queue.n_out
        positions, probabilities = self._advance(windows, final)
        if len(positions):
            probabilities = self._smoother.online(probabilities)
        return self._filled(first, positions, probabilities)

    def run(self, windows: Windows, progress: Any = None) -> Outcome:
        """Go through a whole recording."""
        if self._recipe.offline:
            self._calibrate(windows)
        parts = []
        for block in windows.blocks(self.read_size):
            parts.append(self._advance(block, False))
            if progress is not None:
                progress(len(block))
        parts.append(self._advance(self.no_windows(), True))
        positions, probabilities = map(np.concatenate, zip(*parts, strict=True))
        if len(positions):
            smooth = self._smoother.offline if self._recipe.offline else self._smoother.online
            probabilities = smooth(probabilities)
        filled = self._filled(0, positions, probabilities)
        complaints, queue = self.complaints(), self.queue
        has_learnt = queue.n_updates or queue.n_rolled_back
        if self._learners and not has_learnt and len(positions) >= self._block_size:
            complaints.append(
                f"{type(self._recipe.method).__name__} never updated its weights: its gate or "
                "filters turned every block away. See adapter.trace(X), and loosen them."
            )
        return Outcome(filled, self._columns(positions), self.context.warnings, complaints)

    def complaints(self) -> list[str]:
        """Describe the windows and updates that had to be left out so far."""
        queue, messages = self.queue, []
        if queue.n_bad:
            messages.append(
                f"{queue.n_bad} of {queue.n_seen} windows were flat, railed or non-finite. Each "
                "repeats the previous output; the trace marks them as bad."
            )
        if queue.n_rolled_back:
            messages.append(
                f"{queue.n_rolled_back} updates turned non-finite and were rolled back. Lower "
                "the learning rate, or check the scale of X."
            )
        return messages

    def no_windows(self) -> np.ndarray:
        """Make an empty chunk."""
        return np.empty((0, *self.given_shape), dtype=np.float32)

    def as_tensor(self, windows: np.ndarray) -> Tensor:
        """Convert windows for the network, sharing their memory where torch can."""
        dtype = np.float64 if self.network.dtype == torch.float64 else np.float32
        if windows.dtype != dtype or not windows.flags.carray:
            with np.errstate(over="ignore"):  # what overflows is then screened out as non-finite
                windows = np.array(windows, dtype, order="C")
        # Through one dimension, because torch refuses a negative stride even on an axis of one.
        values = windows.reshape(-1).reshape(len(windows), *self.network.window_shape)
        return torch.from_numpy(values).to(self.network.device)

    def state_dict(self) -> dict[str, Any]:
        """Give all that a resumed stream needs."""
        return {
            "method": self._ledger.to_save(),
            "smoother": Ledger(self._smoother).to_save(),
            "queue": Ledger(self.queue).to_save(),
            "generator": self.context.generator.get_state().numpy(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from the output of :meth:`state_dict`."""
        self._ledger.restore(_placed(saved["method"], self.network))
        Ledger(self._smoother).restore(saved["smoother"])
        Ledger(self.queue).restore(saved["queue"])
        self.context.generator.set_state(torch.from_numpy(saved["generator"]))

    @torch.inference_mode(False)
    def _calibrate(self, windows: Windows) -> None:
        size = self.network.batch_size
        flags = [self.state.usable(self.as_tensor(block)) for block in windows.blocks(size)]
        good = windows.take(np.flatnonzero(np.concatenate([np.zeros(0, bool), *flags])))
        if len(good):
            with torch.no_grad():
                self.state.calibrate(partial(self._read, good))

    def _read(self, windows: Windows, start: int, stop: int | None) -> Iterator[Tensor]:
        stop = len(windows) if stop is None else stop
        for first in range(start, stop, self.network.batch_size):
            yield self.as_tensor(windows.read(first, min(first + self.network.batch_size, stop)))

    def _advance(self, windows: np.ndarray, final: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the positions and probabilities of the usable windows that can now be answered."""
        queue = self.queue
        answers = [(queue.positions[:0], np.empty((0, self.network.n_classes)))]
        with torch.inference_mode(False), torch.no_grad():
            x, positions = self._admit(windows)
            while len(positions):
                done, size = queue.n_answered, self.state.room()
                n_ready, commit = min(size, len(positions)), True
                if self._delay and done < n_ready:
                    # Bad windows take no place in a block, but must not hold up an answer.
                    # When one is due before its block is full, it comes from a trial step.
                    deadline = positions[done] + self._delay
                    n_ready = int(np.searchsorted(positions[:size], deadline, side="right"))
                    commit = n_ready == size or (final and n_ready == len(positions))
                    if not commit and queue.n_seen <= deadline:
                        break
                elif self._delay and n_ready < size and not final:
                    break
                ready = x if n_ready == len(positions) else x[:n_ready]
                answers += self._answer(ready, positions[:n_ready], done, commit)
                queue.n_answered = 0 if commit else n_ready
                if commit:
                    positions = positions[n_ready:]
                    x = x[n_ready:] if len(positions) else x
            queue.waiting, queue.positions = x.clone() if len(positions) else None, positions
        unanswered = positions[queue.n_answered :]
        queue.n_out = int(unanswered[0]) if len(unanswered) else queue.n_seen
        if len(answers) <= 2:
            return answers[-1]
        return np.concatenate([a[0] for a in answers]), np.concatenate([a[1] for a in answers])

    def _admit(self, windows: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Put the usable ones among new windows behind those that wait."""
        queue, x = self.queue, self.as_tensor(windows)
        good = self.state.usable(x).nonzero()[0] if len(x) else queue.positions[:0]
        positions = queue.n_seen + good
        queue.n_seen += len(x)
        if len(good) < len(x):
            queue.n_bad += len(x) - len(good)
            x = x[torch.from_numpy(good)]
        if queue.waiting is None:
            return x, positions
        return torch.cat([queue.waiting.to(x), x]), np.concatenate([queue.positions, positions])

    def _answer(
        self, x: Tensor, positions: np.ndarray, skip: int, commit: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Take a step, undo it if it was a trial or went wrong, and answer all but ``skip``."""
        before, random_state = self._ledger.snapshot(), self.context.generator.get_state()
        n_refused = sum(learner.n_refused for learner in self._learners)
        logits, trace = self.state.step(x)
        probabilities = _softmax(logits)
        has_output = isfinite(probabilities.sum())
        is_sound = has_output and self._ledger.finite_since(before)
        rolled_back = not is_sound or n_refused < sum(item.n_refused for item in self._learners)
        if not (is_sound and commit):
            self._ledger.restore(before)
            self.context.generator.set_state(random_state)
            trace = {**trace, "updated": False}
        if not is_sound and len(x) > 1 and not self._delay:
            rows = (slice(row, row + 1) for row in range(len(x)))
            return [a for row in rows for a in self._answer(x[row], positions[row], 0, True)]
        keep = np.arange(len(x)) >= skip
        if not has_output:
            probabilities = self._fall_back(x, commit)
            self.queue.n_bad += int((keep & ~np.isfinite(probabilities[:, 0])).sum())
            keep &= np.isfinite(probabilities[:, 0])
        rolled_back = rolled_back and commit and (has_output or bool(keep.any()))
        self.queue.n_rolled_back += rolled_back
        self.queue.n_updates += int(np.count_nonzero(trace.get("updated", False)))
        if self._traces is not None:
            trace = {"updated": False, **trace, "rolled_back": np.arange(len(x)) == len(x) - 1}
            trace["rolled_back"] &= rolled_back
            columns = {name: np.broadcast_to(value, len(x))[keep] for name, value in trace.items()}
            self._traces.append((positions[keep], columns))
        return [(positions[keep], probabilities[keep])]

    def _fall_back(self, x: Tensor, commit: bool) -> np.ndarray:
        """Predict with the source network. If that works, the state was at fault: drop it."""
        present = self._ledger.snapshot()
        self._ledger.restore(self._initial)
        probabilities = _softmax(self.network(x))
        if not (commit and np.isfinite(probabilities).all()):
            self._ledger.restore(present)
        return probabilities

    def _filled(self, first: int, positions: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Give each bad window from ``first`` on the output before it."""
        queue = self.queue
        if len(positions) < queue.n_out - first:
            latest = np.searchsorted(positions, np.arange(first, queue.n_out), side="right")
            probabilities = np.concatenate([queue.last[None], probabilities])[latest]
        if len(probabilities):
            queue.last = probabilities[-1].copy()
        return probabilities

    def _columns(self, answered: np.ndarray) -> dict[str, np.ndarray]:
        if self._traces is None:
            return {}
        n_windows = self.queue.n_seen
        columns = {name: np.zeros(n_windows, bool) for name in ("bad", "updated", "rolled_back")}
        columns["bad"] = ~np.isin(np.arange(n_windows), answered)
        for positions, trace in self._traces:
            for name, values in trace.items():
                if name not in columns:
                    blank = {"b": False, "U": None}.get(values.dtype.kind, np.nan)
                    columns[name] = np.full(n_windows, blank)
                columns[name][positions] = values
        return columns


def _softmax(logits: Tensor) -> np.ndarray:
    return logits.detach().cpu().softmax(1, dtype=torch.float64).numpy()


def _placed(value: Any, network: Network) -> Any:
    """Bring the tensors of a saved state to the network's device and precision."""
    if isinstance(value, dict):
        return {key: _placed(item, network) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_placed(item, network) for item in value)
    if not isinstance(value, Tensor):
        return value
    dtype = network.dtype if value.is_floating_point() else value.dtype
    with torch.inference_mode(False):
        return value.to(network.device, dtype, copy=True)
