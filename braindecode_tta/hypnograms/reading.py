"""Find a hypnogram's format, read it, and name the file in whatever goes wrong."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from ..utils.storage import PathLike, as_path
from .file import HypnogramFile
from .formats import FORMATS
from .scoring import Scoring, checked
from .stages import Vocabulary
from .timeline import Recording, without_signal


def read_hypnogram(
    path: PathLike,
    *,
    codes: Mapping[Any, str] | None = None,
    column: str | int | None = None,
    epoch_length: float = 30.0,
) -> mne.Annotations:
    """Read sleep stages from the export of a scoring program, a table, or a list of epochs.

    See :doc:`/files` for the formats and the limits.

    Parameters
    ----------
    path : path-like
        The file.
    codes : dict, optional
        The stage that each of the file's own values stands for, such as ``{0: "W", 1: "REM"}``.
        Bare integers need it, unless the format or the file defines them.
    column : str or int, optional
        The heading or position of the stage column, where a table has more than one; likewise
        a MATLAB variable or a Wonambi rater.
    epoch_length : float, default=30
        Seconds in an epoch, where the file does not say.

    Returns
    -------
    mne.Annotations
        Described ``W``, ``N1``, ``N2``, ``N3``, ``REM`` or ``unscored``. Stage 4 becomes N3,
        and movement time unscored. ``orig_time`` is the file's clock, if it has one; a clock
        with no unambiguous date is dated 1 January 1970, and :func:`read_night` aligns it by
        the time of day.
    """
    scoring = read_scoring(path, codes, column, epoch_length)
    return checked(without_signal(scoring), str(path), epoch_length)


def read_scoring(
    path: PathLike,
    codes: Mapping[Any, str] | None,
    column: str | int | None,
    epoch_length: float,
    recording: Recording | None = None,
) -> Scoring:
    """Read a file with the first reader that it fits."""
    path = as_path(path)
    check_epoch_length(epoch_length)
    if not path.is_file():
        raise FileNotFoundError(f"There is no hypnogram file at {path}.")
    source = HypnogramFile(path, Vocabulary(codes), column, epoch_length, recording)
    try:
        return next(read for fits, read in FORMATS.values() if fits(source))(source)
    except OverflowError as error:
        raise ValueError(
            f"Cannot read {path}: a time in it is out of range. Correct it."
        ) from error
    except ValueError as error:
        cause = str(error).removeprefix(f"{path} ").rstrip(".")
        raise ValueError(
            f"Cannot read {path}: {'it ' if len(cause) < len(str(error)) - 1 else ''}{cause}."
        ) from error


def check_epoch_length(epoch_length: Any) -> None:
    """Refuse an epoch length that is not a positive number of seconds."""
    if not (isinstance(epoch_length, int | float | np.number) and 0 < epoch_length < np.inf):
        raise ValueError(f"epoch_length must be a number of seconds above 0, got {epoch_length!r}.")
