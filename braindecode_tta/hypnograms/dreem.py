"""JSON that is one list of stages, as in the Dreem Open Datasets."""

import numpy as np

from .file import HypnogramFile
from .listing import of_values
from .scoring import Scoring
from .stages import UNSCORED
from .stated import Stated


def fits(source: HypnogramFile) -> bool:
    """Take any JSON that is no other program's."""
    return source.json is not None


def read(source: HypnogramFile) -> Scoring:
    """Read the list. Nothing in it says who wrote it, so integers still need their codes."""
    values = source.json
    if not isinstance(values, list) or {list, dict} & set(map(type, values)):
        raise ValueError("it is JSON of no known scoring program. Save the stages as one list")
    source.vocabulary.add({-1: UNSCORED})
    return of_values(np.array(values, dtype=object), source, Stated())
