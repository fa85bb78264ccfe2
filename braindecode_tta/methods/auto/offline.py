"""Choose one correction for each stretch between two changes of device, from all its windows."""

from collections.abc import Callable, Iterator
from math import ceil

import numpy as np
import torch
from torch import Tensor

from ...network.corrections import Correction
from ...utils.order import FEW_CHANNELS, INTERLEAVED, guessed_shares, has_runs
from ...utils.spectra import log_amplitude
from .constants import CONSTANTS as C
from .corrector import Corrector
from .decision import FLIP, GAIN, TILT, decide, held_back, vote
from .evidence import Evidence, LevelWatch
from .repairs import correction_of, find_repairs
from .states import States, Variety, describe, variety
from .verdict import can_judge

# The directions, in gain and tilt, of the candidates of the second vote.
_AROUND = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


class OfflineCorrector(Corrector):
    """Looks through the recording first; :meth:`settle` then puts a stretch's choice in force."""

    # What showed the order of the classes, for the trace.
    basis = "guess"

    def survey(self, read: Callable[[int, int | None], Iterator[Tensor]]) -> np.ndarray:
        """Measure all windows, and give the start of each stretch with the end of the last."""
        self._read, span = read, self._network.span
        measures = zip(*map(self._measure, read(0, None)), strict=True)
        self._power, self._means = map(np.concatenate, measures)
        self._is_evidence, begins = LevelWatch().follow(log_amplitude(self._power))
        # Where sequences overlap, only those that share no window count.
        self._is_new = np.arange(len(begins)) // span % self._network.overlap == 0
        return np.append(np.flatnonzero(begins) // span * span, len(begins))

    def forward_and_track(self, x: Tensor, first: int) -> Tensor:
        """Give the logits of windows, from this position on in the stretch that was settled."""
        return self.predict(x) if self._known is None else self._known[first : first + len(x)]

    def predict(self, x: Tensor) -> Tensor:
        """Compute logits under the correction in force."""
        return self._logits(self.corrected(x), self.current_moments())

    def settle(self, start: int, stop: int) -> None:
        """Decide for the windows from one position to another."""
        self.withdraw()
        self._known: Tensor | None = None
        network, rows = self._network, np.arange(start, stop)
        is_evidence = self._is_evidence[rows] & self._is_new[rows]
        rows = rows[is_evidence] if is_evidence.any() else rows
        evidence = Evidence(network.window_shape[-2], network.n_classes, len(rows))
        # Only the latest means are kept, so they are put in an order in which any will do.
        means = np.random.default_rng(0).permutation(self._means[rows])
        evidence.add(describe(self._power[rows]), self._power[rows], means)
        known, self.basis = network.order.overall(len(self._power))
        signal = Variety() if known == INTERLEAVED else variety(evidence.latest())
        candidates = self._candidates()
        # A choice that cannot be withdrawn needs a long recording behind it.
        coverage = signal.coverage * min(len(rows) / C.horizon, 1) ** 2
        n_trials = len(candidates) + len(_AROUND) + 1
        x, positions = self._sample(rows, max(n_trials / C.effort, len(rows) / C.horizon))
        firsts = np.linspace(0, len(x) // network.span - 1, 16).astype(int) * network.span
        self.expected.probe(x[firsts[5] : firsts[5] + network.span])
        for first in np.unique(firsts):
            self.expected.measure(x[first : first + network.span])
        # With the whole recording in view, the vote raises muffled bands as well as the rule does.
        repairs = find_repairs(
            evidence, self.expected, signal.coverage, by_class=False, raises_bands=False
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
                return [self._softmax(self.predict(correction_of(repairs, s)(x))) for s in settings]

            outputs = run(candidates)
            shares = np.array(list(map(explained, outputs)))
            is_repaired = not correction_of(repairs, setting).is_idle
            frozen = self._softmax(self.predict(x)) if is_repaired else outputs[0]
            level_gap = self._level_gap(evidence, repairs)
            setting = decide(candidates, shares, outputs[0], self._chance, level_gap)
            lead, best = shares[0] - explained(frozen), outputs[0]
            if held_back(setting, coverage).any():
                setting = held_back(setting, 1) if setting[FLIP] < 0.5 else np.eye(4)[FLIP]
                nearby, steps = np.tile(setting, (len(_AROUND), 1)), C.nearby * _AROUND
                nearby[:, [GAIN, TILT]] += steps * (not self.expected.rescales, 1)
                outputs = run(nearby)
                refined = np.array(list(map(explained, outputs)))
                scores, setting = refined - self._chance * steps.any(1), 0 * setting
                if scores.max() > shares[0]:  # or else no correction does as well
                    setting, best, shares = vote(nearby, scores, True), outputs[0], refined
            setting = held_back(setting, coverage)
            if network.batch_norms and setting.any():
                renewed = self._renewed(correction_of(repairs, setting)(x))
                if (explained(renewed) - shares.max()) * coverage**2 > self._chance:
                    source = network.source_moments
                    moments, best = self.layers.renewed_moments(source, 1, 0), renewed
            self._note_evidence([best, frozen], np.array([explained(best), explained(frozen)]))
        correction = correction_of(repairs, setting)
        share = float(known == INTERLEAVED)
        if known is None:
            share = self._guess(correction, rows, signal, evidence.latest())
        if moments is None:
            self.layers.restart()
            for batch in correction(x).split(network.batch_size) if share < 1 else ():
                self.layers.follow_montage(batch)
            moments = self.layers.realigned_moments(len(rows))
        if share and network.batch_norms:
            self._renewed(correction(self._sample(rows, len(rows) / C.horizon)[0]))
        self.share = share
        self._apply(repairs, setting, lead, coverage, moments)
        if self.columns["updated"] and can_judge(len(rows), signal.coverage):
            self._keep_if_better(start, stop, rows, States(evidence.latest()))

    def _n_source(self) -> float:
        """With the whole recording in view, the source only makes up for too few windows."""
        return max(C.source_windows - self.layers.n_renewed, 0)

    def _guess(
        self, correction: Correction, rows: np.ndarray, signal: Variety, features: np.ndarray
    ) -> float:
        """Guess how far the classes are interleaved, from the windows in the middle."""
        network, n_chans = self._network, self._network.window_shape[-2]
        # An hour of REM alone, with its bursts of eye movements, scatters too.
        scatters = signal.scatters and len(rows) >= C.horizon // 2
        shows_runs, frozen = signal.shows_states, np.ones((1, network.n_classes))
        if n_chans > FEW_CHANNELS and network.batch_norms and not (scatters or shows_runs):
            first = max(len(rows) - C.horizon, 0) // 2
            x, positions = self._sample(rows[first : first + C.horizon], 1)
            frozen = self._softmax(self._logits(correction(x), network.source_moments))
            frozen, features = frozen[np.isin(positions, rows)], features[np.isin(rows, positions)]
            shows_runs = has_runs(None, frozen.argmax(1), np.ones(len(frozen), bool), features)
        return float(guessed_shares(frozen, n_chans, shows_runs=shows_runs, scatters=scatters)[-1])

    def _keep_if_better(self, start: int, stop: int, rows: np.ndarray, states: States) -> None:
        """Compare the result, with all its parts, with the frozen network's on every window."""
        source, logits = self._network.source_moments, []
        for x in self._read(start, stop):
            logits.append(torch.stack([self.predict(x), self._logits(x, source)], dim=1))
        both = torch.cat(logits)
        outputs = [self._softmax(both[:, column])[rows - start] for column in (0, 1)]
        explained = states.explained(np.stack(outputs))
        # Where neither explains anything, a plain fault is still better repaired.
        if is_worse := explained[1] > max(explained[0], self._chance):
            coverage = self.columns["coverage"]
            self.withdraw()
            self.columns = self.columns | {"coverage": coverage}
            outputs[0], explained[0] = outputs[1], explained[1]
        self._note_evidence(outputs, explained)
        self._known = both[:, int(is_worse)]

    def _sample(self, rows: np.ndarray, spacing: float) -> tuple[Tensor, np.ndarray]:
        """Read evenly spaced windows, or whole sequences, and give them with their positions."""
        span, spacing = self._network.span, max(spacing, 1)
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
