"""The default method."""

from collections.abc import Iterator
from functools import partial
from math import log

import numpy as np
from torch import Tensor, nn

from .._spectra import log_amplitude, power_spectra
from .base import Context, Method, Reader, State, Trace
from .parts.guard import GuardedStatistics
from .parts.watch import LevelWatch


class Auto(Method):
    """Undo the part of a shift that no mix of classes explains. It takes no gradient steps.

    1. A signal that is more than thirtyfold off in amplitude is rescaled by a power of ten.
    2. With a source profile, a filter gives each predicted class its source spectrum.
    3. Each BatchNorm layer's statistics follow the stream, but only beyond an allowance
       that shrinks as the stream shows a mix of classes.

    An abrupt, lasting change of amplitude starts all three afresh. Online the method is
    causal with no delay; offline it uses the whole recording. It has no parameters.

    Notes
    -----
    The trace has ``shift`` and ``correction`` (the deviation seen and undone, in natural log
    units of amplitude), ``gain`` (the factor on the amplitude), ``coverage`` (from 0, one
    state so far, to 1) and ``restart``. See :doc:`/auto` for the reasoning and the limits.
    """

    def start(self, context: Context) -> State:
        guard = GuardedStatistics(context.network, context.profile)
        if not guard.adapts:
            context.warnings.append(
                "method='auto' has nothing to adapt: this network has no BatchNorm layer to "
                "correct, so it predicts as the frozen model. Call fit on source data or pass a "
                "profile, and auto will correct the input instead."
            )
            return State(context)
        return (_WholeRecording if context.offline else _Causal)(context, guard)


class _Causal(State):
    def __init__(self, context: Context, guard: GuardedStatistics) -> None:
        super().__init__(context)
        self.guard = guard
        self.has_warned = False

    def room(self) -> int:
        return 4 * super().room()  # the guard cuts this into batches

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        logits = self.guard.see(x)
        self._check_unit()
        return logits, self.guard.explanation() if self._context.tracing else {}

    def export(self) -> nn.Module:
        return self.guard.export()

    def _check_unit(self) -> None:
        if self.has_warned:
            return
        decades = self.guard.largest_log_gain() / log(10)
        if abs(decades) > 1.9:
            self.has_warned = True
            self._context.warnings.append(
                f"The signal had to be multiplied by about {10.0 ** round(decades):g} to match the "
                "source. Its unit is probably wrong (volts, millivolts, microvolts): check the "
                "scaling of X."
            )


class _WholeRecording(_Causal):
    """Calibrates on each stretch between two changes of device, then predicts it."""

    def __init__(self, context: Context, guard: GuardedStatistics) -> None:
        super().__init__(context, guard)
        self.position = self.stretch_end = 0
        self.trace: Trace = {}

    def calibrate(self, read: Reader) -> None:
        amplitudes = [log_amplitude(power_spectra(x)) for x in read(0, None)]
        self._ordinary, self._begins = LevelWatch().follow(np.concatenate(amplitudes))
        self._read = read

    def room(self) -> int:
        return min(self._network.batch_size, self._next_begin() - self.position)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        if self.position >= self.stretch_end:
            self.stretch_end = self._next_begin()
            stretch = partial(self._blocks, self.position, self.stretch_end)
            self.trace = self.guard.calibrate(stretch)
            self._check_unit()
        restart = self._begins[self.position : self.position + len(x)]
        self.position += len(x)
        return self.guard.recall(x), {**self.trace, "restart": restart}

    def _next_begin(self) -> int:
        if self.position < self.stretch_end:
            return self.stretch_end
        return self.position + 1 + int(np.append(self._begins[self.position + 1 :], 1).argmax())

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[Tensor, np.ndarray]]:
        for x in self._read(start, stop):
            yield x, self._ordinary[start : start + len(x)]
            start += len(x)
