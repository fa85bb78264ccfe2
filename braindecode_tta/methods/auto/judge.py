"""Choose among settings, by the coherence that they give and by what is known of the source."""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush

import numpy as np

from ...coherence import Variety
from .correction import Findings
from .settings import GAIN_STEP, Knob, burden, nearest_unit, neighbours, turned
from .trials import Trials

# After n windows, a correction must lead by _MARGIN + _EARLY / n in coherence.
_MARGIN, _EARLY = 0.055, 3
# Once a correction is held, it shrinks with the frozen network's coherence below this, to this
# share: a network that is known to be broken has little to lose.
_HEALTHY, _EAGER = 0.22, 0.5
# How far a signal's log amplitude may lie from the source's before that weighs as much as a
# margin: with one state seen, and with several.
_LEVEL = (1.3, 0.75)
# The gap in one band that weighs half of what it can, and the margins that all bands can weigh.
_BAND, _SPECTRUM = 0.4, 3.0
# The margins that an offset weighs where the source's own is unknown.
_OFF_CENTRE = 0.6
# The lead, in margins, that unseats the setting in force; and that a first correction needs if
# none came that close at the review before.
_INERTIA, _SUDDEN = 0.1, 0.45
# Until the signal has clearly shown several states, a network that gives one class a share in this
# range may be right; above it, it is stuck. A first correction then needs these further margins,
# as far as it falls short of a healthy network's coherence.
_MOSTLY, _ONE_STATE = (0.75, 0.97), 3.0
# The share of its burden that a setting must meet for the search to go on from it.
_PROMISE = 0.5
# The most coherence that a setting is expected to gain from windows that it has not seen.
_HOPE = 0.3
# After n windows, trials may have cost this many times sqrt(n) forward passes: while nothing
# seems amiss, and once something does.
_EFFORT = (38, 72)
# The layers' statistics presume the source's mix of classes, which takes a sleep cycle or so.
# An interleaved stream need not wait if the network gives this share of it to one class.
_MIXED, _STUCK = 256, 0.85


