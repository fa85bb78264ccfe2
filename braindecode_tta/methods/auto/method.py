"""The default method: the corrector in front of the frozen network."""

from math import log10
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...supervised.decoder.unlabelled import self_trained
from ..base import Context, Method, Reader, State, Trace
from .corrector import Corrector, trace_of
from .decoder import DECODED, OnlineDecoder, blended, can_decode, joined, vectors_of
from .offline import OfflineCorrector
from .online import OnlineCorrector
from .words import phrase


class Auto(Method):
    """Correct the input by a vote among a few fixed filters, without labels or gradient steps.

    Plain faults (a wrong unit, an offset, line noise) are repaired by rule. Gains, tilts, a flip of
    polarity and a profile's spectrum are then tried on a sample of the windows, and weighted by
    how much of the signal's lasting states the predictions explain under each. Their weighted
    mean is the correction. Where the classes are interleaved, as BCI trials are, there is no
    vote: the BatchNorm layers use the statistics of the windows so far, and a decoder of the
    recording's own learns from the network's answers. The adapter's ``order`` says which holds. It
    works on any network, and has no parameters.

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

    def inspect(self) -> dict[str, Any]:
        names = "offset", "gain", "log_response"
        return dict(zip(names, self.corrector.applied or (), strict=False))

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
        self.decoder = OnlineDecoder(context.network)

    def room(self) -> int:
        return 4 * super().room()  # the corrector cuts this into batches

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        logits = self.corrector.forward_and_track(x)
        self._check_unit()
        is_decoded, start = np.zeros(len(x), bool), 0
        for piece in self.corrector.pieces() if can_decode(self._network) else ():
            rows = np.arange(start, start := start + len(piece.shares))[piece.is_new]
            if piece.is_restart:
                self.decoder.restart()
            if len(rows) and (piece.is_guessing or piece.shares.any()):
                shares = piece.shares[piece.is_new]
                logits[rows], is_decoded[rows] = self.decoder.decode(x[rows], logits[rows], shares)
        if not self._context.tracing:
            return logits, {}
        return logits, _with_decoder(self.corrector.trace(), is_decoded)


class _Offline(_AutoState):
    corrector: OfflineCorrector

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.corrector = OfflineCorrector(context.network, context.profile)
        self.position = self.stretch_start = self.stretch_end = 0

    def calibrate(self, read: Reader) -> None:
        self._read, self._changes = read, self.corrector.survey(read)

    def room(self) -> int:
        return min(self._network.batch_size, self._next_change() - self.position)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        is_restart = self.position >= self.stretch_end
        if is_restart:
            self.stretch_start, self.stretch_end = self.position, self._next_change()
            self.corrector.settle(self.position, self.stretch_end)
            self._check_unit()
            self._decode()
        first, self.position = self.position - self.stretch_start, self.position + len(x)
        if self._logits is None:
            logits = self.corrector.forward_and_track(x, first)
        else:
            logits = self._logits[first : first + len(x)]
        columns = self.corrector.assumed(self.corrector.share, self.corrector.columns)
        trace = trace_of([columns | {"restart": is_restart}], [len(x)])
        return logits, _with_decoder(trace, np.full(len(x), self._is_decoded))

    def _decode(self) -> None:
        """On trials, work out the whole stretch's logits at once."""
        self._logits: Tensor | None = None
        self._is_decoded = False
        if not (self.corrector.share and can_decode(self._network)):
            return
        pieces, logits, first = [], [], 0
        for x in self._read(self.stretch_start, self.stretch_end):
            pieces.append(vectors_of(x, self._network))
            logits.append(self.corrector.forward_and_track(x, first))
            first += len(x)
        L = torch.cat(logits)
        Z, decoder = self_trained(joined(pieces), L.nan_to_num().numpy(force=True).astype(float))
        self._logits, self._is_decoded = blended(L, Z, self.corrector.share), decoder is not None

    def _next_change(self) -> int:
        later = self._changes[self._changes > self.position]
        return int(later[0]) if len(later) else self.position + self._network.batch_size


def _with_decoder(trace: Trace, is_decoded: np.ndarray) -> Trace:
    """Name the decoder among the parts of the windows that it has changed."""
    if not is_decoded.any():
        return trace
    pairs = zip(trace["_parts"], is_decoded, strict=True)
    parts = np.fromiter(((*own, DECODED) if flag else own for own, flag in pairs), object)
    choice = np.array([", ".join(phrase(*part) for part in own) or "none" for own in parts])
    return trace | {"_parts": parts, "choice": choice, "updated": trace["updated"] | is_decoded}
