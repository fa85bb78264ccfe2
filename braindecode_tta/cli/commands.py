"""The commands that stage: from parsed arguments to a job, and from its events to messages."""

import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from .. import pretrained
from ..adapter import TestTimeAdapter
from ..folder.finding import find_recordings
from ..folder.pairing import pair_hypnograms
from ..folder.setup import Setup
from ..methods import Method
from ..study import run as folder
from ..utils import storage


def predict(options: Namespace) -> int:
    """Stage recordings; give 1 if any of them failed."""
    setup = setup_of(options, "offline" if options.offline else None)
    paths, n_failed = find_recordings(options.files, say), 0
    nights = pair_hypnograms(paths, options.files, options.hypnograms, say, options.out)
    if not setup.recipe.offline:
        say("For nights that are over, consider --offline: it sees all of each night at once.")
    reading = {"codes": options.codes, "column": options.column}
    with _quiet_workers(), folder.opened(options.out, setup, reading, say) as results:
        for row in tqdm(results.run(nights, options.jobs), total=len(paths), unit="night"):
            n_failed += bool(row["error"])
            for message in filter(None, (row["error"], row["notes"])):
                say(message if row["file"] in message[:300] else f"{row['file']}: {message}")
        results.finish(with_report=not options.no_report)
    print(f"{len(paths) - n_failed} of {len(paths)} recordings are staged, in {options.out}.")
    return int(n_failed > 0)


def live(options: Namespace) -> int:
    """Stage a stream until Ctrl-C."""
    from ..live.lsl import LiveRun

    run, stop = (
        LiveRun(setup_of(options, "online"), options.stream, options.out, say),
        threading.Event(),
    )
    # A flag, so that no step is cut short and what is saved is whole.
    handlers = {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(str(message))
            run.until(stop)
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


def say(message: str) -> None:
    """Write to standard error, above any progress bar."""
    tqdm.write(message, sys.stderr)
    sys.stderr.flush()


def setup_of(options: Namespace, mode: str | None) -> Setup:
    """Load the adapter, with the changes that the options ask for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from the imports of other libraries
        warnings.showwarning = lambda message, *_: say(str(message))
        path, name = options.adapter, str(options.adapter)
        path = (
            pretrained.path_of(name) if name in pretrained.NOTICES and not path.is_file() else path
        )
        build = options.architecture and _imported("architecture", options.architecture, "function")
        adapter = TestTimeAdapter.load(path, build and build(), _method(options.method, path))
    changes = {"smoothing": options.smoothing, "mode": mode}
    adapter.set_params(**{k: None if v == "none" else v for k, v in changes.items() if v})
    fields = {name: getattr(options, name) for name in ("sfreq", "window", "scale", "clip")}
    fields["channels"] = _listed(options.channels)
    fields["notch"] = "none" if options.notch == ["none"] else options.notch
    fields["band"] = options.band and [None if edge == "none" else edge for edge in options.band]
    setup = Setup.of(adapter, fields, options.unit, _listed(options.labels))
    if notice := pretrained.notice_for(setup.recipe.profile):
        say(notice)
    if setup.are_names_assumed:
        say(
            "The network's five classes have no names, and are assumed to be W, N1, N2, N3 and "
            "REM. If its order differs, give it with --labels."
        )
    return setup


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
