"""A staged night, and what follows from the answers that stand."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..evaluation import compute_metrics
from ..folder import tables
from ..folder.night import Night
from ..hypnograms.stages import UNSCORED, as_number, stage_of_word
from ..hypnograms.statistics import stages_in
from ..review import Review
from ..review.audit import Audit
from . import log as answers
from .log import Entry

# An audit of this many epochs gives an interval about 20 points wide.
AUDIT_SIZE = 40
# How much is left to gain is judged by what this many answers have just changed.
RECENT = 10
OPEN = -2


class Reviewed:
    """Depends on the night's record and its answers alone, so a restart changes nothing."""

    def __init__(self, night: Night, content: str, key: str) -> None:
        assert night.for_review is not None
        self.night, self.signal, self.key = night, answers.signal_of(content), key
        self.labels = np.array([*night.names, UNSCORED], object)
        self.staged, self._lights = night.classes(night.adapted), night.lights
        self._positions = {round(onset, 3): k for k, onset in enumerate(night.onsets.tolist())}
        self.parts = night.for_review
        parts = self.parts["bands"], night.adapted, ~night.bad, self.parts["gaps"]
        self.review = Review.from_parts(
            *parts,
            night.names,
            0,
            self.parts.get("order"),
            self.parts.get("covariances"),
            self.parts["version"],
        )
        self.follow([])

    def follow(self, log: list[Entry]) -> None:
        """Work everything out from a night's rows."""
        self.log, self.notes = log, []
        own = [entry for entry in log if entry["signal"].lower() in ("", self.signal)]
        self.entries = answers.standing(own)
        given = [entry for entry in self.entries if entry["action"] == "answer"]
        if n_stale := sum(e["action"] == "answer" for e in answers.standing(log)) - len(given):
            self.notes.append(
                f"The recording has changed since {n_stale} answers were given. They are kept, and "
                "not applied. If its signal is the same, empty their column 'signal'."
            )
        self._audit()
        # An audit's windows are random, so what they change says nothing of the hard ones left.
        recent = [k for k, entry in enumerate(given) if entry["via"] != "audit"][-RECENT:]
        earlier = self._told([entry for k, entry in enumerate(given) if k not in recent])[1]
        self.given, self.classes = self._told(given)
        n_changed = int((self.classes != earlier).sum())
        self.n_just_changed = n_changed if len(recent) == RECENT else None
        self._set_lights()
        if unfit := len(given) - len(list(self._fit(given))):
            self.notes.append(
                f"{unfit} answers fit no epoch of {self.night.duration:g} s, or none of the "
                f"classes {list(self.night.names)}. They are kept, and not applied."
            )
        self.night.hypnograms.pop("Reviewed", None)
        if (self.given != OPEN).any():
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

    def class_of(self, text: str) -> int | None:
        """Find a class by its name in any case, or by a stage that it covers; -1 is unscored."""
        names = [name.casefold() for name in self.night.names]
        for spelling, known in ((text, self.night.names), (text.casefold(), names)):
            if spelling in known:
                return known.index(spelling)
        if stage_of_word(text) == UNSCORED:
            return -1
        stages, groups = stages_in(text), map(stages_in, self.night.names)
        return next(
            (k for k, group in enumerate(groups) if stages and stages <= (group or set())), None
        )

    def sources(self) -> np.ndarray:
        """Say of each window where its stage is from."""
        others = np.where(self.classes == self.staged, "stager", "inferred")
        return np.where(self.given == OPEN, others, "scorer")

    def table(self) -> bytes:
        """Write ``_reviewed.tsv``."""
        duration, labels = f"{self.night.duration:.10g}", self.labels[self.classes]
        cells = {label: tables.line([label])[:-1] for label in self.labels}
        rows = zip(self.night.onsets.tolist(), labels, self.sources().tolist(), strict=True)
        lines = (f"{onset:.10g}\t{duration}\t{cells[x]}\t{source}\n" for onset, x, source in rows)
        return ("onset\tduration\tstage\tsource\n" + "".join(lines)).encode()

    def row(self) -> dict[str, Any]:
        """Give the cells of the summary that a review sets."""
        night, sources, actions = self.night, self.sources(), [e["action"] for e in self.entries]
        row = night.results() | {
            "n_answered": int((sources == "scorer").sum()),
            "n_inferred": int((sources == "inferred").sum()),
            "review": "finished" if actions[-1:] == ["finished"] else "begun" * bool(actions),
            "notes": " ".join(self.notes),
        }
        if self.agreement and self.agreement["n"] and self.audited is None:
            row |= {f"audit_{k}": self.agreement[k] for k in ("n", "accuracy", "low", "high")}
        if night.scored is not None and row["n_answered"]:
            scored = np.where(self.classes < 0, -1, night.scored)
            if (scored >= 0).any():
                row["kappa_reviewed"] = compute_metrics(scored, self.classes.clip(0))["kappa"]
        return row | {"is_auditing": self.audited is not None}

    def _set_lights(self) -> None:
        """Put the scorer's lights before those of the recording's annotations."""
        times = {entry["action"]: as_number(entry["onset"]) for entry in self.entries}
        off, on = (
            own if (time := times.get(f"lights {state}")) is None else time
            for state, own in zip(("off", "on"), self._lights, strict=True)
        )
        self.night.lights = off, on
        if not self.night.in_bed().any():
            self.night.lights = None, None
            self.notes.append("No epoch lies from lights off to lights on, so neither is used.")
        self.review.keep_to(self.night.in_bed()[self.night.slots])

    def _fit(self, entries: list[Entry]) -> Iterator[tuple[int, int]]:
        """Give the position and class of each answer that this staging has a place for."""
        for entry in (entry for entry in entries if entry["action"] == "answer"):
            position, found = (
                self.position_at(as_number(entry["onset"])),
                self.class_of(entry["stage"]),
            )
            is_as_long = abs((as_number(entry["duration"]) or 0) - self.night.duration) < 1e-3
            if position is not None and found is not None and is_as_long:
                yield position, found

    def _told(self, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
        """Give each window's answer, and its class in the light of all answers."""
        given = np.full(len(self.staged), OPEN)
        for position, found in self._fit(entries):
            given[position] = found
        told = np.flatnonzero(given != OPEN)
        self.review.forget(np.arange(len(given))).tell(told, self.labels[given[told]])
        return given, np.where(self.night.bad & (given == OPEN), -1, self.review.columns())

    def _audit(self) -> None:
        """Set the last audit's blind answers against the stages as they stood when it began."""
        self.agreement: dict[str, float] | None = None
        # The window that a running audit asks for next, and how far it is.
        self.audited: int | None = None
        begins = [k for k, entry in enumerate(self.entries) if entry["action"] == "audit"]
        if not begins:
            return
        since, (given, classes) = self.entries[begins[-1] :], self._told(self.entries[: begins[-1]])
        is_open = (given == OPEN) & ~self.night.bad
        blind = dict(self._fit([entry for entry in since if entry["via"] == "audit"]))
        drawn = np.array([position for position in blind if is_open[position]], int)
        found = np.full(len(given), -1)
        found[drawn] = [blind[position] for position in drawn]
        audit = Audit(drawn, classes[drawn], int(is_open.sum()), int((given >= 0).sum()))
        self.agreement = audit.agreement(found) | {"size": min(AUDIT_SIZE, int(is_open.sum()))}
        if len(drawn) < self.agreement["size"] and all(e["action"] != "audit ends" for e in since):
            rng = np.random.default_rng([len(begins), *self.signal.encode()])
            order = rng.permutation(len(given))
            self.audited = int(order[is_open[order] & ~np.isin(order, drawn)][0])
