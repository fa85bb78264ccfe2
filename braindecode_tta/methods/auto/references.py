"""What the source signal looked like, and how far a corrected signal lies from that."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._spectra import log_amplitude, log_spectra, power_spectra
from ..._stateful import Stateful
from ...network import Network
from ...network.norms import BatchNorm, StopForward, row_moments
from ...profile import SourceProfile

# The first bins of the bands in which spectra are compared: as wide as they are high.
_BANDS = (0, 2, 3, 5, 8, 13, 21)
# The first this many are the slow ones.
_N_SLOW = 3
# A gap to the spectrum of a window's own class says this much more than one to the mean.
_SHARPER = 1.5


@dataclass
class Gap:
    """A signal's distance from the source, in natural log units of amplitude."""

    # What all bands share, and what each has beyond that.
    level: float
    pattern: np.ndarray
    # The level against the class that the windows are most like, where the classes are known.
    class_level: float | None = None

    def amplified(self, log_gain: float) -> "Gap":
        """Give the gap that is left after a gain on every channel."""
        class_level = None if self.class_level is None else self.class_level + log_gain
        return Gap(self.level + log_gain, self.pattern, class_level)

    @property
    def beyond_class(self) -> float:
        """The part of the level that one loud or faint class would not explain."""
        other = self.level if self.class_level is None else self.class_level
        return float(np.median([0, self.level, other]))


def band_starts(n_bins: int) -> list[int]:
    """Give the first bin of each band that a spectrum of this length has."""
    return [start for start in _BANDS if start < n_bins]


class Reference(Stateful):
    """Nothing is known of the source: no gap can be measured."""

    def begin(self, x: Tensor, power: np.ndarray) -> None:
        """Look at the first raw windows from a device, and their spectra."""

    def excess(self, power: np.ndarray) -> np.ndarray | None:
        """Give the gap in each channel and bin, if the source's spectra are known."""
        return None

    def learn(self, x: Tensor, power: np.ndarray) -> None:
        """Look at a few raw windows and their spectra, where that sharpens the measure."""

    def gap(self, power: np.ndarray) -> Gap | None:
        """Compare corrected spectra, of shape (n, n_chans, n_bins), with the source."""
        return None

    def offsets(self) -> np.ndarray | None:
        """Give the mean of the source signal, of shape (n_chans,) or (1,), if it is known."""
        return None


class ProfileReference(Reference):
    """Compares each window with the source spectrum of the class that it is most like."""

    def __init__(self, profile: SourceProfile) -> None:
        self._profile = profile
        self._starts = band_starts(profile.log_spectra.shape[-1])
        self._spectra = profile.log_spectra.astype(float)
        self._bands = self._pooled(self._spectra)
        # A review asks about the bank's own spectra twice.
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def gap(self, power: np.ndarray) -> Gap | None:
        gaps = self._pooled(self.excess(power))
        gaps = gaps[np.isfinite(gaps).all(1)]
        if not len(gaps):
            return None
        level = float(log_amplitude(power).mean()) - self._profile.log_amplitude
        # Against the slow bands, which hold the power and which no filter takes.
        slow = float(gaps[:, :_N_SLOW].mean())
        return Gap(level, _SHARPER * (gaps - slow), slow)

    def excess(self, power: np.ndarray) -> np.ndarray:
        """Give the mean gap in each channel and bin; NaN for a channel that is flat."""
        if self._last is None or self._last[0] is not power:
            self._last = power, self._excess(power)
        return self._last[1]

    def _excess(self, power: np.ndarray) -> np.ndarray:
        spectra = log_spectra(power)
        gaps = np.nan_to_num(self._pooled(spectra)[:, None] - self._bands).reshape(
            len(power), len(self._bands), -1
        )
        # By shape alone, so that a gain does not pass for another class.
        classes = np.abs(gaps - np.median(gaps, 2, keepdims=True)).sum(2).argmin(1)
        if np.isfinite(mean := spectra.mean(0)).all():  # no channel was ever flat
            shares = np.bincount(classes, minlength=len(self._spectra)) / len(classes)
            if np.isfinite(source := np.tensordot(shares, self._spectra, 1)).all():
                return mean - source
        excess = spectra - self._spectra[classes]
        counts = np.isfinite(excess).sum(0)
        return np.nansum(excess, 0) / np.where(counts, counts, np.nan)

    def offsets(self) -> np.ndarray:
        return self._profile.offsets

    def _pooled(self, spectra: np.ndarray) -> np.ndarray:
        widths = np.diff([*self._starts, spectra.shape[-1]])
        return np.add.reduceat(spectra, self._starts, axis=-1) / widths


