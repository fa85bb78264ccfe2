"""The four papers' own protocols, for those who have the full data sets.

Training follows each paper where it gives the details, and the package's defaults elsewhere.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from _shared import show
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from sklearn.model_selection import GroupShuffleSplit, LeaveOneGroupOut

from braindecode_tta import datasets
from braindecode_tta.evaluation import AdversarialNoise, GaussianNoise, ShotNoise, compare
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.models import MultiModal, SalientSleepNet
from braindecode_tta.preprocessing import StableSleepPreprocessor, with_context
from braindecode_tta.training import RESTClassifier, SleepClassifier


def arrays(dataset):
    """Give the windows, labels, recording numbers and subjects."""
    lengths = [len(part) for part in dataset.datasets]
    X, y = (np.array([item[i] for item in dataset]) for i in (0, 1))
    subjects = np.repeat(dataset.description.subject.to_numpy(), lengths)
    return X, y, np.repeat(np.arange(len(lengths)), lengths), subjects


def sleep_edf(options, channels=("Fpz-Cz",)):
    return arrays(
        datasets.load_sleep_edf(
            options.subjects, options.nights, channels=channels, path=options.sleep_edf
        )
    )


def schedule(options, epochs):
    return {
        "max_epochs": options.epochs or epochs,
        "verbose": 0,
        "iterator_train__drop_last": False,
    }


def stablesleep(options):
    X, y, groups, subjects = sleep_edf(options)
    X = StableSleepPreprocessor(100).transform(X, groups)
    variants = {
        "BN only": {"lr": 0},
        "no gate": {"gate": False},
        "no reset": {"reset": False},
        "whole": {},
    }
    methods = {
        name: {"method": GatedTent.as_published(**changes), "smoothing": "median"}
        for name, changes in variants.items()
    }
    model, cv = (
        SleepClassifier(**schedule(options, 20)),
        GroupShuffleSplit(1, test_size=0.2, random_state=0),
    )
    return compare(model, X, y, groups, methods, cv=cv, subjects=subjects)


def atta(options):
    """Train on one cohort and test on the other, each way. A row is 35 epochs, scoring the last."""
    shhs = arrays(datasets.load_shhs(options.shhs, channels=("EEG", "EOG(R)")))
    cohorts = [sleep_edf(options, ("Fpz-Cz", "EOG")), shhs]
    cohorts = [(with_context(X, g, options.context), y, g) for X, y, g, _ in cohorts]
    methods = {"tent": "tent", "eata": "eata", "sar": "sar"}
    methods |= {
        fusion: ATTA.as_published(fusion=fusion) for fusion in ("bmf", "eamf", "pmf", "rwms")
    }
    tables = []
    for name, (source, target) in {"to SHHS": cohorts, "to Sleep-EDF": cohorts[::-1]}.items():
        networks = {
            m: SalientSleepNet(1, 5, width=options.width, scored_epoch=-1) for m in ("eeg", "eog")
        }
        module = MultiModal(networks, {"eeg": [0], "eog": [1]})
        model = adam(module, 20, schedule(options, 30)).fit(*source[:2])
        tables.append(compare(model, *target, methods, shifts={name: None}))
    return pd.concat(tables)


def prototype(options):
    X, y, groups, _ = arrays(datasets.load_drowsiness(options.drowsiness))
    methods = {name: name for name in ("tent", "cotta", "t3a", "note", "rotta", "sar", "otta")}
    methods["prototype"] = Prototype.as_published()
    return compare(
        adam(EEGNet, 32, schedule(options, 100)), X, y, groups, methods, cv=LeaveOneGroupOut()
    )


def rest(options):
    X, y, groups, subjects = sleep_edf(options)
    X = np.concatenate(with_context(X, groups).swapaxes(0, 1), axis=-1)
    train, test = next(GroupShuffleSplit(1, test_size=0.2, random_state=0).split(X, y, subjects))
    shifts = {"clean": None}
    for level in ("low", "medium", "high"):
        shifts[f"adversarial {level}"] = AdversarialNoise(level, step=0.01)
        shifts[f"Gaussian {level}"] = GaussianNoise(level, X[train].std())
        shifts[f"shot {level}"] = ShotNoise(level, (X[train].min(), X[train].max()))
    recipes = {
        "Sors": {"epsilon": 0, "spectral_weight": 0, "sparsity_weight": 0, "prune_amount": 0},
        "REST": {"epsilon": 10, "attack_step": 0.01},
    }
    tables = []
    for name, recipe in recipes.items():
        model = RESTClassifier(module__width=options.width / 16, **recipe, **schedule(options, 30))
        model.set_params(iterator_train__drop_last=True, batch_size=min(64, len(train)))
        model.fit(X[train], y[train])
        tables.append(
            compare(model, X[test], y[test], groups[test], [], shifts=shifts).assign(method=name)
        )
    return pd.concat(tables)


def adam(module, batch_size, settings):
    return EEGClassifier(
        module,
        optimizer=torch.optim.Adam,
        lr=1e-3,
        batch_size=batch_size,
        train_split=None,
        **settings,
    )


PROTOCOLS = {run.__name__: run for run in (stablesleep, atta, prototype, rest)}
NEEDS = {"atta": "shhs", "prototype": "drowsiness"}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PROTOCOLS)
    parser.add_argument("--sleep-edf", help="folder of Sleep-EDF; by default it is downloaded")
    parser.add_argument("--shhs", help="folder of SHHS")
    parser.add_argument("--drowsiness", help="the .mat file of the driving data set")
    parser.add_argument("--subjects", type=int, nargs="+", default=list(range(83)))
    parser.add_argument("--nights", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--epochs", type=int, help="in place of the paper's number")
    parser.add_argument("--width", type=int, default=16, help="16 is the papers' size")
    parser.add_argument("--context", type=int, default=35, help="epochs in a sequence, for ATTA")
    options = parser.parse_args(arguments)
    if options.paper in NEEDS and getattr(options, NEEDS[options.paper]) is None:
        parser.error(f"{options.paper} needs --{NEEDS[options.paper]}")
    torch.manual_seed(0)
    results = PROTOCOLS[options.paper](options)
    columns = ["accuracy", "macro_f1", "weighted_f1", "f1_1", "kappa", "auroc"]
    show(options.paper, 100 * results.groupby(["shift", "method"], sort=False)[columns].mean())
    return results


if __name__ == "__main__":
    main()
