"""Choose one correction for each stretch between two changes of device, from all its windows."""

from collections.abc import Callable, Iterator
from functools import partial
from math import ceil

import numpy as np
import torch
from torch import Tensor

from ...network.norms import AllMoments
from ...utils.order import INTERLEAVED
from ...utils.spectra import log_amplitude
from . import vote
from .constants import CONSTANTS as C
from .corrector import Corrector
from .evidence import Evidence, LevelWatch
from .filters import FLIP, GAIN, TILT
from .repairs import Repairs, find_repairs, without_lines
from .states import States, Variety, variety
from .verdict import can_judge

# The directions, in gain and tilt, of the candidates of the second vote.
_AROUND = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


class OfflineCorrector(Corrector):
    """Looks through the recording first; :meth:`settle` then puts a stretch's choice in force."""

    def survey(self, read: Callable[[int, int | None], Iterator[Tensor]]) -> np.ndarray:
        """Measure all windows, and give the start of each stretch with the end of the last."""
        self._read, span = read, self._network.span
        measures = zip(*map(self._measure, read(0, None)), strict=True)
        self._features, self._power, self._means = map(np.concatenate, measures)
        self._is_evidence, begins = LevelWatch().follow(log_amplitude(self._power))
        # Where sequences overlap, only those that share no window count.
        self._is_new = np.arange(len(begins)) // span % self._network.overlap == 0
        self._is_crop = self._network.order.are_crops(0, len(begins))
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
        evidence.add(self._features[rows], self._power[rows], means, self._is_crop[rows])
        signal = Variety() if network.order.declared == INTERLEAVED else variety(evidence.latest())
        # A choice that cannot be withdrawn needs a long recording behind it.
        coverage = signal.coverage * min(len(rows) / C.horizon, 1) ** 2
        n_runs = len(self._candidates()) + len(_AROUND) + 1
        x, positions = self._sample(rows, max(n_runs / C.offline_effort, len(rows) / C.horizon))
        firsts = np.linspace(0, len(x) // network.span - 1, 16).astype(int) * network.span
        self.expected.probe(x[firsts[5] : firsts[5] + network.span])
        if self.expected.needs_measuring:
            clean = without_lines(x, evidence, self.expected, network.welch)
            for first in np.unique(firsts):
                self.expected.measure(clean[first : first + network.span])

        found = find_repairs(evidence, self.expected, network.welch, signal.coverage, offline=True)
        states = States(evidence.latest())
        setting, lead, best = np.zeros(4), np.nan, np.nan
        explained = partial(_explained, states, rows, positions)
        if coverage:
            level_gap = self._level_gap(evidence, found)
            setting, lead, best = self._vote(x, found, level_gap, coverage, explained)
        self._correct_input(found, setting, lead, coverage)
        moments = None
        if network.batch_norms and setting.any():
            # A whole night has all stages, so its statistics may help where a filter did.
            if (explained(self._renewed(self.corrected(x))) - best) * coverage**2 > self._chance:
                moments = self.layers.renewed_moments(network.source_moments, 1, 0)
            self.layers.restart()
        self._use_statistics(moments or self._statistics(x, rows), found)
        if self.columns["updated"] and can_judge(len(rows), signal.coverage):
            self._keep_if_better(start, stop, rows, states)

    def _vote(
        self,
        x: Tensor,
        found: Repairs,
        level_gap: float | None,
        coverage: float,
        explained: Callable[[np.ndarray], float],
    ) -> tuple[np.ndarray, float, float]:
        """Give a setting, what the repairs add to the share explained, and the best share."""

        def run(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            copies = (self._correction_of(found, setting)(x) for setting in settings)
            outputs = [self._softmax(self.predict(copy)) for copy in copies]
            return outputs[0], np.array(list(map(explained, outputs)))

        settings = self._candidates()
        repaired, shares = run(settings)
        is_idle = self._correction_of(found, settings[0]).is_idle
        frozen = repaired if is_idle else self._softmax(self.predict(x))
        scores = shares - vote.penalties(settings, self._chance, repaired, level_gap)
        setting, best = vote.weighted_mean(settings, scores, offline=True), repaired
        top = shares.max()
        if vote.held_back(setting, coverage).any():
            setting = vote.held_back(setting, 1) if setting[FLIP] < 0.5 else np.eye(4)[FLIP]
            nearby, steps = np.tile(setting, (len(_AROUND), 1)), C.nearby * _AROUND
            nearby[:, TILT] += steps[:, 1]
            if not self.expected.rescales:
                nearby[:, GAIN] += steps[:, 0]
            chosen, refined = run(nearby)
            scores, setting = np.where(steps.any(1), refined - self._chance, refined), 0 * setting
            if scores.max() > shares[0]:  # or else no correction does as well
                setting, best = vote.weighted_mean(nearby, scores, offline=True), chosen
                top = refined.max()
        self._note_evidence([best, frozen], np.array([explained(best), explained(frozen)]))
        return vote.held_back(setting, coverage), shares[0] - explained(frozen), top

    def _statistics(self, x: Tensor, rows: np.ndarray) -> AllMoments:
        """Measure the layers behind the correction in force, as the order of the classes allows."""
        network, guess, trials = self._network, self.guess, rows[~self._is_crop[rows]]
        guess.review(self._features[trials])
        if guess.wants_frozen and len(trials):  # on the trials in the middle
            trials = trials[max(len(trials) - C.horizon, 0) // 2 :][: C.horizon]
            middle, positions = self._sample(trials, 1)
            guess.shares(np.isin(positions, trials), self._softmax(self.predict(middle)))
            guess.review(self._features[trials])
        self.share = float(guess.shares(np.zeros(1, bool))[0])
        if self.share < 1:
            for batch in self.corrected(x).split(network.batch_size):
                self.layers.follow_montage(batch)
        if self.share and network.batch_norms:
            self._renewed(self.corrected(self._sample(rows, len(rows) / C.horizon)[0]))
        return self.layers.realigned_moments(len(rows))

    def _n_source(self) -> float:
        """With the whole recording in view, the source only makes up for too few windows."""
        return max(C.source_windows - self.layers.n_renewed, 0)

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


def _explained(
    states: States, rows: np.ndarray, positions: np.ndarray, probabilities: np.ndarray
) -> float:
    """Give the share of the states at some rows that the predictions for a sample explain."""
    is_known = np.isin(positions, rows)
    outputs = np.zeros((len(rows), probabilities.shape[1]))
    outputs[np.searchsorted(rows, positions[is_known])] = probabilities[is_known]
    return float(states.explained(outputs))
