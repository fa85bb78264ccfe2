"""Find a wrong unit where nothing is known of the source but the network itself."""

from math import isfinite, log

import numpy as np
import torch
from torch import Tensor

from ..._spectra import log_amplitude
from ...network import Network
from .references import Gap, Reference

# The amplitudes of EEG that networks are trained on: standardised, microvolts, and volts.
_USUAL = (0.7, 18.0, 1.8e-5)
# How far a window moves a trained network's logits, in nats: at least, as a rule, and at most.
_DEAF, _USUAL_RESPONSE, _DAZZLED = 0.05, 3.0, 30.0


class UnitReference(Reference):
    """Knows the source's amplitude only once the network has proved deaf or dazzled."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.log_amplitude: float | None = None

    def begin(self, x: Tensor, power: np.ndarray) -> None:
        if self.log_amplitude is not None or not _is_amiss(self._response(x)):
            return
        amplitude = float(np.exp(log_amplitude(power).mean()))
        far = [usual for usual in _USUAL if abs(log(usual / amplitude)) > log(10)]
        responses = {usual: self._response(x * (usual / amplitude)) for usual in far}
        sound = [usual for usual in far if _DEAF < responses[usual] < _DAZZLED]
        if sound:
            best = min(sound, key=lambda usual: abs(log(responses[usual] / _USUAL_RESPONSE)))
            self.log_amplitude = log(best)

    def gap(self, power: np.ndarray) -> Gap | None:
        if self.log_amplitude is None:
            return None
        return Gap(float(log_amplitude(power).mean()) - self.log_amplitude, np.zeros(1))

    def _response(self, x: Tensor) -> float:
        """Measure against a faint copy, not silence, so that a network that rescales shows none."""
        loud, faint = self._network(torch.cat([x, 1e-3 * x]))[:, : self._network.n_classes].chunk(2)
        return float((loud - faint).std(1).mean())


def _is_amiss(response: float) -> bool:
    return isfinite(response) and not _DEAF < response < _DAZZLED
