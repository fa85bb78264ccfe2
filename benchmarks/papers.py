"""Reproduce one of the four papers, and put its own figures beside ours.

Sleep-EDF and the driving data are downloaded. SHHS needs an agreement with the NSRR. The same
command goes on after a stop, from the networks and the results that it had finished.
"""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import _cohorts as cohorts
import numpy as np
import pandas as pd
import torch
from _reproduction import Reproduction
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from scipy.signal import firwin
from torch import nn

from braindecode_tta import TestTimeAdapter, datasets
from braindecode_tta.evaluation import AdversarialNoise, GaussianNoise, ShotNoise
from braindecode_tta.methods import ATTA, METHODS, GatedTent, Prototype
from braindecode_tta.models import MultiModal, SalientSleepNet, SorsNet, StableSleepNet
from braindecode_tta.preprocessing import StableSleepPreprocessor
from braindecode_tta.training import RESTClassifier, SleepClassifier


def adam(module, batch_size, settings):
    return EEGClassifier(
        module,
        optimizer=torch.optim.Adam,
        lr=1e-3,
        batch_size=batch_size,
        train_split=None,
        **settings,
    )


def split(nights, keys, held_out, seed):
    """Give the nights for training, for validation and for the test; the last two alike in size."""
    order = np.random.default_rng(seed).permutation(np.unique(keys))
    n_held_out = max(1, round(held_out * len(order)))
    if len(order) <= 2 * n_held_out:
        raise SystemExit(f"{len(order)} people are too few to split in three. Give more.")
    test, validation, train = np.split(order, [n_held_out, 2 * n_held_out])
    return [
        [night for night, key in zip(nights, keys, strict=True) if key in part]
        for part in (train, validation, test)
    ]


def stablesleep(run, options):
    """Subjects are split 60/20/20, and the method starts afresh with each."""
    nights = cohorts.sleep_edf(options, ["Fpz-Cz"], StableSleepPreprocessor(100).transform)
    source, *held_out = split(nights, [night.subject for night in nights], 0.2, options.seed)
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

    def train(network):
        adapter = TestTimeAdapter(SleepClassifier(network, **run.training(37)))
        return adapter.fit(*cohorts.arguments(source)).model_

    network, tables = run.network("source", partial(StableSleepNet, 1, 5), train), []
    for name, part in zip(("validation", "test"), held_out, strict=True):
        people = cohorts.per_window(part, [night.subject for night in part])
        more = {"shifts": {name: None}, "subjects": people}
        tables.append(run.compare(network, *cohorts.arguments(part), people, methods, **more))
    return pd.concat(tables)


def atta(run, options):
    """Train on one cohort and test on the other, in sequences, with no reset between subjects."""
    edf = cohorts.sleep_edf(options, ["Fpz-Cz", "EOG"])
    shhs = cohorts.shhs(options, cohorts.without_apnoea(options), ["EEG", "EOG(R)"], 100)
    length = options.context

    def published(bank=16, neighbours=8, **changes):
        sizes = {"bank_size": bank * length, "n_neighbors": neighbours * length}
        return ATTA.as_published(batch_size=20 * length, **sizes, **changes)

    def trained(name, source):
        def train(network):
            adapter = TestTimeAdapter(adam(network, 20, run.training(30)), sequence=length)
            return adapter.fit(*cohorts.arguments(source)).model_

        return run.network(name, partial(atta_network, options.width), train)

    def tested(name, network, nights, methods):
        X, y = cohorts.arguments(nights)
        people = cohorts.per_window(nights, [night.subject for night in nights])
        more = {"shifts": {name: None}, "subjects": people, "sequence": length}
        return run.compare(network, X, y, np.zeros(len(y)), methods, **more)

    whole = {"bmf": published()}
    rivals = {n: METHODS[n].as_published(batch_size=20 * length) for n in ("tent", "eata", "sar")}
    ablations = {"no retained copy": published(retained=False)}
    ablations |= {fusion: published(fusion=fusion) for fusion in ("eamf", "pmf", "rwms")}
    ablations |= {f"bank of {size}": published(bank=size) for size in (4, 8, 32)}
    ablations |= {f"{size} neighbours": published(neighbours=size) for size in (2, 4, 16)}
    network, rng = trained("Sleep-EDF", edf), np.random.default_rng(options.seed)
    tables = [tested("to SHHS", network, shhs, rivals | whole | ablations)]
    for number in range(2, 6):
        shuffled = [shhs[k] for k in rng.permutation(len(shhs))]
        tables.append(tested(f"to SHHS in order {number}", network, shuffled, whole))
    tables.append(tested("to Sleep-EDF", trained("SHHS", shhs), edf, rivals | whole))
    return pd.concat(tables)