class Judge:
    """One review: climb from the setting that is held to the best that can be found.

    A setting's merit is its lead over doing nothing, as far as that can be trusted, less the
    doubts about it. Where the signal shows no states, nothing is run, and the doubts decide.
    """

    def __init__(
        self,
        held: np.ndarray,
        findings: Findings,
        trials: Trials,
        variety: Variety,
        n_windows: int,
        has_layers: bool,
    ) -> None:
        self._held, self._findings, self._trials = held, findings, trials
        self._trust, self._margin = variety.trust, _MARGIN + _EARLY / n_windows
        self._may_renew = has_layers and n_windows >= _MIXED
        nothing = np.zeros_like(held)
        self._health = trials.coherence(nothing) / _HEALTHY if self._trust else 1.0
        if held.any():
            self._margin *= np.clip(self._health, _EAGER, 1)
        is_open = 0 < self._trust < 1 and not held.any()
        self._may_be_one_state = is_open and _MOSTLY[0] < trials.largest_share(nothing) < _MOSTLY[1]
        is_interleaved = variety.is_interleaved and has_layers
        if held[0, Knob.LAYERS]:
            self._must_renew = is_interleaved or (self._may_renew and not self._trust)
        else:
            self._must_renew = is_interleaved and (
                self._may_renew or trials.largest_share(nothing) > _STUCK
            )
        self._misfits: dict[bytes, float] = {}
        self._heard: dict[bytes, tuple[float, np.ndarray]] = {}

    def choose(self, n_so_far: int) -> np.ndarray:
        """Give the best setting found within the effort that a stream of this length may take."""
        record = self._trials.record
        # In step with the trust, so that the hour before sleep leaves effort for its onset.
        calm, self._utmost = (effort * n_so_far**0.5 * self._trust**2 for effort in _EFFORT)
        is_troubled = self._held.any() or self._health < _EAGER
        # What was once allowed stays so, and there is always a little more for new windows.
        earned = record.allowed + calm / 2 * (1 - (record.n_so_far / n_so_far) ** 0.5)
        record.allowed, record.n_so_far = (
            max(earned, self._utmost if is_troubled else calm),
            n_so_far,
        )
        start = turned(self._held, Knob.LAYERS, 1) if self._must_renew else self._held
        incumbent, to_beat = start, self._merit(start)
        self._heard[start.tobytes()] = -np.inf, start
        while (better := self._hear(start)) is not None:
            start = better
        merit, challenger = max(self._heard.values(), key=lambda entry: entry[0])
        # A first correction must win clearly, or come close at two reviews in a row.
        is_sudden = not (self._held.any() or record.was_close)
        inertia = (_SUDDEN if is_sudden else _INERTIA) + self._suspicion(challenger)
        record.peak = max(record.peak, self._trust * self._health * _HEALTHY)
        record.was_close = bool(self._trust and merit > to_beat - _SUDDEN * self._margin)
        return challenger if merit > to_beat + inertia * self._trust * self._margin else incumbent

    def _suspicion(self, challenger: np.ndarray) -> float:
        """Give the further margins that a first correction needs, if it may only split a state."""
        if not self._trust or self._held.any():
            return 0.0
        shown, peak = self._trials.coherence(challenger), self._trials.record.peak
        margins = self._may_be_one_state * _ONE_STATE * max(1 - shown / _HEALTHY, 0)
        # A network that has worked on this device, and now shows little, has few states to show.
        has_fallen = self._health * _HEALTHY < peak / 2
        return margins + has_fallen * max(peak - shown, 0) / 2 / self._margin

    def _hear(self, start: np.ndarray) -> np.ndarray | None:
        """Try the proposals around a setting, and give the most promising if it is better."""
        proposals = {p.tobytes(): p for p in self._proposals(start)}
        unheard = [proposal for key, proposal in proposals.items() if key not in self._heard]
        better, to_beat = None, self._merit(start, _PROMISE)
        queue = [(-self._hope(p, start), rank, p) for rank, p in enumerate(unheard)]
        heapify(queue)
        # A race: the most hopeful runs a little further, while it could still win.
        while queue:
            hope, rank, proposal = heappop(queue)
            if self._trust and not self._trials.seen(proposal).all():
                if -hope > to_beat and self._can_afford(proposal, start, to_beat):
                    self._trials.run_more(proposal)
                    heappush(queue, (-self._hope(proposal, start), rank, proposal))
                continue
            self._heard[proposal.tobytes()] = self._merit(proposal), proposal
            if (promise := self._merit(proposal, _PROMISE)) > to_beat:
                better, to_beat = proposal, promise
        return better

    def _proposals(self, start: np.ndarray) -> Iterator[np.ndarray]:
        nothing = turned(np.zeros_like(start), Knob.LAYERS, self._must_renew)
        yield nothing
        for setting in (nothing,) if start[0, Knob.LAYERS] else (start, nothing):
            gap = self._findings.gap(setting)
            if gap is not None and (setting[:, Knob.GAIN].any() or abs(gap.level) > _LEVEL[1] / 2):
                steps = setting[:, Knob.GAIN] - round(gap.level / GAIN_STEP)
                yield from (turned(setting, Knob.GAIN, s) for s in (steps, nearest_unit(steps)))
        switches = self._findings.switches(start)
        if self._trust and self._may_renew:
            switches.append(Knob.LAYERS)
        yield from (turned(start, knob, 1 - start[0, knob]) for knob in switches)
        yield turned(start, Knob.GAIN, 0)
        if self._trust:
            # Renewed layers cancel most of what is done before them, and are dear to try.
            yield from () if start[0, Knob.LAYERS] else neighbours(start)
            # An early choice may have been the wrong kind of correction altogether.
            yield from (p for p in neighbours(nothing) if not (p * start > 0).any())

    def _can_afford(self, proposal: np.ndarray, rival: np.ndarray, to_beat: float) -> bool:
        """Keep to the effort allowed, unless a proposal is ahead on what it has seen."""
        n_passes = self._trials.passes_after_more()
        if n_passes < self._trials.record.allowed:
            return True
        is_ahead = self._hope(proposal, rival, 0) > to_beat + _PROMISE * self._margin
        return is_ahead and n_passes < self._utmost

    def _hope(self, proposal: np.ndarray, rival: np.ndarray, most: float = _HOPE) -> float:
        """Give the best promise that a proposal could have, going by the windows it has seen."""
        if not self._trust:
            return 0.0
        lead, seen = self._trials.lead, self._trials.seen(proposal)
        # Windows from after its last trial may hold a new state, and count for more.
        later = np.append(seen[::-1], True).argmax() / len(seen)
        so_far = lead(rival) + (lead(proposal, seen) - lead(rival, seen)) * (1 - later)
        hoped = so_far + most * max((1 - seen.mean()) ** 2, later)
        return self._trust * hoped - self._doubt(proposal, _PROMISE)

    def _merit(self, setting: np.ndarray, share: float = 1.0) -> float:
        evidence = self._trust * self._trials.lead(setting) if self._trust else 0.0
        return evidence - self._doubt(setting, share)

    def _doubt(self, setting: np.ndarray, share: float) -> float:
        """Give what speaks against a setting before it is tried, in nats of coherence."""
        if (key := setting.tobytes()) not in self._misfits:
            self._misfits[key] = self._misfit(setting)
        # Only the judge's own choices have earned the right to stay.
        held = self._held if self._trust else np.zeros_like(setting)
        return self._margin * (share * burden(setting, held) + self._misfits[key])

    def _misfit(self, setting: np.ndarray) -> float:
        """Give the distance from the source that a setting leaves, in margins."""
        misfit = (self._findings.stray_offset(setting) / _LEVEL[0]) ** 2
        if not self._findings.knows_offsets:
            # Nearly all networks are trained around zero. Where one was not, the judge can tell.
            misfit = min(misfit, _OFF_CENTRE) * self._trust**2
        if (gap := self._findings.gap(setting)) is None:
            return misfit
        level = gap.beyond_class if self._may_be_one_state else gap.level
        level /= np.interp(self._trust**2, (0, 1), _LEVEL)
        # Bounded, so that no band can outweigh the others; and one state has a shape of its own.
        bands = np.mean(gap.pattern**2 / (gap.pattern**2 + _BAND**2)) * self._trust**2
        return float(misfit + abs(level) ** 3 + _SPECTRUM * bands)
