"""The log of a night's answers. Before format 6, its rows had no numbers and named no others."""

from collections.abc import Callable, Sequence

Entry = dict[str, str]

# The size of every check, while its row did not hold its draw.
_CHECK_SIZE = 40
_FACTS = ("duration", "staging", "classes", "drawn", "stood")


def upgraded_rows(rows: Sequence[Entry]) -> list[Entry]:
    """Let each row of one file, with its id, name the row that it is about."""
    # Format 6 gave the draw of an earlier check a row of its own.
    stored = {row["about"]: row for row in rows if row["action"] == "audit stored"}
    latest_check: dict[str, str] = {}
    answers: dict[tuple[str, str], list[str]] = {}
    upgraded = [dict(row) for row in rows if row["action"] != "audit stored"]
    for row in upgraded:
        action, at_epoch = row["action"], answers.setdefault((row["signal"], row["onset"]), [])
        if action == "audit":
            latest_check[row["signal"]] = row["id"]
            row |= {k: v for k, v in stored.get(row["id"], {}).items() if k in _FACTS}
        elif action == "undo":
            # It was of its epoch's last answer that stood.
            row["about"] = row["about"] or "".join(at_epoch[-1:])
            at_epoch[:] = [own for own in at_epoch if own != row["about"]]
        elif not row["about"] and (row["via"] == "audit" or action == "audit ends"):
            row["about"] = latest_check.get(row["signal"], "")
        if action == "answer":
            at_epoch.append(row["id"])
    return upgraded


def with_draws(rows: list[Entry], draw: Callable[[list[Entry], int], Entry]) -> list[Entry]:
    """Draw again the checks of a night that formats 4 and 5 stored only as a seed.

    ``draw`` gives a check's facts from the rows before it, and its size.
    """
    return [
        row | draw(rows[:k], _CHECK_SIZE)
        if row["action"] == "audit" and not row.get("drawn")
        else row
        for k, row in enumerate(rows)
    ]
