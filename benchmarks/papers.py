"""The four papers' own protocols, for those who have the full data sets.

docs/papers.rst lists where each still differs from its paper.
"""

import argparse
from tempfile import TemporaryDirectory

import _cohorts as cohorts
import numpy as np
import pandas as pd
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from scipy.signal import firwin
from sklearn.model_selection import LeaveOneGroupOut
from torch import nn

from braindecode_tta import TestTimeAdapter, datasets
from braindecode_tta.evaluation import AdversarialNoise, GaussianNoise, ShotNoise, compare
from braindecode_tta.methods import ATTA, METHODS, GatedTent
from braindecode_tta.models import MultiModal, SalientSleepNet
from braindecode_tta.preprocessing import StableSleepPreprocessor
from braindecode_tta.training import RESTClassifier, SleepClassifier


def schedule(options, epochs):
    return {
        "max_epochs": options.epochs or epochs,
        "verbose": 0,
        "iterator_train__drop_last": False,
    }


def adam(module, batch_size, settings):
    return EEGClassifier(
        module,
        optimizer=torch.optim.Adam,
        lr=1e-3,
        batch_size=batch_size,
        train_split=None,
        **settings,
    )


def split(nights, keys, held_out):
    """Give the training and the test nights. As many again are left out, for validation."""
    order = np.random.default_rng(0).permutation(np.unique(keys))
    n_test = max(1, round(held_out * len(order)))
    test, train = order[:n_test], order[min(2 * n_test, len(order) - 1) :]
    return (
        [n for n, key in zip(nights, keys, strict=True) if key in part] for part in (train, test)
    )


def stablesleep(options):
    """Subjects are split 60/20/20, and the method starts afresh with each."""
    nights = cohorts.sleep_edf(options, ["Fpz-Cz"], StableSleepPreprocessor(100).transform)
    train, test = split(nights, [night.subject for night in nights], 0.2)
    variants = {
        "BN only": {"lr": 0, "gate": False, "reset": False},
        "Tent": {"gate": False, "reset": False},
        "with the gate": {"reset": False},
        "whole": {},
    }
    methods = {
        name: {"method": GatedTent.as_published(**changes), "smoothing": "median"}
        for name, changes in variants.items()
    }
    model = TestTimeAdapter(SleepClassifier(**schedule(options, 20))).fit(*cohorts.arguments(train))
    subjects = cohorts.per_window(test, [night.subject for night in test])
    return compare(model.model_, *cohorts.arguments(test), subjects, methods)


def atta(options):
    """Train on one cohort and test on the other, in sequences, with no reset between subjects."""
    both = [
        cohorts.sleep_edf(options, ["Fpz-Cz", "EOG"]),
        cohorts.shhs(options, cohorts.without_apnoea(options), ["EEG", "EOG(R)"], 100),
    ]
    batch = {"batch_size": 20 * options.context}
    methods = {name: METHODS[name].as_published(**batch) for name in ("tent", "eata", "sar")}
    for fusion in ("bmf", "eamf", "pmf", "rwms"):
        methods[fusion] = ATTA.as_published(fusion=fusion, bank_size=16 * options.context, **batch)
    tables = []
    for name, (source, target) in {"to SHHS": both, "to Sleep-EDF": both[::-1]}.items():
        model = adam(atta_network(options.width), 20, schedule(options, 30))
        adapter = TestTimeAdapter(model, sequence=options.context).fit(*cohorts.arguments(source))
        X, y = cohorts.arguments(target)
        settings = {"shifts": {name: None}, "sequence": options.context}
        tables.append(compare(adapter.model_, X, y, np.zeros(len(y)), methods, **settings))
    return pd.concat(tables)


def atta_network(width):
    networks = {name: SalientSleepNet(1, 5, width=width) for name in ("eeg", "eog")}
    return MultiModal(networks, {"eeg": [0], "eog": [1]})


def prototype(options):
    """Leave one driver out. Every method gets one window at a time, and any bank holds 16."""
    methods = {
        name: METHODS[name].as_published(batch_size=1) for name in ("tent", "cotta", "t3a", "sar")
    }
    methods |= {
        name: METHODS[name].as_published(bank_size=16) for name in ("note", "rotta", "prototype")
    }
    methods["otta"] = METHODS["otta"].as_published(buffer_size=16)
    drivers, model = (
        datasets.load_drowsiness(options.drowsiness),
        adam(EEGNet, 32, schedule(options, 100)),
    )
    return compare(model, drivers, None, None, methods, cv=LeaveOneGroupOut())


