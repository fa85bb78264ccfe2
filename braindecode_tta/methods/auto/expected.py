"""What is known of the signal that a network was trained on: from a profile, or from itself."""

from collections.abc import Callable
from contextlib import suppress
from math import log

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.norms import BatchNorm, StopForward, row_moments
from ...profile import SourceProfile
from ...utils.spectra import log_amplitude
from ...utils.stateful import Stateful
from .constants import CONSTANTS as C
from .states import loud_excess


class Expected(Stateful):
    """The source's amplitude and offset, as far as they can be known, and its spectra."""

    def __init__(self, network: Network, profile: SourceProfile | None) -> None:
        self._network, self._profile = network, profile
        layer = next(iter(network.batch_norms), None)
        # Such a layer has kept the mean and the power of the source, as its filters passed them.
        self._kept = layer.source if layer and layer.linear else None
        # Whether the network scales its input by itself, so that no gain can matter.
        self.rescales = False
        self.offsets = None if profile is None else profile.offsets
        # Estimates of the source's log amplitude, summed, and their number.
        self.amplitude, self.n_estimates = 0.0, 0

    def probe(self, x: Tensor) -> None:
        """Try the network on the first windows from a device."""
        if self._kept is not None:
            self.offsets = self._offset_at_layer(x) if self.offsets is None else self.offsets
            return
        x = x - x.mean(-1, keepdim=True)
        amplitude, logits = (
            float(np.exp(log_amplitude(self._network.welch(x)).mean())),
            self._logits(x),
        )
        response = self._response(x, logits)
        if C.response[0] < response < C.response[1]:
            change = max(_distance(self._logits(gain * x), logits) for gain in (0.2, 5))
            self.rescales = change < response * C.unmoved
        elif self._profile is None and not self.n_estimates:
            # Its outputs are all alike, or huge: see whether a usual amplitude puts that right.
            for usual in (
                usual for usual in C.usual_amplitudes if abs(log(usual / amplitude)) > log(10)
            ):
                scaled = x * (usual / amplitude)
                if C.response[0] < self._response(scaled, self._logits(scaled)) < C.response[1]:
                    self.amplitude, self.n_estimates = log(usual), 1
                    break

    @property
    def needs_measuring(self) -> bool:
        """Whether the first layer, and no profile, tells the source's amplitude."""
        return self._kept is not None and self._profile is None

    def measure(self, x: Tensor) -> None:
        """Estimate the source's amplitude by how much power these windows put into the layer."""
        assert self._kept is not None
        # At unit size, so that rounding does not lose a signal in volts beside the layer's bias.
        sizes = x.new_tensor(np.exp(log_amplitude(self._network.welch(x)))).view(
            -1, *[1] * (x.ndim - 1)
        )
        variance = self._at_layer((x - x.mean(-1, keepdim=True)) / sizes)[1].sum()
        if variance > 0 and (source := float(self._kept[1].sum())) > 0:
            self.amplitude += 0.5 * log(source / variance)
            self.n_estimates += 1

    def spectrum(self, classes: np.ndarray | None) -> np.ndarray | None:
        """Give the profile's log spectrum for a mix of classes; by default the source's own mix."""
        return None if self._profile is None else self._profile.mean_log_spectrum(classes)

    def line_heights(self, heights_in: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """Give the height of the highest line that any class of the source has in each bin."""
        if self._profile is None:
            return None
        return np.max([heights_in(spectrum) for spectrum in self._profile.log_spectra], axis=0)

    def shortfall(self, spectrum: np.ndarray) -> np.ndarray:
        """Give how far each band of a log spectrum lies below the profile's weakest class."""
        assert self._profile is not None
        classes = self._profile.log_spectra
        if self.rescales:  # only the shape counts
            classes = classes + (level(spectrum) - level(classes))[..., None]
        return classes.min(0) - spectrum

    def headroom(self) -> np.ndarray:
        """Give the log amplitude by which the profile's loudest class exceeds its mix, or 0."""
        if self._profile is None:
            return np.zeros(1)
        loudest = level(self._profile.log_spectra).max(0)
        return np.nan_to_num(loudest - level(self._profile.mean_log_spectrum(None)))

    def level_gap(self, spectrum: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Give the log gain that would bring each channel to the source's amplitude, or 0."""
        if (source := self.spectrum(None)) is not None:
            gaps = level(source) - level(spectrum)
        else:
            powers = np.exp(2 * level(spectrum))
            # A layer has kept the source's mean power, which lies above that of its usual window.
            pooled = 0.5 * np.log(np.nansum(powers) / len(powers) + 1e-60) + loud_excess(features)
            gaps = np.full(len(powers), self.amplitude / max(self.n_estimates, 1) - pooled)
            gaps *= self.n_estimates > 0
        return np.nan_to_num(gaps) * (not self.rescales)

    def _logits(self, x: Tensor) -> Tensor:
        return self._network(x)[:, : self._network.n_classes]

    def _response(self, x: Tensor, logits: Tensor) -> float:
        noise = self._network.noise()[: len(x)].expand_as(x) * x.std()
        return _distance(self._logits(noise), logits)

    def _offset_at_layer(self, x: Tensor) -> np.ndarray:
        """Find the constant input that gives the layer the means that it has kept."""
        assert self._kept is not None
        mean, variance = (moment.cpu().double().numpy() for moment in self._kept)
        at_rest, raised = (self._at_layer(torch.full_like(x, value))[0] for value in (0, 1))
        slope = (raised - at_rest) / (variance + 1e-30)
        return np.array([slope @ (mean - at_rest) / (slope @ (raised - at_rest) + 1e-30)])

    def _at_layer(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        found = []

        def measure(layer: BatchNorm, z: Tensor) -> Tensor:
            mean, square = (moment.mean(0) for moment in row_moments(z))
            found.append((mean, np.maximum(square - mean**2, 0)))
            raise StopForward

        with suppress(StopForward):
            self._network(x, measure)
        return found[0]


def level(spectrum: np.ndarray) -> np.ndarray:
    """Give each channel's log amplitude, from its log amplitude spectrum."""
    return 0.5 * np.log(np.exp(2 * spectrum).mean(-1))


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).std(1).mean())
