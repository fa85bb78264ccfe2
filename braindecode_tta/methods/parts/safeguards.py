"""Our additions to the prototype method and to ATTA. ``fallback`` has the return to the source."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...utils.stateful import Stateful
from ..auto.evidence import pushed
from ..auto.states import coherence

# A modality is judged by this many latest windows: a sleep cycle.
MEMORY = 192
# In nats. With no more coherence than this in any modality, all weigh about alike.
_CHANCE = 0.02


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

    def weight(self) -> float:
        """Give the factor on the modality's weight."""
        return coherence(self.recent[self.recent.any(1)]) + _CHANCE
