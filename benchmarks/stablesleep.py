"""Train StableSleepNet on each subject fold, then adapt it."""

import torch
from _shared import compare_folds, gains, hardware, load, show

from braindecode_tta.evaluation import Gain, GaussianNoise
from braindecode_tta.training import SleepClassifier


def main():
    data = load("sleep")

    def train(fold):
        torch.manual_seed(0)
        source = data.training(fold)
        return SleepClassifier(max_epochs=12, lr=3e-3, verbose=0).fit(source.X, source.y)

    shifts = {"as recorded": None, "gain x0.4": Gain(0.4), "noise": GaussianNoise(0.3, 1)}
    results = compare_folds("", data, ["gated_tent", "auto"], shifts, network=train)
    print(hardware())
    show("stablesleep", gains(results))


if __name__ == "__main__":
    main()
