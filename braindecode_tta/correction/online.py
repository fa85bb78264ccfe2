"""Predict with the correction in force, try the candidates in turn, and vote now and then."""

from bisect import bisect
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..network import Network
from ..network.corrections import Correction
from ..network.norms import AllMoments
from ..profile import SourceProfile
from ..utils.spectra import log_amplitude
from .constants import CONSTANTS as C
from .corrector import Corrector, trace_of
from .decision import FLIP, decide, held_back
from .evidence import Evidence, LevelWatch, Trials, pushed
from .repairs import correction_of, find_repairs
from .states import States, Variety, describe, variety


class _Piece(NamedTuple):
    """Consecutive windows of one step that had the same correction."""

    length: int
    columns: dict[str, Any]
    correction: Correction | None
    moments: AllMoments


class OnlineCorrector(Corrector):
    """Depends only on the windows so far, and not on the steps that they came in."""

    def __init__(self, network: Network, profile: SourceProfile | None = None) -> None:
        # The repairs that the rules found at the last vote, and whether the polarity is flipped.
        self.repairs: dict[str, np.ndarray] | None = None
        self.is_flipped = False
        super().__init__(network, profile)
        self._pieces: list[_Piece] = []
        self.watch, self.trials = LevelWatch(), Trials(network.n_classes)
        self.evidence = Evidence(network.window_shape[-2], network.n_classes)
        self.n_sequences = self.last_vote = self.next_vote = 0
        # A correction that an earlier release saved stands until there is this much evidence.
        self.held_until = 0
        # A stream that began without the rule for muffled bands, or the margin, goes on without it.
        self.raises_bands = self.needs_margin = True
        self.has_no_runs = self.is_interleaved = False

    def restored(self) -> None:
        """Also forget the corrections that were being tried."""
        super().restored()
        self._tried: list[Correction] | None = None

    def see(self, x: Tensor) -> Tensor:
        """Compute the logits of the stream's next windows, and learn from them."""
        span, (power, means), self._pieces = self._network.span, self._measure(x), []
        is_evidence, changes = self._screen(power)
        measures, logits, start = (describe(power), power, means), [], 0
        while start < len(x):
            first, is_restart = slice(start, start + span), start in changes
            if is_restart:
                self._restart()
            if self.evidence.count >= self.next_vote and is_evidence[first].any():
                self._review(x[first].detach(), [values[first] for values in measures])
            until_vote = start + self._network.whole(max(self.next_vote - self.evidence.count, 1))
            rows = slice(start, min(until_vote, changes[bisect(changes, start)]))
            columns = {**self.columns, "restart": is_restart}
            self._pieces.append(_Piece(rows.stop - start, columns, self._correction, self.moments))
            logits.append(self._predict(x[rows], self._pieces[-1]))
            if (is_new := is_evidence[rows]).any():
                self._try_candidates(x[rows].detach(), logits[-1], is_new)
                self.evidence.add(*(values[rows][is_new] for values in measures))
            start = rows.stop
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def replay(self, x: Tensor) -> Tensor:
        """Compute logits for the windows last seen, each as it was corrected then."""
        parts = x.split([piece.length for piece in self._pieces])
        return torch.cat(list(map(self._predict, parts, self._pieces)))

    def trace(self) -> dict[str, np.ndarray]:
        """Give the trace of the windows last seen."""
        return trace_of([p.columns for p in self._pieces], [p.length for p in self._pieces])

    def _predict(self, x: Tensor, piece: _Piece) -> Tensor:
        return self._logits(x if piece.correction is None else piece.correction(x), piece.moments)

    def _restart(self) -> None:
        """Start afresh: at the first window, or the first of a new device."""
        self.withdraw()
        self.evidence.restart()
        self.trials.clear()
        self.last_vote = self.next_vote = self.held_until = 0
        self.is_flipped = self.has_no_runs = self.is_interleaved = False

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

    @torch.no_grad()
    def _try_candidates(self, x: Tensor, logits: Tensor, is_new: np.ndarray) -> None:
        """Run each candidate on the windows whose turn it is, and note all predictions."""
        span, count, trials = self._network.span, self.evidence.count, self._corrections()
        outputs = np.zeros((len(x), *self.trials.outputs.shape[1:]), np.float32)
        outputs[:, 0] = self._softmax(logits)
        # Each row's sequence, numbered by the evidence before it; -1 if it adds none.
        numbers = (count + np.cumsum(is_new) - is_new)[::span] // span
        numbers = np.where(is_new.reshape(-1, span).any(1), numbers, -1).repeat(span)
        spacing = max(C.spacing, -(-len(trials) // 2)) + self.last_vote // C.horizon * C.spacing
        spacing = min(spacing, C.horizon // C.wait[0])
        # Single windows are shared out, so that no push waits for all candidates. Sequences differ
        # too much from each other for that.
        turns = np.arange(len(trials)) % spacing * (span == 1)
        is_due = (numbers[:, None] % spacing == turns) & (numbers[:, None] >= 0)
        is_due &= not self.has_no_runs
        has_repairs = not trials[1].is_idle
        is_due[:, 0] &= has_repairs
        # A candidate that is in force has just been run.
        outputs[:, 1 : 1 + len(trials)] = outputs[:, :1] * (is_due & self._is_in_force)[..., None]
        if (is_due := is_due & ~self._is_in_force).any():
            columns, rows = is_due.T.nonzero()
            tried = [trials[c](x[rows[columns == c]]) for c in dict.fromkeys(columns.tolist())]
            outputs[rows, 1 + columns] = self._softmax(self._logits(torch.cat(tried), self.moments))
        if not has_repairs:
            outputs[:, 1] = outputs[:, 2]
        self.trials.outputs = pushed(self.trials.outputs, outputs[is_new])
        self.evidence.classes = self.evidence.classes + outputs[is_new, 0].sum(0)
        self._follow_layers(x, numbers)

    def _follow_layers(self, x: Tensor, numbers: np.ndarray) -> None:
        if not (self.is_interleaved or self.layers.has_montage):
            return
        span = self._network.span
        is_sampled = (numbers >= 0) & ((numbers < C.wait[0]) | (numbers % C.spacing == 0))
        self.layers.follow_montage(self.corrected(x[is_sampled]) if is_sampled.any() else x[:0])
        # One at a time, since each is normalised by those before it.
        for row in np.flatnonzero(numbers[::span] >= 0) * span if self.is_interleaved else ():
            if self.layers.n_renewed < C.wait[1] or not numbers[row] % C.wait[0]:
                self.layers.renew(self.corrected(x[row : row + span]))

    def _corrections(self) -> list[Correction]:
        """Give the corrections that are tried: none at all, and then each candidate's."""
        if self._tried is None:
            assert self.repairs is not None
            settings = self._candidates()
            settings[:, FLIP] = settings[:, FLIP] != self.is_flipped
            nothing = {name: 0 * values for name, values in self.repairs.items()}
            self._tried = [correction_of(nothing, 0 * settings[0])]
            self._tried += [correction_of(self.repairs, setting) for setting in settings]
            self._is_in_force = np.array([tried.equals(self._correction) for tried in self._tried])
        return self._tried

    @torch.no_grad()
    def _review(self, x: Tensor, measures: list[np.ndarray]) -> None:
        """Vote, given the windows that are about to be predicted."""
        evidence, count = self.evidence, self.evidence.count
        if not count:  # the first window speaks for itself
            self.expected.probe(x)
            evidence = Evidence(*self.evidence.means.shape[1:], self._network.n_classes)
            evidence.add(*measures)
        if count < C.horizon:
            self.expected.measure(x)
        signal, self._tried = variety(evidence.latest()), None
        self.repairs = find_repairs(
            evidence, self.expected, signal.coverage, by_class=True, raises_bands=self.raises_bands
        )
        self.has_no_runs, self.is_interleaved = signal.has_no_runs, signal.is_interleaved
        self.evidence.fade(count - self.last_vote)
        wait = min(max(count, 1), int(np.clip(count // 8, *C.wait)))
        self.last_vote, self.next_vote = count, count + wait
        if count >= self.held_until:
            self._decide(x, signal)

    def _decide(self, x: Tensor, signal: Variety) -> None:
        assert self.repairs is not None
        candidates, count = self._candidates(), min(self.evidence.count, C.memory)
        setting, lead = np.zeros(candidates.shape[1]), np.nan
        if signal.coverage and count:
            states = States(self.evidence.latest())
            explained = self.trials.explained(states, count, len(candidates))
            self._note_evidence(list(self.trials.outputs[:, :2].swapaxes(0, 1)), explained[:2])
            if np.isfinite(explained[2]):
                chance = self._chance * C.horizon / count
                level_gap = self._level_gap(self.evidence, self.repairs)
                uncorrected, lead = self.trials.outputs[:, 2], explained[2] - explained[1]
                earned = explained[0] - explained[1] if self.needs_margin else np.inf
                setting = decide(candidates, explained[2:], uncorrected, chance, level_gap, earned)
                setting = held_back(setting, signal.coverage)
        # A flip is taken back, with no penalty, once the signal as recorded explains more.
        if setting[FLIP] or (self.is_flipped and lead < -C.chance):
            self.is_flipped, setting = not self.is_flipped, 0 * setting
            self.trials.clear()  # what was tried under the other polarity says nothing now
        setting[FLIP] = self.is_flipped
        if self.layers.montage is None:
            self.layers.follow_montage(correction_of(self.repairs, setting)(x))
        is_mixed = signal.is_interleaved and self.layers.n_renewed >= C.mixed
        moments = self.layers.renewed_moments() if is_mixed else self.layers.realigned_moments()
        self._apply(self.repairs, setting, lead, signal.coverage, moments)
