"""Which of several scorers' answers for an epoch stands: the first one's, until it is settled."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from .log import Entry, person

# The ``via`` of an answer that was given in view of a dispute.
SETTLED = "settled"


@dataclass
class Opinions:
    """The answers for one epoch since it was last settled."""

    # The scorer whose answer stands, and each one's latest.
    holder: str
    stages: dict[str, int] = field(default_factory=dict)

    @property
    def stage(self) -> int:
        """The class that stands."""
        return self.stages[self.holder]

    @property
    def is_disputed(self) -> bool:
        """Whether the scorers differ."""
        return len(set(self.stages.values())) > 1


def opinions_in(answers: Iterable[tuple[Entry, int, int]]) -> dict[int, Opinions]:
    """Gather rows, each with its position and class, by position."""
    found: dict[int, Opinions] = {}
    for entry, position, stage in answers:
        scorer = person(entry["scorer"])
        # A row that was typed in with no name is a correction, and nobody's opinion.
        if position not in found or entry["via"] == SETTLED or not scorer:
            found[position] = Opinions(scorer)
        found[position].stages[scorer] = stage
    return found
