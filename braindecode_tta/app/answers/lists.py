"""Answers without the page: lists of epochs to fill in, and stages files that were edited."""

import re
from pathlib import Path
from typing import Any

from ...hypnograms.stages import UNSCORED, as_number
from ..folder import tables
from ..folder.ownership import publish, set_aside, sha, sha_of
from . import log
from .log import Entry
from .reviewed import OPEN, Reviewed
from .study import Study

_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx")
# Also as a copy is named: night_ask (1).tsv, night-ask_filled.ods, night_stages edited.xlsx.
_LOOKS_LIKE_OURS = re.compile(
    r"(?!\.|~\$).*[\W_](ask|stages)(?![a-z])(?!.*_(answers|reviewed|hypnogram)\b)", re.IGNORECASE
)


def lists_in(study: Study) -> dict[str, list[Path]]:
    """Find the lists of each night by its name, in any form that a spreadsheet saves."""
    nights, found = study.nights(), dict[str, list[Path]]()
    by_signal = {study.signal(name): name for name in nights.values()}
    for path in sorted(study.path.iterdir()):
        match = re.fullmatch(r"(.+)_ask(\.tsv)?", path.stem, re.IGNORECASE)
        if not match or path.suffix.lower() not in _SUFFIXES:
            continue
        alike = [stem for stem in nights if stem.casefold() == match[1].casefold()]
        stem = alike[0] if len(alike) == 1 else match[1]
        # A list stays with the recording that it was written for, whatever that is called now.
        name, listed = nights.get(stem), study.state(stem).get("listed")
        if not (name and study.signal(name) == listed):
            name = by_signal.get(str(listed), name)
        if name is not None:
            found.setdefault(name, []).append(path)
    return found


def put_away_after_renaming(study: Study) -> None:
    """Clear away the finished lists under a night's earlier name, which another may now have."""
    for name, paths in lists_in(study).items():
        own = f"{study.records.stem(name)}_ask".casefold()
        for path in (path for path in paths if not path.name.casefold().startswith(own)):
            try:
                if not waiting(study, name, [path], None):
                    study.say(f"The earlier {path} is kept as {set_aside(path, study.private)}.")
            except (ValueError, OSError) as error:
                study.say(str(error))


def write_list(
    study: Study, name: str, count: int, lists: list[Path], scorer: str, is_check: bool = False
) -> str:
    """Write the epochs that are most worth a look, or those of an accuracy check.

    It refuses while an earlier list still holds answers.
    """
    stem = study.records.stem(name)
    path, said = study.file(stem, "ask"), ""
    with study.changing(name) as night:
        if night.is_finished and not (is_check and night.check_to_join(scorer)):
            return f"{stem} is finished, and gets no list."
        if files := waiting(study, name, lists, scorer):
            raise ValueError(f"{files[0]} holds answers that are not taken yet. Run --apply first.")
        if path.exists() and path not in lists:
            raise ValueError(
                f"{path} is the list of another night, by its earlier name. Move it away."
            )
        check = night.check_to_join(scorer) if is_check else None
        if (
            check
            and len(check.audit.positions) == count
            and log.person(scorer) not in check.answers
        ):
            said = (
                f" They are those of {check.row['scorer']}'s accuracy check, for a second opinion."
            )
        elif is_check:
            study.add(night, [night.new_check(count, "list")], scorer)
            check, said = (
                night.checks[-1],
                " They are drawn at random: score them without the stages.",
            )
        # A check's stay in the order of their draw, so that half a list is random too.
        asked = (
            night.to_answer(check, scorer) if check else sorted(night.review.ask(count).tolist())
        )
        times = night.night
        rows = [
            (times.slots[k] + 1, f"{times.onsets[k]:.10g}", times.clock(times.onsets[k]), "")
            for k in asked
        ]
        content = tables.lines([("epoch", "onset", "clock", "stage"), *rows]).encode()
        for earlier in lists:
            if sha_of(earlier) != study.state(stem).get("list"):
                study.say(f"The earlier {earlier} is kept as {set_aside(earlier, study.private)}.")
        study.note(
            stem, list=sha(content), listed=night.signal, check=check and check.id, applied={}
        )
        publish(path, content, study.private)
    return f"{path} lists {len(rows)} epochs.{said}"


