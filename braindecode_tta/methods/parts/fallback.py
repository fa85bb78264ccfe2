"""A safeguard that needs no labels: predict with the adapted network only once it does better."""

import numpy as np
from torch import Tensor

from ...utils.stateful import Stateful
from ..auto.states import coherence, neighbour_table

# The sample: every fourth of the last 512 windows. It decides from this many on.
_SPACING, _CAPACITY, _FEWEST = 4, 128, 24
# The lead that the adapted predictions need, as a share of the reference's coherence: the better
# that is, the more there is to lose.
_TO_WIN = 0.25
# A reference that has proved sound and now gives one class this share is in one long state.
_ONE_STATE = 0.85
# Predictions whose coherence is below this share of ln K do not follow the states.
_INCOHERENT = 0.085


class Fallback(Stateful):
    """Compares adapted predictions with a reference, such as the source network's.

    The reference is preferred while it follows the stream's states and the other is no better.
    Where it does not, as under a large shift or with classes that do not come in runs, the
    method is left alone.
    """

    def __init__(self, n_classes: int) -> None:
        self.n_seen = 0
        # Probabilities of the adapted network and of the reference, the newest last.
        self.sample = np.zeros((2, _CAPACITY, n_classes), np.float32)
        self.prefers_reference = self.has_won = False

    def wanted(self, n_windows: int) -> np.ndarray:
        """Give the rows, among the next windows, that :meth:`add` needs."""
        return np.flatnonzero((self.n_seen + np.arange(n_windows)) % _SPACING == 0)

    def add(self, n_windows: int, adapted: Tensor, reference: Tensor) -> None:
        """Take both logits for the rows that were wanted."""
        self.n_seen += n_windows
        if len(adapted):
            new = [logits.detach().softmax(1).cpu().numpy() for logits in (adapted, reference)]
            sample = np.concatenate([self.sample, np.nan_to_num(new, nan=1)], axis=1)
            self.sample = sample[:, -_CAPACITY:].astype(np.float32)

    def decide(self) -> None:
        """Choose who predicts from now on."""
        adapted, reference = self.sample[:, self.sample[0].any(1)]
        if len(adapted) < _FEWEST:
            return
        largest_share = np.bincount(reference.argmax(1)).max() / len(reference)
        if self.prefers_reference and largest_share > _ONE_STATE:
            return  # whatever splits that state would look more coherent
        health, rival, n_classes = coherence(reference), coherence(adapted), adapted.shape[1]
        lead = min(rival - health, persistence(adapted) - persistence(reference))
        is_ahead = lead > (0 if self.has_won else _TO_WIN * health)
        self.has_won = bool(is_ahead and is_coherent(rival, n_classes))
        is_sound = self.prefers_reference or is_coherent(health, n_classes)
        self.prefers_reference = is_sound and not self.has_won


def persistence(probabilities: np.ndarray) -> float:
    """Give how well neighbours agree on each class, as a mean over classes.

    Coherence is ruled by the common classes, and can rise as a rare one is lost. This cannot.
    It is scaled so that a change in it compares with the same change in coherence.
    """
    table = neighbour_table(probabilities)
    shares = table.sum(0)
    # Cohen's kappa of each class against the rest, shrunk where the class is rare.
    kappas = np.maximum(table.diagonal() - shares**2, 0) / (shares - shares**2 + 0.04)
    return 1.3 * float(np.mean((kappas + 0.03) ** 0.7))


def is_coherent(value: float, n_classes: int) -> bool:
    """Tell whether predictions with this coherence follow a stream's states."""
    return bool(value >= _INCOHERENT * np.log(n_classes))
