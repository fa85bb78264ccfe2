"""Real recordings from files and public data sets, and simulated ones."""

from ..hypnograms import STAGES, read_hypnogram
from ._annotations import to_annotations
from ._drowsiness import load_drowsiness
from ._night import read_night
from ._simulate import make_sleep_recordings
from ._sleep import load_shhs, load_sleep_edf

__all__ = [
    "STAGES",
    "load_drowsiness",
    "load_shhs",
    "load_sleep_edf",
    "make_sleep_recordings",
    "read_hypnogram",
    "read_night",
    "to_annotations",
]
