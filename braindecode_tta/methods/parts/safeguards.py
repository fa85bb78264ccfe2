"""Our additions to the prototype method and to ATTA. ``fallback`` has the return to the source."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...utils.stateful import Stateful
from ..auto.evidence import pushed
from ..auto.states import coherence

# A modality is judged by this many latest windows: an hour of sleep.
MEMORY = 128
# In nats. Below the first no modality shows states, as at the start of a night, and none is judged.
_SHOWS_STATES = (0.05, 0.1)
# Sound modalities differ up to threefold in coherence. One with a tenth of the best has failed.
_FAILED, _SOUND = 0.1, 0.3
# What a failed one keeps, so that it still answers where the others are flat.
_LEAST = 1e-3


def anchored(means: Tensor, weight: Tensor, share: float) -> Tensor:
    """Give class means the lengths of the head's rows, and mix them with a share of those."""
    return (F.normalize(means, dim=1) * weight.norm(dim=1, keepdim=True)).lerp(weight, share)


class Reliability(Stateful):
    """How well a modality's own predictions follow lasting states.

    Its two copies agree on noise too, but their answers then flicker, or stick to one class.
    """

    def __init__(self, n_classes: int) -> None:
        self.recent = np.zeros((MEMORY, n_classes), np.float32)

    def add(self, probabilities: Tensor) -> None:
        """Take those of the next windows."""
        self.recent = pushed(self.recent, torch.nan_to_num(probabilities).numpy(force=True))

    def coherence(self) -> float:
        """Give that of its latest predictions."""
        return coherence(self.recent[self.recent.any(1)])


def trust(reliabilities: Sequence[Reliability]) -> np.ndarray:
    """Give each modality's factor: 1, unless it has stopped following states that another shows.

    Weights in proportion to coherence would part modalities that need each other.
    """
    own = np.array([reliability.coherence() for reliability in reliabilities])
    has_failed = np.interp(own / (own.max() + 1e-9), (_FAILED, _SOUND), (1 - _LEAST, 0))
    return 1 - np.interp(own.max(), _SHOWS_STATES, (0, 1)) * has_failed
