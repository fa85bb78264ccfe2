"""The default method."""

from collections.abc import Callable
from math import log

import numpy as np
from torch import Tensor, nn

from ..._spectra import log_amplitude, power_spectra
from ...coherence import coherence, is_coherent, is_doubtful, octaves, variety
from ..base import Context, Method, Reader, State, Trace
from .corrector import Corrector
from .watch import LevelWatch


class Auto(Method):
    """Propose corrections, and keep those that make the predictions more coherent in time.

    Proposals are made at the input (unit, gain, offset, tilt, hum, polarity, a profile's
    filter) and at the BatchNorm layers, and are tried on a bank of recent windows. Where the
    signal shows no states that last, only what is known of the source decides. It works on
    any network, takes no gradient steps, and has no parameters.

    Online it is causal with no delay; offline it uses the whole recording.

    Notes
    -----
    The trace has ``choice`` (the correction, in words), ``coherence`` and ``frozen_coherence``
    (on the bank, with and without it), ``coverage`` (from 0, one state so far, to 1), ``shift``
    and ``correction`` (the deviation seen and undone, in natural log units of amplitude),
    ``gain`` and ``restart``. See :doc:`/auto` for the reasoning and the limits.
    """

    def start(self, context: Context) -> State:
        return (_WholeRecording if context.offline else _Causal)(context)


class _Causal(State):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.guard = Corrector(context.network, context.profile)
        self.has_warned = False
        # The most trust that the signal has earned. With none, there is nothing to doubt.
        self.trust = 0.0

    def room(self) -> int:
        return 4 * super().room()  # the corrector cuts this into batches

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        logits = self.guard.see(x)
        self._follow()
        return logits, self.guard.explanation() if self._context.tracing else {}

    def export(self) -> nn.Module:
        return self.guard.export()

    def doubts(self, probabilities: np.ndarray, spectra: Callable[[], np.ndarray]) -> list[str]:
        (n_windows, n_classes), value = probabilities.shape, coherence(probabilities)
        if not self.trust or is_coherent(value, n_classes):
            return []
        if not is_doubtful(n_windows, variety(octaves(spectra())).trust, value, n_classes):
            return []
        return [
            f"The predictions are doubtful: the signal changes state, but they do not follow it "
            f"(coherence {value:.2f}), corrected or not. Check the channel, the "
            "unit and the sampling rate, and see adapter.assess(X)."
        ]

    def _follow(self) -> None:
        account = self.guard.account
        self.trust = max(self.trust, account.trust)
        decades = account.log_gain / log(10)
        if abs(decades) > 1.9 and not self.has_warned:
            self.has_warned = True
            self._context.warnings.append(
                f"The signal had to be multiplied by about {10.0 ** round(decades):g} to match the "
                "source. Its unit is probably wrong (volts, millivolts, microvolts): check the "
                "scaling of X."
            )


class _WholeRecording(_Causal):
    """Chooses a correction for each stretch between two changes of device, then predicts it."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.position = self.stretch_end = 0

    def calibrate(self, read: Reader) -> None:
        self._read, self._power = read, np.concatenate([power_spectra(x) for x in read(0, None)])
        self._ordinary, begins = LevelWatch().follow(log_amplitude(self._power))
        span = self._network.span
        self._changes = np.append(np.flatnonzero(begins) // span * span, len(begins))

    def room(self) -> int:
        return min(self._network.batch_size, self._next_change() - self.position)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        is_restart = self.position >= self.stretch_end
        if is_restart:
            self.stretch_end = self._next_change()
            rows = slice(self.position, self.stretch_end)
            self.guard.calibrate(self._read, self.position, self._power[rows], self._ordinary[rows])
            self._follow()
        self.position += len(x)
        restart = is_restart & (np.arange(len(x)) == 0)
        return self.guard.recall(x), {**self.guard.account.columns(), "restart": restart}

    def _next_change(self) -> int:
        later = self._changes[self._changes > self.position]
        return int(later[0]) if len(later) else self.position + self._network.batch_size
