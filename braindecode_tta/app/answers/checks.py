"""Accuracy checks. Each is a fact in a night's log, which no later staging can change.

Its row has four columns of its own. ``staging`` says which stages it is about, ``classes`` names
their classes, and ``drawn`` lists the epochs, as "e12 e7". ``stood`` has every epoch's class at
the draw, in runs such as "12o3": twelve epochs of class 3, which were open (o), answered (a) or
neither (x). No class is written as "n".
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ...hypnograms.stages import UNSCORED
from ...supervised.review.audit import Audit
from ..folder.tables import text
from .log import Entry, number_in, person

NO_ANSWER = -2
# The ``via`` of a scorer who joins a check without having seen the night.
BLIND = "page, blind"


@dataclass
class Check:
    """A draw, with what each scorer answered. Places are slots: an epoch's number less one."""

    row: Entry
    classes: list[str]
    audit: Audit
    # By scorer, in the order in which they took it.
    answers: dict[str, np.ndarray] = field(default_factory=dict)
    # The scorers who are taking it on the page, and have not stopped.
    on_the_page: set[str] = field(default_factory=set)
    # Those who joined it before they had seen the night.
    blind: set[str] = field(default_factory=set)

    @property
    def id(self) -> str:
        """That of its row."""
        return self.row["id"]

    @property
    def duration(self) -> float:
        """The seconds in one of its epochs."""
        return number_in(self.row["duration"])

    @property
    def first(self) -> np.ndarray:
        """The answers of the scorer who took it first, by whom the stager is judged."""
        return next(iter(self.answers.values()), self._blank())

    def left_for(self, scorer: str) -> np.ndarray:
        """Give the drawn epochs that a scorer has yet to answer, in their random order."""
        given = self.answers.get(person(scorer), self._blank())
        return self.audit.positions[given[self.audit.positions] == NO_ANSWER]

    @property
    def is_complete(self) -> bool:
        """Whether its first scorer has answered every epoch."""
        return bool((self.first[self.audit.positions] != NO_ANSWER).all())

    @property
    def is_running(self) -> bool:
        """Whether its first scorer is still at it on the page, and must not see the result."""
        return not self.is_complete and bool(
            self.on_the_page & {*self.answers, person(self.row["scorer"])}
        )

    def result(self) -> dict[str, Any]:
        """Give the first scorer's estimate and, with several, how each agrees with the others."""
        drawn, expected = self.audit.positions, self.audit.expected
        found: dict[str, Any] = {name: self.row.get(name, "") for name in ("id", "time", "staging")}
        found |= self.audit.agreement(self.first) | {"is_complete": self.is_complete}
        found |= {"n_open": self.audit.n_open, "n_before": self.audit.n_answered}
        found["scorers"] = [
            {
                "name": name,
                "n": int((own[drawn] >= 0).sum()),
                "n_right": int((own[drawn] == expected).sum()),
                "is_blind": name in self.blind,
            }
            for name, own in self.answers.items()
        ]
        if len(self.answers) > 1:
            first, second = (own[drawn] for own in list(self.answers.values())[:2])
            both = (first != NO_ANSWER) & (second != NO_ANSWER)
            found |= {"n_shared": int(both.sum()), "n_alike": int((first == second)[both].sum())}
        return found

    def take(self, entry: Entry) -> None:
        """Note a row that is about it."""
        who, slot = person(entry["scorer"]), int(number_in(entry["epoch"])) - 1
        names = [text(name).casefold() for name in (*self.classes, UNSCORED)]
        stage = entry["stage"].casefold()
        if entry["action"] == "audit joined":
            self.on_the_page.add(who)
            self.blind.discard(who)
            if entry["via"] == BLIND:
                self.blind.add(who)
        elif entry["action"] == "audit ends":
            self.on_the_page.discard(who)
        elif entry["action"] == "answer" and slot in self.audit.positions and stage in names:
            own = self.answers.setdefault(who, self._blank())
            own[slot] = -1 if stage == UNSCORED else names.index(stage)

    def _blank(self) -> np.ndarray:
        assert self.audit.stages is not None
        return np.full(len(self.audit.stages), NO_ANSWER)


def facts(
    staging: str, classes: Sequence[str], drawn: np.ndarray, stages: np.ndarray, states: np.ndarray
) -> Entry:
    """Give a check's own cells. ``states`` has "o", "a" or "x" for each slot."""
    numbers = " ".join(f"e{slot + 1}" for slot in drawn.tolist())
    return {"staging": staging, "drawn": numbers} | as_they_stand(classes, stages, states)


def as_they_stand(classes: Sequence[str], stages: np.ndarray, states: np.ndarray) -> Entry:
    """Give the cells that keep each slot's class and state."""
    runs = groupby(zip(states.tolist(), stages.tolist(), strict=True))
    return {
        "classes": " ".join(quote(name) for name in classes),
        "stood": " ".join(
            f"{len(list(run))}{state}{stage if stage >= 0 else 'n'}" for (state, stage), run in runs
        ),
    }


def as_they_stood(row: Entry) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Read the classes' names, and each slot's class and state, back from a row."""
    runs = re.findall(r"(\d{1,7})([oax])(\d{1,4}|n)", row.get("stood", ""))
    lengths = [int(n) for n, _, _ in runs]
    stages = np.array([-1 if k == "n" else int(k) for _, _, k in runs], int).repeat(lengths)
    states = np.array([state for _, state, _ in runs], str).repeat(lengths)
    return list(map(unquote, row.get("classes", "").split())), stages, states


def checks_in(entries: Sequence[Entry]) -> list[Check]:
    """Gather the checks among the rows that stand, from the first to the latest."""
    checks: dict[str, Check] = {}
    for entry in entries:
        if entry["action"] == "audit":
            checks[entry["id"]] = _check(entry)
            if entry["via"] == "page":
                checks[entry["id"]].on_the_page.add(person(entry["scorer"]))
        elif entry["about"] in checks:
            checks[entry["about"]].take(entry)
    return list(checks.values())


def _check(row: Entry) -> Check:
    classes, stages, states = as_they_stood(row)
    drawn = np.array(re.findall(r"e(\d{1,7})", row.get("drawn", "")), int) - 1
    is_sound = (
        len(drawn)
        and 0 <= drawn.min() <= drawn.max() < len(stages)
        and number_in(row["duration"]) > 0
    )
    if not (is_sound and stages.max() < len(classes) and (states[drawn] == "o").all()):
        raise ValueError(f"The cells of the accuracy check {row['id']} are damaged. Put them back.")
    n_open, n_answered = int((states == "o").sum()), int(((states == "a") & (stages >= 0)).sum())
    return Check(
        row, classes, Audit(drawn, stages[drawn], n_open, n_answered, stages, states == "o")
    )


def latest_complete(checks: Sequence[Check]) -> Check | None:
    """Give the check that is the night's accuracy. One that was stopped may be biased."""
    complete = [check for check in checks if check.is_complete and (check.first >= 0).any()]
    return complete[-1] if complete else None
