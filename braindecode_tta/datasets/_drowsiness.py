"""The sustained-attention driving data set, as cut by Cui et al."""

from pathlib import Path

import numpy as np
import pooch
from braindecode.datasets import BaseConcatDataset
from scipy.io import loadmat

from ..hypnograms.arrays import MAT_ERRORS
from ..utils.storage import PathLike, as_path
from ._night import recording_info, windows_of

_PAGE = "https://figshare.com/articles/dataset/EEG_driver_drowsiness_dataset_unbalanced_/16586957"
_FILE = "https://ndownloader.figshare.com/files/30706676"
_VARIABLES = ("EEGsample", "subindex", "substate")
_CHANNELS = (
    "Fp1 Fp2 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T3 C3 Cz C4 T4 TP7 CP3 CPz CP4 TP8 T5 P3 Pz P4 T6 "
    "O1 Oz O2"
)


def load_drowsiness(path: PathLike | None = None) -> BaseConcatDataset:
    """Load the driving data set on which Jang et al. test their prototypes.

    Parameters
    ----------
    path : path-like, optional
        The ``.mat`` file, balanced or unbalanced, or a folder. Of both files, the unbalanced one is
        taken. By default that is downloaded from figshare into the user's cache.

    Returns
    -------
    braindecode.datasets.BaseConcatDataset
        A recording per ``subject``. Windows have shape (30, 384), at 128 Hz and in the file's
        unit and order, with labels 0 (alert) and 1 (drowsy).

    Warnings
    --------
    The download is untried, and the loader has been run only on small files in the documented
    format. Check that the rows of the real file are in time order before you stream them.
    """
    if path is None:
        return _from_download()
    path = as_path(path)
    if len(files := sorted(path.glob("*.mat"))) < 2:
        return _read(files[0] if files else path)
    unbalanced = [own for own in map(_read, files) if own.get_metadata().target.mean() != 0.5]
    if len(unbalanced) != 1:
        names = [file.name for file in files]
        raise ValueError(f"{path} holds {names}, and not just one is unbalanced. Name the file.")
    return unbalanced[0]


def _read(file: Path) -> BaseConcatDataset:
    if not file.is_file():
        raise FileNotFoundError(f"There is no .mat file at {file}. Download it from {_PAGE}.")
    try:
        content = loadmat(file, variable_names=_VARIABLES)
    except MAT_ERRORS as error:
        raise ValueError(
            f"{file} is truncated, or is not a MATLAB file of version 7 or older ({error}). "
            f"Download it again from {_PAGE}."
        ) from error
    if missing := [name for name in _VARIABLES if name not in content]:
        raise ValueError(f"{file} lacks the variables {missing}. The right file is at {_PAGE}.")
    X, subjects, labels = (content[name] for name in _VARIABLES)
    if any(getattr(v, "dtype", np.dtype(object)).kind not in "fiub" for v in (X, subjects, labels)):
        raise ValueError(
            f"{file} has variables that are not numbers. The right file is at {_PAGE}."
        )
    subjects, labels, names = subjects.ravel().astype(int), labels.ravel(), _CHANNELS.split()
    if X.shape[1:] != (len(names), 384) or not len(X) == len(subjects) == len(labels):
        raise ValueError(
            f"Expected EEGsample of shape (n, 30, 384) with n subjects and states, got {X.shape} "
            f"with {len(subjects)} and {len(labels)}."
        )
    if not np.isin(labels, (0, 1)).all():
        raise ValueError(f"substate must be 0 (alert) or 1 (drowsy), got {np.unique(labels)}.")
    recordings, info, n_times = [], recording_info(names, 128.0), X.shape[2]
    for subject in np.unique(subjects).tolist():
        rows = subjects == subject
        starts, states = n_times * np.arange(rows.sum()), labels[rows].astype(int)
        data = np.concatenate(X[rows], axis=1)
        recordings.append(windows_of(data, info, starts, n_times, states, {"subject": subject}))
    return BaseConcatDataset(recordings)


def _from_download() -> BaseConcatDataset:
    """No hash is published, so the content is the check; what fails it is not kept."""
    cache = pooch.os_cache("braindecode_tta")
    try:
        file = Path(pooch.retrieve(_FILE, None, "drowsiness_unbalanced.mat", cache))
    except OSError as error:
        raise FileNotFoundError(
            f"The driving data set could not be downloaded. Get it from {_PAGE} and pass its path."
        ) from error
    try:
        return _read(file)
    except ValueError as error:
        file.unlink()
        raise ValueError(f"The download was not the data set, and is deleted: {error}") from error