def apply(study: Study, name: str, lists: list[Path], scorer: str) -> str | None:
    """Take what is new in a night's files: all of it, or none if anything is unclear."""
    stem = study.records.stem(name)
    with study.changing(name) as night:
        news, entries = _news(study, night, lists, scorer), dict[int, Entry]()
        for path, new in news.items():
            for position, entry in new.items():
                if (other := entries.setdefault(position, entry))["stage"] != entry["stage"]:
                    raise ValueError(
                        f"Epoch {entry['epoch']} is {entry['stage']} in {path}, and "
                        f"{other['stage']} in {other['via']}. Make them agree."
                    )
        if not entries:
            return None
        before, disputes = night.given, night.disputes()
        if trouble := study.add(night, list(entries.values()), scorer):
            raise OSError(trouble)
        study.note(stem, applied={path.name: _mark(study, name, path) for path in lists})
        night = study.reviewed(name)
    said = f"{stem}: {len(entries)} answers are taken"
    if n_replaced := int(((before != OPEN) & (before != night.given)).sum()):
        said += f", {n_replaced} of them in place of earlier ones"
    if n_disputed := len(night.disputes().keys() - disputes.keys()):
        said += f". In dispute: {n_disputed}. The other scorer's stand until settled on the page"
    return f"{said}."


def waiting(study: Study, name: str, lists: list[Path], scorer: str | None) -> list[Path]:
    """Name the files of a night that :func:`apply` would take something from."""
    state = study.state(stem := study.records.stem(name))
    # Most are as they were written or last applied, which needs no look at the night.
    lists = [path for path in lists if sha_of(path) != state.get("list")]
    applied = state.get("applied", {})
    lists = [p for p in lists if p.name not in applied or _is_saved_again(study, name, p)]
    if not (lists or _edited(study, stem)):
        return []
    return [path for path, new in _news(study, study.reviewed(name), lists, scorer).items() if new]


def not_taken(study: Study, scorer: str | None) -> list[str]:
    """Say which files hold answers that do not count yet."""
    found, messages = lists_in(study), []
    for name in (name for name in study.nights().values() if study.records[name]["can_review"]):
        try:
            messages += [
                f"{path} holds answers that count only after: braindecode-tta review "
                f"{study.quoted()} --apply"
                for path in waiting(study, name, found.get(name, []), scorer)
            ]
        except (ValueError, OSError) as error:
            messages.append(str(error))
        except MemoryError:
            messages.append(f"{name}: there is not enough memory to look through its lists.")
    return messages + passed_over(study, found)


def passed_over(study: Study, found: dict[str, list[Path]]) -> list[str]:
    """Name the lists and the edited stages files that no night reads, and say what to do."""
    used = {
        *map(study.records.file, study.records),
        *(path for own in found.values() for path in own),
    }
    messages = []
    for path in sorted(set(study.path.iterdir()) - used):
        if not (match := _LOOKS_LIKE_OURS.match(path.name)) or not path.is_file():
            continue
        is_list = match[1].lower() == "ask"
        if is_list and _may_be_filled(path):
            messages.append(
                f"{path} is passed over, since it is not the list of a night in this folder. Call "
                "it <night>_ask.tsv, .csv, .txt or .xlsx, with that night's name in the summary."
            )
        elif not is_list and _may_be_edited(path):
            messages.append(
                f"{path} is passed over. To have its changed stages taken, save it over the "
                "night's _stages.tsv, or put those rows into <night>_ask.tsv."
            )
    return messages


def _may_be_filled(path: Path) -> bool:
    try:
        return any(row["stage"] for row in tables.read(path, ["stage"]).values())
    except (ValueError, OSError):  # in a format that is not read, so it cannot be ruled out
        return True


def _may_be_edited(path: Path) -> bool:
    """Tell all but a stages file in which each stage is still the likeliest one."""
    if path.suffix.lower() in (".edf", ".bdf", ".fif", ".json", ".stream", ".clock"):
        return False
    try:
        rows = tables.read(path, ["stage"]).values()
    except (ValueError, OSError):  # in a format that is not read, so it cannot be ruled out
        return True
    for row in rows:
        shares = {k[6:]: as_number(cell) or 0 for k, cell in row.items() if k.startswith("proba_")}
        stage = row["stage"].lower()
        if stage != UNSCORED and shares.get(stage, -1) < max(shares.values(), default=0):
            return True
    return False


def _mark(study: Study, name: str, path: Path) -> str:
    """Give a list's content and time of saving, and a time that any copy of the folder changes."""
    return f"{sha_of(path)} {path.stat().st_mtime_ns} {study.records.made_at(name)}"


def _is_saved_again(study: Study, name: str, path: Path) -> bool:
    """Tell whether somebody has saved a list since it was applied, if only with the same answers.

    Copying the folder gives it a new time too, and must not make a second scorer of anyone.
    """
    mark = study.state(study.records.stem(name)).get("applied", {}).get(path.name)
    if mark is None:
        return False
    then, now = mark.split(), _mark(study, name, path).split()
    return then[0] != now[0] or (then[1] != now[1] and then[2:] == now[2:])


