"""Train StableSleepNet on each subject fold, then adapt it."""

from time import perf_counter

import torch
from _shared import compare_folds, gains, hardware, load, show

from braindecode_tta.evaluation import Gain, GaussianNoise
from braindecode_tta.training import SleepClassifier


def main():
    data = load("sleep")

    def trained(fold):
        torch.manual_seed(0)
        start, train = perf_counter(), data.training(fold)
        model = SleepClassifier(max_epochs=12, lr=3e-3, verbose=0).fit(train.X, train.y)
        print(f"Fold {fold} trained in {perf_counter() - start:.0f} s; {hardware()}", flush=True)
        return model

    shifts = {"as recorded": None, "gain x0.4": Gain(0.4), "noise": GaussianNoise(0.3, 1)}
    results = compare_folds("", data, ["gated_tent", "auto"], shifts, network=trained)
    reference = compare_folds("cnn", data, [], None)
    show("StableSleepNet", gains(results))
    clean = results.query("method == 'frozen' and shift == 'as recorded'")
    print(f"Mean over nights: {100 * clean.macro_f1.mean():.1f}")
    print(f"The four-layer CNN: {100 * reference.macro_f1.mean():.1f}")


if __name__ == "__main__":
    main()
