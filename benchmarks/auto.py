"""The default method on all real recordings, on those that are hardest for it, and its verdicts."""

import warnings

import numpy as np
import pandas as pd
from _shared import (
    N_FOLDS,
    compare_folds,
    gains,
    load,
    other_lab,
    run_parts,
    show,
    source_network,
)

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import STAGES
from braindecode_tta.evaluation import (
    Gain,
    GaussianNoise,
    LowPass,
    Shuffle,
    compare,
    compute_metrics,
)

SETUPS = {
    "auto": {"profile": None},
    "auto offline": {"profile": None, "mode": "offline"},
    "auto with profile": {},
}
SHIFTS = {
    "as recorded": None,
    "gain x0.4": Gain(0.4),
    "low-pass": LowPass(8, 100),
    "noise": GaussianNoise(0.3, 1),
}


def nights_of(data, name):
    """Yield each night with the network that did not train on its subject."""
    for fold in range(N_FOLDS):
        network, test = source_network(name, fold), data.held_out(fold)
        for recording in np.unique(test.recordings):
            yield network, test[test.recordings == recording]


def sleep(data):
    results = compare_folds("cnn", data, SETUPS, SHIFTS, fitted_on=data)
    smoothed = {"auto with profile and HMM": {"smoothing": "hmm"}}
    more = compare_folds("cnn", data, smoothed, {"as recorded": None}, fitted_on=data)
    show("auto", gains(pd.concat([results, more[more.method != "frozen"]])))
    columns = ["recording", "method", "shift", "subject", "macro_f1"]
    show("auto_nights", results[columns].set_index("recording"), 3)
    is_first = results.subject.isin(np.unique(data.subjects)[::2])
    halves = {"first half": results[is_first], "second half": results[~is_first]}
    show(
        "auto_halves",
        pd.DataFrame({k: gains(v).loc["auto"] for k, v in halves.items()}).T.rename_axis(
            "subjects"
        ),
    )


def networks(data):
    tables = {
        n: gains(compare_folds(n, data, ["auto"], SHIFTS))
        for n in ("chambon", "late_norm", "residual")
    }
    show("auto_networks", pd.concat(tables, names=["network"]))


def lab(data):
    (X, y), tables = other_lab(), []
    for fold in range(N_FOLDS):
        network, source = source_network("cnn", fold), data.training(fold)
        profile = TestTimeAdapter(network).fit(source.X, source.y, source.recordings).profile_
        shifts = {"as recorded": None}
        tables.append(
            compare(
                network,
                X,
                y,
                [fold] * len(y),
                SETUPS,
                shifts=shifts,
                profile=profile,
                verbose=False,
            )
        )
    show("auto_other_lab", gains(pd.concat(tables)))


def workload(_):
    data, orders = load("workload"), {"in order": None, "shuffled": Shuffle()}
    show("auto_workload", gains(compare_folds("eegnet", data, SETUPS, orders, fitted_on=data)))


def one_stage(data):
    """Change in accuracy, since macro-F1 means little with one class."""
    rows = []
    for name in ("cnn", "chambon"):
        for network, night in nights_of(data, name):
            for part in (night[night.y == stage] for stage in np.unique(night.y)):
                frozen = TestTimeAdapter(network, "frozen").score(part.X, part.y)
                for mode in ("online", "offline"):
                    change = TestTimeAdapter(network, mode=mode).score(part.X, part.y) - frozen
                    rows.append((f"{name} {mode}", STAGES[part.y[0]], 100 * change))
    changes = pd.DataFrame(rows, columns=["network", "stage", "change"])
    cells = changes.groupby(["network", "stage"], sort=False).change
    table = cells.agg(lambda v: f"{v.mean():+.1f} ({v.min():+.0f})").unstack()
    show("auto_one_stage", table[list(STAGES)])


def verdicts(data):
    rows, harms = (
        [],
        [Gain(0.1), Gain(0.25), Gain(4), Gain(8), GaussianNoise(0.3, 1), lambda X: X + 3],
    )
    for name in ("cnn", "chambon"):
        for network, night in nights_of(data, name):
            frozen = TestTimeAdapter(network, "frozen")
            cases = [
                ("as recorded, auto", TestTimeAdapter(network), night.X),
                ("shuffled", frozen, Shuffle()(night.X, night.y)[0]),
                ("first 60 windows", frozen, night.X[:60]),
            ]
            cases += [("as recorded, tent", TestTimeAdapter(network, "tent"), night.X)] * (
                name == "cnn"
            )
            for X in (harm(night.X) for harm in harms):
                if compute_metrics(night.y, frozen.predict_proba(X))["macro_f1"] < 0.3:
                    cases.append(("shifted and below 30 points, frozen", frozen, X))
            rows += [(label, adapter.assess(X).verdict[0]) for label, adapter, X in cases]
    table = pd.DataFrame(rows, columns=["recordings", "verdict"])
    counts = pd.crosstab(table.recordings, table.verdict).rename_axis(columns=None)
    show(
        "verdicts", counts.reindex(columns=["sound", "harmed", "doubtful", "unknown"], fill_value=0)
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(doubtful|predictions suggest)")
    parts = [sleep, networks, lab, workload, one_stage, verdicts]
    run_parts(__doc__, parts, lambda: [load("sleep")])
