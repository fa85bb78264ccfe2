"""Whether a recording's classes are interleaved, where the caller has not said."""

import numpy as np
from scipy.special import entr

from ...network import Network
from ...utils.order import FEW_CHANNELS, INTERLEAVED, has_runs
from ...utils.stateful import Stateful
from .constants import CONSTANTS as C
from .states import variety


class OrderGuess(Stateful):
    """Takes the classes for interleaved while the frozen network gives several, in no runs."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        # The frozen network's probabilities for the first trials.
        self.frozen = np.zeros((0, self._network.n_classes))
        self.shows_runs = self.has_enough = False

    @property
    def is_needed(self) -> bool:
        """Whether there is anything to guess, and any chance of guessing it."""
        network = self._network
        return network.order.declared is None and network.window_shape[-2] > FEW_CHANNELS

    @property
    def wants_frozen(self) -> bool:
        """Whether the frozen network has to run beside."""
        return self.is_needed and not (self.shows_runs or self.has_enough)

    def shares(self, is_trial: np.ndarray, frozen: np.ndarray | None = None) -> np.ndarray:
        """Give how far each of the next windows counts as interleaved, from 0 to 1.

        ``is_trial`` flags the windows that add to the guess. ``frozen`` has all their outputs.
        """
        if not self.is_needed or self.shows_runs:
            return np.full(len(is_trial), float(self._network.order.declared == INTERLEAVED))
        n_known = np.full(len(is_trial), len(self.frozen))
        if frozen is not None:
            self.frozen, n_known = np.r_[self.frozen, frozen[is_trial]], n_known + is_trial.cumsum()
        return np.r_[0, shares_so_far(self.frozen)][n_known]

    def review(self, features: np.ndarray, given: np.ndarray | None = None) -> None:
        """Look for runs in the latest trials' band amplitudes, and in their predictions."""
        if not self.is_needed:
            return
        self.has_enough = len(self.frozen) >= C.guessing
        self.shows_runs = variety(features).shows_states
        predicted = self.frozen if len(features) <= len(self.frozen) else given
        if not self.shows_runs and predicted is not None and len(features):
            classes, follows = predicted[-len(features) :].argmax(1), np.ones(len(features), bool)
            self.shows_runs = has_runs(None, classes, follows, features)


def shares_so_far(frozen: np.ndarray) -> np.ndarray:
    """Give 1 at the windows up to which no class has most of the answers, and 0 if one has."""
    # An unsure answer counts for little: those of a recording of one class fall anywhere.
    confidence = 1 - entr(frozen).sum(1) / np.log(frozen.shape[1])
    votes = np.eye(frozen.shape[1])[frozen.argmax(1)] * confidence.clip(1e-6)[:, None]
    votes = votes.cumsum(0)
    return np.interp(votes.max(1) / votes.sum(1), C.one_class, (1, 0))
