"""Keep a folder's summary up to date while the page is served, with no key waiting for it."""

from collections.abc import Callable
from pathlib import Path
from threading import Lock, Timer

from ..answers.study import Study
from ..study import summary

# The seconds without a step after which the summary is renewed.
_QUIET = 1.5


class Renewal:
    """Works through a study of its own, so that it shares nothing but the files with a request."""

    def __init__(self, path: Path, say: Callable[[str], None]) -> None:
        self._path, self._say = path.absolute(), say
        self._study: Study | None = None
        self._timer: Timer | None = None
        self._lock = Lock()
        # Why the summary is out of date, for the page to show.
        self.trouble: str | None = None

    def soon(self) -> None:
        """Renew the summary once the scorer pauses."""
        self.cancel()
        self._timer = Timer(_QUIET, self._in_the_background)
        self._timer.daemon = True
        self._timer.start()

    def cancel(self) -> None:
        """Drop a renewal that has not begun."""
        if self._timer is not None:
            self._timer.cancel()

    def finish(self) -> None:
        """Wait for one that has."""
        self.cancel()
        if self._timer is not None:
            self._timer.join()

    def now(self, with_report: bool) -> Path | None:
        """Renew it at once, and give the report's path."""
        with self._lock:
            self._study = self._study or Study(self._path, self._say)
            path, self.trouble = summary.renew(self._study, with_report), None
            return path

    def _in_the_background(self) -> None:
        try:
            self.now(with_report=False)
        except (ValueError, OSError) as error:
            self.trouble = (
                "summary.tsv is out of date, and is tried again at your next step. "
                f"{in_words(error)}"
            )


def in_words(error: Exception) -> str:
    """Give an error as a sentence, with no number of the system's."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f': {error.filename}' if error.filename else ''}."
    return str(error)
