"""A staged night, and what follows from the answers that stand."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...hypnograms.lights import Lights
from ...hypnograms.stages import UNSCORED, as_number, meanings, stage_of_word, stages_in
from ...inputs.windows import GAP, NEXT
from ...migrations.answers import with_draws
from ...report.night import Night
from ...supervised.decoder.views import Measures
from ...supervised.labels import kappa
from ...supervised.review import Review
from ...supervised.review.cohort import sums_of
from ..folder import tables
from . import checks, log
from .checks import Check
from .disputes import SETTLED, opinions_in
from .log import Entry

# An audit of this many epochs gives an interval about 20 points wide.
AUDIT_SIZE = 40
# How much is left to gain is judged by what this many answers have just changed.
RECENT = 10
OPEN = checks.NO_ANSWER
# Where the steps were taken that the page can undo.
_ON_THE_PAGE = ("page", "audit", SETTLED)


class Reviewed:
    """Depends on the night's record and its log alone, so a restart changes nothing."""

    def __init__(self, night: Night, content: str, key: str, staging: str) -> None:
        assert night.for_review is not None
        self.night, self.signal, self.key, self.staging = (
            night,
            log.signal_of(content),
            key,
            staging,
        )
        self.labels = np.array([*night.names, UNSCORED], object)
        self.staged, self._lights = night.classes(night.adapted), night.lights
        self._positions = {round(onset, 3): k for k, onset in enumerate(night.onsets.tolist())}
        self.parts = parts = night.for_review
        more = {name: parts[name] for name in ("order", "kernel")}
        measures = Measures(parts["bands"], parts["covariances"], None)
        given = (
            measures,
            night.adapted,
            ~night.bad,
            np.where(parts["gaps"], GAP, NEXT),
            night.names,
            0,
        )
        self.review = Review.from_parts(*given, **more)
        self.class_of = cache(self._class_of)
        self._place_of = cache(self._place)
        self.follow([])

    def follow(self, entries: list[Entry], notes: tuple[str, ...] = ()) -> None:
        """Work everything out from a night's rows. ``notes`` are about the files that had them."""
        self.as_read, self.file_notes, self.notes = entries, notes, list(notes)
        self.log = with_draws(entries, self._drawn_after)
        self.entries = log.standing(self.log)
        self.checks = checks.checks_in(self.entries)
        answers = [entry for entry in self.entries if entry["action"] == "answer"]
        self.answers = list(self._fit(answers))
        self._set_lights()
        self.given, self.classes = self._told(self.answers)
        self.is_inferred = (self.given == OPEN) & (self.classes != self.staged)
        # Only a second opinion on a check can follow "finished". Any other row opens the night.
        own_steps = [entry for entry in self.entries if not entry["about"]]
        self.is_finished = bool(own_steps) and own_steps[-1]["action"] == "finished"
        if self.is_finished:
            self._keep_as_finished(own_steps[-1])
        if unfit := len(answers) - len(self.answers):
            self.notes.append(
                f"{unfit} answers fit no epoch of {self.night.duration:g} s, or none of the "
                f"classes {list(self.night.names)}. They are kept, and not applied."
            )
        self.night.hypnograms.pop("Reviewed", None)
        if (self.given != OPEN).any() or self.is_finished:
            self.night.hypnograms["Reviewed"] = self.classes, self.night.names

    def entry(self, position: int, stage: int, via: str, action: str = "answer") -> Entry:
        """Make the row for an answer."""
        night, label = self.night, "" if stage == OPEN else self.labels[stage]
        times = {"onset": f"{night.onsets[position]:.10g}", "duration": f"{night.duration:.10g}"}
        epoch = {"epoch": str(night.slots[position] + 1), **times}
        return epoch | {"stage": label, "action": action, "via": via}

    def position_at(self, onset: float | None) -> int | None:
        """Find the window that begins at a time."""
        return None if onset is None else self._positions.get(round(onset, 3))

    def sources(self) -> np.ndarray:
        """Say of each window where its stage is from."""
        others = np.where(self.is_inferred, "inferred", "stager")
        return np.where(self.given == OPEN, others, "scorer")

    def n_just_changed(self) -> int | None:
        """Count the epochs that the latest answers have changed; None while there are too few."""
        # A check's windows are random, so what they change says nothing of the hard ones left.
        asked = [k for k, (e, *_) in enumerate(self.answers) if not e["about"]]
        if len(asked) < RECENT:
            return None
        recent, earlier = set(asked[-RECENT:]), np.full(len(self.given), OPEN)
        others = (answer for k, answer in enumerate(self.answers) if k not in recent)
        for position, opinions in opinions_in(others).items():
            earlier[position] = opinions.stage
        before = self.review.columns_without(np.flatnonzero(earlier != self.given))
        before = np.where(earlier == OPEN, np.where(self.night.bad, -1, before), earlier)
        return int((before != self.classes).sum())

    def last_step(self, scorer: str) -> Entry | None:
        """Give the row that a scorer's undo would take back. In a check, that is one of its own."""
        check = self.check_under_way(scorer)
        if self.is_finished and check is None:
            return None
        for entry in reversed(self.entries):
            if not log.is_by(entry, scorer):
                continue
            if check and entry["action"] in ("audit", "audit joined"):
                break
            if entry["via"] == "audit" and check is None:  # of a check that has ended
                break
            if (
                entry["action"] in ("answer", "lights off", "lights on")
                and entry["via"] in _ON_THE_PAGE
            ):
                return entry
        return None

    def last_undone(self, scorer: str) -> Entry | None:
        """Give the row that a scorer's redo would bring back: none, once they have gone on."""
        redone: list[str] = []
        if self.is_finished and self.check_under_way(scorer) is None:
            return None
        for entry in (entry for entry in reversed(self.log) if log.is_by(entry, scorer)):
            if entry["action"] == "redo":
                redone.append(entry["about"])
            elif entry["action"] != "undo":
                break
            elif entry["about"] in redone:
                redone.remove(entry["about"])
            else:
                return next((row for row in self.log if row["id"] == entry["about"]), None)
        return None

    def has_own_lights(self, action: str) -> bool:
        """Tell whether a scorer has set "lights off", or "lights on"."""
        return any([entry["onset"] for entry in self.entries if entry["action"] == action][-1:])

    def new_check(self, size: int, via: str) -> Entry:
        """Draw unanswered epochs within the lights, and give the row that records it."""
        night = self.night
        states = self._states(self.given, night.in_bed()[night.slots])
        if not (states == "o").any():
            raise ValueError(
                f"Every usable epoch of {night.name} within the lights has an answer, so there is "
                "nothing to check."
            )
        return {"action": "audit", "via": via} | self._facts(
            len(self.checks) + 1, size, states, self.classes
        )

    def finishing(self) -> Entry:
        """Give the row that ends a review. It holds the stages, against any later staging."""
        night = self.night
        states = np.select([self.given != OPEN, self.is_inferred], ["a", "x"], "o")
        stood = night.laid(self.classes, -1), night.laid(states, "o")
        row = {"action": "finished", "via": "page", "duration": f"{night.duration:.10g}"}
        return row | {"staging": self.staging} | checks.as_they_stand(night.names, *stood)

    def require_open(self, entries: Iterable[Entry]) -> None:
        """Refuse rows that could change a finished night. A second opinion on a check cannot."""
        complete = {check.id for check in self.checks if check.is_complete}
        for entry in entries if self.is_finished else ():
            step = next((e for e in self.log if e["id"] == entry.get("about")), {})
            is_second_opinion = entry.get("about") in complete or step.get("about") in complete
            if not (is_second_opinion or entry["action"] in ("reopened", "audit ends")):
                raise ValueError(
                    f"{self.night.name} is finished. To change it, press Reopen on its page."
                )

    def is_of_now(self, staging: str) -> bool:
        """Tell whether a staging gave the present stages, whenever it was and under any name."""
        return staging.split()[-1:] == self.staging.split()[-1:]

    def check_under_way(self, scorer: str) -> Check | None:
        """Give the check that a scorer is taking on the page, if this staging has its epochs."""
        for check in reversed(self.checks):
            if log.person(tables.text(scorer)) in check.on_the_page:
                return check if self.to_answer(check, scorer) else None
        return None

    def check_to_join(self, scorer: str) -> Check | None:
        """Give the latest complete check, if this scorer has not taken it."""
        check = next((check for check in reversed(self.checks) if check.is_complete), None)
        return check if check and self.to_answer(check, scorer) else None

    def to_answer(self, check: Check, scorer: str) -> list[int]:
        """Give the positions of a check's epochs that a scorer has yet to answer, in order."""
        if abs(check.duration - self.night.duration) > 1e-3 or check.classes != list(
            self.night.names
        ):
            return []
        slots = check.left_for(tables.text(scorer)).tolist()
        return [k for slot in slots if (k := self.position_at(slot * check.duration)) is not None]

    def opinions(self) -> dict[int, dict[str, int]]:
        """Give each scorer's own last answer, for the windows that several have answered."""
        found: dict[int, dict[str, int]] = {}
        for entry, position, stage in self.answers:
            if entry["via"] != SETTLED:
                found.setdefault(position, {})[log.person(entry["scorer"])] = stage
        return {position: own for position, own in sorted(found.items()) if len(own) > 1}

    def disputes(self) -> dict[int, dict[str, int]]:
        """Give the answers for each window on which scorers differ. The first of each stands."""
        found = sorted(opinions_in(self.answers).items())
        return {position: own.stages for position, own in found if own.is_disputed}

    def weights(self) -> np.ndarray:
        """Give the number of windows that each answer stands for, by the night's best check."""
        weights, check = np.zeros(len(self.given)), checks.latest_complete(self.checks)
        if check is None or abs(check.duration - self.night.duration) > 1e-3:
            return weights
        assert check.audit.is_open is not None
        slots = self.night.slots.clip(max=len(check.first) - 1)
        is_drawn = check.first[slots] != OPEN
        # What had an answer before the draw stands for itself alone.
        weights[(self.given >= 0) & ~check.audit.is_open[slots]] = 1
        weights[is_drawn] = check.audit.n_open / is_drawn.sum()
        return weights

    def table(self) -> bytes:
        """Write ``_reviewed.tsv``."""
        duration, labels = f"{self.night.duration:.10g}", self.labels[self.classes]
        rows = zip(self.night.onsets.tolist(), labels, self.sources().tolist(), strict=True)
        cells = ((f"{onset:.10g}", duration, label, source) for onset, label, source in rows)
        # Most rows stay from one answer to the next.
        lines = map(tables.line_of_texts, [("onset", "duration", "stage", "source"), *cells])
        return "".join(lines).encode()

    def row(self) -> dict[str, Any]:
        """Give the cells of the summary that a review sets, and what else a folder must know."""
        night, sources = self.night, self.sources()
        names = {log.person(entry["scorer"]): entry["scorer"] for entry, *_ in self.answers}
        shared = [len(set(own.values())) == 1 for own in self.opinions().values()]
        takers = {name for check in self.checks for name in check.on_the_page}
        row = night.results() | {
            "n_answered": int((sources == "scorer").sum()),
            "n_inferred": int((sources == "inferred").sum()),
            "review": "finished" if self.is_finished else "begun" if self.entries else "",
            "scorers": ", ".join(names.values()),
            "n_shared": len(shared),
            "scorer_agreement": float(np.mean(shared)) if shared else None,
            "notes": " ".join(self.notes),
            "n_disputed": len(self.disputes()),
            "involved": sorted({log.person(entry["scorer"]) for entry in self.log}),
            "checking": sorted(filter(self.check_under_way, takers)),
            "checks": [
                check.result() for check in self.checks if check.answers and not check.is_running
            ],
        }
        if check := checks.latest_complete(self.checks):
            result = check.result()
            row |= {f"audit_{k}": result[k] for k in ("n", "accuracy", "low", "high", "staging")}
            row["corrected"] = self._corrected_by(check)
            if not self.is_of_now(result["staging"]):
                said = f"The accuracy check is of an earlier staging: {result['staging']}."
                row["notes"] = f"{row['notes']} {said}".strip()
        if night.scored is not None and row["n_answered"]:
            both = (night.scored >= 0) & (self.classes >= 0)
            row["kappa_reviewed"] = kappa(night.scored[both], self.classes[both])
        return row

    def _corrected_by(self, check: Check) -> dict[str, float] | None:
        """Give the night's minutes as a check corrects them, within today's lights."""
        onsets = check.duration * np.arange(len(check.first))
        is_in_bed = self.night.lights.in_bed(onsets, check.duration)
        counts = check.audit.corrected_counts(check.first, is_in_bed, len(check.classes))
        if counts is None or not all(meanings(check.classes)):
            return None
        return sums_of(counts, check.classes, int(is_in_bed.sum()), check.duration)

    def _class_of(self, text: str) -> int | None:
        """Find a class by its name in any case, or by a stage that it covers; -1 is unscored."""
        names, written = list(map(tables.text, self.night.names)), tables.text(text)
        folded = [name.casefold() for name in names]
        for spelling, known in ((written, names), (written.casefold(), folded)):
            if spelling in known:
                return known.index(spelling)
        if stage_of_word(text) == UNSCORED:
            return -1
        stages, groups = stages_in(text), meanings(self.night.names)
        return next(
            (k for k, own in enumerate(groups) if stages and stages <= (own or set())), None
        )

    def _keep_as_finished(self, row: Entry) -> None:
        """Take the stages that a night was finished with, in place of those of a later staging."""
        names, stages, states = checks.as_they_stood(row)
        if not len(stages):
            return
        night = self.night
        is_as_long = abs(log.number_in(row["duration"]) - night.duration) < 1e-3
        fits = is_as_long and len(stages) == night.slots[-1] + 1 and stages.max() < len(names)
        if not (fits and names == list(night.names)):
            self.is_finished = False
            self.notes.append("It was finished with other classes or epochs, so it is open again.")
            return
        self.classes, self.is_inferred = stages[night.slots], states[night.slots] == "x"
        if not self.is_of_now(row.get("staging", "")):
            self.notes.append(
                "It keeps the stages that it was finished with. Reopen it to use the new staging."
            )

    def _set_lights(self) -> None:
        """Put the scorer's lights before those of the recording."""
        times = {
            e["action"]: as_number(e["onset"]) for e in self.entries if "lights" in e["action"]
        }
        own = {k: t for k in ("off", "on") if (t := times.get(f"lights {k}")) is not None}
        self.night.lights = replace(self._lights, **own)  # type: ignore[arg-type]
        if not self.night.in_bed().any():
            self.night.lights = Lights()
            self.notes.append("No epoch lies from lights off to lights on, so neither is used.")
        self.review.keep_to(self.night.in_bed()[self.night.slots])

    def _place(self, onset: str, duration: str) -> int | None:
        is_as_long = abs((as_number(duration) or 0) - self.night.duration) < 1e-3
        return self.position_at(as_number(onset)) if is_as_long else None

    def _fit(self, entries: list[Entry]) -> Iterator[tuple[Entry, int, int]]:
        """Give each answer that this staging has a place for, with its position and class."""
        for entry in (entry for entry in entries if entry["action"] == "answer"):
            position, stage = (
                self._place_of(entry["onset"], entry["duration"]),
                self.class_of(entry["stage"]),
            )
            if position is not None and stage is not None:
                yield entry, position, stage

    def _told(self, answers: list[tuple[Entry, int, int]]) -> tuple[np.ndarray, np.ndarray]:
        """Give each window's answer, and its class in the light of all answers."""
        given = np.full(len(self.staged), OPEN)
        for position, opinions in opinions_in(answers).items():
            given[position] = opinions.stage
        self.review.answer_with(given)
        return given, np.where(self.night.bad & (given == OPEN), -1, self.review.columns())

    def _states(self, given: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Mark the windows that count as open or answered."""
        is_open = counts & (given == OPEN) & ~self.night.bad
        return np.where(is_open, "o", np.where(counts & (given != OPEN), "a", "x"))

    def _facts(self, number: int, size: int, states: np.ndarray, classes: np.ndarray) -> Entry:
        night = self.night
        order = np.random.default_rng([number, *self.signal.encode()]).permutation(len(states))
        drawn = night.slots[order[states[order] == "o"][:size]]
        stood = night.laid(classes, -1), night.laid(states, "x")
        return checks.facts(self.staging, night.names, drawn, *stood) | {
            "duration": f"{night.duration:.10g}"
        }

    def _drawn_after(self, rows: list[Entry], size: int) -> Entry:
        """Draw a check from all epochs, as these rows had left them."""
        before = log.standing(rows)
        given, classes = self._told(list(self._fit(before)))
        number = 1 + sum(entry["action"] == "audit" for entry in before)
        return self._facts(number, size, self._states(given, np.ones(len(given), bool)), classes)
