"""The correction in force: how it is decided, what it does, and what the trace says of it."""

from math import nan
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._spectra import power_spectra
from ...coherence import coherence
from ...network import Network
from ...network.corrections import Corrected
from ...profile import SourceProfile
from ..parts.statistics import Statistics
from .correction import Correction
from .evidence import Evidence
from .layers import AllMoments, Layers, distance
from .repairs import correction_of, filter_of, in_words, without_guesses
from .source import Source
from .vote import CHANCE, GAIN, candidates

# From this coverage on, predictions can tell whether the repairs were right.
_CAN_TELL = 0.5


class Corrector(Statistics):
    """What the online and the offline form share."""

    _moves = True

    def __init__(self, network: Network, profile: SourceProfile | None) -> None:
        super().__init__(network)
        self._source_moments, self._has_profile = self.moments, profile is not None
        self.source, self.layers = Source(network, profile), Layers(network)
        # The windows of a sequence are predicted together, so chance plays a larger part there.
        self._chance = CHANCE * (2 if network.span > 1 else 1)
        self.withdraw()

    def withdraw(self) -> None:
        """Go back to the frozen network."""
        # The fields of the correction of the input.
        self.applied: tuple[np.ndarray, ...] | None = None
        self.moments = self._source_moments
        self.columns: dict[str, Any] = {
            "updated": False,
            "choice": "none",
            "coherence": None,
            "frozen_coherence": None,
            "coverage": 0.0,
            "shift": 0.0,
            "correction": 0.0,
            "gain": 1.0,
            "explained": None,
            "frozen_explained": None,
        }
        self.layers.restart()
        self.restored()

    def restored(self) -> None:
        self._correction = None if self.applied is None else Correction(*self.applied)

    def corrected(self, x: Tensor) -> Tensor:
        return x if self._correction is None else self._correction(x)

    def on_spectra(self, power: np.ndarray) -> np.ndarray:
        """Give the spectra that windows would have under the correction in force."""
        return power if self._correction is None else self._correction.on_spectra(power)

    def export(self) -> nn.Module:
        network = super().export()
        if self._correction is None:
            return network
        like = torch.empty(0, dtype=self._network.dtype, device=self._network.device)
        return Corrected(self._correction.as_module(like), network)

    def trace(self) -> dict[str, Any]:
        """Give the trace of a window that is predicted now."""
        return {name: nan if value is None else value for name, value in self.columns.items()}

    def _measure(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Give the spectra and the channels' means of the windows that rows answer for."""
        x = x.detach() if self._network.target is None else x.detach()[:, self._network.target]
        means = x.mean(-1).numpy(force=True).reshape(len(x), -1, x.shape[-2]).mean(1)
        return power_spectra(x), means

    def _candidates(self) -> np.ndarray:
        return candidates(self._has_profile, self.source.rescales)

    def _level_gap(self, evidence: Evidence, repairs: dict[str, np.ndarray]) -> float | None:
        """Give the log gain that would take the repaired signal to the source's level, if known."""
        gaps = self.source.level_gap(evidence.spectrum() + filter_of(repairs), evidence.latest())
        return float((gaps - repairs["log_gain"]).mean()) if gaps.any() else None

    @torch.no_grad()
    def _probabilities(self, x: Tensor) -> np.ndarray:
        """Run windows that are corrected already."""
        batches = x.split(self._network.batch_size)
        return self._softmax(torch.cat([self.with_moments(b, self.moments) for b in batches]))

    def _softmax(self, logits: Tensor) -> np.ndarray:
        scores = logits.detach()[:, : self._network.n_classes]
        return scores.softmax(1).nan_to_num(1 / scores.shape[1]).numpy(force=True)

    def _enforce(
        self, repairs: dict, setting: np.ndarray, lead: float, coverage: float, moments: AllMoments
    ) -> None:
        """Put a setting in force. ``lead`` is what the repairs explain more than no repairs."""
        trusted = repairs
        if coverage < _CAN_TELL or not np.isfinite(lead):
            trusted = without_guesses(repairs, self.source)
        elif lead < -2 * CHANCE:
            trusted = {name: 0 * values for name, values in repairs.items()}
        if any((trusted[name] != repairs[name]).any() for name in repairs):
            setting = 0 * setting  # it was voted for on top of them
        correction = correction_of(trusted, setting)
        self.applied, self.moments = None if correction.is_idle else correction.fields(), moments
        self.restored()
        words, moved = in_words(trusted, setting), distance(moments, self._source_moments)
        n_moved = sum(a is not b for a, b in zip(moments, self._source_moments, strict=True))
        if n_moved:
            is_whole = self.layers.n_renewed and n_moved == len(moments)
            words.append("layer statistics renewed" if is_whole else "first layers realigned")
        logs = np.log(np.abs(correction.gain))[:, None] + correction.log_response
        size = float(np.sqrt(np.mean(logs**2))) + moved
        left = repairs["gap"] + filter_of(repairs) + repairs["log_gain"][:, None] - logs
        self.columns = self.columns | {
            "updated": bool(words),
            "choice": ", ".join(words) or "none",
            "coverage": coverage,
            "shift": size + float(np.sqrt(np.mean(left**2))) * self._has_profile,
            "correction": size,
            "gain": float(np.exp(trusted["log_gain"].mean() + setting[GAIN])),
        }

    def _note_evidence(self, outputs: list[np.ndarray], explained: np.ndarray) -> None:
        """Keep for the trace how the predictions fare with the correction and without it."""
        for prefix, tried, share in zip(("", "frozen_"), outputs, explained, strict=True):
            if np.isfinite(share):
                values = {"coherence": coherence(tried[tried.any(1)]), "explained": float(share)}
                self.columns = self.columns | {prefix + name: v for name, v in values.items()}
