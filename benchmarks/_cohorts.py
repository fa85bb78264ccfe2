"""Whole data sets that stay on disk, a night in memory at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from mne.datasets.sleep_physionet.age import AGE_SLEEP_RECORDS
from torch.utils.data import ConcatDataset, Dataset

from braindecode_tta import datasets


@dataclass
class Night:
    X: np.ndarray
    y: np.ndarray
    subject: int


def mapped(datasets_of_subjects, scratch, transform=None):
    """Write each night's epochs to a file, and keep only a memory map of it."""
    nights = []
    for dataset in datasets_of_subjects:
        for part in dataset.datasets:
            X = np.array([x for x, *_ in part])
            path = Path(scratch) / f"{len(list(Path(scratch).iterdir()))}.npy"
            np.save(path, transform(X) if transform else X)
            nights.append(
                Night(np.load(path, "r"), np.array(part.y), int(part.description.subject))
            )
    return nights


def sleep_edf(options, channels, transform=None):
    """Load the nights that were recorded: five subjects have none, and three have only one."""
    records = pd.read_csv(AGE_SLEEP_RECORDS)[["subject", "night"]].drop_duplicates()
    wanted = records[records.subject.isin(options.subjects) & records.night.isin(options.nights)]
    loaded = (
        datasets.load_sleep_edf(subject, night, channels=channels, path=options.sleep_edf)
        for subject, night in wanted.sort_values(["subject", "night"]).to_numpy().tolist()
    )
    return mapped(loaded, options.scratch, transform)


def shhs(options, subjects, channels, sfreq, **more):
    more |= {"channels": channels, "sfreq": sfreq}
    return mapped((datasets.load_shhs(options.shhs, s, **more) for s in subjects), options.scratch)


def with_less_wake(night):
    """Where wake is the largest class, trim it as REST's code does: first evening, then morning.

    As much of it stays outside of the sleep period as the largest other class has.
    """
    counts, asleep = np.bincount(night.y, minlength=5), np.flatnonzero(night.y)
    if not len(asleep) or counts[0] <= counts[1:].max():
        return night
    n_evening, n_morning = asleep[0], len(night.y) - 1 - asleep[-1]
    n_extra = max(n_evening + n_morning - counts[1:].max(), 0)
    first = min(n_extra, n_evening)
    rows = slice(first, len(night.y) - (n_extra - first))
    return Night(night.X[rows], night.y[rows], night.subject)


def shhs_subjects(options):
    return sorted(int(path.stem[6:]) for path in Path(options.shhs).rglob("shhs1-*.edf"))


def without_apnoea(options):
    """List the subjects of SHHS-1 whose apnoea-hypopnoea index is below 5."""
    tables = sorted(Path(options.shhs).rglob("shhs1-dataset*.csv"))
    if not tables:
        raise FileNotFoundError(f"Put the NSRR's shhs1-dataset CSV into {options.shhs}.")
    table = pd.read_csv(tables[-1], usecols=["nsrrid", "ahi_a0h3a"], encoding="latin-1")
    return sorted(set(table.nsrrid[table.ahi_a0h3a < 5]) & set(shhs_subjects(options)))


class Joined(Dataset):
    """Each epoch of a night behind the three before it, joined in time when it is asked for."""

    def __init__(self, night):
        self._X, self.y = night.X, night.y[3:].tolist()

    def __len__(self):
        return len(self.y)

    def __getitem__(self, row):
        return np.concatenate(self._X[row : row + 4], axis=-1), self.y[row]


def joined(nights):
    return ConcatDataset([Joined(night) for night in nights])


def arguments(nights):
    """Give X as a list of recordings, and y."""
    return [night.X for night in nights], np.concatenate([night.y for night in nights])


def per_window(nights, values):
    return np.repeat(values, [len(night.y) for night in nights])
