"""From parsed arguments to a job, and from its events to messages."""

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

from torch import nn
from tqdm.auto import tqdm

from ..adapter import TestTimeAdapter
from ..jobs.folder import Folder, find_recordings
from ..jobs.setup import Setup


def predict(options: Namespace) -> int:
    """Stage recordings; give 1 if any of them failed."""
    setup = _setup(options, "offline" if options.offline else None)
    folder, paths = Folder(options.out, setup, options.codes), find_recordings(options.files)
    n_failed = 0
    with _quiet_workers():
        for row in tqdm(folder.run(paths, options.jobs), total=len(paths), unit="night"):
            n_failed += bool(row["error"])
            for message in filter(None, (row["error"], row["notes"])):
                prefix = "" if message.startswith(row["file"]) else f"{row['file']}: "
                tqdm.write(prefix + message, sys.stderr)
    if not options.no_report:
        folder.write_report()
    print(f"{len(paths) - n_failed} of {len(paths)} recordings are staged, in {options.out}.")
    return int(n_failed > 0)


def live(options: Namespace) -> int:
    """Stage a stream until Ctrl-C."""
    from ..jobs.lsl import LiveRun

    run, stop = (
        LiveRun(_setup(options, "online"), options.stream, options.out, _say),
        threading.Event(),
    )
    # A flag, so that no step is cut short and what is saved is whole.
    handlers = {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(str(message))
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


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _setup(options: Namespace, mode: str | None) -> Setup:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from the imports of other libraries
        adapter = TestTimeAdapter.load(options.adapter, _architecture(options.architecture))
    changes = {"method": options.method, "smoothing": options.smoothing, "mode": mode}
    adapter.set_params(**{k: None if v == "none" else v for k, v in changes.items() if v})
    return Setup.of(adapter, options.channels, options.unit, options.sfreq)


def _architecture(name: str | None) -> nn.Module | None:
    if name is None:
        return None
    module, _, function = name.partition(":")
    sys.path.insert(0, str(Path.cwd()))  # as python -m does, and a console script does not
    try:
        build = getattr(import_module(module), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"--architecture {name} names no function ({error}). Write it as module:function, for "
            "a module that is installed or lies in this folder."
        ) from error
    finally:
        sys.path.pop(0)
    return build()
