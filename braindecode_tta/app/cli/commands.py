"""The commands that run a network: predict, calibrate and live."""

import os
import shlex
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from ...adapter import TestTimeAdapter
from ...engine.decision import Decision
from ...estimator import adapter_file
from ...methods import Method
from ...models import pretrained
from ...utils import storage
from ..answers import lists
from ..answers.study import Study
from ..folder.finding import find_recordings, real_path
from ..folder.ownership import set_aside
from ..folder.pairing import pair_hypnograms
from ..folder.records import HIDDEN
from ..folder.setup import Setup
from ..folder.sources import Sources
from ..folder.stagers import Results, Yasa
from ..folder.subjects import in_one_spelling, read_subjects
from ..study import calibrating, run
from .messages import say


def predict(options: Namespace) -> int:
    """Stage recordings; give 1 if any of them failed."""
    mode, paths = "offline" if options.offline else None, find_recordings(options.files, say)
    stager = _other_stager(options.adapter, options, paths)
    if stager is None:
        setup = setup_of(options, mode)
    else:
        setup = replace(_for_reading(options, stager.name), stager=stager)
    partners = [
        _other_stager(path, options, paths) or _partner(path, options) for path in options.partners
    ]
    setup, n_failed = replace(setup, partners=tuple(partners)), 0
    nights = pair_hypnograms(paths, options.files, options.hypnograms, say, options.out)
    # What is staged is no scorer's hypnogram to score it by.
    nights = {path: [x for x in own if x not in setup.files(path)] for path, own in nights.items()}
    if not setup.recipe.offline:
        say("For nights that are over, consider --offline: it sees all of each night at once.")
    reading = {"codes": options.codes, "column": options.column}
    with _quiet_workers(), run.opened(options.out, setup, reading, say) as results:
        if options.subjects:
            results.take_subjects(options.subjects, paths)
        nights = results.not_removed(nights)
        for row in tqdm(results.run(nights, options.jobs), total=len(nights), unit="night"):
            n_failed += bool(row["error"])
            for message in filter(None, (row["error"], row["notes"])):
                say(message if row["file"] in message[:300] else f"{row['file']}: {message}")
        results.finish(with_report=not options.no_report)
    print(f"{len(nights) - n_failed} of {len(nights)} recordings are staged, in {options.out}.")
    return int(n_failed > 0)


def calibrate(options: Namespace) -> int:
    """Learn a lab, print what the check found, and write the adapter."""
    setup = setup_of(options, "offline" if options.offline else None)
    if not options.out.parent.is_dir() or options.out.is_dir():
        raise ValueError(f"--out must name a file in a folder that exists, got {options.out}.")
    nights = list[calibrating.Labelled]()
    others = [path for path in options.files if not (path / HIDDEN).is_dir()]
    for study in (Study(path, say) for path in options.files if path not in others):
        sources = Sources(study.path, options.recordings, say)
        for message in lists.not_taken(study, None):
            say(message)
        if options.hypnograms:
            others += [sources.find(study.records[name]) for name in study.nights().values()]
        nights += calibrating.reviewed_nights(study, sources)
    # A night that was reviewed is not staged a second time.
    known = {real_path(night.path) for night in nights}
    paths = [path for path in find_recordings(others, say) if real_path(path) not in known]
    paired = pair_hypnograms(paths, others, options.hypnograms, say) if paths else {}
    reading = {"codes": options.codes, "column": options.column}
    nights = calibrating.each_once(
        [*nights, *calibrating.scored_nights(paired, setup, reading, say)], say
    )
    if options.subjects:
        people = read_subjects(options.subjects, [night.path for night in nights], say)
        people = in_one_spelling({n.path: people.get(n.path, n.subject) for n in nights})
        nights = [replace(night, subject=people[night.path]) for night in nights]
    calibration, notes = calibrating.calibrate(setup, nights)
    for note in notes:
        say(note)
    print(calibrating.in_words(calibration.checks[setup.recipe.mode], nights))
    recipe = replace(setup.recipe, calibration=calibration)
    if not setup.are_names_assumed:
        recipe = replace(recipe, decision=Decision(np.array(setup.names)))
    with storage.replacing(options.out) as draft:
        adapter_file.save(draft, recipe)
        if options.out.exists():
            say(f"The earlier {options.out} is kept as {set_aside(options.out)}.")
    print(
        f"Stage with it: braindecode-tta predict {shlex.quote(str(options.out.absolute()))} FILE "
        "--out FOLDER"
    )
    return 0


