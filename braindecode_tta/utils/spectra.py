"""Coarse spectra of windows, shared by the source profile and the default method."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .bands import USUAL_RATE

# In seconds. Devices change the spectrum smoothly, and twice the resolution did no better.
_SEGMENT = 0.64


@dataclass(frozen=True)
class Welch:
    """Welch's method, without overlap or the channel's mean, in segments of ``length`` samples."""

    length: int
    sfreq: float

    @classmethod
    def of(cls, n_times: int, sfreq: float | None = None, n_bins: int | None = None) -> Self:
        """Put bins about 1.6 Hz apart, or take the ``n_bins`` of spectra to compare with."""
        sfreq = sfreq or USUAL_RATE
        length = 2 ** max(round(np.log2(_SEGMENT * sfreq)), 1)
        half = length // 2 if n_bins is None else n_bins - 1
        return cls(max(1, 2 * min(half, n_times // 2)), sfreq)

    @property
    def frequencies(self) -> np.ndarray:
        """The centre of each bin, in Hz."""
        return np.fft.rfftfreq(self.length, 1 / self.sfreq)

    @property
    def resolution(self) -> float:
        """The width of a bin, in Hz."""
        return self.sfreq / self.length

    def __call__(self, x: Tensor) -> np.ndarray:
        """Give the power of each channel.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            Windows.

        Returns
        -------
        ndarray, shape (n, n_chans, n_bins)
            Scaled so that white noise of variance one has power one.
        """
        n_chans, n_segments = x.shape[-2], x.shape[-1] // self.length
        x = x.detach()[..., : n_segments * self.length]
        segments = (x - x.mean(-1, keepdim=True)).reshape(-1, self.length)
        basis = _tapered_basis(self.length, x.dtype, x.device)
        # With out=, a caller's autocast leaves the precision alone.
        parts = torch.mm(segments, basis, out=x.new_empty(0)).numpy(force=True)
        parts = parts.reshape(len(x), -1, n_chans, n_segments, parts.shape[1])
        power = np.einsum("nwcsf,nwcsf->ncf", parts, parts).astype(float)
        return (power[..., ::2] + power[..., 1::2]) / (parts.shape[1] * n_segments)


def log_amplitude(power: np.ndarray) -> np.ndarray:
    """Natural log of each window's amplitude, pooled over channels; shape (n,)."""
    return 0.5 * np.log(power.mean((1, 2)) + 1e-60)


def log_spectra(power: np.ndarray) -> np.ndarray:
    """Natural log of the amplitude in each bin, with NaN for a channel that is flat."""
    total = power.sum(-1, keepdims=True)
    # What rounding leaves of a constant falls in the first two bins.
    is_flat = power[..., 2:].sum(-1, keepdims=True) <= 1e-10 * total
    return 0.5 * np.log(power + np.where(is_flat, np.nan, 1e-12 * total))


@cache
def _tapered_basis(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # For segments this short, one matrix product is faster than an FFT.
    taper = np.hanning(length + 1)[:-1] if length > 1 else np.ones(1)
    basis = np.fft.rfft(np.diag(taper / np.linalg.norm(taper)))
    return torch.tensor(basis.view(float), dtype=dtype, device=device)