def atta_network(width):
    networks = {name: SalientSleepNet(1, 5, width=width) for name in ("eeg", "eog")}
    return MultiModal(networks, {"eeg": [0], "eog": [1]})


def prototype(run, options):
    """Leave one driver out. Every method gets one window at a time, and any bank holds 16."""
    methods = {
        name: METHODS[name].as_published(batch_size=1) for name in ("tent", "cotta", "t3a", "sar")
    }
    methods |= {
        name: METHODS[name].as_published(bank_size=16) for name in ("note", "rotta", "prototype")
    }
    methods["otta"] = METHODS["otta"].as_published(buffer_size=16)
    ablations = {
        "no BN updates": {"bn_updates": False},
        "no memory or prototypes": {"memory": False, "prototypes": False},
        "no prototypes": {"prototypes": False},
        "batch statistics": {"statistics": "batch"},
        "running statistics": {"statistics": "running"},
    }
    methods |= {name: Prototype.as_published(**changes) for name, changes in ablations.items()}
    drivers, tables = datasets.load_drowsiness(options.drowsiness), []
    build = partial(EEGNet, n_chans=30, n_outputs=2, n_times=384)
    for subject in drivers.description.subject:
        is_held_out = (drivers.description.subject == subject).to_numpy()
        source, test = (
            drivers.split(np.flatnonzero(rows).tolist())["0"]
            for rows in (~is_held_out, is_held_out)
        )

        def train(network, source=source):
            return adam(network, 32, run.training(100)).fit(source, None)

        network = run.network(f"without driver {subject}", build, train)
        tables.append(run.compare(network, test, methods=methods, shifts={"as recorded": None}))
    return pd.concat(tables)


def rest(run, options):
    """The nights of Sleep-EDF's first 20 subjects, split 80/10/10."""
    options.subjects = [subject for subject in options.subjects if subject < 20]
    return rest_on(cohorts.sleep_edf(options, ["Fpz-Cz"]), 100, 10, run, options)


def rest_shhs(run, options):
    """The same on 100 random subjects of SHHS-1, at its own rate and with a smaller attack."""
    subjects = np.random.default_rng(options.seed).permutation(cohorts.shhs_subjects(options))[:100]
    nights = cohorts.shhs(options, subjects, ["EEG"], 125, crop_wake_mins=None)
    return rest_on(list(map(cohorts.with_less_wake, nights)), 125, 5, run, options)


def rest_on(nights, sfreq, epsilon, run, options):
    source, _, test = split(nights, range(len(nights)), 0.1, options.seed)
    pruned = {"epsilon": 0, "spectral_weight": 0}
    attacked = {"epsilon": epsilon, "attack_step": 0.01}
    recipes = {
        "Sors": pruned | {"sparsity_weight": 0, "prune_amount": 0},
        "Liu (pruned)": pruned,
        "Ford (Gaussian training)": pruned | {"gaussian_noise": 0.2},
        "REST (A)": attacked | {"spectral_weight": 0},
        "REST (A+S)": attacked,
    }

    def train(recipe, network):
        epochs, model = (
            cohorts.joined(source),
            RESTClassifier(network, **recipe, **run.training(30)),
        )
        model.set_params(iterator_train__drop_last=True, batch_size=min(64, len(epochs)))
        return model.fit(epochs, None)

    build = partial(SorsNet, n_chans=1, n_outputs=5, n_times=120 * sfreq, width=options.width / 16)
    networks = {name: run.network(name, build, partial(train, r)) for name, r in recipes.items()}
    networks["Blanco (band-pass)"] = nn.Sequential(band_pass(sfreq), networks["Liu (pruned)"])
    spread = np.sqrt(np.average([n.X.var() for n in source], weights=[n.X.size for n in source]))
    bounds = float(min(n.X.min() for n in source)), float(max(n.X.max() for n in source))
    shifts = {"clean": None}
    for level in ("low", "medium", "high"):
        shifts[f"adversarial {level}"] = AdversarialNoise(level, step=0.01)
        shifts[f"Gaussian {level}"] = GaussianNoise(level, float(spread))
        shifts[f"shot {level}"] = ShotNoise(level, bounds)
    epochs = cohorts.joined(test)
    people = np.repeat([night.subject for night in test], list(map(len, epochs.datasets)))
    more = {"groups": people, "subjects": people, "methods": [], "shifts": shifts}
    return pd.concat(
        run.compare(network, epochs, **more).assign(method=name)
        for name, network in networks.items()
    )


