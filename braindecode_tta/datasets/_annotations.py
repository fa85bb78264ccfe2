"""The way out: from predicted stages to MNE annotations."""

from datetime import datetime
from typing import Any

import mne
import numpy as np

from ..hypnograms.reading import check_epoch_length
from ..hypnograms.stages import STAGES, UNSCORED, Vocabulary
from ..inputs.readers import of_raw


def to_annotations(
    labels: Any,
    night: Any = None,
    *,
    epoch_length: float = 30.0,
    orig_time: datetime | None = None,
) -> mne.Annotations:
    """Turn stages into annotations, for MNE's browser, BIDS or :func:`read_hypnogram`.

    Parameters
    ----------
    labels : array-like, shape (n,)
        Stages as 0 (W) to 4 (REM), with -1 for unscored, or as their names.
    night : braindecode dataset or mne.io.Raw, optional
        The one recording that they were predicted from, which supplies each epoch's onset and
        length and the clock. Give it whenever epochs were left out, or they will shift.
    epoch_length : float, default=30
        Seconds in an epoch, unless ``night`` is a dataset.
    orig_time : datetime, optional
        When the first epoch began, without ``night``.

    Returns
    -------
    mne.Annotations
        One per epoch. Those of a ``Raw`` follow its samples, and mark each pause as EEGLAB does:
        with a ``boundary`` that has the length of the missing time.
    """
    check_epoch_length(epoch_length)
    labels = np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"Expected labels of shape (n,), got {labels.shape}. Use predict.")
    vocabulary = Vocabulary({-1: UNSCORED, **dict(enumerate(STAGES))})
    stages = [vocabulary(str(label)) for label in labels]
    if None in stages:
        raise ValueError(
            f"The label {labels[stages.index(None)]} is not a stage. Use 0 to 4 for "
            f"{', '.join(STAGES)}, -1 for unscored, or those names."
        )
    if night is None:
        return mne.Annotations(
            epoch_length * np.arange(len(stages)), epoch_length, stages, orig_time
        )
    if isinstance(night, mne.io.BaseRaw):
        return _along_raw(stages, night, epoch_length)
    recordings = getattr(night, "datasets", [night])
    if len(recordings) != 1 or len(night) != len(stages):
        raise ValueError(
            f"night must be one recording with a window per label; it has {len(recordings)} "
            f"recordings and {len(night)} windows for {len(stages)} labels."
        )
    raw = recordings[0].raw
    starts, stops = recordings[0].crop_inds[:, 1:].T / raw.info["sfreq"]
    # As in raw.annotations, onsets count from the start of the recording before any cropping.
    return mne.Annotations(starts + raw.first_time, stops - starts, stages, raw.info["meas_date"])


def _along_raw(stages: list, raw: mne.io.BaseRaw, epoch_length: float) -> mne.Annotations:
    if len(stages) != int(raw.duration / epoch_length + 1e-6):
        raise ValueError(
            f"The Raw lasts {raw.duration:g} s, which is not {len(stages)} epochs of "
            f"{epoch_length:g} s. Pass the Raw that was predicted, and its epoch_length."
        )
    # With no date, set_annotations counts from the first sample that is left.
    start = raw.info["meas_date"]
    first = raw.first_time if start else 0
    notes = mne.Annotations(
        first + epoch_length * np.arange(len(stages)), epoch_length, stages, start
    )
    begins, onsets = of_raw(raw).stretches.T
    pauses = np.diff(onsets - begins, prepend=0)
    return notes.append(first + begins[pauses > 0.01], pauses[pauses > 0.01], "boundary")
