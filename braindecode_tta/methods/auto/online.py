"""Predict with the correction in force, try the candidates in turn, and vote now and then."""

from bisect import bisect
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.corrections import Correction
from ...network.norms import AllMoments
from ...profile import SourceProfile
from ...utils.order import FEW_CHANNELS, INTERLEAVED, guessed_shares, has_runs
from ...utils.spectra import log_amplitude
from .constants import CONSTANTS as C
from .corrector import Corrector, trace_of
from .decision import FLIP, decide, held_back
from .evidence import CandidatePredictions, Evidence, LevelWatch, pushed
from .layers import Renewed
from .repairs import correction_of, find_repairs
from .states import States, Variety, describe, variety


class _Piece(NamedTuple):
    """Consecutive windows of one step that had the same correction."""

    correction: Correction | None
    moments: AllMoments
    # For each window: whether it is evidence, and how far the classes count as interleaved.
    is_new: np.ndarray
    shares: np.ndarray
    # The layers' sums before the first window; None if they are not followed.
    renewed: Renewed | None


class OnlineCorrector(Corrector):
    """Depends only on the windows so far, and not on the steps that they came in."""

    def __init__(self, network: Network, profile: SourceProfile | None = None) -> None:
        # The repairs that the rules found at the last vote, and whether the polarity is flipped.
        self.repairs: dict[str, np.ndarray] | None = None
        self.is_flipped = False
        super().__init__(network, profile)
        self._pieces: list[_Piece] = []
        # The trace of the windows last seen: columns, each with the number of windows that had it.
        self._said: list[tuple[dict[str, Any], int]] = []
        self.watch, self.trials = LevelWatch(), CandidatePredictions(network.n_classes)
        self.evidence = Evidence(network.window_shape[-2], network.n_classes)
        self.n_sequences = self.last_vote = self.next_vote = 0
        # What the last vote saw of the order of the classes.
        self.has_no_runs = self.scatters = self.shows_runs = False
        # The frozen network's probabilities for the first windows, to guess the order from.
        self.frozen = np.zeros((0, network.n_classes))

    def restored(self) -> None:
        """Also forget the corrections that were being tried."""
        super().restored()
        self._tried: list[Correction] | None = None

    def forward_and_track(self, x: Tensor) -> Tensor:
        """Compute the logits of the stream's next windows, and learn from them."""
        span, order = self._network.span, self._network.order
        (power, means), self._pieces, self._said = self._measure(x), [], []
        n_before = self.n_sequences
        is_evidence, changes = self._screen(power)
        measures, logits, start = (describe(power), power, means), [], 0
        while start < len(x):
            first, is_restart = slice(start, start + span), start in changes
            # By sequences, since that many windows have come whichever of them overlap.
            number = n_before + start // span
            known, basis = order.at(number)
            if is_restart:
                self._restart()
            if self.evidence.count >= self.next_vote and is_evidence[first].any():
                self._review(x[first].detach(), [values[first] for values in measures], known)
            until_vote = start + self._network.whole(max(self.next_vote - self.evidence.count, 1))
            until_change = start + span * (order.next_change(number) - number)
            rows = slice(start, int(min(until_vote, until_change, changes[bisect(changes, start)])))
            corrected, is_new = self.corrected(x[rows]), is_evidence[rows]
            piece = self._piece(corrected.detach(), is_new, known)
            found, renewed = self._predict(corrected, piece)
            if renewed is not None:
                self.layers.renewed, self.layers.n_renewed = renewed
            self.share = float(piece.shares[-1])
            self._note(piece, basis, is_restart)
            if is_new.any():
                self._try_candidates(x[rows].detach(), found, piece, known)
                self.evidence.add(*(values[rows][is_new] for values in measures))
            logits.append(found)
            start = rows.stop
        return logits[0] if len(logits) == 1 else torch.cat(logits)

    def replay(self, x: Tensor) -> Tensor:
        """Compute logits for the windows last seen, each as it was corrected then."""
        parts, logits = x.split([len(piece.shares) for piece in self._pieces]), []
        for part, piece in zip(parts, self._pieces, strict=True):
            corrected = part if piece.correction is None else piece.correction(part)
            logits.append(self._predict(corrected, piece)[0])
        return torch.cat(logits)

    def trace(self) -> dict[str, np.ndarray]:
        """Give the trace of the windows last seen."""
        return trace_of([said for said, _ in self._said], [length for _, length in self._said])

    def _piece(self, corrected: Tensor, is_new: np.ndarray, known: str | None) -> _Piece:
        """Decide how windows are normalised, from the order of the classes or a guess at it."""
        is_guessing = known is None and self._is_guessing()
        if known is None:
            shares = self._guess(corrected, is_new)
        else:
            shares = np.full(len(is_new), float(known == INTERLEAVED))
        # While it guesses, the sums are kept up for the moment at which it turns to them.
        is_followed = bool(self._network.batch_norms) and (is_guessing or shares.any())
        renewed = (self.layers.renewed, self.layers.n_renewed) if is_followed else None
        return _Piece(self._correction, self.moments, is_new, shares, renewed)

    def _is_guessing(self) -> bool:
        """Tell whether the frozen network still runs beside. It stops at a vote."""
        can_tell = self._network.window_shape[-2] > FEW_CHANNELS and not self.shows_runs
        return can_tell and bool(self._network.batch_norms) and self.last_vote < C.guessing

    @torch.no_grad()
    def _guess(self, corrected: Tensor, is_new: np.ndarray) -> np.ndarray:
        """Give each window the share of :func:`guessed_shares` that holds at it."""
        n_known = np.full(len(is_new), len(self.frozen))
        if self._is_guessing() and is_new.any():
            found = self._softmax(self._logits(corrected, self._network.source_moments))
            self.frozen, n_known = np.r_[self.frozen, found[is_new]], n_known + is_new.cumsum()
        n_chans, signs = self._network.window_shape[-2], self._signs()
        shares = np.r_[float(self.scatters), guessed_shares(self.frozen, n_chans, **signs)]
        return shares[n_known]

    def _signs(self) -> dict[str, bool]:
        return {"shows_runs": self.shows_runs, "scatters": self.scatters}

    def _predict(self, corrected: Tensor, piece: _Piece) -> tuple[Tensor, Renewed | None]:
        if piece.renewed is None:
            return self._logits(corrected, piece.moments), None
        return self.layers.renew_causally(
            corrected, piece.is_new, piece.shares, piece.moments, piece.renewed
        )

    def _note(self, piece: _Piece, basis: str, is_restart: bool) -> None:
        self._pieces.append(piece)
        # The trace tells three cases apart: none, some and all.
        for share, windows in groupby((np.floor(piece.shares) + np.ceil(piece.shares)) / 2):
            columns = self.assumed(share, basis) | {"restart": is_restart}
            self._said.append((columns, len(list(windows))))
            is_restart = False

    def _restart(self) -> None:
        """Start afresh: at the first window, or the first of a new device."""
        self.withdraw()
        self.evidence.restart()
        self.trials.clear()
        self.last_vote = self.next_vote = 0
        self.is_flipped = self.has_no_runs = self.scatters = self.shows_runs = False
        self.frozen = self.frozen[:0]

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
    def _try_candidates(self, x: Tensor, logits: Tensor, piece: _Piece, known: str | None) -> None:
        """Run each candidate on the windows whose turn it is, and note all predictions."""
        span, count, is_new = self._network.span, self.evidence.count, piece.is_new
        outputs = np.zeros((len(x), *self.trials.outputs.shape[1:]), np.float32)
        outputs[:, 0] = self._softmax(logits)
        # Each row's sequence, numbered by the evidence before it; -1 if it adds none.
        numbers = (count + np.cumsum(is_new) - is_new)[::span] // span
        numbers = np.where(is_new.reshape(-1, span).any(1), numbers, -1).repeat(span)
        if known != INTERLEAVED:
            is_open = (numbers >= 0) & (piece.shares == 0) & (not self.has_no_runs)
            self._fill_in_candidates(x, outputs, np.where(is_open, numbers, -1))
            self._follow_montage(x, np.where(piece.shares < 1, numbers, -1))
        self.trials.outputs = pushed(self.trials.outputs, outputs[is_new])
        self.evidence.classes = self.evidence.classes + outputs[is_new, 0].sum(0)

    def _fill_in_candidates(self, x: Tensor, outputs: np.ndarray, numbers: np.ndarray) -> None:
        """Complete ``outputs``, whose first column holds the predictions that were given."""
        trials = self._corrections()
        spacing = max(C.spacing, -(-len(trials) // 2)) + self.last_vote // C.horizon * C.spacing
        spacing = min(spacing, C.horizon // C.wait[0])
        # Single windows are shared out, so that no push waits for all candidates. Sequences differ
        # too much from each other for that.
        turns = np.arange(len(trials)) % spacing * (self._network.span == 1)
        is_due = (numbers[:, None] % spacing == turns) & (numbers[:, None] >= 0)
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

    def _follow_montage(self, x: Tensor, numbers: np.ndarray) -> None:
        is_sampled = (numbers >= 0) & ((numbers < C.wait[0]) | (numbers % C.spacing == 0))
        if self.layers.has_montage and is_sampled.any():
            self.layers.follow_montage(self.corrected(x[is_sampled]))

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
    def _review(self, x: Tensor, measures: list[np.ndarray], known: str | None) -> None:
        """Vote, given the windows that are about to be predicted."""
        evidence, count = self.evidence, self.evidence.count
        if not count:  # the first window speaks for itself
            self.expected.probe(x)
            evidence = Evidence(*self.evidence.means.shape[1:], self._network.n_classes)
            evidence.add(*measures)
        if count < C.horizon:
            self.expected.measure(x)
        signal = Variety() if known == INTERLEAVED else variety(evidence.latest())
        self._tried = None
        self.repairs = find_repairs(
            evidence, self.expected, signal.coverage, by_class=True, raises_bands=True
        )
        self.has_no_runs, self.scatters = signal.has_no_runs, signal.scatters
        self.shows_runs = known is None and (signal.shows_states or self._predictions_run())
        self.evidence.fade(count - self.last_vote)
        # With no candidates to weigh, only the repairs are renewed, and those settle early.
        longest = C.wait[1] if known == INTERLEAVED else int(np.clip(count // 8, *C.wait))
        wait = min(max(count, 1), longest)
        self.last_vote, self.next_vote = count, count + wait
        self._decide(x, signal, known)

    def _predictions_run(self) -> bool:
        """Tell whether the frozen network's predictions came in runs, or the latest ones do."""
        if not len(self.frozen):
            return False
        features = self.evidence.latest()
        is_early = self.evidence.count <= len(self.frozen)
        classes = (self.frozen if is_early else self.trials.outputs[:, 0]).argmax(1)
        return has_runs(None, classes[-len(features) :], np.ones(len(features), bool), features)

    def _decide(self, x: Tensor, signal: Variety, known: str | None) -> None:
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
                earned = explained[0] - explained[1]
                setting = decide(candidates, explained[2:], uncorrected, chance, level_gap, earned)
                setting = held_back(setting, signal.coverage)
        # A flip is taken back, with no penalty, once the signal as recorded explains more.
        if setting[FLIP] or (self.is_flipped and lead < -C.chance):
            self.is_flipped, setting = not self.is_flipped, 0 * setting
            self.trials.clear()  # what was tried under the other polarity says nothing now
        setting[FLIP] = self.is_flipped
        if self.layers.montage is None and known != INTERLEAVED:
            self.layers.follow_montage(correction_of(self.repairs, setting)(x))
        moments = self.layers.realigned_moments(max(self.evidence.count, 1))
        self._apply(self.repairs, setting, lead, signal.coverage, moments)
