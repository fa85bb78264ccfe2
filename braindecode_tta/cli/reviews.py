"""The commands that work on a folder of staged nights: review, export and calibrate."""

import getpass
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import adapter_file
from ..answers import lists
from ..answers.exports import FORMATS
from ..answers.reviewed import OPEN
from ..answers.study import Study
from ..folder.finding import find_recordings, real_path
from ..folder.ownership import Owned, set_aside, sha
from ..folder.pairing import pair_hypnograms
from ..folder.records import HIDDEN
from ..folder.sources import Sources
from ..study import calibrating
from ..study import summary as overview
from ..study.demo import simulated_night
from ..utils import storage
from .arguments import parser
from .commands import predict, say, setup_of


def review(options: Namespace) -> int:
    """Serve the page, write lists, or take answers from files; give 1 if a night failed."""
    if options.demo:
        _stage_the_demo(options.folder)
    staged, scorer = Study(options.folder, say), options.scorer or _user()
    sources, found = Sources(options.recordings, say), lists.lists_in(options.folder)

    def own(name: str) -> list[Path]:
        return found.get(staged.records.stem(name).casefold(), [])

    if options.list:
        return _for_each(
            staged, lambda name: lists.write_list(staged, name, options.list, own(name))
        )
    if not options.apply:
        from ..page import serve

        for reason in filter(None, map(staged.why_not, staged.nights().values())):
            say(reason)
        _name_what_waits(staged)
        serve(staged, sources, scorer, options.port, not options.no_browser)
        return _renewed(staged)
    taken = []

    def apply(name: str) -> str | None:
        taken.append(lists.apply(staged, name, own(name), scorer))
        _say_notes(staged, name)
        return taken[-1]

    status, stems = _for_each(staged, apply), {stem.casefold() for stem in staged.nights()}
    used = {path for stem in stems for path in found.get(stem, [])}
    for path in sorted(set(staged.path.iterdir()) - used):
        if lists.LOOKS_LIKE_A_LIST.search(path.name):
            say(f"{path} is passed over: a list is called <night>_ask.tsv, .csv, .txt or .xlsx.")
            status = 1
    if not any(taken):
        print("No list and no stages file holds a new answer.")
    return _renewed(staged) or status


def export(options: Namespace) -> int:
    """Write each night's final stages in another format; give 1 if a night failed."""
    staged, (ending, writer) = Study(options.folder, say), FORMATS[options.format]
    digests = staged.path / HIDDEN / f"exported-{sha(bytes(real_path(options.out)))[:16]}.json"
    files = Owned(options.out, digests, options.out)

    def write(name: str) -> str:
        night, file = staged.reviewed(name), staged.records.stem(name) + ending
        _say_notes(staged, name)
        options.out.mkdir(parents=True, exist_ok=True)
        path = files.write(file, writer(night), say)
        return f"{path}: {(night.given != OPEN).sum()} epochs were answered."

    _name_what_waits(staged)
    return _for_each(staged, write)


def calibrate(options: Namespace) -> int:
    """Learn a lab, print what the check found, and write the adapter."""
    setup = setup_of(options, "offline" if options.offline else None)
    if not options.out.parent.is_dir() or options.out.is_dir():
        raise ValueError(f"--out must name a file in a folder that exists, got {options.out}.")
    sources, nights = Sources(options.recordings, say), list[calibrating.Labelled]()
    others = [path for path in options.files if not (path / HIDDEN).is_dir()]
    for staged in (Study(path, say) for path in options.files if path not in others):
        _name_what_waits(staged)
        if options.hypnograms:
            others += [sources.find(staged.records[name]) for name in staged.nights().values()]
        nights += calibrating.reviewed_nights(staged, sources)
    # A night that was reviewed is not counted a second time.
    known = {real_path(night.path) for night in nights}
    paths = [path for path in find_recordings(others, say) if real_path(path) not in known]
    paired = pair_hypnograms(paths, others, options.hypnograms, say) if paths else {}
    reading = {"codes": options.codes, "column": options.column}
    nights += calibrating.scored_nights(paired, setup, reading, say)
    calibration, notes = calibrating.calibrate(setup, nights)
    for note in notes:
        say(note.replace(", and name each recording in groups", ""))
    found = calibration.checks[setup.recipe.mode]
    print(
        f"Learnt from {found['n_labels']} epochs of {found['n_groups']} nights. On left-out "
        f"{found['left_out'].replace('groups', 'nights')}, macro-F1 went from "
        f"{found['before']:.1%} to {found['after']:.1%}; the worst change was "
        f"{100 * found['worst']:+.1f} points. {found['strength']:.0%} of the calibration is used."
    )
    classes = None if setup.are_names_assumed else np.array(setup.names)
    with storage.replacing(options.out) as draft:
        adapter_file.save(draft, replace(setup.recipe, calibration=calibration), classes)
        if options.out.exists():
            say(f"The earlier {options.out} is kept as {set_aside(options.out)}.")
    print(f"Stage with it: braindecode-tta predict {options.out} FILE --out FOLDER")
    return 0


def _for_each(staged: Study, action: Callable[[str], str | None]) -> int:
    """Do something for each night. One that fails is named, and the others go on."""
    nights, failures = staged.nights(), list(staged.records.damaged.values())
    if not (nights or failures):
        raise ValueError(
            f"{staged.path} holds no staged night. Name the --out of an earlier braindecode-tta "
            "predict."
        )
    for name in nights.values():
        try:
            if message := action(name):
                print(message)
        except (ValueError, OSError) as error:
            failures.append(str(error))
    for failure in dict.fromkeys(failures):
        say(failure)
    return int(bool(failures))


def _say_notes(staged: Study, name: str) -> None:
    row = staged.row(name)
    if "trouble" in row:
        raise ValueError(row["trouble"])
    if row.get("notes"):
        say(f"{name}: {row['notes']}")


def _name_what_waits(staged: Study) -> None:
    found = lists.lists_in(staged.path)
    for stem, name in staged.nights().items():
        if not staged.records[name]["can_review"]:
            continue
        try:
            for path in lists.waiting(staged, name, found.get(stem.casefold(), [])):
                say(f"{path} holds answers that count only after: review {staged.path} --apply")
        except (ValueError, OSError) as error:
            say(str(error))


def _renewed(staged: Study) -> int:
    try:
        overview.renew(staged)
    except OSError as error:
        say(f"The answers are saved, but the summary and the report are out of date: {error}")
        return 1
    return 0


def _stage_the_demo(folder: Path) -> None:
    if folder.exists() and not (folder / "simulated.edf").exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} holds other files. Give --demo a new folder.")
    arguments = ["starter", str(simulated_night(folder).absolute()), f"--out={folder}"]
    predict(parser().parse_args(["predict", *arguments]))


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError) as error:
        raise ValueError("This account has no name. Give the scorer's with --scorer.") from error
