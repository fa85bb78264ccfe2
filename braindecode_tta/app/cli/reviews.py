"""The commands that work on a folder of staged nights, and run no network: review and export."""

import getpass
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from ...migrations.folders import move_export_digests
from ..answers import lists
from ..answers.exports import FORMATS, remark_on
from ..answers.reviewed import OPEN
from ..answers.study import Study
from ..folder.ownership import Owned
from ..folder.records import HIDDEN
from ..folder.sources import Sources
from ..study import summary
from .arguments import parser
from .messages import say, show


def review(options: Namespace) -> int:
    """Serve the page, write lists, or take answers from files; give 1 if a night failed."""
    if options.demo:
        _stage_the_demo(options.folder)
    study, scorer = Study(options.folder, say), options.scorer or _user()
    sources = Sources(study.path, options.recordings, say)
    if options.remove:
        for stem in options.remove:
            show(f"{stem} is taken out. Its answers and stages are kept in {study.take_out(stem)}.")
        return _renewed(study)
    if options.list or options.audit:
        found, count = lists.lists_in(study), options.list or options.audit

        def write(name: str) -> str:
            own = found.get(name, [])
            return lists.write_list(study, name, count, own, scorer, bool(options.audit))

        return _for_each(study, write)
    if options.apply:
        return _apply(study, scorer)
    from ..page import serve

    reasons = filter(None, map(study.why_not, study.nights().values()))
    for message in (*reasons, *lists.not_taken(study, scorer)):
        say(message)
    return serve(study, sources, scorer, options.port, not options.no_browser, _renewed)


def export(options: Namespace) -> int:
    """Write each night's final stages in another format; give 1 if a night failed."""
    study, (ending, writer) = Study(options.folder, say), FORMATS[options.format]
    digests = options.out / ".braindecode-tta-exported.json"
    move_export_digests(study.path / HIDDEN, digests)
    files = Owned(options.out, digests, options.out)

    stems = set(study.nights())

    def write(name: str) -> str:
        night, file = study.reviewed(name), study.records.stem(name) + ending
        for note in filter(None, (*night.notes, remark_on(options.format, night.night))):
            say(f"{name}: {note}")
        options.out.mkdir(parents=True, exist_ok=True)
        path = files.write(file, writer(night), say)
        known = [*files.claimed(f"{night.signal}{ending}"), file]
        known = [own for own in dict.fromkeys(known) if (options.out / own).exists()]
        for earlier in (own for own in known if own.removesuffix(ending) not in stems):
            say(f"{options.out / earlier} is this night too, under its earlier name. Delete it.")
        files.claim(f"{night.signal}{ending}", *known)
        return f"{path}: {(night.given != OPEN).sum()} epochs were answered."

    for message in lists.not_taken(study, None):
        say(message)
    return _for_each(study, write)


def _apply(study: Study, scorer: str) -> int:
    found, taken = lists.lists_in(study), []

    def apply(name: str) -> str | None:
        taken.append(lists.apply(study, name, found.get(name, []), scorer))
        if trouble := study.tidy(name):
            raise ValueError(trouble)
        if notes := study.row(name).get("notes"):
            say(f"{name}: {notes}")
        return taken[-1]

    status, passed_over = _for_each(study, apply), lists.passed_over(study, found)
    for message in passed_over:
        say(message)
    if not (any(taken) or status):
        show("No list and no stages file holds a new answer.")
    return _renewed(study) or status or int(bool(passed_over))


def _for_each(study: Study, action: Callable[[str], str | None]) -> int:
    """Do something for each night. One that fails is named, and the others go on."""
    nights, failures = study.nights(), list(study.records.damaged.values())
    if not (nights or failures):
        raise ValueError(
            f"{study.path} holds no staged night. Name the --out of an earlier braindecode-tta "
            "predict."
        )
    for name in nights.values():
        try:
            if message := action(name):
                show(message)
        except (ValueError, OSError) as error:
            failures.append(str(error))
        except MemoryError:
            failures.append(f"{name}: there is not enough memory for its answers. They are kept.")
    for failure in dict.fromkeys(failures):
        say(failure)
    return int(bool(failures))


def _renewed(study: Study) -> int:
    try:
        summary.renew(study)
    except OSError as error:
        say(f"The summary and the report could not be brought up to date: {error}")
        return 1
    return 0


def _stage_the_demo(folder: Path) -> None:
    from ..study.demo import simulated_night
    from .commands import predict

    if folder.exists() and not (folder / "simulated.edf").exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} holds other files. Give --demo a new folder.")
    arguments = ["starter", str(simulated_night(folder).absolute()), f"--out={folder}"]
    predict(parser().parse_args(["predict", *arguments]))


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError) as error:
        raise ValueError("This account has no name. Give the scorer's with --scorer.") from error