def rest(options):
    """The nights of Sleep-EDF's first 20 subjects, split 80/10/10."""
    options.subjects = [subject for subject in options.subjects if subject < 20]
    return rest_on(cohorts.sleep_edf(options, ["Fpz-Cz"]), 100, 10, options)


def rest_shhs(options):
    """The same on 100 random subjects of SHHS-1, at its own rate and with a smaller attack."""
    subjects = np.random.default_rng(0).permutation(cohorts.shhs_subjects(options))[:100]
    return rest_on(cohorts.shhs(options, subjects, ["EEG"], 125), 125, 5, options)


def rest_on(nights, sfreq, epsilon, options):
    train, test = split(nights, range(len(nights)), 0.1)
    pruned = {"epsilon": 0, "spectral_weight": 0}
    attacked = {"epsilon": epsilon, "attack_step": 0.01}
    recipes = {
        "Sors": pruned | {"sparsity_weight": 0, "prune_amount": 0},
        "Liu (pruned)": pruned,
        "Ford (Gaussian training)": pruned | {"gaussian_noise": 0.2},
        "REST (A)": attacked | {"spectral_weight": 0},
        "REST (A+S)": attacked,
    }
    networks, source = {}, cohorts.joined(train)
    for name, recipe in recipes.items():
        sizes = {"module__n_chans": 1, "module__n_times": 120 * sfreq, "module__n_outputs": 5}
        model = RESTClassifier(
            module__width=options.width / 16, **sizes, **recipe, **schedule(options, 30)
        )
        model.set_params(iterator_train__drop_last=True, batch_size=min(64, len(source)))
        networks[name] = model.fit(source, None).module_
    networks["Blanco (band-pass)"] = nn.Sequential(band_pass(sfreq), networks["Liu (pruned)"])
    shifts = {"clean": None}
    for level in ("low", "medium", "high"):
        shifts[f"adversarial {level}"] = AdversarialNoise(level, step=0.01)
        shifts[f"Gaussian {level}"] = GaussianNoise(level, model.std_)
        shifts[f"shot {level}"] = ShotNoise(level, model.bounds_)
    return pd.concat(
        compare(network, cohorts.joined(test), None, None, [], shifts=shifts).assign(method=name)
        for name, network in networks.items()
    )


def band_pass(sfreq):
    """Pass 0.5 to 40 Hz, as a layer, so that the attack sees it."""
    taps = firwin(4 * sfreq + 1, (0.5, 40), pass_zero=False, fs=sfreq)
    layer = nn.Conv1d(1, 1, len(taps), padding="same", bias=False)
    layer.weight.data[0, 0] = torch.from_numpy(taps)
    return layer


PROTOCOLS = {run.__name__: run for run in (stablesleep, atta, prototype, rest, rest_shhs)}
NEEDS = {"atta": "shhs", "prototype": "drowsiness", "rest_shhs": "shhs"}
METRICS = {
    "stablesleep": [
        "accuracy",
        "macro_f1",
        "kappa",
        "weighted_f1",
        "balanced_accuracy",
        "mcc",
        "ece",
    ],
    "atta": ["accuracy", "weighted_f1", "macro_f1"],
    "prototype": ["f1_1", "auroc", "precision_1", "recall_1"],
}


def parser():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PROTOCOLS)
    parser.add_argument("--sleep-edf", help="folder of Sleep-EDF; by default it is downloaded")
    parser.add_argument("--shhs", help="folder of SHHS, with its shhs1-dataset CSV")
    parser.add_argument("--drowsiness", help="the .mat file of the driving data set")
    parser.add_argument("--scratch", help="where to keep the epochs meanwhile: up to 13 GB")
    parser.add_argument("--subjects", type=int, nargs="+", default=list(range(83)))
    parser.add_argument("--nights", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--epochs", type=int, help="in place of the paper's number")
    parser.add_argument("--width", type=int, default=16, help="16 is the papers' size")
    parser.add_argument("--context", type=int, default=35, help="epochs in a sequence, for ATTA")
    return parser


def main(arguments=None):
    options = parser().parse_args(arguments)
    if options.paper in NEEDS and getattr(options, NEEDS[options.paper]) is None:
        parser().error(f"{options.paper} needs --{NEEDS[options.paper]}")
    torch.manual_seed(0)
    with TemporaryDirectory(dir=options.scratch) as options.scratch:
        results = PROTOCOLS[options.paper](options)
    scores = results.groupby(["shift", "method"], sort=False)[
        METRICS.get(options.paper, ["macro_f1"])
    ]
    print((100 * scores.mean()).round(1).to_csv())
    return results


if __name__ == "__main__":
    main()
