"""Predict with the correction in force, gather evidence, and review it ever more rarely."""

from bisect import bisect
from dataclasses import replace
from itertools import groupby
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..._spectra import log_amplitude, power_spectra
from ...coherence import FEWEST, Variety, octaves, variety
from ...network import Network
from ...network.corrections import Corrected
from ...profile import SourceProfile
from ..base import Reader, Trace
from ..parts.statistics import Statistics
from . import layers
from .account import Account
from .bank import CAPACITY, Bank
from .correction import Correction, Findings
from .judge import Judge
from .migration import from_format_1
from .references import LayerReference, ProfileReference, Reference
from .settings import Knob, untouched
from .trials import Record, Trials
from .units import UnitReference
from .watch import HORIZON, LevelWatch, since_step

# The wait between two reviews, as a share of the stream so far, and at most.
_PATIENCE, _LONGEST_WAIT = 0.13, 128
# What the judge chose stands until the trust is this high again, or as high as it was then.
_ENOUGH_TRUST = 0.5
# Offline, the bank is filled with runs of windows: a run's length, and the most runs.
_RUN, _N_RUNS = 8, 96


class _Piece(NamedTuple):
    """Consecutive windows of one step that had the same correction."""

    length: int
    columns: Trace
    correction: Correction | None
    moments: layers.AllMoments


