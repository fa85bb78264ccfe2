"""The three papers' methods as published and as our defaults, ATTA's fusions, and ablations."""

import numpy as np
import torch
from _shared import compare_folds, gains, load, run_parts, show, subjects_up_to
from braindecode.models import EEGNet

from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Gain, GaussianNoise, Shuffle, compare
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.models import MultiModal, StableSleepNet
from braindecode_tta.training import SleepClassifier

FUSIONS = {"default": ATTA()}
FUSIONS |= {fusion: ATTA(fusion=fusion) for fusion in ("bmf", "eamf", "pmf", "rwms")}
FUSIONS |= {f"{f} with no tolerance": ATTA(fusion=f, tolerance=1e-10) for f in ("bmf", "rwms")}
BOTH_SETTINGS = {
    f"{cls.__name__}{suffix}": method
    for cls in (GatedTent, ATTA, Prototype)
    for suffix, method in (("", cls()), (" as published", cls.as_published()))
}
TABLE_II = {
    "no BN updates": {"bn_updates": False},
    "no memory or prototypes": {"memory": False, "prototypes": False},
    "no prototypes": {"prototypes": False},
}


def noisy(channels, size, from_share=0):
    def corrupt(X):
        part = X[round(from_share * len(X)) :]
        noise = np.random.default_rng(0).standard_normal(part[:, channels].shape)
        part[:, channels] += size * noise
        return X

    return corrupt


def train(networks, channels, X, y, n_epochs):
    model = SleepClassifier(MultiModal(networks, channels), max_epochs=n_epochs, lr=5e-3, verbose=0)
    return model.set_params(prior_bias=False, augment=False).fit(X, y)


def simulated_fusions():
    X, y, groups = make_sleep_recordings(
        12, 400, channels=("eeg", "eog"), epoch_length=5, random_state=0
    )
    is_source = groups < 6
    networks = {name: StableSleepNet(1, 5, widths=(16, 16, 32)) for name in ("eeg", "eog")}
    model = train(networks, {"eeg": [0], "eog": [1]}, X[is_source], y[is_source], 5)
    shifts = {"clean": None, "noisy EEG": noisy([0], 30), "noisy EOG": noisy([1], 30)}
    shifts["EOG fails in mid-night"] = noisy([1], 30, 0.5)
    test = X[~is_source], y[~is_source], groups[~is_source]
    return compare(model, *test, FUSIONS, shifts=shifts, verbose=False)


def workload_fusions(data):
    channels = {"front": list(range(8)), "back": list(range(8, 19))}
    # EEGNet's own momentum is too slow for so few steps, and would leave its statistics stale.
    sizes = {"n_outputs": 2, "n_times": 384, "kernel_length": 32, "batch_norm_momentum": 0.1}

    def trained(fold):
        networks = {name: EEGNet(n_chans=len(rows), **sizes) for name, rows in channels.items()}
        return train(networks, channels, data.training(fold).X, data.training(fold).y, 15)

    shifts = {"in order": None, "shuffled": Shuffle(), "noisy first 8": noisy(channels["front"], 1)}
    return compare_folds("", data, FUSIONS, shifts, network=trained)


def sleep():
    nights = subjects_up_to(load("sleep").first_per_subject(), 6)
    shifts = {"as recorded": None, "gain x0.4": Gain(0.4), "noise": GaussianNoise(0.3, 1)}
    script = GatedTent.as_published(statistics="batch", batch_size=128, gate=False, reset=False)
    methods = BOTH_SETTINGS | {"GatedTent as in its script": script}
    methods |= {"GatedTent with no steps": GatedTent(lr=0), "ATTA with no steps": ATTA(lr=0)}
    methods["Prototype with no steps"] = Prototype(bn_updates=False)
    show("papers_sleep", gains(compare_folds("cnn", nights, methods, shifts)))
    defaults = compare_folds(
        "cnn", load("sleep"), ["gated_tent", "atta", "prototype"], {"as recorded": None}
    )
    show("papers_all_nights", gains(defaults))
    large = {f"gain x{gain}": Gain(gain) for gain in (4, 6, 10)}
    resets = {"GatedTent": GatedTent(), "GatedTent with no reset": GatedTent(reset=False)}
    show("gated_large_gains", gains(compare_folds("cnn", nights, resets, large)))


def workload():
    ablations = {f"published with {n}": Prototype.as_published(**c) for n, c in TABLE_II.items()}
    for choice in ("running", "batch"):
        ablations[f"published with {choice} statistics"] = Prototype.as_published(statistics=choice)
    ablations |= {f"default with {n}": Prototype(**c) for n, c in TABLE_II.items()}
    ablations["ATTA with no steps"] = ATTA(lr=0)
    ablations["GatedTent with no steps"] = GatedTent(lr=0)
    orders = {"in order": None, "shuffled": Shuffle()}
    data = subjects_up_to(load("workload"), 12)
    show("papers_workload", gains(compare_folds("eegnet", data, BOTH_SETTINGS | ablations, orders)))


def fusions():
    torch.manual_seed(0)
    show("fusions_simulated", gains(simulated_fusions()))
    show("fusions_workload", gains(workload_fusions(load("workload"))))


if __name__ == "__main__":
    run_parts(__doc__, [sleep, workload, fusions])
