"""REST's table: plain, Gaussian-trained and REST networks, clean and under noise."""

import argparse
from time import perf_counter

import numpy as np
import pandas as pd
import torch
from _shared import MICROVOLTS_PER_UNIT, hardware, load, show
from joblib import Parallel, delayed

from braindecode_tta.evaluation import AdversarialNoise, GaussianNoise, ShotNoise, compare
from braindecode_tta.preprocessing import with_context
from braindecode_tta.training import RESTClassifier, network_cost

MICROVOLT = 1 / MICROVOLTS_PER_UNIT


def recipes(full, curve):
    size, rest = {}, {"clean_share": 0.5}
    if not full:
        size = {"module__width": 0.25, "max_epochs": 6}
        rest |= size | {"max_epochs": 4, "retrain_epochs": 8, "prune_amount": 0.72}
    if curve:
        n_steps = 10 if full else 2
        return {
            f"REST at {bound} uV": rest
            | {"epsilon": bound * MICROVOLT, "attack_steps": n_steps}
            | {"attack_step": 1.25 * bound * MICROVOLT / n_steps}
            for bound in (1, 2, 5, 10)
        }
    plain = size | {"epsilon": 0, "spectral_weight": 0, "sparsity_weight": 0, "prune_amount": 0}
    # The published steps are so small that their number hardly matters.
    published = {"epsilon": 10 * MICROVOLT, "attack_step": 0.01 * MICROVOLT}
    return {
        "REST": rest | published | {"attack_steps": 10 if full else 1},
        "plain": plain,
        "Gaussian": plain | {"gaussian_noise": 0.2},
    }


def corruptions(X):
    shifts = {"clean": None}
    for level in ("low", "medium", "high"):
        shifts[f"Gaussian {level}"] = GaussianNoise(level, float(X.std()))
    for level in ("low", "medium", "high"):
        shifts[f"shot {level}"] = ShotNoise(level, (float(X.min()), float(X.max())))
    for name, step in (("published attack", 0.01), ("real attack", None)):
        for level in ("low", "medium", "high"):
            shifts[f"{name} {level}"] = AdversarialNoise(level, MICROVOLTS_PER_UNIT, step=step)
    return shifts


def train_and_score(settings, train, test):
    torch.manual_seed(0)
    network = RESTClassifier(verbose=0, **settings).fit(train.X, train.y).module_
    arguments = network, test.X, test.y, test.recordings, []
    results = compare(*arguments, shifts=corruptions(train.X), verbose=False)
    return network, 100 * results.groupby("shift", sort=False).macro_f1.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's network and epochs")
    parser.add_argument("--curve", action="store_true", help="train against real attacks instead")
    options, start = parser.parse_args(), perf_counter()
    data = load("sleep")
    data.X = np.concatenate(with_context(data.X, data.recordings).swapaxes(0, 1), axis=-1)
    train, test = data.training(0), data.held_out(0).first_per_subject()
    test = test if options.full else test[::2]
    settings = recipes(options.full, options.curve)
    tasks = (delayed(train_and_score)(recipe, train, test) for recipe in settings.values())
    outcomes = dict(zip(settings, Parallel(2, max_nbytes=None)(tasks), strict=True))
    torch.set_num_threads(1)  # as on a wearable
    networks = {name: network for name, (network, _) in outcomes.items()}
    rounds = [{name: network_cost(net, test.X) for name, net in networks.items()} for _ in range(9)]
    costs = pd.concat(map(pd.DataFrame, rounds)).groupby(level=0, sort=False).median()
    scores = pd.DataFrame({name: score for name, (_, score) in outcomes.items()})
    print(f"{(perf_counter() - start) / 60:.0f} minutes with two workers; {hardware()}")
    name = "rest_curve" if options.curve else "rest"
    show(f"{name}_cost", costs.T.convert_dtypes().rename_axis("network"), 2)
    show(name, scores)


if __name__ == "__main__":
    main()
