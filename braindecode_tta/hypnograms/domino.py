"""Somnomedics Domino's sleep profile: settings, then a time of day and a stage on each line."""

import re

import numpy as np

from .clocks import as_time, since_first
from .file import HypnogramFile
from .scoring import Scoring
from .stages import UNSCORED, unknown_stage
from .stated import stated_in
from .text import lines_of

_EPOCH = re.compile(r'["\s]*(\d[^;\t"]*?\d)["\s]*(?:[;\t]|,(?!\d))["\s]*([^;\t,"]*)[\s";,]*')


def fits(source: HypnogramFile) -> bool:
    """Tell its settings above times of day."""
    has_settings = re.search(r"^\W*(rate|signal id|events list)\s*:", source.head, re.I | re.M)
    matches = (_EPOCH.fullmatch(line[:200]) for line in source.head.splitlines()[:40])
    return bool(has_settings) and any(match and as_time(match[1]) for match in matches)


def read(source: HypnogramFile) -> Scoring:
    """Read an epoch of ``Rate`` seconds from each line."""
    source.vocabulary.add({"A": UNSCORED})
    settings, times, stages = [], [], []
    for number, line in enumerate(lines_of(source.text), 1):
        match = _EPOCH.fullmatch(line[:200])
        if match and (time := as_time(match[1])):
            if (stage := source.vocabulary(match[2].strip())) is None:
                raise unknown_stage(f"line {number}", match[2].strip())
            times.append(time)
            stages.append(stage)
        elif times and line.strip('\t ,;"') and not line.startswith("#"):
            raise ValueError(f"line {number} is not a time and a stage. Correct or delete it")
        else:
            settings.append(line[:500])
    length = stated_in(settings).epoch_length or source.epoch_length
    onsets, start = since_first([*times], np.ones(len(times), bool))
    rows = [(onset, length, stage) for onset, stage in zip(onsets.tolist(), stages, strict=True)]
    return Scoring(rows, clock="clock", start=start)
