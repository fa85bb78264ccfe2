"""Which column of a table holds the stages. It is one only if no other could be."""

import re
from collections import Counter
from typing import Literal

from .columns import role_of
from .stages import UNSCORED, Vocabulary, as_number, is_weak, simplified, stage_of_word
from .text import Row

# "words" are stages beyond doubt, and "perhaps" are a few, or such as a subject's ID could be.
# "codes" are numbers that the caller or the file has defined, and "numbers" could be such.
Content = Literal["words", "perhaps", "codes", "numbers", None]
STAGE_HEADING = re.compile("stag|stad|fase|phase|hypno|scor(?!er)|label|state")


def stage_column(
    rows: list[Row], names: list[str], vocabulary: Vocabulary, column: str | int | None
) -> int | None:
    """Give the column that is named, or the only one that can be the stages; None if none can."""
    headings = [name.partition("\t")[0] for name in names]
    if column is not None:
        return _named(headings, column)
    if len(names) == 1:
        return 0
    found = {
        i: _content([row[i] for row in rows], name, vocabulary) for i, name in enumerate(names)
    }
    words = [i for i, content in found.items() if content == "words"]
    named = [i for i in found if found[i] and STAGE_HEADING.search(simplified(headings[i]))]
    if words:
        # Numbers that only repeat the words, as BIDS's value does, are no rival to them.
        rivals = [i for i in found if found[i] == "codes" or (found[i] == "numbers" and i in named)]
        twins = [i for i in rivals if any(_determines(rows, i, word) for word in words)]
        chosen = [i for i in named if found[i] == "codes" and i in twins]
        chosen = chosen or [i for i in sorted({*words, *rivals} - {*twins})]
        if not set(chosen) & set(named):
            chosen += [i for i in found if found[i] == "perhaps" and _varies(rows, i)]
        elif {found[i] for i in chosen} != {"words"}:
            chosen = [i for i in chosen if i in named or found[i] == "words"]
    else:
        numbers = "codes" if "codes" in found.values() else "numbers"
        rivals = [i for i in found if found[i] in ("perhaps", numbers)]
        chosen = [i for i in rivals if i in named] or rivals
    if len(chosen) > 1:
        choices = [headings[i] or i for i in chosen]
        raise ValueError(f"the columns {choices} could each be the stages. Choose one with column=")
    return chosen[0] if chosen else None


def _named(headings: list[str], column: str | int) -> int:
    matches = [
        index
        for index, heading in enumerate(headings)
        if (
            simplified(heading) == simplified(column)
            if isinstance(column, str)
            else index == column
        )
    ]
    if len(matches) != 1:
        raise ValueError(
            f"column={column!r} does not name one of its columns {headings}. Give a heading, "
            "or a position from 0"
        )
    return matches[0]


def _content(cells: list[str], name: str, vocabulary: Vocabulary) -> Content:
    counts = Counter(cell for cell in cells if cell not in ("", "n/a", "NA"))
    total, is_named = counts.total(), bool(STAGE_HEADING.search(simplified(name)))
    words = [cell for cell in counts if as_number(cell) is None and vocabulary(cell)]
    if role_of(name) and not (is_named or words):
        return None
    # A constant or a counter is some other column, unless its heading says otherwise.
    is_varied = 1 < len(counts) < total or is_named
    sure = [cell for cell in words if not is_weak(cell) and (stage_of_word(cell) or is_varied)]
    if sure or (words and sum(map(counts.__getitem__, words)) == total):
        is_several = len({vocabulary(cell) for cell in words} - {UNSCORED}) > 1
        are_names = not all(re.fullmatch(r"[sn]\d+", simplified(cell)) for cell in words)
        is_filled = 2 * total > len(cells)
        return "words" if is_filled and (is_named or (is_several and are_names)) else "perhaps"
    if is_varied and 2 * sum(n for cell, n in counts.items() if vocabulary.defines(cell)) > total:
        return "codes"
    numbers = list(map(as_number, counts))
    are_small = total and all(n is not None and n == round(n) and abs(n) < 10 for n in numbers)
    return "numbers" if is_varied and are_small else None


def _varies(rows: list[Row], column: int) -> bool:
    return len({stage_of_word(row[column]) for row in rows} - {None}) > 1


def _determines(rows: list[Row], numbers: int, words: int) -> bool:
    pairs = {(row[numbers], stage) for row in rows if (stage := stage_of_word(row[words]))}
    return len(pairs) == len(dict(pairs))
