"""How much of each layer's deviation one forward pass undoes, and the account of that."""

from math import log

import numpy as np

from ..base import Trace
from .drift import Deviation, LayerDrift
from .spectrum import SpectrumMatch


class Decisions:
    """One pass through the layers, from the first on, after the corrections of the input."""

    def __init__(
        self,
        n_windows: int,
        n_chans: int,
        gain: float,
        spectrum: SpectrumMatch | None,
        is_whole: bool,
    ) -> None:
        self._n_chans, self._is_whole = n_chans, is_whole
        self.coverage = np.zeros(n_windows)
        self._goes_deeper = True
        self._ceiling: np.ndarray | None = None
        log_gain = log(gain)
        self._input_seen = self._input_undone = abs(log_gain)
        if spectrum is not None:
            log_gain += spectrum.level
            self._input_seen += spectrum.mismatch
            self._input_undone += spectrum.size
        self.log_gain = np.full(n_windows, log_gain)
        self._taken: list[tuple[Deviation, Deviation]] = []
        self._is_first = True

    def reaches(self, drift: LayerDrift) -> bool:
        """Tell whether a layer can still be corrected, after the decisions before it."""
        return drift.is_front or not drift.has_source or self._goes_deeper

    def decide(self, drift: LayerDrift, deviation: Deviation) -> Deviation | None:
        """Choose the part of a layer's deviation to undo, if any."""
        is_first, self._is_first = self._is_first, False
        if not self.reaches(drift):
            return None
        if not drift.has_source:
            return deviation  # there is nothing to hold on to
        if drift.is_front:
            part = deviation.front_part(self.coverage, self._n_chans)
        else:
            part = deviation.part(self._lower_ceiling(deviation))
        self._taken.append((deviation, part))
        if not (np.count_nonzero(part.log_scale) or np.count_nonzero(part.mean)):
            return None
        if is_first:
            self.log_gain = self.log_gain - part.level()[:, 0]
        return part

    def columns(self) -> Trace:
        """Give the trace, with the largest deviation seen and undone at any layer."""
        seen = undone = np.zeros_like(self.log_gain)
        for deviation, part in self._taken:
            seen, undone = np.maximum(seen, deviation.size()), np.maximum(undone, part.size())
        correction = self._input_undone + undone
        return {
            "shift": self._input_seen + seen,
            "correction": correction,
            "gain": np.exp(self.log_gain),
            "coverage": self.coverage,
            "updated": correction > 0,
        }

    def _lower_ceiling(self, deviation: Deviation) -> np.ndarray:
        # A device shows from the start of the network, and a class more with each layer.
        if self._ceiling is None:
            self._ceiling = deviation.deep_share(self.coverage)
        elif not self._is_whole:
            self._ceiling = np.minimum(self._ceiling, deviation.deep_share(self.coverage))
        self._goes_deeper = bool(np.count_nonzero(self._ceiling))
        return self._ceiling
