"""From a recording and its hypnogram to a braindecode dataset of epochs."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import mne
import numpy as np
import pandas as pd
from braindecode.datasets import BaseConcatDataset, EEGWindowsDataset

from .._storage import PathLike
from ._hypnogram import as_hypnogram, check_epoch_length, read_hypnogram
from ._signal import Signal, read_signal
from ._stages import NO_DATE, STAGES

_DAY = 86400
# A hypnogram and its signal normally differ by this many epochs at most.
_NORMAL_MISMATCH = 2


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
        Any file that MNE reads, or a ``Raw``, which is not changed.
    hypnogram : path-like or mne.Annotations, optional
        The stages. They are aligned by clock time if both sides have one, and otherwise count
        from the start of the recording. Without them every label is -1.
    channels : str or sequence of str
        The channels, in the order wanted. Case and an ``EEG`` prefix do not matter.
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
    if isinstance(hypnogram, mne.Annotations):
        hypnogram = as_hypnogram(hypnogram, codes, epoch_length)
    elif hypnogram is not None:
        hypnogram = read_hypnogram(hypnogram, codes=codes, column=column, epoch_length=epoch_length)
    signal = read_signal(psg, [channels] if isinstance(channels, str) else channels, sfreq, unit)
    n_samples = signal.data.shape[1]
    if n_samples < n_times:
        raise ValueError(f"The recording lasts {n_samples / sfreq:g} s, less than one epoch.")

    if hypnogram is None:
        starts = n_times * np.arange(n_samples // n_times)
        labels = np.full(len(starts), -1)
    else:
        onsets, labels = _epochs(hypnogram, epoch_length)
        starts = np.round((onsets + _lead(hypnogram, signal, n_samples / sfreq)) * sfreq).astype(
            int
        )
        inside = (starts >= 0) & (starts + n_times <= n_samples)
        _check_overlap(starts / sfreq, labels, inside, n_samples / sfreq, epoch_length)
        keep = inside & ((labels >= 0) | keep_unscored)
        asleep = starts[keep & (labels > 0)]
        if crop_wake_mins is not None and len(asleep):
            margin = crop_wake_mins * 60 * sfreq
            keep &= (starts >= asleep[0] - margin) & (starts <= asleep[-1] + margin)
        starts, labels = starts[keep], labels[keep]
    info = recording_info(signal.names, sfreq, signal.start)
    return BaseConcatDataset([windows_of(signal.data, info, starts, n_times, labels, description)])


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
    raw = mne.io.RawArray(data, info, verbose="error")
    return EEGWindowsDataset(raw, metadata, dict(description or {"recording": 1}))


def _epochs(hypnogram: mne.Annotations, epoch_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut each run of one stage into whole epochs."""
    runs: list[list[Any]] = []
    for onset, duration, stage in zip(
        hypnogram.onset, hypnogram.duration, hypnogram.description, strict=True
    ):
        if runs and runs[-1][2] == stage and abs(runs[-1][1] - onset) < 0.5:
            runs[-1][1] = onset + duration
        else:
            runs.append([onset, onset + duration, stage])
    counts = [int((end - onset) / epoch_length + 0.02) for onset, end, _ in runs]
    if sum(counts) * epoch_length < 0.5 * hypnogram.duration.sum():
        raise ValueError(
            f"Most of the hypnogram's stages are shorter than an epoch of {epoch_length:g} s. "
            "Pass the epoch_length that it was scored in."
        )
    onsets = [run[0] + epoch_length * np.arange(n) for run, n in zip(runs, counts, strict=True)]
    labels = [STAGES.index(run[2]) if run[2] in STAGES else -1 for run in runs]
    return np.concatenate(onsets), np.repeat(labels, counts)


def _lead(hypnogram: mne.Annotations, signal: Signal, seconds: float) -> float:
    """Give the time in the signal at which the hypnogram's onsets start counting."""
    if hypnogram.orig_time is None or signal.start is None:
        return -signal.first_time
    lead = (hypnogram.orig_time - signal.start).total_seconds()
    if abs((hypnogram.orig_time - NO_DATE).total_seconds()) > _DAY:
        return lead
    # Only the time of day is known: take the day that overlaps most.
    first, last = hypnogram.onset[0], hypnogram.onset[-1] + hypnogram.duration[-1]
    days = range(-1 - int(last // _DAY), 1 + int(seconds // _DAY))
    leads = [lead % _DAY + day * _DAY for day in days]
    return max(leads, key=lambda lead: min(last + lead, seconds) - max(first + lead, 0))


def _check_overlap(
    onsets: np.ndarray, labels: np.ndarray, inside: np.ndarray, seconds: float, epoch_length: float
) -> None:
    spans = (
        f"the hypnogram runs from {onsets[0]:.0f} to {onsets[-1] + epoch_length:.0f} s, and the "
        f"signal from 0 to {seconds:.0f} s"
    )
    if not (inside & (labels >= 0)).any():
        raise ValueError(
            f"The scored epochs do not overlap the signal: {spans}. Check that the files belong "
            "together. To ignore their clocks, pass annotations with orig_time=None."
        )
    n_beyond = int((~inside & (labels >= 0)).sum())
    n_bare = int((max(onsets[0], 0) + max(seconds - onsets[-1] - epoch_length, 0)) / epoch_length)
    if max(n_beyond, n_bare) > _NORMAL_MISMATCH:
        warnings.warn(
            f"The lengths of hypnogram and signal do not match: {spans}. {n_beyond} scored epochs "
            f"have no signal, and {n_bare} epochs of signal have no stage. Check epoch_length, "
            "and that the files belong together.",
            stacklevel=3,
        )
