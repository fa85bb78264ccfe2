"""The default method: the stage of ``correction/`` in front of the frozen network."""

from math import log10

from torch import Tensor, nn

from ..base import Context, Method, Reader, State, Trace
from .corrector import Corrector, trace_of
from .offline import OfflineCorrector
from .online import OnlineCorrector


class Auto(Method):
    """Correct the input by a vote among a few fixed filters, without labels or gradient steps.

    Plain faults (a wrong unit, an offset, hum) are repaired by rule. Gains, tilts, a flip of
    polarity and a profile's spectrum are then tried on a sample of the windows, and weighted by
    how much of the signal's lasting states the predictions explain under each. Their weighted
    mean is the correction. Where the classes are interleaved, as BCI trials are, there is no
    vote: the BatchNorm layers use the statistics of the windows so far. The adapter's ``order``
    says which holds. It works on any network, and has no parameters.

    Online it is causal with no delay, and keeps none of the signal; offline it uses the whole
    recording.

    Notes
    -----
    The trace has ``choice`` (the correction, in words), ``explained`` and ``frozen_explained``
    (on the sample, with the correction and without), ``coherence`` and ``frozen_coherence``
    (likewise), ``coverage`` (from 0, one state so far, to 1), ``shift`` and ``correction`` (the
    deviation seen and undone, in natural log units of amplitude), ``gain`` and ``restart``.
    ``order`` is what was assumed of the classes, and ``order_basis`` why. See :doc:`/auto` for
    the reasoning and the limits.
    """

    def start(self, context: Context) -> State:
        return (_Offline if context.offline else _Online)(context)


class _AutoState(State):
    corrector: Corrector

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.has_warned = False

    def export(self) -> nn.Module:
        return self.corrector.export()

    def _check_unit(self) -> None:
        decades = log10(self.corrector.columns["gain"])
        if abs(decades) > 1.9 and not self.has_warned:
            self.has_warned = True
            self._context.warnings.append(
                f"The signal had to be multiplied by about {10.0 ** round(decades):g} to match the "
                "source. Its unit is probably wrong (volts, millivolts, microvolts): check the "
                "scaling of X. If X holds several recordings, pass groups."
            )


class _Online(_AutoState):
    corrector: OnlineCorrector

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        context.network.shorten_stem(learns=False)
        self.corrector = OnlineCorrector(context.network, context.profile)

    def room(self) -> int:
        return 4 * super().room()  # the corrector cuts this into batches

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        logits = self.corrector.forward_and_track(x)
        self._check_unit()
        return logits, self.corrector.trace() if self._context.tracing else {}


class _Offline(_AutoState):
    corrector: OfflineCorrector

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.corrector = OfflineCorrector(context.network, context.profile)
        self.position = self.stretch_start = self.stretch_end = 0

    def calibrate(self, read: Reader) -> None:
        self._changes = self.corrector.survey(read)

    def room(self) -> int:
        return min(self._network.batch_size, self._next_change() - self.position)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        is_restart = self.position >= self.stretch_end
        if is_restart:
            self.stretch_start, self.stretch_end = self.position, self._next_change()
            self.corrector.settle(self.position, self.stretch_end)
            self._check_unit()
        logits = self.corrector.forward_and_track(x, self.position - self.stretch_start)
        self.position += len(x)
        columns = self.corrector.assumed(self.corrector.share, self.corrector.basis)
        return logits, trace_of([columns | {"restart": is_restart}], [len(x)])

    def _next_change(self) -> int:
        later = self._changes[self._changes > self.position]
        return int(later[0]) if len(later) else self.position + self._network.batch_size
