"""Convolutional Monge mapping normalisation, after Gnassounou et al."""

from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from ..network.corrections import Corrected, Correction
from ..utils.spectra import log_spectra
from .base import Context, Method, NothingToAdaptError, Reader, State, Trace


class CMMN(Method):
    r"""Filter each recording so that its spectrum becomes the source's. It needs a profile.

    The filter is :math:`h = \mathcal{F}^{-1} \sqrt{\bar p / p}` for each channel, from the power
    spectra of the source and the recording. Offline the recording is all of it, and online the
    part so far, with no delay. The trace has ``correction``, the filter's RMS log gain.

    Notes
    -----
    Our departures:

    - The paper also maps each training recording to the common spectrum, and trains on those. Here
      the network is taken as it was trained.
    - Its common spectrum is the Wasserstein barycentre of the recordings' mean spectra. A profile
      keeps the geometric mean over windows, so the recording is measured in that way too.
    - The authors' code has 128 taps and filters the recording whole. Ours last about 0.6 s, tapered
      by a Hann window, and filter each window by itself. We also subtract the recording's offset.
    - The online form is ours.

    References
    ----------
    Gnassounou, Flamary and Gramfort (2023). Convolutional Monge mapping normalization for learning
    on sleep data. NeurIPS. arXiv:2305.18831.
    """

    _reads_waveforms = True

    @classmethod
    def as_published(cls, **changes: Any) -> Self:
        """Give the method as it is: it has no settings. The paper's form is ``mode="offline"``."""
        return cls(**changes)

    def start(self, context: Context) -> State:
        if context.profile is None:
            raise NothingToAdaptError(
                "CMMN has nothing to adapt to: it needs the source's spectrum. Call fit on source "
                "data or pass profile=; method='auto' needs neither."
            )
        return _CMMNState(context)


class _CMMNState(State):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        profile = context.profile
        assert profile is not None
        self._spectrum, self._offsets = profile.mean_log_spectrum(), profile.offsets[:, None]
        # For each channel, sums over windows: of 1, of its mean, and of its log amplitude spectrum.
        self.sums = np.zeros((len(self._spectrum), 2 + self._spectrum.shape[1]))

    def calibrate(self, read: Reader) -> None:
        self.sums = sum((self._terms(x).sum(0) for x in read(0, None)), self.sums)

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        sums = self.sums[None].repeat(len(x), 0)
        if not self._context.offline:
            sums += self._terms(x).cumsum(0)
            self.sums = sums[-1].copy()
        # Each window has a filter of its own, so the rows are laid side by side as channels.
        correction, rows = self._correction(sums), x.movedim(0, -3)
        x = correction(rows.flatten(-3, -2)).reshape(rows.shape).movedim(-3, 0)
        size = np.sqrt((correction.log_response**2).reshape(len(x), -1).mean(1))
        return self._network(x.contiguous()), {"updated": True, "correction": size}

    def summary(self) -> dict[str, Any]:
        return {"changes": ("spectrum matched to the profile",)}

    def export(self) -> nn.Module:
        filtering = self._correction(self.sums[None]).as_module(self._network.noise())
        return Corrected(filtering, super().export())

    def _terms(self, x: Tensor) -> np.ndarray:
        means = x.reshape(len(x), -1, *x.shape[-2:]).mean((1, 3)).numpy(force=True)[..., None]
        terms = np.concatenate([1 + 0 * means, means, log_spectra(self._network.welch(x))], axis=-1)
        return np.where(np.isfinite(terms).all(-1, keepdims=True), terms, 0)  # a flat channel

    def _correction(self, sums: np.ndarray) -> Correction:
        means = sums[..., 1:] / np.where(sums[..., :1], sums[..., :1], np.nan)
        log_response = np.nan_to_num(self._spectrum - means[..., 1:])
        offset = np.nan_to_num(means[..., :1]) - self._offsets / np.exp(log_response[..., :1])
        log_response = log_response.reshape(offset.size, -1)
        return Correction(offset.ravel(), np.ones(offset.size), log_response)
