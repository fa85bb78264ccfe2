"""The JSON of YASA's ``Hypnogram``: a name for each epoch, their length, and perhaps a start."""

import pandas as pd

from .clocks import as_time, moment
from .file import HypnogramFile
from .listing import of_values
from .scoring import Scoring
from .stated import Stated


def fits(source: HypnogramFile) -> bool:
    """Tell it by its keys."""
    return isinstance(source.json, dict) and {"values", "freq", "start"} <= set(source.json)


def read(source: HypnogramFile) -> Scoring:
    """Read the stages. The start is taken by the clock on the wall, as an EDF's is."""
    values, written = source.json["values"], source.json["start"]
    start = as_time(str(written))
    length = pd.to_timedelta(str(source.json["freq"]), errors="coerce").total_seconds()
    if not (isinstance(values, list) and length > 1e-4 and (start or written is None)):
        raise ValueError("its values, its freq or its start cannot be read. Save it again")
    stated = Stated(length, start=moment(start) if start else None)
    scoring = of_values(list(map(str, values)), source, stated)
    try:  # our own export has them
        scoring.lights += [(float(t), 0.0, str(text)) for t, text in source.json.get("lights", ())]
    except (TypeError, ValueError) as error:
        raise ValueError("its lights cannot be read. Export it again") from error
    return scoring
