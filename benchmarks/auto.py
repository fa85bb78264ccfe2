"""The default method on all real recordings, and on the recordings that are hardest for it."""

import numpy as np
import pandas as pd
from _shared import N_FOLDS, compare_folds, gains, hardware, load, show, source_network

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import Gain, GaussianNoise, LowPass, Shuffle

SETUPS = {
    "auto": {"profile": None},
    "auto offline": {"profile": None, "mode": "offline"},
    "auto with profile": {},
    "auto with profile and HMM": {"smoothing": "hmm"},
}
SHIFTS = {
    "as recorded": None,
    "gain x0.4": Gain(0.4),
    "volts": Gain(1e-6),
    "low-pass": LowPass(8, 100),
    "noise": GaussianNoise(0.3, 1),
}


def hard_cases(data):
    """Change in accuracy, since macro-F1 means little with one class."""
    rows = []
    for fold in range(N_FOLDS):
        network, test = source_network("cnn", fold), data.held_out(fold)
        nights = [test[test.recordings == name] for name in np.unique(test.recordings)]
        cases = [("nights end to end", test)]
        for night in nights:
            cases += [("first 20 windows", night[:20]), ("20 in mid-night", night[300:320])]
            for stage, name in enumerate(("W", "N1", "N2", "N3", "REM")):
                cases += [(f"{name} alone", night[night.y == stage])] * int(stage in night.y)
        for name, part in cases:
            frozen, adapted = (
                TestTimeAdapter(network, method).score(part.X, part.y)
                for method in ("frozen", "auto")
            )
            rows.append((name, 100 * (adapted - frozen)))
    changes = pd.DataFrame(rows, columns=["recording", "change"]).groupby("recording").change
    return changes.agg(["mean", "median", "min"])


def main():
    sleep, workload = load("sleep"), load("workload")
    print(hardware())
    show("Hard cases", hard_cases(sleep))
    show("Sleep, CNN", gains(compare_folds("cnn", sleep, SETUPS, SHIFTS, fitted_on=sleep)))
    results = compare_folds("chambon", sleep, {"auto with profile": {}}, SHIFTS, fitted_on=sleep)
    show("Sleep, no normalisation layer", gains(results))
    setups = {name: setup for name, setup in SETUPS.items() if "HMM" not in name}
    orders = {"in order": None, "shuffled": Shuffle()}
    show("Workload", gains(compare_folds("eegnet", workload, setups, orders, fitted_on=workload)))


if __name__ == "__main__":
    main()
