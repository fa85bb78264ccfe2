"""The public sleep data sets: Sleep-EDF and SHHS."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
from braindecode.datasets import BaseConcatDataset, SleepPhysionet
from mne.datasets.sleep_physionet.age import data_path, fetch_data

from ..hypnograms import read_hypnogram
from ..inputs.edf import read_header
from ..utils.storage import PathLike, as_path
from ._night import read_night

_VARIABLE, _SUBFOLDER = "PHYSIONET_SLEEP_PATH", "physionet-sleep-data"


def load_sleep_edf(
    subject_ids: int | Sequence[int],
    recording_ids: int | Sequence[int] | None = None,
    *,
    channels: str | Sequence[str] = ("Fpz-Cz",),
    path: PathLike | None = None,
    crop_wake_mins: float | None = 30,
    keep_unscored: bool = False,
) -> BaseConcatDataset:
    """Load nights of Sleep-EDF's cassette study, through braindecode's ``SleepPhysionet``.

    Files that are missing are downloaded from PhysioNet. MNE's configuration is left alone.

    Parameters
    ----------
    subject_ids : int or sequence of int
        Subjects, from 0 to 82.
    recording_ids : int or sequence of int, optional
        Nights, 1 or 2. By default both.
    channels : str or sequence of str, default=("Fpz-Cz",)
        From ``"Fpz-Cz"``, ``"Pz-Oz"`` and ``"EOG"``.
    path : path-like, optional
        The folder that holds the files, or that holds MNE's ``physionet-sleep-data`` folder.
        By default, MNE's own.
    crop_wake_mins : float or None, default=30
        Minutes to keep before the first and after the last epoch of sleep; None keeps all.
    keep_unscored : bool, default=False
        Keep unscored epochs, with the label -1.

    Returns
    -------
    braindecode.datasets.BaseConcatDataset
        A recording per night, described by ``subject`` and ``recording``. Windows have shape
        (n_chans, 3000), in microvolts at 100 Hz, with labels from 0 (W) to 4 (REM).
    """
    subjects = np.atleast_1d(subject_ids).tolist()
    recordings = [1, 2] if recording_ids is None else np.atleast_1d(recording_ids).tolist()
    names = [channels] if isinstance(channels, str) else list(channels)
    names = ["EOG horizontal" if name.casefold() == "eog" else name for name in names]
    with _files_in(path) as folder, mne.use_log_level("error"):
        try:
            # SleepPhysionet would retry for most of a minute before saying that it is offline.
            files = fetch_data(subjects, recordings, on_missing="warn")
        except OSError as error:
            wanted = [f"SC4{subject:02d}{night}*" for subject in subjects for night in recordings]
            raise FileNotFoundError(
                f"Sleep-EDF could not be downloaded. Get the PSG and Hypnogram files {wanted} from "
                "https://physionet.org/content/sleep-edfx/1.0.0/sleep-cassette/ and put them "
                f"in {folder}."
            ) from error
        if not files:
            raise ValueError(f"Sleep-EDF has no night {recordings} of the subjects {subjects}.")
        for psg, hypnogram in files:
            read_header(Path(psg)), read_header(Path(hypnogram))  # names a broken download
        dataset = SleepPhysionet(subjects, recordings, load_eeg_only=False, crop_wake_mins=0)
        options: dict[str, Any] = {"crop_wake_mins": crop_wake_mins, "keep_unscored": keep_unscored}
        # The hypnogram is read again because SleepPhysionet's annotations ignore its clock.
        nights = [
            read_night(
                night.raw, stages, channels=names, description=dict(night.description), **options
            )
            for night, (_, stages) in zip(dataset.datasets, files, strict=True)
        ]
    return BaseConcatDataset(nights)


@contextmanager
def _files_in(path: PathLike | None) -> Iterator[Path]:
    """Point MNE's fetcher at a folder, through the environment and only for a while."""
    if path is None:
        yield Path(data_path())
        return
    folder = as_path(path).absolute()
    previous = os.environ.get(_VARIABLE)
    with ExitStack() as stack:
        if folder.name == _SUBFOLDER:
            parent = folder.parent
        elif any(folder.glob("SC4*.edf")):
            parent = Path(stack.enter_context(TemporaryDirectory()))
            (parent / _SUBFOLDER).symlink_to(folder, target_is_directory=True)
        else:
            parent, folder = folder, folder / _SUBFOLDER
        parent.mkdir(parents=True, exist_ok=True)  # MNE refuses one that does not exist
        os.environ[_VARIABLE] = str(parent)
        try:
            yield folder
        finally:
            del os.environ[_VARIABLE]
            if previous is not None:
                os.environ[_VARIABLE] = previous


