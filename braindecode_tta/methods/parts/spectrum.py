"""An input filter that gives each predicted class the spectrum that it had at the source."""

import numpy as np
import torch
from torch import Tensor

from ..._spectra import log_spectra
from ..._stateful import Stateful
from ...profile import SourceProfile

# The filter is redesigned after 4, 8, 16 and 32 windows, and then at every 32nd.
_FIRST_REVISION, _PERIOD = 4, 32
# The mismatch, in log amplitude, that is normal between people on the same device.
_ALLOWANCE = 0.15
# Early predictions come from one run of one class, and may be wrong together. This many
# windows halve the extra allowance for that.
_SETTLING = 32
# No band moves further than this from the others (twelvefold): a notch cannot be undone.
_LARGEST_TILT = 2.5


class SpectrumMatch(Stateful):
    """Compares each window with what its class should look like, and filters the gap away."""

    def __init__(self, profile: SourceProfile) -> None:
        self._expected = profile.log_spectra.astype(float)
        self._source_offsets = profile.offsets
        self._source_amplitude = np.exp(profile.log_amplitude)
        self._response: Tensor | None = None
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        self.log_gain = np.zeros(self._expected.shape[1:])
        self.offset = np.zeros(len(self._source_offsets))
        # For the trace: the size of the gap, and the size and mean of the filter's log gain.
        self.mismatch = self.size = self.level = 0.0
        self.forget()
        self.restored()

    def forget(self) -> None:
        """Drop the evidence but keep the filter."""
        self.gap_sum = self.gap_weight = np.zeros(self._expected.shape[1:])
        self.mean_sum = np.zeros(len(self._source_offsets))
        self.weight = 0.0
        self.count = 0

    def restored(self) -> None:
        self._response = None

    def room(self) -> int:
        """Count the windows until the next revision."""
        if self.count >= _PERIOD:
            return _PERIOD - self.count % _PERIOD
        return max(_FIRST_REVISION, 1 << self.count.bit_length()) - self.count

    def apply(self, x: Tensor) -> Tensor:
        """Filter each window by itself, circularly and with no phase shift."""
        if self.log_gain.any():
            n_times = x.shape[-1]
            if self._response is None:
                taps = self.taps()
                wrapped = np.zeros((len(taps), n_times))
                lags = np.arange(taps.shape[1]) - taps.shape[1] // 2
                np.add.at(wrapped.T, lags % n_times, taps.T)
                self._response = torch.from_numpy(np.fft.rfft(wrapped).real.copy()).to(x)
            x = torch.fft.irfft(torch.fft.rfft(x) * self._response, n_times)
        return x + torch.from_numpy(self.offset[:, None]).to(x) if self.offset.any() else x

    def taps(self) -> np.ndarray:
        """Give the symmetric impulse response of each channel; shape (n_chans, n_taps)."""
        response = np.fft.irfft(np.exp(self.log_gain))
        half = response.shape[1] // 2
        return response[:, np.arange(-half, half + 1)] * np.hanning(2 * half + 1)

    def follow(
        self,
        x: Tensor,
        gain: float,
        power: np.ndarray,
        probabilities: np.ndarray,
        ordinary: np.ndarray,
    ) -> None:
        """Add raw windows, the gain put on them, their spectra and their predictions."""
        self.count += len(ordinary)
        expected = np.einsum("nk,kcf->ncf", probabilities[ordinary], self._expected)
        gap = log_spectra(power[ordinary] * gain**2) - expected
        known = np.isfinite(gap)
        self.gap_sum = self.gap_sum + np.where(known, gap, 0).sum(0)
        self.gap_weight = self.gap_weight + known.sum(0)
        means = x.reshape(len(x), -1, *x.shape[-2:]).mean((1, 3)).cpu().numpy()
        self.mean_sum = self.mean_sum + gain * (ordinary.astype(float) @ means)
        self.weight += float(ordinary.sum())

    def revise(self, horizon: float) -> float:
        """Redesign the filter from the evidence, and give how far it moved."""
        gap = self.gap_sum / np.maximum(self.gap_weight, 1e-9)
        self.mismatch = float(np.sqrt(np.mean(gap**2)))
        allowance = _ALLOWANCE + _SETTLING / (_SETTLING + self.weight)
        log_gain = -gap * (1 - allowance**2 / max(self.mismatch, allowance) ** 2)
        level = log_gain.mean(1, keepdims=True)
        log_gain = level + (log_gain - level).clip(-_LARGEST_TILT, _LARGEST_TILT)
        moved = float(np.sqrt(np.mean((log_gain - self.log_gain) ** 2)))
        self.log_gain = log_gain
        self.size, self.level = float(np.sqrt(np.mean(log_gain**2))), float(log_gain.mean())
        self.restored()

        passed = self.taps().sum(1) if log_gain.any() else 1.0
        excess = passed * self.mean_sum / max(self.weight, 1e-9) - self._source_offsets
        limit = (allowance * self._source_amplitude) ** 2
        self.offset = -excess * (1 - limit / np.maximum(excess**2, limit))

        decay = 1 - _PERIOD / horizon if self.count >= _PERIOD else 1.0
        self.gap_sum, self.gap_weight = decay * self.gap_sum, decay * self.gap_weight
        self.mean_sum, self.weight = decay * self.mean_sum, decay * self.weight
        return moved
