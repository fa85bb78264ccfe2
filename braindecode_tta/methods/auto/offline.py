"""Choose one correction for each stretch between two changes of device, from all its windows."""

from math import ceil

import numpy as np
import torch
from torch import Tensor

from ..._spectra import log_amplitude
from ...states import States, describe, variety
from ..base import Reader
from .corrector import Corrector
from .evidence import HORIZON, Evidence, LevelWatch
from .repairs import correction_of, find_repairs
from .vote import FLIP, GAIN, TILT, handicaps, held_back, vote

# The forward passes that the trials may take, for each window of the recording.
_EFFORT = 2.4
# A second vote is held among the winner of the first and its neighbours at these steps.
_NEARBY = np.array([(0, 0), (0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5)])


class OfflineCorrector(Corrector):
    """Looks through the recording first; :meth:`settle` then puts a stretch's choice in force."""

    def survey(self, read: Reader) -> np.ndarray:
        """Measure all windows, and give the start of each stretch with the end of the last."""
        self._read, span = read, self._network.span
        self._power, self._means = map(
            np.concatenate, zip(*map(self._measure, read(0, None)), strict=True)
        )
        self._is_evidence, begins = LevelWatch().follow(log_amplitude(self._power))
        # Where sequences overlap, only those that share no window count.
        self._is_new = np.arange(len(begins)) // span % self._network.overlap == 0
        return np.append(np.flatnonzero(begins) // span * span, len(begins))

    def settle(self, start: int, stop: int) -> None:
        """Decide for the windows from one position to another."""
        self.withdraw()
        network, rows = self._network, np.arange(start, stop)
        is_evidence = self._is_evidence[rows] & self._is_new[rows]
        rows = rows[is_evidence] if is_evidence.any() else rows
        evidence = Evidence(network.window_shape[-2], network.n_classes, len(rows))
        # Only the latest means are kept, so they are put in an order in which any will do.
        means = np.random.default_rng(0).permutation(self._means[rows])
        evidence.add(describe(self._power[rows]), self._power[rows], means)
        signal, candidates = variety(evidence.latest()), self._candidates()
        # A choice that cannot be withdrawn needs a long recording behind it.
        coverage = signal.coverage * min(len(rows) / HORIZON, 1) ** 2
        n_trials = len(candidates) + len(_NEARBY) + 1
        x, positions = self._sample(rows, max(n_trials / _EFFORT, len(rows) / HORIZON))
        firsts = np.linspace(0, len(x) // network.span - 1, 16).astype(int) * network.span
        self.source.probe(x[firsts[5] : firsts[5] + network.span])
        for first in np.unique(firsts):
            self.source.measure(x[first : first + network.span])
        # With the whole recording in view, the vote raises muffled bands as well as the rule does.
        repairs = find_repairs(
            evidence, self.source, signal.coverage, by_class=False, raises_bands=False
        )
        candidates = self._candidates()  # fewer, if the network has turned out to rescale
        setting, lead, moments = 0 * candidates[0], np.nan, None
        if coverage:
            states, is_known = States(evidence.latest()), np.isin(positions, rows)
            places = np.searchsorted(rows, positions[is_known])

            def explained(probabilities: np.ndarray) -> float:
                outputs = np.zeros((len(rows), network.n_classes))
                outputs[places] = probabilities[is_known]
                return float(states.explained(outputs))

            def run(settings: np.ndarray) -> list[np.ndarray]:
                return [self._probabilities(correction_of(repairs, s)(x)) for s in settings]

            outputs = run(candidates)
            shares = np.array(list(map(explained, outputs)))
            is_repaired = not correction_of(repairs, setting).is_idle
            frozen = self._probabilities(x) if is_repaired else outputs[0]
            level_gap = self._level_gap(evidence, repairs)
            costs = handicaps(candidates, self._chance, outputs[0], level_gap)
            lead, setting = shares[0] - explained(frozen), vote(candidates, shares - costs, True)
            best = outputs[0]
            if held_back(setting, coverage).any():
                setting = held_back(setting, 1) if setting[FLIP] < 0.5 else np.eye(4)[FLIP]
                nearby = np.tile(setting, (len(_NEARBY), 1))
                nearby[:, [GAIN, TILT]] += _NEARBY * (not self.source.rescales, 1)
                outputs = run(nearby)
                refined = np.array(list(map(explained, outputs)))
                scores, setting = refined - self._chance * _NEARBY.any(1), 0 * setting
                if scores.max() > shares[0]:  # or else no correction does as well
                    setting, best, shares = vote(nearby, scores, True), outputs[0], refined
            setting = held_back(setting, coverage)
            if network.batch_norms and setting.any():
                renewed = self._renewed(correction_of(repairs, setting)(x))
                if (explained(renewed) - shares.max()) * coverage**2 > self._chance:
                    moments, best = self.layers.renewed_moments(), renewed
            self._note_evidence([best, frozen], np.array([explained(best), explained(frozen)]))
        x = correction_of(repairs, setting)(x)
        # An hour of REM alone, with its bursts of eye movements, can look interleaved too.
        if signal.is_interleaved and network.batch_norms and len(rows) >= HORIZON // 2:
            self._renewed(x)
            moments = self.layers.renewed_moments()
        if moments is None:
            self.layers.restart()
            for batch in x.split(network.batch_size):
                self.layers.follow_montage(batch)
        self._enforce(repairs, setting, lead, coverage, moments or self.layers.realigned_moments())

    def _sample(self, rows: np.ndarray, spacing: float) -> tuple[Tensor, np.ndarray]:
        """Read evenly spaced windows, or whole sequences, and give them with their positions."""
        span = self._network.span
        sequences = np.unique(rows // span)
        chosen = sequences[
            ((np.arange(ceil(len(sequences) / spacing)) + 0.5) * spacing)
            .astype(int)
            .clip(max=len(sequences) - 1)
        ]
        x = torch.cat(
            [block for n in chosen.tolist() for block in self._read(n * span, n * span + span)]
        )
        return x, (chosen[:, None] * span + np.arange(span)).ravel()

    def _renewed(self, x: Tensor) -> np.ndarray:
        """Give the layers the statistics of these windows, in batches that each stand for all."""
        span, n_batches = self._network.span, ceil(len(x) / max(self._network.batch_size, 64))
        sequences = np.arange(len(x)).reshape(-1, span)
        batches = [sequences[i::n_batches].ravel() for i in range(min(n_batches, len(sequences)))]
        logits = torch.cat([self.layers.renew(x[rows]) for rows in batches])
        return self._softmax(logits)[np.argsort(np.concatenate(batches))]