def load_shhs(
    folder: PathLike,
    subject_ids: int | Sequence[int] | None = None,
    *,
    channels: str | Sequence[str] = ("EEG",),
    sfreq: float = 100,
    crop_wake_mins: float | None = 30,
    keep_unscored: bool = False,
    visits: int | Sequence[int] = 1,
) -> BaseConcatDataset:
    """Load nights of the Sleep Heart Health Study from a local copy, to match Sleep-EDF.

    The data need an agreement with the NSRR (https://sleepdata.org/datasets/shhs).

    Parameters
    ----------
    folder : path-like
        Searched, with its subfolders, for ``shhs1-200001.edf`` and so on, and for the
        ``-nsrr.xml`` or ``-profusion.xml`` file of each.
    subject_ids : int or sequence of int, optional
        Subjects, such as 200001. By default all that are found.
    channels : str or sequence of str, default=("EEG",)
        ``"EEG"`` is C4-A1. ATTA uses it with ``"EOG(R)"``.
    sfreq : float, default=100
        The sampling rate to resample to.
    crop_wake_mins : float or None, default=30
        Minutes to keep before the first and after the last epoch of sleep; None keeps all.
    keep_unscored : bool, default=False
        Keep unscored epochs, with the label -1.
    visits : int or sequence of int, default=1
        1 for SHHS-1, 2 for SHHS-2, or both. The second visit has the same people, years later.

    Returns
    -------
    braindecode.datasets.BaseConcatDataset
        As from :func:`load_sleep_edf`, with the visit as ``recording``.
    """
    folder, numbers = as_path(folder), np.atleast_1d(visits).tolist()
    found = {
        (int(match[2]), int(match[1])): path
        for path in folder.rglob("shhs*.edf")
        if (match := re.fullmatch(r"shhs(\d)-(\d+)", path.stem)) and int(match[1]) in numbers
    }
    present = {subject for subject, _ in found}
    wanted = present if subject_ids is None else set(np.atleast_1d(subject_ids).tolist())
    if not wanted or wanted - present:
        missing = sorted(wanted - present) or "any id"
        raise FileNotFoundError(
            f"{folder} holds no shhs{numbers[0]}-<id>.edf for {missing}. Download the edfs and "
            "annotations from https://sleepdata.org/datasets/shhs."
        )
    scorings = {path.name: path for path in folder.rglob("shhs*.xml")}
    nights = []
    for (subject, visit), path in sorted(found.items()):
        if subject not in wanted:
            continue
        xml = scorings.get(f"{path.stem}-nsrr.xml") or scorings.get(f"{path.stem}-profusion.xml")
        if xml is None:
            raise FileNotFoundError(f"{path.stem}-nsrr.xml is missing: download it into {folder}.")
        # The stages count from the start of the file, whose clock has been de-identified.
        stages = read_hypnogram(xml)
        night = read_night(
            path,
            mne.Annotations(stages.onset, stages.duration, stages.description),
            channels=channels,
            sfreq=sfreq,
            crop_wake_mins=crop_wake_mins,
            keep_unscored=keep_unscored,
            description={"subject": subject, "recording": visit},
        )
        nights.append(night)
    return BaseConcatDataset(nights)
