"""The recording's own decoder, behind the network, where the classes are interleaved."""

import numpy as np
from torch import Tensor

from ...network import Network
from ...supervised.decoder.unlabelled import FEWEST_TRIALS, SelfTrained, decoded, self_trained
from ...supervised.decoder.views import Measures, Vectors
from ...utils.bands import USUAL_RATE
from ...utils.stateful import Stateful
from .constants import CONSTANTS as C

DECODED = ("the recording's own decoder", ())
# Trials are described in pieces of about this many values, which stay in the processor's cache.
_PIECE = 2**17


def can_decode(network: Network) -> bool:
    """Tell whether the network's rows are single trials."""
    return network.span == 1 and network.target is None


def vectors_of(x: Tensor, network: Network) -> Vectors:
    """Describe trials, in the precision in which a stream keeps them."""
    # To the nearest octave, so that the same trials give the same answers with a rate and without.
    sfreq = USUAL_RATE * 2.0 ** round(np.log2(network.welch.sfreq / USUAL_RATE))
    pieces = x.split(max(_PIECE // x[0].numel(), 1))
    vectors = joined([Measures.of(piece.numpy(force=True), sfreq).vectors() for piece in pieces])
    return {name: own.astype(np.float32) for name, own in vectors.items()}


def joined(pieces: tuple[Vectors, ...] | list[Vectors]) -> Vectors:
    """Put the vectors of consecutive trials together."""
    return {name: np.concatenate([p[name] for p in pieces], dtype=float) for name in pieces[0]}


def blended(logits: Tensor, Z: np.ndarray, shares: np.ndarray | float) -> Tensor:
    """Use the decoder as far as the classes count as interleaved."""
    return logits.lerp(logits.new_tensor(Z), logits.new_tensor(shares).reshape(-1, 1))


class OnlineDecoder(Stateful):
    """Is fitted again to the latest trials as their number grows: by a quarter, later twofold."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        # The latest trials' vectors, with their logits as one more entry.
        self.recent: tuple[Vectors, ...] = ()
        self.count, self.next_fit = 0, FEWEST_TRIALS
        self.decoder: SelfTrained | None = None
        # A fit to the first entry of ``recent`` waits until some trial counts as interleaved.
        self.is_fit_due = False

    def decode(self, x: Tensor, logits: Tensor, shares: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Give the logits of the next trials, and flag those that the decoder has changed."""
        trials = vectors_of(x, self._network) | {"logits": logits.numpy(force=True)}
        Z, is_decoded, start = trials["logits"].astype(float), np.zeros(len(x), bool), 0
        while start < len(x):
            if self.count == self.next_fit:
                self._plan_fit()
            rows = slice(start, start + self.next_fit - self.count)
            piece = {name: own[rows].copy() for name, own in trials.items()}
            if self.is_fit_due and shares[rows].any():
                known = joined(self.recent[:1])
                self.decoder, self.is_fit_due = self_trained(known, known["logits"])[1], False
            if self.decoder is not None:
                Z[rows], is_decoded[rows] = decoded(self.decoder, piece, Z[rows]), True
            self.recent, self.count = (*self.recent, piece), self.count + len(piece["logits"])
            start = rows.stop
        return blended(logits, Z, shares), is_decoded & (shares > 0)

    def _plan_fit(self) -> None:
        trials = {name: own[-C.horizon :] for name, own in joined(self.recent).items()}
        self.recent = ({name: own.astype(np.float32) for name, own in trials.items()},)
        self.decoder, self.is_fit_due = None, True
        growth = self.count // 4 if self.count < C.guessing else self.count
        self.next_fit = self.count + min(growth, C.horizon // 2)
