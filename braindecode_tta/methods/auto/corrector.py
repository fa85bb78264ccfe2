"""The correction in force: what it does to windows, and what the trace says of it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...network import Network
from ...network.corrections import Corrected, Correction
from ...network.norms import AllMoments
from ...profile import SourceProfile
from ...utils.order import RUNS, in_words
from ...utils.stateful import Stateful
from . import repairs, vote
from .constants import CONSTANTS as C
from .evidence import Evidence
from .expected import Expected
from .filters import GAIN, correction_of, parts_of
from .order import OrderGuess
from .states import coherence, describe
from .statistics import Layers, distance
from .words import phrase

# The columns of the trace for the frozen network. None is missing, and _parts is not shown.
IDLE: dict[str, Any] = {
    **{"updated": False, "choice": "none", "coherence": None, "frozen_coherence": None},
    **{"coverage": 0.0, "shift": 0.0, "correction": 0.0, "gain": 1.0},
    **{"explained": None, "frozen_explained": None, "_parts": ()},
    **{"order": RUNS, "order_basis": "guess"},
}
_RENEWED, _REALIGNED = ("layer statistics renewed", ()), ("first layers realigned", ())


class Corrector(Stateful):
    """What the online and the offline form share."""

    def __init__(self, network: Network, profile: SourceProfile | None) -> None:
        self._network, self._has_profile = network, profile is not None
        self.expected, self.layers = Expected(network, profile), Layers(network)
        self.guess = OrderGuess(network)
        # The windows of a sequence are predicted together, so chance plays a larger part there.
        self._chance = C.chance * (2 if network.span > 1 else 1)
        self.withdraw()

    def withdraw(self) -> None:
        """Go back to the frozen network."""
        # The fields of the correction of the input.
        self.applied: tuple[np.ndarray, ...] | None = None
        # The layers' statistics, and how far those of the recording stand in for them.
        self.moments, self.share = self._network.source_moments, 0.0
        self.columns = IDLE
        self.layers.restart()
        self.guess.restart()
        self.restored()

    def restored(self) -> None:
        """Make the correction again from its fields."""
        self._correction = None if self.applied is None else Correction(*self.applied)

    def corrected(self, x: Tensor) -> Tensor:
        """Apply the correction of the input that is in force."""
        return x if self._correction is None else self._correction(x)

    def current_moments(self) -> AllMoments:
        """Give each layer's mean and variance, as they were last used."""
        return self.layers.renewed_moments(self.moments, self.share, self._n_source())

    def assumed(self, share: float, columns: dict[str, Any]) -> dict[str, Any]:
        """Give the trace's columns for windows whose classes count as interleaved by a share."""
        columns = columns | {"order": in_words(share), "order_basis": self._network.order.basis}
        return _with_renewal(columns) if share and self._network.batch_norms else columns

    def summary(self) -> dict[str, Any]:
        """Give the correction in force, and how much more the frozen network explains."""
        adapted, frozen = self.columns["explained"], self.columns["frozen_explained"]
        lead = 0.0 if adapted is None or frozen is None else frozen - adapted
        found = self._correction, self.assumed(self.share, self.columns)["_parts"]
        return {"corrections": (found,), "frozen_lead": lead}

    def export(self) -> nn.Module:
        """Make a frozen copy of the network, with the correction in front of it."""
        network = self._network.copy_with(self.current_moments())
        if self._correction is None:
            return network
        return Corrected(self._correction.as_module(self._network.noise()), network)

    def _measure(self, x: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the bands, spectra and channels' means of the windows that rows answer for."""
        x = x.detach() if self._network.target is None else x.detach()[:, self._network.target]
        means = x.mean(-1).numpy(force=True).reshape(len(x), -1, x.shape[-2]).mean(1)
        power = self._network.welch(x)
        return describe(power, self._network.welch), power, means

    def _n_source(self) -> float:
        """Give the number of windows that the source's statistics count as."""
        return C.source_windows

    def _candidates(self) -> np.ndarray:
        return vote.candidates(self._has_profile, self.expected.rescales)

    def _correction_of(self, found: repairs.Repairs, setting: np.ndarray) -> Correction:
        return correction_of(found, setting, self._network.welch)

    def _level_gap(self, evidence: Evidence, found: repairs.Repairs) -> float | None:
        """Give the log gain that would take the repaired signal to the source's level, if known."""
        spectrum = evidence.spectrum() + repairs.filter_of(found)
        gaps = self.expected.level_gap(spectrum, evidence.latest())
        return float((gaps - found["log_gain"]).mean()) if gaps.any() else None

    def _logits(self, x: Tensor, moments: AllMoments) -> Tensor:
        """Run windows that are corrected already."""
        logits = [self._network.with_moments(b, moments) for b in x.split(self._network.batch_size)]
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def _softmax(self, logits: Tensor) -> np.ndarray:
        scores = logits.detach()[:, : self._network.n_classes]
        return scores.softmax(1).nan_to_num(1 / scores.shape[1]).numpy(force=True)

    def _correct_input(
        self, found: repairs.Repairs, setting: np.ndarray, lead: float, coverage: float
    ) -> None:
        """Put the repairs that can be trusted in force, with the setting that was voted on top."""
        kept = repairs.trusted(found, self.expected, coverage, lead)
        # The setting was voted on behind all of them. It stands if they made no difference.
        are_idle = coverage >= C.can_tell and lead >= -2 * C.chance
        if not are_idle and any((kept[name] != found[name]).any() for name in found):
            setting = 0 * setting
        correction, parts = self._correction_of(kept, setting), parts_of(kept, setting)
        self.applied = None if correction.is_idle else correction.fields()
        self.restored()
        gain = float(np.exp(kept["log_gain"].mean() + setting[GAIN]))
        self.columns = self.columns | {"coverage": coverage, "gain": gain, "_parts": parts}

    def _use_statistics(self, moments: AllMoments, found: repairs.Repairs) -> None:
        """Put in force statistics that were measured behind that correction, and sum both up."""
        self.moments, source, parts = moments, self._network.source_moments, self.columns["_parts"]
        if any(now is not then for now, then in zip(moments, source, strict=True)):
            parts += (_RENEWED if self.layers.montage is None else _REALIGNED,)
        correction = self._correction or self._correction_of(repairs.none_of(found), np.zeros(4))
        logs = np.log(np.abs(correction.gain))[:, None] + correction.log_response
        size = float(np.sqrt(np.mean(logs**2))) + distance(self.current_moments(), source)
        left = found["gap"] + repairs.filter_of(found) + found["log_gain"][:, None] - logs
        self.columns = self.columns | {
            "updated": bool(parts),
            "choice": ", ".join(phrase(*part) for part in parts) or "none",
            "shift": size + float(np.sqrt(np.mean(left**2))) if self._has_profile else size,
            "correction": size,
            "_parts": parts,
        }

    def _note_evidence(self, outputs: list[np.ndarray], explained: np.ndarray) -> None:
        """Keep for the trace how the predictions fare with the correction and without it."""
        for prefix, tried, share in zip(("", "frozen_"), outputs, explained, strict=True):
            if np.isfinite(share):
                values = {"coherence": coherence(tried[tried.any(1)]), "explained": float(share)}
                self.columns = self.columns | {prefix + name: v for name, v in values.items()}


def _with_renewal(columns: dict[str, Any]) -> dict[str, Any]:
    parts = (*(part for part in columns["_parts"] if part not in (_REALIGNED, _RENEWED)), _RENEWED)
    choice = ", ".join(phrase(*part) for part in parts)
    return columns | {"updated": True, "choice": choice, "_parts": parts}


def trace_of(pieces: list[dict[str, Any]], lengths: list[int]) -> dict[str, np.ndarray]:
    """Give a value per window, from the columns of consecutive pieces."""
    trace = {"_parts": np.fromiter((piece["_parts"] for piece in pieces), object)}
    for name in (name for name in pieces[0] if name != "_parts"):
        trace[name] = np.array([np.nan if p[name] is None else p[name] for p in pieces])
    trace = {name: values.repeat(lengths) for name, values in trace.items()}
    trace["restart"] &= np.isin(np.arange(sum(lengths)), np.cumsum([0, *lengths]))
    return trace
