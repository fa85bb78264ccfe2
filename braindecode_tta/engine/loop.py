"""Feed one recording to a method, and keep the promises that hold for all methods."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..inputs import Windows
from ..inputs.misreadings import misreading
from ..inputs.sequences import Framing
from ..inputs.windows import CROP, GAP
from ..methods.base import Context, NothingToAdaptError
from ..network import Network
from ..network.order import Order
from ..smoothing import Smoother
from ..supervised.calibration import calibrator_of
from ..utils.parallel import cores_left_to_torch
from ..utils.shapes import ShapeError, canonical
from ..utils.spectra import Welch
from ..utils.stateful import StateTree
from ..utils.usable import usable
from .alignment import Aligner
from .queue import Answers, Queue
from .recipe import Recipe
from .rollback import Stepper
from .trace import Recorder

# A recording is read in pieces of about this size, and of no more than this many windows.
_READ_BYTES, _READ_WINDOWS = 16 * 2**20, 1024
# One of several channels that is flat in this many windows has come off.
_LONG_FLAT = 10
BAD_WINDOWS = "Each repeats the previous output; the trace marks them as bad."


@dataclass
class Outcome:
    """What a whole recording gave."""

    probabilities: np.ndarray
    # The usable windows, before smoothing.
    answers: Answers
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # About the model, said once a call; and about this recording.
    warnings: list[str] = field(default_factory=list)
    complaints: list[str] = field(default_factory=list)


class Engine:
    """One recording on its way through a method and a smoother."""

    def __init__(
        self,
        recipe: Recipe,
        window_shape: tuple[int, ...],
        tracing: bool = False,
        welch: Welch | None = None,
    ) -> None:
        self._recipe, self.given_shape = recipe, window_shape
        method, self.method_name = recipe.method, type(recipe.method).__name__
        # For messages. Whoever knows the names better may replace them.
        self.ch_names = recipe.layout.ch_names
        self.order = Order(recipe.order)
        self._aligner = recipe.align and Aligner(recipe.align)
        self.welch = welch or recipe.welch(window_shape[-1], None)
        with _plain_torch():
            network = recipe.network(window_shape)
            if method._gains_from_batch_norms and (normalised := recipe.with_batch_norms()):
                network = normalised.network(window_shape)
            try:
                self._start(network, tracing)
            except NothingToAdaptError:
                if (normalised := recipe.with_batch_norms()) is None:
                    raise
                self._start(normalised.network(window_shape), tracing)
        network = self.network
        self.stepper = Stepper(self.state, self.context)
        self.queue = Queue(network.n_classes, self.framing)
        self._smoother, calibration = self._new_smoother(), recipe.calibration
        self._calibrator = calibration and calibrator_of(calibration, recipe.offline)
        if calibration and calibration.method != type(method).__name__:
            raise ValueError(
                f"The calibration was made for the outputs of {calibration.method}, and does not "
                f"fit those of {type(method).__name__}. Call calibrate again, or set "
                "calibration=None."
            )
        # The positions of the usable windows that the last push answered.
        self.answered = np.zeros(0, int)
        self._recorder = Recorder() if tracing else None
        self._in_blocks = method.delay > 0
        self._delay: float = method.delay + self.framing.ahead
        if recipe.offline and self._delay and not self._in_blocks:
            self._delay = inf
        self._block_size = network.whole(getattr(method, "batch_size", network.batch_size))
        # The windows to read at once: whole blocks, where the method has blocks.
        fitting = min(_READ_WINDOWS, _READ_BYTES // (4 * prod(window_shape)))
        self.read_size = max(1, fitting // self._block_size) * self._block_size

    @classmethod
    def of(cls, recipe: Recipe, windows: Windows, tracing: bool = False) -> "Engine":
        """Start one for windows of this shape and rate."""
        shape = windows.window_shape
        return cls(recipe, shape, tracing, recipe.welch(shape[-1], windows.layout.sfreq))

    def push(self, windows: np.ndarray, links: np.ndarray | None = None) -> np.ndarray:
        """Take the next windows with their links, or with none end the run; give what is ready."""
        first = self.queue.n_out
        answers = self._calibrated(self._joined(self._feed(windows, links)))
        self.answered = answers[0]
        return self.queue.filled(first, self._smoothed(answers, offline=False))

    def run(self, windows: Windows, progress: Any = None, links: Any = None) -> Outcome:
        """Go through a whole recording."""
        links = windows.links() if links is None else links
        gaps = links == GAP
        self.ch_names = windows.layout.ch_names or self.ch_names
        if self.framing.length > 1 and gaps.sum() > max(len(gaps) / 2, 2):
            raise ValueError(
                f"{gaps.sum()} of {len(gaps)} windows follow a gap in time, so the network would "
                "have no sequence to read. Give it consecutive windows, in time order."
            )
        if self._recipe.offline:
            self._check_form(windows.read(0, 16))
            self._show_all(windows, links)
        parts = []
        for start in range(0, len(windows), self.read_size):
            block = windows.read(start, start + self.read_size)
            parts += self._feed(block, links[start : start + len(block)])
            if progress is not None:
                progress(len(block))
        answers = self._calibrated(self._joined(parts + self._feed(self.no_windows(), None)))
        filled = self.queue.filled(0, self._smoothed(answers, self._recipe.offline))
        complaints, queue = self.complaints(), self.queue
        has_learnt = queue.n_updates or queue.n_rolled_back
        if "n_steps" in self.summary() and not has_learnt and len(answers[0]) >= self._block_size:
            complaints.append(
                f"{type(self._recipe.method).__name__} never updated its weights: its gate or "
                "filters turned every block away. See adapter.trace(X), and loosen them."
            )
        columns = self._recorder.columns(queue.n_seen, answers[0]) if self._recorder else {}
        return Outcome(filled, answers, columns, self.context.warnings, complaints)

    def complaints(self) -> list[str]:
        """Describe the windows and updates that had to be left out so far."""
        queue, messages = self.queue, []
        if queue.n_bad:
            messages.append(
                f"{queue.n_bad} of {queue.n_seen} windows were flat, railed, non-finite or marked "
                f"as bad, or held only an amplifier's noise. {BAD_WINDOWS}"
            )
        for channel in np.flatnonzero(queue.n_flat >= _LONG_FLAT).tolist():
            name = repr(self.ch_names[channel]) if self.ch_names else channel
            messages.append(
                f"{queue.n_flat[channel]} of {queue.n_seen} windows were staged although one of "
                f"their channels was flat. Check the electrodes of channel {name}."
            )
        if queue.n_rolled_back:
            messages.append(
                f"{queue.n_rolled_back} updates turned non-finite and were rolled back. Lower "
                "the learning rate, or check the scale of X."
            )
        return messages

    def summary(self) -> dict[str, Any]:
        """Give the numbers that the method's state and its parts report of themselves."""
        return self.stepper.tree.summary()

    def export(self) -> nn.Module:
        """Make a frozen copy of the network as adapted so far, behind any alignment."""
        network = self.state.export()
        return self._aligner.before(network, self.network.noise()) if self._aligner else network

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
        values = windows.reshape(-1).reshape(len(windows), *canonical(self.given_shape))
        return torch.from_numpy(values).to(self.network.device)

    def state_dict(self) -> dict[str, Any]:
        """Give all that a resumed stream needs."""
        return {
            "method": self.stepper.tree.to_save(),
            "smoother": StateTree(self._smoother).to_save(),
            "queue": StateTree(self.queue).to_save(),
            "aligner": self._aligner and StateTree(self._aligner).to_save(),
            "order": StateTree(self.order).to_save(),
            "calibrator": self._calibrator and StateTree(self._calibrator).to_save(),
            "generator": self.context.generator.get_state().numpy(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from the output of :meth:`state_dict`."""
        self.stepper.tree.restore(_placed(saved["method"], self.network))
        StateTree(self._smoother).restore(saved["smoother"])
        StateTree(self.queue).restore(saved["queue"])
        StateTree(self.order).restore(saved["order"])
        if self._aligner:
            StateTree(self._aligner).restore(saved["aligner"])
        if self._calibrator:
            StateTree(self._calibrator).restore(saved["calibrator"])
        self.context.generator.set_state(torch.from_numpy(saved["generator"]))

    def _start(self, network: Network, tracing: bool) -> None:
        """Hand a working copy to the method."""
        recipe, self.network = self._recipe, network
        self.framing = Framing.of(recipe.sequence, network.contract.form == "row")
        # Drawn on the CPU, so that a seed means the same on every device.
        generator = torch.Generator("cpu").manual_seed(recipe.seed)
        self.context = Context(network, generator, recipe.profile, recipe.offline, tracing)
        self.context.is_aligned = recipe.align is not None
        network.overlap = round(self.framing.n_answers / self.framing.stride)
        network.target = self.framing.behind if self.framing.is_row else None
        network.order, network.welch = self.order, self.welch
        self.state = recipe.method.start(self.context)

    def _check_form(self, windows: np.ndarray) -> None:
        """Refuse what is no waveform where the method would filter it, and otherwise say so."""
        if (message := misreading(windows)) is None or message in self.context.warnings:
            return
        reads_waveforms = (
            self._aligner or self._recipe.method._reads_waveforms or "corrections" in self.summary()
        )
        if reads_waveforms or self.network.window_shape[-1] == 1:
            raise ShapeError(message)
        self.context.warnings.append(message)

    def _feed(self, windows: np.ndarray, links: np.ndarray | None) -> list[Answers]:
        """Admit windows, ending the run of sequences at each gap, and with no links at the end."""
        queue, answers, start, is_final = self.queue, [], 0, links is None
        links = np.zeros(0, int) if links is None else links
        if not queue.n_seen:
            self._check_form(windows[:16])
        with _plain_torch():
            for gap in (links == GAP).nonzero()[0].tolist():
                queue.gaps = (*queue.gaps, queue.n_seen + gap - start)
                if self.framing.length > 1:
                    answers += self._advance(windows[start:gap], links[start:gap], True)
                    queue.trim(keep_context=False)
                    start = gap
            return answers + self._advance(windows[start:], links[start:], is_final)

    def _advance(self, windows: np.ndarray, links: np.ndarray, is_end: bool) -> list[Answers]:
        """Admit windows that follow on from the last, and answer all that can be."""
        queue, answers, x = self.queue, [], self.as_tensor(windows)
        is_usable = self._usable(x)
        if self._aligner and is_usable.any():
            x = x.clone()
            x[is_usable] = self._aligner(x[is_usable])
        if len(crops := (links[is_usable] == CROP).nonzero()[0]) and not self._recipe.offline:
            n_usable = queue.n_seen - queue.n_bad
            self.order.add_crops(n_usable + crops, n_usable - _READ_WINDOWS)
        if self._calibrator:
            shaped = windows.reshape(len(windows), *canonical(self.given_shape))
            self._calibrator.admit(shaped[is_usable], queue.n_seen + np.flatnonzero(is_usable))
        queue.admit(x, is_usable)
        while queue.anchor < len(queue.positions):
            move, count = queue.next_move(self.state.room(), self._in_blocks, self._delay, is_end)
            if move == "wait":
                break
            if move == "step":
                answers.append(self._step(count, len(queue.positions), False))
            else:
                answers += self._try_ending(count) if move == "trial" else self._end(count, False)
        queue.trim()
        return answers

    def _usable(self, x: Tensor) -> np.ndarray:
        if not len(x):
            return np.zeros(0, bool)
        # Whitening mixes the channels, so no method can go on with some of them.
        return self.state.usable(x) & usable(x) if self._aligner else self.state.usable(x)

    def _step(self, n_frames: int, stop: int, is_trial: bool) -> Answers:
        queue = self.queue
        x, answered = queue.rows(n_frames, stop)
        steps, first = self.stepper.take(x, may_split=not self._in_blocks), 0
        for step in steps:
            queue.n_rolled_back += step.rolled_back
            queue.n_updates += int(np.count_nonzero(step.trace.get("updated", False)))
            if self._recorder is not None:
                rows = answered[first : (first := first + len(step.probabilities))]
                keep = queue.is_open(rows) & np.isfinite(step.probabilities[:, 0])
                self._recorder.add(step, keep, queue.positions[rows[keep]], is_trial)
        outputs = [step.probabilities for step in steps]
        return queue.settle(answered, np.concatenate(outputs) if steps[1:] else outputs[0], stop)

    def _end(self, stop: int, is_trial: bool) -> list[Answers]:
        """Answer every waiting window before ``stop``, with short blocks and padded sequences."""
        queue, answers = self.queue, []
        while n_frames := min(queue.frames_left(stop), queue.frames_in(self.state.room())):
            answers.append(self._step(n_frames, stop, is_trial))
        return [*answers, queue.count_votes(stop - queue.anchor)]

    def _try_ending(self, stop: int) -> list[Answers]:
        queue, tree = self.queue, StateTree(self.queue)
        before = tree.snapshot()
        with self.stepper.trial():
            answers = self._end(stop, True)
        n_bad = queue.n_bad
        tree.restore(before)
        queue.n_answered, queue.n_bad = stop - queue.anchor, n_bad
        return answers

    def _joined(self, answers: list[Answers]) -> Answers:
        if len(answers) == 1:
            return answers[0]
        positions, probabilities = zip(
            (np.zeros(0, int), np.empty((0, self.network.n_classes))), *answers, strict=True
        )
        return np.concatenate(positions), np.concatenate(probabilities)

    def _calibrated(self, answers: Answers) -> Answers:
        if not (self._calibrator and len(answers[0])):
            return answers
        return answers[0], self._calibrator(*answers, self.queue.gaps)

    def _new_smoother(self) -> Smoother:
        smoothing, profile = self._recipe.smoothing, self._recipe.profile
        return (
            Smoother() if smoothing is None else smoothing._start(self.network.n_classes, profile)
        )

    def _smoothed(self, answers: Answers, offline: bool) -> Answers:
        """Smooth answers, starting afresh after each gap."""
        (positions, probabilities), queue, pieces = answers, self.queue, []
        if not len(positions):
            return answers
        reached = [gap for gap in queue.gaps if gap <= positions[-1]]
        queue.gaps = queue.gaps[len(reached) :]
        runs = (
            np.split(probabilities, np.searchsorted(positions, reached))
            if reached
            else [probabilities]
        )
        for number, run in enumerate(runs):
            self._smoother = self._new_smoother() if number else self._smoother
            if len(run):
                pieces.append(
                    self._smoother.offline(run) if offline else self._smoother.online(run)
                )
        return positions, np.concatenate(pieces) if pieces[1:] else pieces[0]

    def _show_all(self, windows: Windows, links: np.ndarray) -> None:
        """Show the method the rows that its steps will be given."""
        with _plain_torch():
            blocks = windows.blocks(self.read_size)
            flags = [self._usable(self.as_tensor(block)) for block in blocks]
            if self._aligner:
                self._aligner.see_whole(map(self.as_tensor, windows.blocks(self.read_size)))
            good = np.flatnonzero(np.concatenate([np.zeros(0, bool), *flags]))
            if len(good):
                self.order.add_crops(np.flatnonzero(links[good] == CROP), 0)
                rows = self.framing.rows(good, links == GAP)
                self.state.calibrate(partial(self._read, windows, rows))

    def _read(
        self, windows: Windows, rows: np.ndarray, start: int, stop: int | None
    ) -> Iterator[Tensor]:
        rows, size = rows[start:stop], self.network.batch_size
        for first in range(0, len(rows), size):
            x = self.as_tensor(windows.gather(rows[first : first + size].ravel()))
            x = self._aligner(x) if self._aligner else x
            yield x.reshape(-1, *self.network.window_shape)


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Set aside the caller's modes: methods turn gradients on, and need full precision."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        stack.enter_context(cores_left_to_torch())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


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