class LayerReference(Reference):
    """Reads the source's spectrum from a first BatchNorm layer that is linear in the signal.

    What lies before such a layer is a bank of filters, and the layer has kept the power that
    the source had in each.
    """

    def __init__(self, network: Network, layer: BatchNorm) -> None:
        assert layer.source is not None
        self._network, self._layer = network, layer
        self._mean, self._variance = (moment.cpu().double().numpy() for moment in layer.source)
        self._filters: np.ndarray | None = None
        self._offset = 0.0
        # How far real windows lie from what their spectra foretell, summed, and their number.
        self.bias = np.zeros_like(self._mean)
        self.count = 0

    def learn(self, x: Tensor, power: np.ndarray) -> None:
        # At unit size, so that rounding does not lose a signal in volts beside the layer's bias.
        amplitudes = np.exp(log_amplitude(power))
        sizes = x.new_tensor(amplitudes).view(-1, *[1] * (x.ndim - 1))
        variance = self._moments((x - x.mean(-1, keepdim=True)) / sizes)[1]
        foretold = self._foretold(power / amplitudes[:, None, None] ** 2).mean(0)
        self.bias = self.bias + 0.5 * np.log((variance + 1e-30) / (foretold + 1e-30))
        self.count += 1

    def gap(self, power: np.ndarray) -> Gap | None:
        filters = self._passed()
        is_alive = (self._variance > 1e-6 * self._variance.max()) & (
            filters.sum(1) > 1e-6 * filters.sum(1).max()
        )
        if not is_alive.any():
            return None
        logs = 0.5 * np.log(self._foretold(power)[:, is_alive] / self._variance[is_alive] + 1e-60)
        # The layer kept a plain mean of power, which for log-normal amplitudes is this.
        gaps = (
            logs.mean(0) + np.minimum(logs.var(0), 0.3) + self.bias[is_alive] / max(self.count, 1)
        )
        level = float(gaps.mean())
        return Gap(level, gaps - level)

    def offsets(self) -> np.ndarray:
        self._passed()
        return np.array([self._offset])

    def _foretold(self, power: np.ndarray) -> np.ndarray:
        return (
            np.add.reduceat(power.mean(1), band_starts(power.shape[-1]), axis=1) @ self._passed().T
        )

    def _passed(self) -> np.ndarray:
        """Measure, once, the share of each band's power that each filter passes."""
        if self._filters is None:
            noise = self._network.noise()[: self._network.span]
            n_bins, n_times = power_spectra(noise).shape[-1], noise.shape[-1]
            bins = np.arange(n_times // 2 + 1) * (n_bins - 1) * 2 / n_times
            bands = np.searchsorted(band_starts(n_bins), bins + 0.5, side="right") - 1
            phases = np.random.default_rng(0).random((noise.shape[-2], len(bins)))
            columns = []
            for band in range(len(band_starts(n_bins))):
                spectrum = np.exp(2j * np.pi * phases) * ((bands == band) & (bins > 0))
                tone = (
                    noise.new_tensor(np.fft.irfft(spectrum, n_times, norm="ortho"))
                    .expand_as(noise)
                    .contiguous()
                )
                columns.append(self._moments(tone)[1] / (power_spectra(tone).sum(2).mean() + 1e-30))
            self._filters = np.stack(columns, axis=1)
            at_rest, raised = (self._moments(torch.full_like(noise, v))[0] for v in (0, 1))
            slope = (raised - at_rest) / (self._variance + 1e-30)
            self._offset = float(
                slope @ (self._mean - at_rest) / (slope @ (raised - at_rest) + 1e-30)
            )
        return self._filters

    def _moments(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and variance of each feature at the layer."""
        found = []

        def measure(layer: BatchNorm, z: Tensor) -> Tensor:
            mean, square = (moment.mean(0) for moment in row_moments(z))
            found.append((mean, np.maximum(square - mean**2, 0)))
            raise StopForward

        with suppress(StopForward):
            self._network(x, measure)
        return found[0]
