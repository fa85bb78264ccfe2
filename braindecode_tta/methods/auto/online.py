"""Predict with the correction in force, run the candidates now and then, and vote."""

from bisect import bisect
from itertools import groupby
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.corrections import Correction
from ...network.norms import AllMoments
from ...profile import SourceProfile
from ...utils.order import INTERLEAVED
from ...utils.spectra import log_amplitude
from . import vote
from .constants import CONSTANTS as C
from .corrector import Corrector, trace_of
from .evidence import Evidence, LevelWatch
from .filters import FLIP
from .repairs import Repairs, find_repairs, none_of, without_lines
from .states import States, Variety, variety
from .statistics import Renewed

# The layer behind the spatial filters is measured on one window in this many.
_MONTAGE_SPACING = 4


class Piece(NamedTuple):
    """Consecutive windows of one step that had the same correction."""

    correction: Correction | None
    moments: AllMoments
    # For each window: whether it is evidence, and how far the classes count as interleaved.
    is_new: np.ndarray
    shares: np.ndarray
    # The layers' sums before the first window; None if they are not followed.
    renewed: Renewed | None
    is_restart: bool
    is_guessing: bool


class OnlineCorrector(Corrector):
    """Depends only on the windows so far, and not on the steps that they came in."""

    def __init__(self, network: Network, profile: SourceProfile | None = None) -> None:
        # The repairs that the rules found at the last vote, and whether the polarity is flipped.
        self.repairs: Repairs | None = None
        self.is_flipped = self.has_no_runs = False
        super().__init__(network, profile)
        # The windows last seen, and the trace's columns as they stood for each piece.
        self._pieces: list[tuple[Piece, dict[str, Any]]] = []
        self.watch, self.predictions = LevelWatch(), vote.CandidatePredictions(network.n_classes)
        self.evidence = Evidence(network.window_shape[-2], network.n_classes)
        self.n_sequences = self.last_vote = self.next_vote = 0

    def restored(self) -> None:
        """Also forget the corrections that were being tried."""
        super().restored()
        self._tried: dict[int, Correction | None] | None = None

    def forward_and_track(self, x: Tensor) -> Tensor:
        """Compute the logits of the stream's next windows, and learn from them."""
        span, logits, start, self._pieces = self._network.span, [], 0, []
        features, power, means = self._measure(x)
        is_crop = self._network.order.are_crops(self.n_sequences * span, len(x))
        measures = features, power, means, is_crop
        is_evidence, changes = self._screen(power)
        while start < len(x):
            first = slice(start, start + span)
            if start in changes:
                self._restart()
            if self.evidence.count >= self.next_vote and is_evidence[first].any():
                self._review(x[first].detach(), [values[first] for values in measures])
            until_vote = start + self._network.whole(max(self.next_vote - self.evidence.count, 1))
            rows = slice(start, min(until_vote, changes[bisect(changes, start)]))
            is_new = is_evidence[rows]
            logits.append(self._predict_and_learn(x[rows], is_new, is_crop[rows], start in changes))
            if is_new.any():
                self.evidence.add(*(values[rows][is_new] for values in measures))
            start = rows.stop
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def replay(self, x: Tensor) -> Tensor:
        """Compute logits for the windows last seen, each as it was corrected then."""
        parts, logits = x.split([len(piece.shares) for piece, _ in self._pieces]), []
        for part, (piece, _) in zip(parts, self._pieces, strict=True):
            corrected = part if piece.correction is None else piece.correction(part)
            logits.append(self._predict(corrected, piece)[0])
        return torch.cat(logits)

    def pieces(self) -> list[Piece]:
        """Tell how the windows last seen were taken."""
        return [piece for piece, _ in self._pieces]

    def trace(self) -> dict[str, np.ndarray]:
        """Give the trace of the windows last seen."""
        said, lengths = [], []
        for piece, columns in self._pieces:
            # The trace tells three cases apart: none, some and all.
            cases = groupby((np.floor(piece.shares) + np.ceil(piece.shares)) / 2)
            for number, (share, windows) in enumerate(cases):
                is_restart = piece.is_restart and not number
                said.append(self.assumed(share, columns) | {"restart": is_restart})
                lengths.append(len(list(windows)))
        return trace_of(said, lengths)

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

    def _restart(self) -> None:
        """Start afresh: at the first window, or the first of a new device."""
        self.withdraw()
        self.evidence.restart()
        self.predictions.clear()
        self.last_vote = self.next_vote = 0
        self.is_flipped = self.has_no_runs = False

    def _predict_and_learn(
        self, x: Tensor, is_new: np.ndarray, is_crop: np.ndarray, is_restart: bool
    ) -> Tensor:
        """Take windows that lie between two votes."""
        corrected, frozen, is_guessing = self.corrected(x), None, self.guess.wants_frozen
        if is_guessing:
            with torch.no_grad():
                frozen = self._softmax(self._logits(corrected, self._network.source_moments))
        shares, renewed = self.guess.shares(is_new & ~is_crop, frozen), None
        # While it guesses, the sums are kept up for the moment at which it turns to them.
        if self._network.batch_norms and (is_guessing or shares.any()):
            renewed = self.layers.renewed, self.layers.n_renewed
        piece = Piece(
            self._correction, self.moments, is_new, shares, renewed, is_restart, is_guessing
        )
        logits, renewed = self._predict(corrected, piece)
        if renewed is not None:
            self.layers.renewed, self.layers.n_renewed = renewed
        self.share = float(shares[-1])
        self._pieces.append((piece, self.columns))
        if is_new.any():
            self._gather_evidence(x.detach(), corrected.detach(), logits, piece)
        return logits

    def _predict(self, corrected: Tensor, piece: Piece) -> tuple[Tensor, Renewed | None]:
        if piece.renewed is None:
            return self._logits(corrected, piece.moments), None
        return self.layers.renew_causally(
            corrected, piece.is_new, piece.shares, piece.moments, piece.renewed
        )

    @torch.no_grad()
    def _gather_evidence(self, x: Tensor, corrected: Tensor, logits: Tensor, piece: Piece) -> None:
        """Note the predictions; on a sample, run the candidates and measure the montage."""
        span, is_new = self._network.span, piece.is_new
        outputs = np.zeros((len(x), *self.predictions.outputs.shape[1:]), np.float32)
        outputs[:, 0] = self._softmax(logits)
        # Each row's sequence, numbered by the evidence before it, and whether it adds any.
        numbers = ((self.evidence.count + np.cumsum(is_new) - is_new)[::span] // span).repeat(span)
        counts = is_new.reshape(-1, span).any(1).repeat(span)
        if not self.has_no_runs and (is_open := counts & (piece.shares == 0)).any():
            self._run_candidates(x, outputs, numbers, is_open)
        if self.layers.has_montage:
            is_sampled = (numbers < C.wait[0]) | (numbers % _MONTAGE_SPACING == 0)
            self.layers.follow_montage(corrected[is_sampled & counts & (piece.shares < 1)])
        self.predictions.add(outputs[is_new])
        self.evidence.classes = self.evidence.classes + outputs[is_new, 0].sum(0)

    def _run_candidates(
        self, x: Tensor, outputs: np.ndarray, numbers: np.ndarray, is_open: np.ndarray
    ) -> None:
        """Complete ``outputs``, whose first column holds the predictions that were given."""
        tried = self._corrections()
        to_run = {column: own for column, own in tried.items() if own is not None}
        # The fewer are left, the more often each is run. After a night, all are run less.
        # A sequence lies within a state or two, so a sample of them needs longer to cover all.
        is_settled = self.last_vote >= C.horizon // 2 and self._network.span == 1
        effort = C.online_effort[1 if is_settled else 0]
        effort /= 1 + self.last_vote // C.memory
        spacing = min(max(ceil(len(to_run) / effort), 1), C.horizon // C.wait[0])
        if not len(rows := (is_open & (numbers % spacing == 0)).nonzero()[0]):
            return
        for column in tried.keys() - to_run.keys():
            outputs[rows, column] = outputs[rows, 0]
        if to_run:
            copies = torch.cat([correction(x[rows]) for correction in to_run.values()])
            found = self._softmax(self._logits(copies, self.moments))
            outputs[rows[None], np.array([*to_run])[:, None]] = np.split(found, len(to_run))
        if 1 not in tried:
            outputs[:, 1] = outputs[:, 2]

    def _corrections(self) -> dict[int, Correction | None]:
        """Give the correction behind each column that is run; None if it is the one in force."""
        if self._tried is None:
            assert self.repairs is not None
            settings = self._candidates()
            settings[:, FLIP] = settings[:, FLIP] != self.is_flipped
            tried = {
                2 + number: self._correction_of(self.repairs, setting)
                for number, setting in enumerate(settings)
                if not self.predictions.has_lost[number]
            }
            if not tried[2].is_idle:
                tried[1] = self._correction_of(none_of(self.repairs), np.zeros(4))
            self._tried = {
                column: None if own.equals(self._correction) else own
                for column, own in tried.items()
            }
        return self._tried

    @torch.no_grad()
    def _review(self, x: Tensor, measures: list[np.ndarray]) -> None:
        """Renew all three parts, given the windows that are about to be predicted."""
        evidence, count = self.evidence, self.evidence.count
        is_interleaved = self._network.order.declared == INTERLEAVED
        if not count:  # the first window speaks for itself
            self.expected.probe(x)
            evidence = Evidence(*self.evidence.means.shape[1:], self._network.n_classes)
            evidence.add(*measures)
        else:
            is_trial, given = evidence.begin_trials(), self.predictions.outputs[-count:, 0]
            self.guess.review(evidence.latest()[is_trial], given[is_trial])
        if count < C.horizon and self.expected.needs_measuring:
            self.expected.measure(without_lines(x, evidence, self.expected, self._network.welch))
        signal = Variety() if is_interleaved else variety(evidence.latest())
        self.has_no_runs = signal.has_no_runs

        welch = self._network.welch
        self.repairs = find_repairs(evidence, self.expected, welch, signal.coverage, offline=False)
        self.evidence.fade(count - self.last_vote)
        self._correct_input(self.repairs, *self._vote(signal.coverage), signal.coverage)
        if self.layers.montage is None and not is_interleaved:
            self.layers.follow_montage(self.corrected(x))
        self._use_statistics(self.layers.realigned_moments(max(count, 1)), self.repairs)

        # With no candidates to weigh, only the repairs are renewed, and those settle early.
        longest = C.wait[1] if is_interleaved else int(np.clip(count // 8, *C.wait))
        self.last_vote, self.next_vote = count, count + min(max(count, 1), longest)

    def _vote(self, coverage: float) -> tuple[np.ndarray, float]:
        """Give a setting, and how much more the predictions explain with the repairs."""
        assert self.repairs is not None
        settings, count = self._candidates(), min(self.evidence.count, C.memory)
        setting, lead, outputs = np.zeros(settings.shape[1]), np.nan, self.predictions.outputs
        explained = np.full(3, -np.inf)
        if coverage and count:
            states = States(self.evidence.latest())
            explained = self.predictions.explained(states, count, len(settings))
            self._note_evidence([outputs[:, 0], outputs[:, 1]], explained[:2])
        if np.isfinite(explained[2]):
            n_run, lead = np.count_nonzero(outputs[:, 2].any(1)), explained[2] - explained[1]
            chance = self._chance * sqrt(C.horizon / count * C.sample / n_run)
            level_gap = self._level_gap(self.evidence, self.repairs)
            scores = explained[2:] - vote.penalties(settings, chance, outputs[:, 2], level_gap)
            scores -= vote.early_penalties(settings, count)
            # The scores' error falls with the root of the sample, and the weights sharpen alike.
            setting = vote.weighted_mean(settings, scores * sqrt(count / C.horizon), offline=False)
            setting[vote.GUESSES] *= vote.soundness(explained[2:].max(), self._network.n_classes)
            has_earned = explained[0] - explained[1] >= C.margin
            if not has_earned and explained[2:].max() - explained[2] < chance:
                setting[vote.GUESSES] = 0
            setting = vote.held_back(setting, coverage)
            self.predictions.drop_losers(scores, chance / coverage)
        # A flip is taken back, with no penalty, once the signal as recorded explains more.
        if setting[FLIP] or (self.is_flipped and lead < -C.chance):
            self.is_flipped, setting = not self.is_flipped, 0 * setting
            self.predictions.clear()  # what was run under the other polarity says nothing now
        setting[FLIP] = self.is_flipped
        return setting, lead
