"""Small simulated nights, and small networks trained on them."""

import copy
from functools import cache

import edfio
import mne
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.datasets._night import recording_info, windows_of
from braindecode_tta.methods import METHODS
from braindecode_tta.methods.parts.learner import Learner

N_TIMES = 200
NORMS = {
    "batch": nn.BatchNorm1d,
    "group": lambda width: nn.GroupNorm(2, width),
    "none": lambda width: nn.Identity(),
}


def simulate(n_subjects, n_epochs, seed, **options):
    X, y, groups = make_sleep_recordings(
        n_subjects, n_epochs, epoch_length=2, random_state=seed, **options
    )
    return X / 20, y, groups


@cache
def source():
    return simulate(6, 300, 0)


@cache
def night():
    return simulate(1, 300, 1)[:2]


def cnn(n_classes=5, norm="batch", n_chans=1):
    return nn.Sequential(
        nn.Conv1d(n_chans, 12, 25, 3), NORMS[norm](12), nn.ReLU(),
        nn.Conv1d(12, 16, 5, 2), NORMS[norm](16), nn.ReLU(),
        nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Dropout(0.1), nn.Linear(16, n_classes),
    )  # fmt: skip


class InContext(nn.Module):
    """A stager that reads sequences, in each form that one can have.

    Each window's scores are moved by those of the window before it and by the sequence's mean,
    so an answer from the wrong sequence, or from the wrong place in it, is another answer.
    """

    def __init__(self, form, network=None):
        super().__init__()
        self.form, self.network = form, trained() if network is None else network

    def forward(self, x):
        x = x[None] if self.form == "batch" else x
        if x.ndim != 4:
            raise ValueError("expected sequences")
        scores = self.network(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        before = F.pad(scores, (0, 0, 1, 0))[:, :-1]
        scores = scores + 0.2 * before + 0.1 * scores.mean(1, keepdim=True)
        if self.form == "one":
            return scores[:, x.shape[1] // 2]
        return {"first": scores.mT, "last": scores, "batch": scores[0]}[self.form]


@torch.enable_grad()  # the first test to want a network may ask under no_grad
def train(network, X, y, n_steps=250):
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    X, y = torch.as_tensor(X), torch.as_tensor(y)
    for rows in torch.randint(len(X), (n_steps, 64)):
        optimizer.zero_grad()
        F.cross_entropy(network(X[rows]), y[rows]).backward()
        optimizer.step()
    optimizer.zero_grad()
    return network.eval()


@cache
def _trained(n_classes, norm):
    X, y, _ = source()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return train(cnn(n_classes, norm), X, y if n_classes == 5 else np.isin(y, (2, 3)) * 1)


def trained(n_classes=5, norm="batch"):
    return copy.deepcopy(_trained(n_classes, norm))


@cache
def profile(norm="batch"):
    return TestTimeAdapter(trained(norm=norm)).fit(*source()).profile_


def small(name, **changes):
    """A method with small blocks and banks, so that a short stream exercises all of it."""
    sizes = {"batch_size": 8, "bank_size": 6, "buffer_size": 4, "n_augmentations": 2}
    method = METHODS[name]()
    sizes = {key: size for key, size in sizes.items() if key in method.get_params()}
    return method.set_params(**{**sizes, **changes})


def ready(adapter, X):
    """Give a profile to the one method that cannot do without."""
    is_needed = isinstance(adapter.method, METHODS["cmmn"])
    return adapter.set_params(profile=adapter.fit(X).profile_) if is_needed else adapter


def softmax(network, X):
    with torch.no_grad():
        return network(torch.as_tensor(X)).softmax(1).numpy()


def pushed(stream, X, sizes):
    """Push X in chunks of these sizes and then the rest, and flush."""
    chunks = np.split(X, np.minimum(np.cumsum(sizes, dtype=int), len(X)))
    return np.concatenate([*map(stream.push, chunks), stream.flush()])


def learners(stream):
    members = stream._engine.stepper.tree.members.values()
    return [member for member in members if isinstance(member, Learner)]


def as_epochs(X, names, sfreq=100, types="eeg", **options):
    return mne.EpochsArray(1e-6 * X.astype(float), mne.create_info(names, sfreq, types), **options)


def as_raw(samples, names, sfreq=100, types="eeg"):
    return mne.io.RawArray(1e-6 * samples.astype(float), mne.create_info(names, sfreq, types))


def as_dataset(X, y, groups, subjects=None):
    from braindecode.datasets import BaseConcatDataset

    info, n_times = recording_info([f"c{i}" for i in range(X.shape[1])], 100.0), X.shape[2]
    parts = []
    for number, group in enumerate(np.unique(groups)):
        rows = groups == group
        signal, starts = np.concatenate(X[rows], axis=1), n_times * np.arange(rows.sum())
        subject = {"subject": number if subjects is None else subjects[number]}
        parts.append(windows_of(signal, info, starts, n_times, y[rows], subject))
    return BaseConcatDataset(parts)


def write_edf(path, signals, sfreq=100, unit="uV", start=None, annotations=()):
    """Write (name, samples) pairs, with annotations as (onset, duration, text)."""
    edfio.Edf(
        [
            edfio.EdfSignal(x.astype(float), sfreq, label=n, physical_dimension=unit)
            for n, x in signals
        ],
        recording=edfio.Recording(startdate=start.date()) if start else None,
        starttime=start.time() if start else None,
        annotations=[edfio.EdfAnnotation(*event) for event in annotations] or None,
    ).write(path)
    return path
