"""Elan's .hyp, which Visbrain also writes."""

import re

import numpy as np

from .file import HypnogramFile
from .listing import of_values
from .scoring import Scoring
from .stages import UNSCORED, as_number
from .stated import Stated

_CODES = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "N3", 5: "REM", -1: UNSCORED, -2: UNSCORED}


def fits(source: HypnogramFile) -> bool:
    """Tell its header."""
    return "epoch_list" in source.head.lower()


def read(source: HypnogramFile) -> Scoring:
    """Read a value for each ``time_base`` seconds; ``sampling_period`` is the signal's."""
    header, body = re.split(
        "epoch_list", source.text.rstrip("\0\x1a"), maxsplit=1, flags=re.IGNORECASE
    )
    fields = dict(re.findall(r"(time_base|epoch_nb)[\s,;:=\"]+([^\s;\"]+)", header.lower()))
    step, count = (as_number(fields.get(key, "").rstrip(",")) for key in ("time_base", "epoch_nb"))
    values = re.sub('[";]|,(?!\\d)', " ", body).split()
    if step is None or step <= 0:
        raise ValueError("it has no time_base above 0. Give it the seconds for each value")
    if count not in (None, len(values)):
        raise ValueError(
            f"it is truncated: epoch_nb is {count:g}, but {len(values)} follow. Export it again"
        )
    source.vocabulary.add(_CODES)
    return of_values(np.array(values, dtype=object), source, Stated(step))