def band_pass(sfreq):
    """Pass 0.5 to 40 Hz, as a layer, so that the attack sees it."""
    taps = firwin(4 * sfreq + 1, (0.5, 40), pass_zero=False, fs=sfreq)
    layer = nn.Conv1d(1, 1, len(taps), padding="same", bias=False)
    layer.weight.data[0, 0] = torch.from_numpy(taps)
    return layer


PROTOCOLS = {run.__name__: run for run in (stablesleep, atta, prototype, rest, rest_shhs)}
_OF_REST = (
    "The mean of three trainings: run it with three values of --seed.",
    "The search for hyperparameters, the choice of a checkpoint, and the times on a phone.",
    "The authors' own draw of nights. The band-pass is of our design.",
)
LEFT_OUT = {
    "stablesleep": (
        "The authors' split and their bounds for gate and drift, which the paper does not give.",
        "The paper's figures. Its ablations have no published numbers.",
    ),
    "atta": (
        "MSTGCN and SEN-DAL in Table 1, and the learning rates of Figure 2.",
        "The authors' 329 subjects of SHHS: all with ahi_a0h3a below 5 are taken.",
        "Their number of epochs, and their orders in Table 2. Ours shuffle the people.",
    ),
    "prototype": ("The six source networks of Table I other than EEGNet.", "The figures."),
    "rest": _OF_REST,
    "rest_shhs": _OF_REST,
}


def parser():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PROTOCOLS)
    parser.add_argument("--out", type=Path, help="by default, reproduced/PAPER")
    parser.add_argument("--device", default="cpu", help="such as cuda or mps")
    parser.add_argument("--seed", type=int, default=0, help="of the splits, training and methods")
    parser.add_argument("--jobs", type=int, help="recordings to score at once")
    parser.add_argument("--sleep-edf", help="folder of Sleep-EDF; what is missing is downloaded")
    parser.add_argument("--shhs", help="folder of SHHS, with its shhs1-dataset CSV")
    parser.add_argument("--drowsiness", help="file or folder of the driving data, or else download")
    parser.add_argument("--scratch", help="where to keep the epochs meanwhile: up to 13 GB")
    parser.add_argument("--subjects", type=int, nargs="+", default=list(range(83)))
    parser.add_argument("--nights", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--epochs", type=int, help="in place of the paper's number")
    parser.add_argument("--width", type=int, default=16, help="16 is the papers' size")
    parser.add_argument("--context", type=int, default=35, help="epochs in a sequence, for ATTA")
    return parser


def main(arguments=None):
    options = parser().parse_args(arguments)
    if options.paper in ("atta", "rest_shhs") and options.shhs is None:
        parser().error(f"{options.paper} needs --shhs, from https://sleepdata.org/datasets/shhs")
    options.out = options.out or Path("reproduced", options.paper)
    run = Reproduction(options)
    with TemporaryDirectory(dir=options.scratch or options.out) as options.scratch:
        results = PROTOCOLS[options.paper](run, options)
    run.write(results, LEFT_OUT[options.paper])
    return results


if __name__ == "__main__":
    main()
