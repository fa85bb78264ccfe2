"""REST's table: plain, Gaussian-trained and REST networks, clean and under noise."""

import argparse

import numpy as np
import pandas as pd
import torch
from _shared import MICROVOLTS_PER_UNIT, hardware, load, show

from braindecode_tta.evaluation import AdversarialNoise, GaussianNoise, ShotNoise, compare
from braindecode_tta.preprocessing import with_context
from braindecode_tta.training import RESTClassifier, network_cost

MICROVOLT = 1 / MICROVOLTS_PER_UNIT


def recipes(full):
    plain = {"epsilon": 0, "spectral_weight": 0, "sparsity_weight": 0, "prune_amount": 0}
    published = {"epsilon": 10 * MICROVOLT, "attack_step": 0.01 * MICROVOLT}
    size, rest = {}, {"clean_share": 0.5}
    if not full:
        size = {"module__width": 0.25, "max_epochs": 6}
        rest |= {"max_epochs": 3, "retrain_epochs": 8, "prune_amount": 0.72, "attack_steps": 1}
    return {
        "plain": size | plain,
        "REST": size | rest | published,
        "Gaussian": size | plain | {"gaussian_noise": 0.2},
        "REST with a real attack": size | rest | {"epsilon": 2 * MICROVOLT},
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's network and epochs")
    full = parser.parse_args().full
    data = load("sleep")
    data.X = np.concatenate(with_context(data.X, data.recordings).swapaxes(0, 1), axis=-1)
    train, test = data.training(0), data.held_out(0).first_per_subject()
    test = test if full else test[::4]
    shifts, costs, scores = corruptions(train.X), {}, {}
    for name, settings in recipes(full).items():
        torch.manual_seed(0)
        model = RESTClassifier(verbose=0, **settings).fit(train.X, train.y)
        costs[name] = network_cost(model, test.X[:1])
        arguments = model, test.X, test.y, test.recordings, ["auto"]
        results = compare(*arguments, shifts=shifts, verbose=False)
        scores[name] = 100 * results.groupby(["method", "shift"], sort=False).macro_f1.mean()
        print(name, scores[name]["frozen"].round(1).to_dict(), costs[name], flush=True)
    print(hardware())
    show("Cost", pd.DataFrame(costs), 2)
    for method in ("frozen", "auto"):
        show(f"Macro-F1, {method}", pd.DataFrame(scores).loc[method])


if __name__ == "__main__":
    main()
