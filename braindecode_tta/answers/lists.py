"""Answers without the page: lists of epochs to fill in, and stages files that were edited."""

import re
from pathlib import Path

from ..folder import tables
from ..folder.ownership import publish, set_aside, sha, sha_of
from ..hypnograms.stages import UNSCORED, as_number
from .log import Entry
from .reviewed import OPEN, Reviewed
from .study import Study

_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx")
# Also as a copy is named: night_ask (1).tsv, night_ask_filled.ods.
LOOKS_LIKE_A_LIST = re.compile(
    r"^[^.~].*_ask(?![a-z])(?!.*_(stages|answers|reviewed)\b)", re.IGNORECASE
)


def lists_in(folder: Path) -> dict[str, list[Path]]:
    """Find the lists of each stem, in any form that a spreadsheet has saved them in."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        match = re.fullmatch(r"([^.~].*)_ask(\.tsv)?", path.stem, re.IGNORECASE)
        if match and path.suffix.lower() in _SUFFIXES:
            found.setdefault(match[1].casefold(), []).append(path)
    return found


def write_list(staged: Study, name: str, count: int, lists: list[Path]) -> str:
    """Write the epochs that are most worth a look, unless an earlier list still holds answers."""
    stem = staged.records.stem(name)
    with staged.changing(name) as night:
        if files := waiting(staged, name, lists):
            raise ValueError(f"{files[0]} holds answers that are not taken yet. Run --apply first.")
        times, asked = night.night, sorted(night.review.ask(count).tolist())
        rows = [
            (times.slots[k] + 1, f"{times.onsets[k]:.10g}", times.clock(times.onsets[k]), "")
            for k in asked
        ]
        content = "".join(map(tables.line, [("epoch", "onset", "clock", "stage"), *rows])).encode()
        state, private = staged.state(stem), staged.private
        for path in (path for path in lists if sha_of(path) != state.get("list")):
            staged.say(f"The earlier {path} is kept as {set_aside(path, private)}.")
        taken = {k: v for k, v in state.get("taken", {}).items() if k.endswith("_stages.tsv")}
        staged.note(stem, list=sha(content), listed=night.signal, taken=taken)
        publish(staged.file(stem, "ask"), content, private)
    return f"{staged.file(stem, 'ask')} lists {len(rows)} epochs."


def apply(staged: Study, name: str, lists: list[Path], scorer: str) -> str | None:
    """Take what is new in a night's files: all of it, or none if anything is unclear."""
    stem = staged.records.stem(name)
    with staged.changing(name) as night:
        news, entries = _news(staged, night, lists), dict[int, Entry]()
        for path, (_, new) in news.items():
            for position, stage in new.items():
                entry = night.entry(position, stage, path.name)
                if (other := entries.setdefault(position, entry))["stage"] != entry["stage"]:
                    raise ValueError(
                        f"Epoch {entry['epoch']} is {entry['stage']} in {path}, and "
                        f"{other['stage']} in {other['via']}. Make them agree."
                    )
        if not entries:
            return None
        n_replaced = sum(
            night.given[k] not in (OPEN, night.class_of(e["stage"])) for k, e in entries.items()
        )
        staged.add(night, list(entries.values()), scorer)
        taken = {path.name: filled for path, (filled, _) in news.items()}
        staged.note(stem, taken=staged.state(stem).get("taken", {}) | taken)
    replaced = f", {n_replaced} of them in place of earlier ones" * bool(n_replaced)
    return f"{stem}: {len(entries)} answers are taken{replaced}."


def waiting(staged: Study, name: str, lists: list[Path]) -> list[Path]:
    """Name the files of a night that :func:`apply` would take something from."""
    stem = staged.records.stem(name)
    lists = [path for path in lists if sha_of(path) != staged.state(stem).get("list")]
    if not (lists or _edited(staged, stem)):
        return []
    return [path for path, (_, new) in _news(staged, staged.reviewed(name), lists).items() if new]


def _edited(staged: Study, stem: str) -> list[str]:
    """Name a night's results whose stages were edited, if they are of the recording as it is."""
    records, names = staged.records, staged.records.by_stem()[stem]
    content = records[names[-1]]["content"]
    return [
        n for n in names if records[n].get("content", content) == content and records.is_edited(n)
    ]


def _news(
    staged: Study, night: Reviewed, lists: list[Path]
) -> dict[Path, tuple[dict[str, str], dict[int, int]]]:
    """Give each file's answers by onset, and by position those that were not taken before.

    A file that is applied again must not undo what was answered elsewhere in the meantime.
    """
    stem, labels = staged.records.stem(night.night.name), night.labels
    state, news = staged.state(stem), {}
    # What each file holds, and for a stages file what it held at first.
    files: dict[Path, tuple[dict[int, int], dict]] = {p: (_read(p, night), {}) for p in lists}
    for name in _edited(staged, stem):
        first, path = staged.records.night(name), staged.records.file(name)
        stages = [(*first.names, UNSCORED)[k] for k in first.classes(first.adapted)]
        ours = dict(zip(map(night.position_at, first.onsets.tolist()), stages, strict=True))
        if first.duration != night.night.duration:
            raise ValueError(f"{path} has epochs of another length. Move it out of the folder.")
        files[path] = _read(path, night), ours
    for path, (filled, ours) in files.items():
        before, now, new = state.get("taken", {}).get(path.name, {}), {}, {}
        for position, stage in filled.items():
            onset, was = f"{night.night.onsets[position]:.10g}", ours.get(position)
            if onset in before or was is None or night.class_of(was) != stage:
                now[onset] = labels[stage]
                if before.get(onset) != labels[stage]:
                    new[position] = stage
        if new and not ours and state.get("listed", night.signal) != night.signal:
            raise ValueError(
                f"The recording has changed since {path} was written, so its answers are not "
                "applied. Move the file away, and run --list again."
            )
        news[path] = now, new
    return news


def _read(path: Path, night: Reviewed) -> dict[int, int]:
    """Give the class in each row that has one, by its window's position."""
    rows = tables.read(path, ["stage"])
    if rows and not {"epoch", "onset"} & set(next(iter(rows.values()))):
        raise ValueError(f"{path} has no column 'epoch' or 'onset'. Put it back.")
    rows, found = {line: row for line, row in rows.items() if row["stage"]}, dict[int, int]()
    duration = night.night.duration
    onsets = tables.numbers(
        [row.get("onset", "") for row in rows.values()],
        lambda onsets: len(set(map(night.position_at, onsets)) - {None}),
    )
    for (line, row), onset in zip(rows.items(), onsets, strict=True):
        where, positions = f"{path}, line {line}", set()
        if row.get("onset"):
            positions.add(night.position_at(onset))
        if row.get("epoch"):
            epoch = as_number(tables.ungrouped(row["epoch"]))
            positions.add(night.position_at(epoch and (epoch - 1) * duration) if epoch else None)
        if len(positions) != 1 or (position := positions.pop()) is None:
            given = " and ".join(f"{k} {row[k]!r}" for k in ("epoch", "onset") if k in row)
            raise ValueError(f"{where}: no staged epoch has {given}. Correct the row, or empty it.")
        if (stage := night.class_of(row["stage"])) is None:
            raise ValueError(
                f"{where}: the stage {row['stage']!r} is unknown. Use {', '.join(night.labels)}."
            )
        if found.setdefault(position, stage) != stage:
            raise ValueError(f"{where}: this epoch has another stage further up. Keep one.")
    return found
