"""How an estimator gets from its module's scores to probabilities and labels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax

from ..network import Network
from ..network.outputs import AsEstimator

Answers = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Decision:
    """What a skorch net adds to its module. The default adds nothing, as for a bare module."""

    # The label of each output. Those of a profile come first.
    labels: np.ndarray | None = None
    reading: AsEstimator | None = None
    # The probability above which a binary classifier answers with its second class.
    threshold: float = 0.5
    # For a net with its own code for predicting: its probabilities and labels for some inputs.
    own_answers: Answers | None = None

    def centred(self, probabilities: np.ndarray) -> np.ndarray:
        """Weight probabilities so that the largest is that of the class which is answered."""
        if self.threshold == 0.5:
            return probabilities
        weighted = probabilities * (self.threshold, 1 - self.threshold) + 1e-300
        return weighted / weighted.sum(1, keepdims=True)

    def outputs(self, probabilities: np.ndarray) -> np.ndarray:
        """Give the number of the class that is answered for each row."""
        return self.centred(probabilities).argmax(1)

    def require_same_answers(self, network: Network) -> None:
        """Refuse a net whose own code answers otherwise than its module, on seeded noise."""
        if self.own_answers is None:
            return
        x = torch.cat([size * network.noise() for size in (0.1, 1, 30)])
        ours = softmax(network(x).numpy(force=True).astype(float), 1)
        theirs, labels = self.own_answers(network.as_input(x).numpy(force=True))
        if theirs.ndim == 2 and not np.allclose(theirs.sum(1), 1, atol=1e-3):
            theirs = softmax(theirs, 1)
        outputs = self.outputs(ours)
        named = outputs if self.labels is None else self.labels.take(outputs, mode="clip")
        is_same = theirs.shape == ours.shape and np.allclose(theirs, ours, atol=1e-3)
        if not is_same or labels.tolist() not in (outputs.tolist(), named.tolist()):
            raise ValueError(
                "The estimator's own predict or predict_proba answers otherwise than its module, "
                "and only a module can be adapted. Move that code into the module's forward, or "
                "into predict_nonlinearity."
            )
