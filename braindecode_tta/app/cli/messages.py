"""Talking to the terminal, which may have been closed."""

import errno
import os
import sys
from typing import TextIO

from tqdm.auto import tqdm


def say(message: str, console: TextIO | None = None) -> None:
    """Write to standard error, above any progress bar."""
    console = console or sys.stderr
    try:
        tqdm.write(message, console)
        console.flush()
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EPIPE):
            raise
        # Nobody is there to read it, and the work must still be brought to its end.
        os.dup2(os.open(os.devnull, os.O_WRONLY), console.fileno())


def show(message: str) -> None:
    """Write a result to standard output."""
    say(message, sys.stdout)
