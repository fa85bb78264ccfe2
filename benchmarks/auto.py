"""The default method on all real nights, on those that are hardest for it, and its verdicts."""

import warnings
from functools import partial
from itertools import product

import mne
import numpy as np
import pandas as pd
from _networks import SEQUENCES
from _shared import (
    N_FOLDS,
    Data,
    compare_folds,
    gains,
    load,
    other_lab,
    run_parts,
    show,
    source_network,
    source_profile,
    ucd_network,
)

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import STAGES
from braindecode_tta.evaluation import Gain, GaussianNoise, LowPass, compare, compute_metrics

SETUPS = {
    "auto": {"profile": None},
    "auto offline": {"profile": None, "mode": "offline"},
    "auto with profile": {},
}
RIVALS = {
    "auto offline with profile": {"mode": "offline"},
    "bn": {"method": "bn"},
    "cmmn": {"method": "cmmn"},
    "cmmn offline": {"method": "cmmn", "mode": "offline"},
}
AS_RECORDED = {"as recorded": None}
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


def routine(X):
    """Band-pass, centre, and scale the recording to the spread of the training data."""
    iir = {"order": 2, "ftype": "butter"}
    X = mne.filter.filter_data(X.astype(float), 100, 0.3, 35, method="iir", iir_params=iir)
    return (0.95 * (X - X.mean()) / X.std()).astype("f4")


def with_rivals(run, shifts):
    """Call ``run(methods, shifts)`` for ours, for CMMN, and for routine preprocessing."""
    after = {name: lambda X, s=shift: routine(s(X) if s else X) for name, shift in shifts.items()}
    plain = run(["frozen"], after).assign(method="frozen after routine preprocessing")
    return pd.concat([run(SETUPS | RIVALS, shifts), plain], ignore_index=True)


def real(data):
    """Score the two real shifts: networks of one lab on the nights of the other."""
    tables, (X, y) = [], other_lab()
    for name in ("cnn", "chambon"):
        network, profile = ucd_network(name)
        options = {"subjects": data.subjects, "profile": profile, "verbose": False}
        run = partial(compare, network, data.X, data.y, data.recordings, **options)
        results = with_rivals(lambda m, s, run=run: run(m, shifts=s), AS_RECORDED)
        tables.append(results.assign(shift=f"UCD to Sleep-EDF: {name}"))
    # The one night is given to each fold's network.
    folds = np.arange(N_FOLDS).repeat(len(y))
    nights = Data(np.tile(X, (N_FOLDS, 1, 1)), np.tile(y, N_FOLDS), folds, folds)
    for name in ("cnn", "chambon"):
        results = with_rivals(partial(compare_folds, name, nights, fitted_on=data), AS_RECORDED)
        tables.append(results.assign(shift=f"Sleep-EDF to UCD: {name}"))
    show("auto_real", pd.concat(map(gains, tables), axis=1))


def sleep(data):
    results = with_rivals(partial(compare_folds, "cnn", data, fitted_on=data), SHIFTS)
    show("auto", gains(results))
    columns = ["recording", "method", "shift", "subject", "macro_f1"]
    show("auto_nights", results[columns].set_index("recording"), 3)


def networks(data):
    tables = {
        n: gains(compare_folds(n, data.first_per_subject(), ["auto"], SHIFTS))
        for n in ("chambon", "late_norm", "residual", "context")
    }
    show("auto_networks", pd.concat(tables, names=["network"]))


def one_stage(data):
    """Change in accuracy, since macro-F1 means little with one class."""
    rows = []
    for name in ("cnn", "chambon"):
        for network, night in nights_of(data, name):
            profile = source_profile(name, night.subjects[0] % N_FOLDS)
            for part in (night[night.y == stage] for stage in np.unique(night.y)):
                frozen = TestTimeAdapter(network, "frozen").score(part.X, part.y)
                for given, mode in product((None, profile), ("online", "offline")):
                    score = TestTimeAdapter(network, mode=mode, profile=given).score(part.X, part.y)
                    setup = f"{name} {mode}" + " with profile" * (given is not None)
                    rows.append((setup, STAGES[part.y[0]], 100 * (score - frozen)))
    changes = pd.DataFrame(rows, columns=["network", "stage", "change"])
    cells = changes.groupby(["network", "stage"], sort=False).change
    table = cells.agg(lambda v: f"{v.mean():+.1f} ({v.min():+.0f})").unstack()
    show("auto_one_stage", table[list(STAGES)])


def verdicts(data):
    """Count the verdicts on runs that the labels show to be broken, good, or in between."""
    rows, harms = [], [Gain(1), Gain(0.2), GaussianNoise(0.3, 1), GaussianNoise(1, 1)]
    for name in ("cnn", "chambon", "context"):
        for network, night in nights_of(data.first_per_subject(), name):
            for method, harm in product(("frozen", "auto"), harms):
                adapter = TestTimeAdapter(network, method, sequence=SEQUENCES.get(name))
                X = harm(night.X)
                score = 100 * compute_metrics(night.y, adapter.predict_proba(X))["macro_f1"]
                quality = "below 35" if score < 35 else "35 to 60" if score < 60 else "60 or more"
                kind = "with context" if name in SEQUENCES else "no context"
                rows.append((kind, method, quality, adapter.assess(X).verdict[0]))
    table = pd.DataFrame(rows, columns=["network", "method", "macro-F1", "verdict"])
    counts = table.value_counts().unstack(fill_value=0).rename_axis(columns=None)
    order = ["sound", "harmed", "doubtful", "unknown"]
    show("verdicts", counts.reindex(columns=order, fill_value=0))


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", ".*(doubtful|harmed|unit is|predictions suggest)")
    parts = [real, sleep, networks, one_stage, verdicts]
    run_parts(__doc__, parts, lambda: [load("sleep")])