def live(options: Namespace) -> int:
    """Stage a stream until Ctrl-C."""
    from ..live.lsl import LiveRun

    staging = LiveRun(
        setup_of(options, "online"), options.stream, options.out, say, options.markers
    )
    stop = threading.Event()
    # A flag, so that no step is cut short and what is saved is whole.
    handlers = {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(str(message))
            staging.until(stop)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return 0


@contextmanager
def _quiet_workers() -> Iterator[None]:
    """Keep new processes from repeating what other libraries warn of when they are imported."""
    is_ours = "PYTHONWARNINGS" not in os.environ
    os.environ.setdefault("PYTHONWARNINGS", "ignore::FutureWarning")
    try:
        yield
    finally:
        if is_ours:
            del os.environ["PYTHONWARNINGS"]


def _is_yasa(path: Path) -> bool:
    return str(path).lower() == "yasa" and not path.is_file()


def _other_stager(path: Path, options: Namespace, recordings: list[Path]) -> Yasa | Results | None:
    """Give the stager that stands in an adapter's place; None if this is an adapter."""
    if _is_yasa(path):
        return Yasa.installed(keeps_channel=bool(options.channels) and path is options.adapter)
    if not path.is_dir() or str(path) in pretrained.NOTICES:
        return None
    if real_path(path) == real_path(options.out):
        raise ValueError(f"{path} holds the results that are read. Give another --out.")
    paired = pair_hypnograms(
        recordings, [], path, lambda said: say(said.replace(" for scoring", ""))
    )
    return Results(path, paired)


def _for_reading(options: Namespace, stager: str) -> Setup:
    """Read the EEG as the starter does, for the verdict, the review and the page."""
    for flag in ("method", "smoothing", "labels", "architecture"):
        if getattr(options, flag):
            raise ValueError(
                f"--{flag} needs a network, and {stager} stands in its place. Drop it."
            )
    return _setup(TestTimeAdapter.pretrained("starter"), options)


def _partner(path: Path, options: Namespace) -> Setup:
    """Load an adapter of --with, which runs as it was saved."""
    adapter = TestTimeAdapter.load(_file_of(path)).set_params(device=options.device)
    if options.offline:
        adapter.set_params(mode="offline")
    return replace(Setup.of(adapter, {}, options.unit), name=path.name)


def _file_of(path: Path) -> Path:
    is_ours = str(path) in pretrained.NOTICES and not path.is_file()
    return pretrained.path_of(str(path)) if is_ours else path


def setup_of(options: Namespace, mode: str | None) -> Setup:
    """Load the adapter, with the changes that the options ask for."""
    path = _file_of(options.adapter)
    if _is_yasa(path) or path.is_dir():
        raise ValueError(
            f"{options.command} needs a network, and {path} is another stager. Give it an adapter, "
            "such as starter."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from the imports of other libraries
        warnings.showwarning = lambda message, *_: say(str(message))
        build = options.architecture and _imported("architecture", options.architecture, "function")
        adapter = TestTimeAdapter.load(path, build and build(), _method(options.method, path))
    if options.device:
        _require_device(options.device)
    changes = {"smoothing": options.smoothing, "mode": mode, "device": options.device}
    adapter.set_params(**{k: None if v == "none" else v for k, v in changes.items() if v})
    setup = _setup(adapter, options)
    if notice := pretrained.notice_for(setup.recipe.profile):
        say(notice)
    if setup.are_names_assumed:
        say(
            "The network's five classes have no names, and are assumed to be W, N1, N2, N3 and "
            "REM. If its order differs, give it with --labels."
        )
    return setup


def _require_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"--device {name} is not available here ({str(error).splitlines()[0]}). Use cpu, or "
            "install a build of PyTorch for that device."
        ) from error


def _setup(adapter: TestTimeAdapter, options: Namespace) -> Setup:
    fields = {name: getattr(options, name) for name in ("sfreq", "window", "scale", "clip")}
    fields["channels"] = _listed(options.channels)
    fields["notch"] = "none" if options.notch == ["none"] else options.notch
    fields["band"] = options.band and [None if edge == "none" else edge for edge in options.band]
    setup = Setup.of(adapter, fields, options.unit, _listed(options.labels))
    return replace(setup, name=options.adapter.name)


def _listed(given: list[str] | None) -> list[str] | None:
    """Take names that are parted by commas as well as by spaces."""
    return given and [name.strip() for names in given for name in names.split(",")]


def _method(name: str | None, path: Path) -> Any:
    """Give the class of the method that was saved, or the method that replaces it."""
    if name is None or ":" not in name:
        return name
    found = _imported("method", name, "class")
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise ValueError(f"--method {name} is no subclass of braindecode_tta.methods.Method.")
    is_saved = storage.read(path, "adapter")["method"]["class"] == f"own {found.__name__}"
    return found if is_saved else found()


def _imported(option: str, name: str, kind: str) -> Any:
    module, _, attribute = name.partition(":")
    # As python -m does, and a console script does not. It stays, for the workers of --jobs.
    sys.path[:] = dict.fromkeys([str(Path.cwd()), *sys.path])
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"--{option} {name} names no {kind} ({error}). Write it as module:{kind}, for a module "
            "that is installed or lies in this folder."
        ) from error
