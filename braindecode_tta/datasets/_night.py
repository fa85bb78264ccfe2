"""From a recording and its hypnogram to a braindecode dataset of epochs."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import mne
import numpy as np
import pandas as pd
from braindecode.datasets import BaseConcatDataset, EEGWindowsDataset

from ..hypnograms.annotations import of_annotations
from ..hypnograms.reading import check_epoch_length, read_scoring
from ..hypnograms.stages import Vocabulary
from ..hypnograms.timed import TimedRecording
from ..inputs import Layout
from ..inputs.edf import NO_DATE
from ..inputs.readers import is_discontinuous
from ..inputs.signal import Steps
from ..utils.storage import PathLike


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
    names = (channels,) if isinstance(channels, str) else tuple(channels)
    if not names:
        raise ValueError("channels must name at least one channel.")
    layout = Layout(names, sfreq, n_times, len(names), steps=Steps(), needs_names=True)
    night = TimedRecording(psg, layout, unit, only_read=True)
    for message in night.warnings:
        warnings.warn(message, stacklevel=2)
    recording, onsets = night.timeline, night.whole_windows()
    if recording.duration < epoch_length or (hypnogram is None and not len(onsets)):
        raise ValueError(
            f"The recording {psg} has no whole epoch of {epoch_length:g} s in its "
            f"{recording.duration:g} s. Pass a shorter epoch_length."
        )
    labels = np.full(len(onsets), -1)
    if isinstance(hypnogram, mne.Annotations):
        scoring, name = of_annotations(hypnogram, Vocabulary(codes)), "the hypnogram"
        if hypnogram is getattr(psg, "annotations", None) and not is_discontinuous(psg):
            scoring.clock = "samples"
    elif hypnogram is not None:
        scoring = read_scoring(hypnogram, codes, column, epoch_length, recording)
        name = str(hypnogram)
    if hypnogram is not None:
        onsets, labels = night.scored_epochs(scoring, name, epoch_length)
        keep = (labels >= 0) | keep_unscored
        asleep = onsets[labels > 0]
        if crop_wake_mins is not None and len(asleep):
            margin = crop_wake_mins * 60 + 1e-6
            keep &= (onsets >= asleep[0] - margin) & (onsets <= asleep[-1] + margin)
        onsets, labels = onsets[keep], labels[keep]
    is_dated = recording.start is not None and recording.start - NO_DATE > timedelta(31)
    info = recording_info(night.preparation.labels, sfreq, recording.start if is_dated else None)
    # With no date, only the first sample's number remembers what was cropped.
    first = 0 if is_dated else round(recording.first_time * sfreq)
    starts = np.round(onsets * sfreq).astype(int)
    dataset = windows_of(night.samples(starts), info, starts, n_times, labels, description, first)
    dataset.raw.set_annotations(night.annotations(), emit_warning=False)
    return BaseConcatDataset([dataset])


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
