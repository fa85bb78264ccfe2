"""From a recording and its hypnogram to a braindecode dataset of epochs."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import mne
import numpy as np
import pandas as pd
from braindecode.datasets import BaseConcatDataset, EEGWindowsDataset

from .._storage import PathLike
from ._edf import NO_DATE
from ._signal import Signal, read_signal
from .hypnograms.annotations import of_annotations
from .hypnograms.reading import check_epoch_length, read_scoring
from .hypnograms.scoring import Scoring, checked
from .hypnograms.stages import Vocabulary
from .hypnograms.timeline import check_overlap, lay_on


def read_night(
    psg: PathLike | mne.io.BaseRaw,
    hypnogram: PathLike | mne.Annotations | None = None,
    *,
    channels: str | Sequence[str],
    sfreq: float = 100,
    unit: str | None = None,
    epoch_length: float = 30.0,
    codes: Mapping[Any, str] | None = None,
    column: str | int | None = None,
    keep_unscored: bool = False,
    crop_wake_mins: float | None = None,
    description: Mapping[str, Any] | None = None,
) -> BaseConcatDataset:
    """Read one night as epochs in microvolts, with their stages if there is a hypnogram.

    Parameters
    ----------
    psg : path-like or mne.io.Raw
        An EDF or BDF under any name, any file that MNE reads, or a ``Raw``, which is not changed.
    hypnogram : path-like or mne.Annotations, optional
        The stages. They are aligned by clock time if both sides have one, and otherwise count
        from the start of the recording. Without them every label is -1.
    channels : str or sequence of str
        The channels, in the order wanted. Case and an ``EEG`` prefix do not matter, and a
        pair such as ``C4-M1`` is made from its two electrodes if the file has only those.
    sfreq : float, default=100
        The sampling rate to resample to.
    unit : {"uV", "mV", "V", "nV"}, optional
        The unit of the stored values, if the header gives none or a wrong one.
    epoch_length : float, default=30
        Seconds in an epoch.
    codes : dict, optional
        As for :func:`read_hypnogram`.
    column : str or int, optional
        As for :func:`read_hypnogram`.
    keep_unscored : bool, default=False
        Keep epochs that are marked unscored, with the label -1, instead of leaving them out.
    crop_wake_mins : float, optional
        Keep only this many minutes before the first and after the last epoch of sleep.
    description : dict, optional
        The recording's description in the dataset, such as its ``subject``.

    Returns
    -------
    braindecode.datasets.BaseConcatDataset
        One recording. An item is ``(x, y, index)``, with ``x`` of shape (n_chans, n_times) and
        ``y`` from 0 (W) to 4 (REM). The metadata hold each epoch's ``onset`` in seconds.
    """
    check_epoch_length(epoch_length)
    n_times = round(sfreq * epoch_length)
    if n_times < 1 or abs(n_times - sfreq * epoch_length) > 1e-6:
        raise ValueError(f"{epoch_length} s at sfreq={sfreq} is not a whole number of samples.")
    signal = read_signal(psg, [channels] if isinstance(channels, str) else channels, sfreq, unit)
    recording = signal.recording
    starts = whole_epochs(signal, n_times)
    if signal.data.shape[1] < n_times or (hypnogram is None and not len(starts)):
        raise ValueError(
            f"The recording {psg} has no whole epoch of {epoch_length:g} s in its "
            f"{recording.duration:g} s. Pass a shorter epoch_length."
        )
    labels = np.full(len(starts), -1)
    if isinstance(hypnogram, mne.Annotations):
        scoring, name = of_annotations(hypnogram, Vocabulary(codes)), "the hypnogram"
    elif hypnogram is not None:
        scoring = read_scoring(hypnogram, codes, column, epoch_length, recording)
        name = str(hypnogram)
    if hypnogram is not None:
        starts, labels = scored_epochs(scoring, name, signal, sfreq, epoch_length)
        keep = (labels >= 0) | keep_unscored
        asleep = starts[labels > 0]
        if crop_wake_mins is not None and len(asleep):
            margin = crop_wake_mins * 60 * sfreq
            keep &= (starts >= asleep[0] - margin) & (starts <= asleep[-1] + margin)
        starts, labels = starts[keep], labels[keep]
    is_dated = recording.start is not None and recording.start - NO_DATE > timedelta(31)
    info = recording_info(signal.names, sfreq, recording.start if is_dated else None)
    # With no date, only the first sample's number remembers what was cropped.
    first = 0 if is_dated else round(recording.first_time * sfreq)
    night = windows_of(signal.data, info, starts, n_times, labels, description, first)
    return BaseConcatDataset([night])


def whole_epochs(signal: Signal, n_times: int) -> np.ndarray:
    """Give the first sample of each epoch, counted from the start, that no pause touches."""
    starts = n_times * np.arange(signal.data.shape[1] // n_times)
    return starts[_is_recorded(starts, n_times, signal)]


def scored_epochs(
    scoring: Scoring, name: str, signal: Signal, sfreq: float, epoch_length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the first sample and the label of each epoch that was recorded whole."""
    stages, recording = checked(scoring, name, epoch_length), signal.recording
    onsets, labels = lay_on(stages, scoring.clock, recording, epoch_length, name)
    starts = np.round(onsets * sfreq).astype(int)
    inside = _is_recorded(starts, round(sfreq * epoch_length), signal)
    check_overlap(onsets, labels, inside, recording.duration, epoch_length, name)
    return starts[inside], labels[inside]


def _is_recorded(starts: np.ndarray, n_times: int, signal: Signal) -> np.ndarray:
    firsts, stops = signal.stretches.T
    stretch = np.searchsorted(firsts, starts, side="right") - 1
    return (stretch >= 0) & (starts + n_times <= stops[stretch])


def recording_info(names: Sequence[str], sfreq: float, start: datetime | None = None) -> mne.Info:
    """Describe channels, as EOG where the name says so and otherwise as EEG."""
    kinds = ["eog" if "eog" in name.casefold() else "eeg" for name in names]
    return mne.create_info(list(names), sfreq, kinds).set_meas_date(start)


def windows_of(
    data: np.ndarray,
    info: mne.Info,
    starts: np.ndarray,
    n_times: int,
    labels: np.ndarray,
    description: Mapping[str, Any] | None,
    first_sample: int = 0,
) -> EEGWindowsDataset:
    """Make one recording's dataset from a signal and the first sample of each window."""
    metadata = pd.DataFrame(
        {
            "i_window_in_trial": np.arange(len(starts)),
            "i_start_in_trial": starts,
            "i_stop_in_trial": starts + n_times,
            "target": labels,
            "onset": starts / info["sfreq"],
        }
    )
    raw = mne.io.RawArray(data, info, first_sample, verbose="error")
    return EEGWindowsDataset(raw, metadata, dict(description or {"recording": 1}))
