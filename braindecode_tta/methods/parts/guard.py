"""Statistics that move only by what no mix of classes explains: the core of ``auto``."""

from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf, log

import numpy as np
import torch
from torch import Tensor, nn

from ..._spectra import log_amplitude, power_spectra
from ...network import Network
from ...network.corrections import Corrected, InputCorrection
from ...network.norms import BatchNorm, Moments, StopForward, batch_moments
from ...profile import SourceProfile
from ..base import Trace
from .decisions import Decisions
from .drift import Deviation, LayerDrift
from .spectrum import SpectrumMatch
from .statistics import Statistics
from .watch import HORIZON, Averager, Coverage, LevelWatch

# Beyond this the input itself is rescaled, before rounding and eps swallow the signal.
_WRONG_UNIT = log(30)
# Once the filter moves this much (in log amplitude), what the layers saw before is stale.
_STALE = 0.5
# Offline, predictions and filter improve each other in turn. Three rounds settle them.
_ROUNDS = 3

# Gives, on each call, the blocks of one stretch with their flags of ordinary windows.
Stretch = Callable[[], Iterator[tuple[Tensor, np.ndarray]]]


class GuardedStatistics(Statistics):
    """Corrects the unit, then the spectrum if there is a profile, then each layer in turn."""

    _moves = True

    def __init__(self, network: Network, profile: SourceProfile | None = None) -> None:
        super().__init__(network)
        self._profile = profile
        self._like = torch.empty(0, dtype=network.dtype, device=network.device)
        layers = [layer for layer in network.batch_norms if layer.per_window]
        self._drifts = {
            layer: LayerDrift(layer, layer.linear or layer is layers[0]) for layer in layers
        }
        self._passes: list[Decisions] = []
        self._begins = np.zeros(0, bool)
        self.drifts = tuple(self._drifts.values())
        self.level, self.coverage = LevelWatch(), Coverage()
        has_spectrum = profile is not None and profile.log_spectra.shape[-1] > 2
        self.spectrum = SpectrumMatch(profile) if profile and has_spectrum else None
        self.gain = 1.0
        self.weight = 0.0

    @property
    def adapts(self) -> bool:
        return bool(self.drifts) or self.spectrum is not None

    def see(self, x: Tensor) -> Tensor:
        power = power_spectra(x)
        ordinary, begins = self.level.follow(log_amplitude(power))
        logits, self._passes, self._begins, start = [], [], begins, 0
        changes = [*begins.nonzero()[0].tolist(), len(x)]
        while start < len(x):
            if begins[start]:
                self._begin(x[start : start + 1])
            room = self.spectrum.room() if self.spectrum else inf
            until_change = changes[bisect(changes, start)] - start
            part = slice(start, start + int(min(self._network.batch_size, room, until_change)))
            logits.append(self._follow(x[part], power[part], ordinary[part]))
            start = part.stop
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def in_force(self) -> tuple[Moments | None, ...]:
        return tuple(map(self._moments_of, self._index))

    def explanation(self) -> Trace:
        """Give the trace of the windows last seen."""
        parts = [decisions.columns() for decisions in self._passes]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {**columns, "restart": self._begins}

    def largest_log_gain(self) -> float:
        """Give the correction of amplitude, signed, that was largest in the windows last seen."""
        return max((v for decisions in self._passes for v in decisions.log_gain.tolist()), key=abs)

    def calibrate(self, stretch: Stretch) -> Trace:
        """Fix the corrections from a whole stretch, for :meth:`recall`; give its trace."""
        self._begin(next(stretch())[0][:1])
        for _ in range(_ROUNDS if self.spectrum else 0):
            assert self.spectrum is not None
            self.spectrum.forget()
            for x, ordinary in stretch():
                self._match(x, power_spectra(x), self.recall(x), ordinary)
            self.spectrum.revise(inf)
        decisions = self._decisions(1, is_whole=True)
        self._passes = [decisions]
        for x, ordinary in stretch():
            average = self._averager(ordinary, 1.0)
            decisions.coverage = self.coverage.follow(power_spectra(x), ordinary, average)[-1:]
        # A layer's input depends on every correction before it, so each takes a pass.
        for layer, drift in self._drifts.items():
            if decisions.reaches(drift):
                drift.hold(decisions.decide(drift, self._measure(layer, stretch)))
        return {name: values[0] for name, values in decisions.columns().items()}

    def export(self) -> nn.Module:
        network, like = super().export(), self._like
        if self.spectrum is None and self.gain == 1:
            return network
        gain, offset, taps = like.new_tensor(self.gain), like.new_zeros(()), None
        if self.spectrum is not None:
            offset = like.new_tensor(self.spectrum.offset[:, None])
            taps = like.new_tensor(self.spectrum.taps()) if self.spectrum.log_gain.any() else None
        return Corrected(InputCorrection(gain, offset, taps), network)

    def held(self, layer: BatchNorm, x: Tensor) -> Tensor:
        return layer.normalise(x, self._moments_of(layer))

    def _moments_of(self, layer: BatchNorm) -> Moments | None:
        drift = self._drifts.get(layer)
        return layer.source if drift is None else drift.held(self._like)

    def _begin(self, first: Tensor) -> None:
        """Start afresh at a window: the first one, or the first of a new device."""
        self._forget_layers()
        if self.spectrum is not None:
            self.spectrum.restart()
        with torch.no_grad():
            needed = self._log_gain_needed(first)
        self.gain = 10.0 ** round(needed / log(10)) if abs(needed) > _WRONG_UNIT else 1.0

    def _forget_layers(self) -> None:
        self.weight = 0.0
        self.coverage.restart()
        for drift in self.drifts:
            drift.restart()

    def _log_gain_needed(self, first: Tensor) -> float:
        amplitude = float(log_amplitude(power_spectra(first))[0])
        if self._profile is not None:
            return self._profile.log_amplitude - amplitude
        layer = next(iter(self._drifts), None)
        if layer is None or layer.source is None:
            return 0.0
        # Show the first layer this window at two sizes: it may not depend on size at all.
        window = (first - first.mean(-1, keepdim=True)) * float(np.exp(-amplitude))
        spreads = []

        def measure(other: BatchNorm, x: Tensor) -> Tensor:
            if other is not layer:
                return other.normalise(x, other.source)
            assert layer.source is not None
            ratio = batch_moments(x)[1] / (layer.source[1] + 1e-30)
            spreads.append(0.5 * log(float(ratio.median()) + 1e-30))
            raise StopForward

        for size in (1, 10):
            with suppress(StopForward):
                self._network(size * window, measure)
        follows_size = spreads[1] - spreads[0] > log(5)
        return -amplitude - spreads[0] if follows_size else 0.0

    def corrected(self, x: Tensor) -> Tensor:
        x = x if self.gain == 1 else x * self.gain
        return x if self.spectrum is None else self.spectrum.apply(x)

    def _decisions(self, n_windows: int, is_whole: bool = False) -> Decisions:
        n_chans = self._network.window_shape[-2]
        return Decisions(n_windows, n_chans, self.gain, self.spectrum, is_whole)

    def _averager(self, ordinary: np.ndarray, decay: float) -> Averager:
        average = Averager(self.weight, ordinary, decay)
        self.weight = float(average.counts[-1])
        return average

    def _follow(self, x: Tensor, power: np.ndarray, ordinary: np.ndarray) -> Tensor:
        """Predict windows, each with the corrections that it and its past call for."""
        n_windows = len(x)
        decisions = self._decisions(n_windows)
        self._passes.append(decisions)
        if self.drifts:
            # The first window must count, or there would be no average to speak of.
            ordinary = ordinary | (np.arange(n_windows) == 0) if not self.weight else ordinary
            average = self._averager(ordinary, 1 - 1 / HORIZON)
            decisions.coverage = self.coverage.follow(power, ordinary, average)

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            drift = self._drifts.get(layer)
            if drift is None:
                return layer.normalise(z, layer.source)
            return drift.correct(z, decisions.decide(drift, drift.follow(z, n_windows, average)))

        logits = self._network(self.corrected(x), normalise)
        if self.spectrum is not None:
            is_due = self.spectrum.room() == n_windows
            self._match(x, power, logits, ordinary)
            if is_due and self.spectrum.revise(HORIZON) > _STALE:
                self._forget_layers()
        return logits

    def _match(self, x: Tensor, power: np.ndarray, logits: Tensor, ordinary: np.ndarray) -> None:
        assert self.spectrum is not None
        probabilities = logits.detach().softmax(1).cpu().numpy()
        self.spectrum.follow(x, self.gain, power, probabilities, ordinary)

    def _measure(self, layer: BatchNorm, stretch: Stretch) -> Deviation:
        """Measure one layer over a stretch, with the corrections so far in force."""
        self.weight = 0.0
        deviations: list[Deviation] = []

        def normalise(other: BatchNorm, z: Tensor) -> Tensor:
            if other is not layer:
                return self.held(other, z)
            deviations[:] = [self._drifts[layer].follow(z, len(ordinary), average)]
            raise StopForward

        for x, ordinary in stretch():
            average = self._averager(ordinary, 1.0)
            with suppress(StopForward):
                self._network(self.corrected(x), normalise)
        return deviations[0].last()
