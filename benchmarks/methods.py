"""All methods on real sleep and workload data: in time order and shuffled, clean and shifted."""

import argparse

from _shared import compare_folds, gains, hardware, load, show, subjects_up_to

from braindecode_tta.evaluation import Gain, GaussianNoise, Shuffle
from braindecode_tta.methods import METHODS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", type=int, default=6, help="subjects, one night each")
    parser.add_argument("--workload", type=int, default=12, help="subjects")
    parser.add_argument("--n-jobs", type=int)
    options = parser.parse_args()
    print(hardware())
    for name, network, n_subjects, shift, label in [
        ("sleep", "cnn", options.sleep, GaussianNoise(0.3, 1), "noise"),
        ("workload", "eegnet", options.workload, Gain(0.4), "gain x0.4"),
    ]:
        data = subjects_up_to(load(name).first_per_subject(), n_subjects)
        shifts = {"in order": None, f"in order + {label}": shift}
        shifts |= {"shuffled": Shuffle(), f"shuffled + {label}": Shuffle(shift)}
        results = compare_folds(network, data, list(METHODS), shifts, n_jobs=options.n_jobs)
        show(f"{name}: {n_subjects} recordings", gains(results))


if __name__ == "__main__":
    main()
