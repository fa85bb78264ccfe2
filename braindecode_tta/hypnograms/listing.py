"""Stages with no times: a value for each epoch, each second or each sample."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .file import HypnogramFile
from .scoring import MAX_SECONDS, Scoring
from .stages import BARE_INTEGERS, as_number, unknown_stage
from .stated import Stated, stated_in
from .text import MAX_ROWS, legend_in

# A list with more lines than this is read by its few distinct lines.
_LONG, _MOST_DISTINCT = 20_000, 200


def of_values(
    values: Sequence[object] | np.ndarray,
    source: HypnogramFile,
    stated: Stated,
    place: str = "value",
    first: int = 1,
) -> Scoring:
    """Read a list of codes or words. ``place`` and ``first`` say how to point at one of them."""
    codes, distinct = pd.factorize(np.asarray(values), use_na_sentinel=False)
    texts = [
        "unscored" if pd.isna(value) else str(value).strip()
        for value in distinct[: _MOST_DISTINCT + 1]
    ]
    stages = [source.vocabulary(text) for text in texts]
    if not texts:
        raise ValueError("it holds no sleep stages. Export it again")
    if set(stages) <= {None, "unscored"} and any(
        stage is None and as_number(text) is not None
        for text, stage in zip(texts, stages, strict=True)
    ):
        raise ValueError(BARE_INTEGERS)
    if None in stages or len(distinct) > len(texts):
        number = stages.index(None) if None in stages else len(texts) - 1
        raise unknown_stage(f"{place} {first + int(np.argmax(codes == number))}", texts[number])
    step = _step(codes, source, stated)
    is_table = source.path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx")
    n_epochs = source.recording and int(source.recording.duration / step + 0.01)
    if is_table and texts[0] == "0" and not stated.has_heading and len(codes) - 1 == n_epochs:
        raise ValueError(
            f"it has {len(codes)} values for {n_epochs} whole epochs, and the first is 0, which "
            "may be a stage or the heading that pandas writes. If it is that heading, change it to "
            "'stage'. If it is a stage, put a line 'stage' above it"
        )
    # A value for each second or sample is kept as runs.
    is_start = np.diff(codes, prepend=-1) != 0 if step < 2 else np.ones(len(codes), bool)
    starts = np.flatnonzero(is_start)
    if len(codes) * step > MAX_SECONDS or len(starts) > MAX_ROWS:
        raise ValueError(
            f"its {len(codes)} values would last over the limit of 30 days as epochs of {step:g} "
            "s, or change too often. If there is one for each sample, pass it to read_night with "
            "its recording, or give epoch_length=1 / sfreq"
        )
    lengths = np.diff(starts, append=len(codes))
    rows = zip(
        (starts * step).tolist(), (lengths * step).tolist(), codes[starts].tolist(), strict=True
    )
    listed = [(onset, length, str(stages[code])) for onset, length, code in rows]
    return Scoring(listed, start=stated.start)


def _step(codes: np.ndarray, source: HypnogramFile, stated: Stated) -> float:
    """Give the seconds that each value stands for."""
    n_values, length, recording = len(codes), source.epoch_length, source.recording
    if stated.epoch_length:
        return stated.epoch_length
    if recording is not None:
        # Of the uncropped recording, or of what is left, perhaps less a last part of an epoch.
        whole = recording.duration + recording.first_time
        if n_values * length > 2 * whole + 2 * length:
            for rate in (1, *recording.rates):
                if -1 <= whole - n_values / rate < length:
                    return 1 / rate
        elif n_values * length > whole / 2:
            return length
    changes = np.flatnonzero(np.diff(codes)) + 1
    if length > 1 and len(changes) > 2 and not (changes % max(round(length), 20)).any():
        raise ValueError(
            f"its {n_values} values change only at multiples of {np.gcd.reduce(changes)}, so they "
            "seem to be one for each second or sample, and no recording of that length is at hand. "
            "Give read_hypnogram epoch_length=1, or 1 / sfreq"
        )
    return length


def is_long(source: HypnogramFile) -> bool:
    """Tell a long file that has few distinct lines."""
    if source.text.count("\n") + source.text.count("\r") < _LONG:
        return False
    middle = len(source.text) // 2
    lines = source.text[middle : middle + 20_000].splitlines()[1:-1]
    return len(set(lines)) < 20 and all(
        re.fullmatch(r"[^\t;,]*(,0+)?[;,]*", line) for line in lines
    )


def read_long(source: HypnogramFile) -> Scoring:
    """Read a value a line, in time that grows with the lines and little else."""
    lines = source.text.rstrip("\0\x1a\r\n\t ").replace("\r\r", "\r").splitlines()
    cells = {line: line.strip("\ufeff\"'\t ,;") for line in set(lines)}
    first = next(
        (
            index
            for index, line in enumerate(lines[:500])
            if as_number(cells[line]) is not None or source.vocabulary(cells[line])
        ),
        0,
    )
    preamble = [line[:500] for line in lines[:first]]
    source.vocabulary.add(legend_in(preamble))
    codes, distinct = pd.factorize(np.array(lines[first:], dtype=object))
    merged, texts = pd.factorize(np.array([cells[line] for line in distinct], dtype=object))
    return of_values(texts[merged[codes]], source, stated_in(preamble), "line", first + 1)