class Corrector(Statistics):
    """The correction of the input and of the layers that the evidence so far supports."""

    _moves = True

    def __init__(self, network: Network, profile: SourceProfile | None = None) -> None:
        super().__init__(network)
        self._source = self.moments
        self._pieces: list[_Piece] = []
        self.watch, self.bank, self.record, self.account = LevelWatch(), Bank(), Record(), Account()
        self.reference = _best_reference(network, profile)
        self.n_sequences = self.n_seen = 0
        self._restart()

    def restored(self) -> None:
        self._correction = None if self.applied is None else Correction(*self.applied)

    def migrated(self, path: str, saved: dict[str, Any]) -> dict[str, Any]:
        return from_format_1(path, saved, self._network)

    def corrected(self, x: Tensor) -> Tensor:
        return x if self._correction is None else self._correction(x)

    def on_spectra(self, power: np.ndarray) -> np.ndarray:
        """Give the spectra that windows would have under the correction in force."""
        return power if self._correction is None else self._correction.on_spectra(power)

    def see(self, x: Tensor) -> Tensor:
        span, power, self._pieces = self._network.span, power_spectra(x.detach()), []
        is_evidence, changes = self._screen(power)
        start = 0
        while start < len(x):
            first, is_restart = slice(start, start + span), start in changes
            if is_restart:
                self._restart()
            gathered = start
            if self.count >= self.next_review and is_evidence[first].any():
                self._gather(x[first], power[first], is_evidence[first])  # it counts for itself
                self._review(x[first], power[first])
                gathered += span
            until_review = gathered + self._network.whole(max(self.next_review - self.count, 0))
            until_change = changes[bisect(changes, start)]
            stop = min(max(until_review, first.stop), until_change)
            self._gather(x[gathered:stop], power[gathered:stop], is_evidence[gathered:stop])
            columns = {**self.account.columns(), "restart": is_restart}
            self._pieces.append(_Piece(stop - start, columns, self._correction, self.moments))
            start = stop
        return self.replay(x)

    def replay(self, x: Tensor) -> Tensor:
        logits, start = [], 0
        # Most reviews change nothing, and must not cut the batches short.
        for _, alike in groupby(self._pieces, lambda p: (id(p.correction), id(p.moments))):
            lengths, _, (correction, *_), (moments, *_) = zip(*alike, strict=True)
            for part in x[start : (start := start + sum(lengths))].split(self._network.batch_size):
                logits.append(self.with_moments(correction(part) if correction else part, moments))
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def explanation(self) -> Trace:
        """Give the trace of the windows last seen."""
        lengths, pieces, _, _ = zip(*self._pieces, strict=True)
        trace = {name: np.repeat([piece[name] for piece in pieces], lengths) for name in pieces[0]}
        trace["restart"] &= np.isin(np.arange(sum(lengths)), np.cumsum([0, *lengths]))
        return trace

    def calibrate(self, read: Reader, start: int, power: np.ndarray, ordinary: np.ndarray) -> None:
        """Choose one correction for a whole stretch, given its spectra, for :meth:`recall`."""
        self._restart()
        n_windows, signal = len(power), variety(octaves(power[ordinary]))
        self.count, n_before = n_windows, self.n_seen
        # A choice that cannot be withdrawn needs a long recording behind it.
        signal = replace(signal, trust=signal.trust * min(n_windows / HORIZON, 1) ** 2)
        n_runs = min(_N_RUNS, -(-n_windows // _RUN))
        runs = np.linspace(0, max(n_windows - _RUN, 0), n_runs).astype(int) // 2 * 2
        # In rounds, so that most proposals are dropped after a quarter of the bank.
        rounds = {0.25: runs[::4], 0.6: runs[2::4], 1: runs[1::2]} if signal.trust else {1: runs}
        for share, firsts in rounds.items():
            self.n_seen = n_before + ceil(share * n_windows)  # which paces the effort
            for first in firsts.tolist():
                x = torch.cat(list(read(start + first, start + min(first + _RUN, n_windows))))
                numbers = first + np.arange(len(x))
                is_new = ordinary[numbers] & ~np.isin(numbers, self.bank.numbers)
                self.bank.add(
                    x, np.flatnonzero(is_new & (numbers % 2 == 0)), numbers, power[numbers]
                )
            if len(self.bank):
                rows = self.bank.spread(_RUN)
                self.reference.begin(self.bank.stacked(rows), self.bank.power[rows])
                self.reference.learn(self.bank.stacked(rows), self.bank.power[rows])
                self._decide(signal, len(self.bank), is_fresh=True)
        self.bank.restart()

    def export(self) -> nn.Module:
        network = super().export()
        if self._correction is None:
            return network
        like = torch.empty(0, dtype=self._network.dtype, device=self._network.device)
        return Corrected(self._correction.as_module(like), network)

    def _restart(self) -> None:
        """Start afresh: at the first window, or the first of a new device."""
        self.bank.restart()
        self.record.restart()
        self.account.restart()
        self.setting = untouched(self._network.window_shape[-2])
        # The fields of the correction that the setting gave.
        self.applied: tuple[np.ndarray, ...] | None = None
        self.moments = self._source
        # The octaves of the latest windows, the newest last.
        self.history = np.zeros((HORIZON, 0), np.float32)
        # Windows of evidence: so far, before the oldest that counts, and at events to come.
        self.count = self.first = self.next_review = self.next_measure = self.next_decision = 0
        # The trust on which the setting was chosen.
        self.backing = 0.0
        self.restored()

    def _screen(self, power: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Flag the windows that count as evidence; list where a device begins, and the end."""
        span, n_windows = self._network.span, len(power)
        # Where sequences overlap, only those that share no window count.
        sequences = self.n_sequences + np.arange(n_windows) // span
        self.n_sequences, is_new = int(sequences[-1]) + 1, sequences % self._network.overlap == 0
        is_evidence, begins = np.zeros((2, n_windows), bool)
        is_evidence[is_new], begins[is_new] = self.watch.follow(log_amplitude(power[is_new]))
        changes = begins.nonzero()[0].tolist()
        for change in changes:  # a sequence is corrected as one, for the device that ends it
            is_evidence[change // span * span : change] = False
        return is_evidence, [*(change // span * span for change in changes), n_windows]

    def _gather(self, x: Tensor, power: np.ndarray, is_evidence: np.ndarray) -> None:
        if not is_evidence.all():
            x, power = x[torch.from_numpy(is_evidence)], power[is_evidence]
        if len(x):
            bands = octaves(power).astype(np.float32)
            history = self.history if self.count else np.zeros((HORIZON, bands.shape[1]), "f4")
            self.history = np.concatenate([history[len(x) :], bands[-HORIZON:]])
            self.bank.offer(x, self.count + np.arange(len(x)), power)
            self.count, self.n_seen = self.count + len(x), self.n_seen + len(x)

    @torch.no_grad()
    def _review(self, x: Tensor, power: np.ndarray) -> None:
        if n_recent := since_step(self.history[self.first - self.count :].mean(1)):
            self.first = self.count - n_recent
            self.bank.drop_before(self.first)
            self.record.peak = 0.0
        signal = variety(self.history[self.first - self.count :])
        if not self.next_review:
            self.reference.begin(x, power)
        if is_fresh := self.count >= self.next_measure:
            self.reference.learn(x, power)
            self.next_measure = self.count + min(self.count // 2, HORIZON)
        can_speak = signal.trust >= min(self.backing, _ENOUGH_TRUST) or signal.is_interleaved
        if can_speak and self.count >= self.next_decision:
            self._decide(signal, CAPACITY, is_fresh)
        self.account.trust = signal.trust
        wait = self.count if self.count < FEWEST / 2 else _PATIENCE * self.count
        self.next_review = self.count + int(min(wait, _LONGEST_WAIT)) - 1

    def _decide(self, signal: Variety, capacity: int, is_fresh: bool) -> None:
        """Put the judge's choice in force. Layers are measured if it is new, or if they are due."""
        network, findings = self._network, Findings(self.bank, self.reference)
        trials = Trials(network, self.bank, findings, self.record)
        has_layers, held = bool(network.batch_norms), self.setting
        judge = Judge(held, findings, trials, signal, self.count - self.first, has_layers)
        self.setting = setting = judge.choose(self.n_seen)
        self.backing = signal.trust * bool(setting.any())
        correction = findings.correction(setting)
        if not correction.equals(self._correction):
            self.applied = None if correction.is_idle else correction.fields()
            self.restored()
        was_measured = signal.trust and setting[0, Knob.LAYERS]
        if is_fresh or was_measured or not np.array_equal(setting, held):
            self.moments = trials.moments(setting) or self._realigned()
        self.account.note(setting, findings, trials, signal.trust)
        self.account.layers = layers.distance(self.moments, self._source)
        trials.close(capacity)

    def _realigned(self) -> layers.AllMoments:
        if not layers.montage_layers(self._network):
            return self._source
        sample = self.bank.stacked(self.bank.spread(layers.SAMPLE))
        return layers.realigned(self._network, self.corrected(sample))


def _best_reference(network: Network, profile: SourceProfile | None) -> Reference:
    if profile is not None:
        return ProfileReference(profile)
    layer = next(iter(network.batch_norms), None)
    if layer is not None and layer.linear and layer.source is not None:
        return LayerReference(network, layer)
    return UnitReference(network)