def _edited(study: Study, stem: str) -> list[str]:
    """Name a night's results whose stages were edited, if they are of the recording as it is."""
    records, names = study.records, study.records.by_stem()[stem]
    content = records[names[-1]]["content"]
    return [n for n in names if records[n]["content"] in ("", content) and records.is_edited(n)]


def _news(
    study: Study, night: Reviewed, lists: list[Path], scorer: str | None
) -> dict[Path, dict[int, Entry]]:
    """Give, for each file, the rows for those of its answers that were not taken before.

    A file that is applied again must not undo what was answered elsewhere in the meantime.
    """
    stem, news = study.records.stem(night.night.name), {}
    for path in lists:
        listed, filled = _read(path, night)
        state = study.state(
            re.sub(r"_ask(\.tsv)?$", "", path.stem, flags=re.IGNORECASE)
        ) or study.state(stem)
        # A list that was saved again is this scorer's own, also where they agree with another.
        is_saved_again = _is_saved_again(study, night.night.name, path)
        check = _check_of(listed, night, state.get("check"))
        is_for_them = (
            check is not None
            and state.get("check") == check
            and not study.state(stem).get("applied")
        )
        before = _taken(night, path, scorer if is_saved_again or is_for_them else None, check)
        # A change to a check that is complete corrects the stages, and not the check.
        own = next((own for own in night.checks if own.id == check), None)
        is_open = own is not None and len(own.left_for(tables.text(scorer or ""))) > 0
        about = {"about": own.id if own and is_open else ""}
        news[path] = {
            position: night.entry(position, stage, path.name) | about
            for position, stage in filled.items()
            if before.get(position) != stage
        }
        if news[path] and state.get("listed", night.signal) != night.signal:
            raise ValueError(
                f"The recording has changed since {path} was written, so its answers are not "
                "applied. Move the file away, and run --list again."
            )
    for name in _edited(study, stem):
        first, path = study.records.night(name), study.records.file(name)
        if first.duration != night.night.duration:
            raise ValueError(f"{path} has epochs of another length. Move it out of the folder.")
        stages = [night.class_of((*first.names, UNSCORED)[k]) for k in first.classes(first.adapted)]
        before = dict(zip(map(night.position_at, first.onsets.tolist()), stages, strict=True))
        before |= _taken(night, path, None, None)
        news[path] = {
            position: night.entry(position, stage, path.name)
            for position, stage in _read(path, night)[1].items()
            if before.get(position) != stage
        }
    return news


def _taken(night: Reviewed, path: Path, scorer: str | None, check: str | None) -> dict[Any, Any]:
    """Give the class last taken from a file for each position: by one scorer, or by any."""
    return {
        night.position_at(as_number(entry["onset"])): night.class_of(entry["stage"])
        for entry in night.log
        if entry["action"] == "answer"
        and entry["via"] == tables.text(path.name)
        and (scorer is None or log.is_by(entry, scorer))
        and (check is None or entry["about"] in (check, ""))
    }


def _check_of(listed: set[int], night: Reviewed, written_for: str | None) -> str | None:
    """Give the check whose epochs a list has: all, or some if it was written for that check."""
    slots = set(night.night.slots[list(listed)].tolist())
    for check in reversed(night.checks):
        drawn = set(check.audit.positions.tolist())
        if slots == drawn or (slots <= drawn and check.id == written_for):
            return check.id
    return None


def _read(path: Path, night: Reviewed) -> tuple[set[int], dict[int, int]]:
    """Give the positions of all rows, and by position the class in each that has one."""
    rows = tables.read(path, ["stage"])
    if rows and not {"epoch", "onset"} & set(next(iter(rows.values()))):
        raise ValueError(f"{path} has no column 'epoch' or 'onset'. Put it back.")
    listed, found = set[int](), dict[int, int]()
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
            if not row["stage"]:
                continue
            given = " and ".join(f"{k} {row[k]!r}" for k in ("epoch", "onset") if k in row)
            raise ValueError(f"{where}: no staged epoch has {given}. Correct the row, or empty it.")
        listed.add(position)
        if not row["stage"]:
            continue
        if (stage := night.class_of(row["stage"])) is None:
            raise ValueError(
                f"{where}: the stage {row['stage']!r} is unknown. Use {', '.join(night.labels)}."
            )
        if found.setdefault(position, stage) != stage:
            raise ValueError(f"{where}: this epoch has another stage further up. Keep one.")
    return listed, found
