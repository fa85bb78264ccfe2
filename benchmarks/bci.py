"""BCI trials without labels and with a few, and networks with no BatchNorm layer."""

import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import torch
from _networks import sleep_cnn
from _shared import (
    N_FOLDS,
    compare_folds,
    folder,
    gains,
    load,
    recordings,
    run_parts,
    show,
    source_network,
)
from prepare import fit_network
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.pipeline import make_pipeline
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import Gain, LowPass, Shuffle, compare
from braindecode_tta.network.insertion import with_batch_norms
from braindecode_tta.preprocessing import Alignment

INTERLEAVED = {"order": "interleaved"}
MODES = ("online", "offline")
PAPERS = ("gated_tent", "atta", "prototype")
SETUPS = {
    "auto": {},
    "auto interleaved": INTERLEAVED,
    "bn": {"method": "bn"},
    **{f"{name} interleaved": {"method": name, **INTERLEAVED} for name in PAPERS},
    "auto offline": {"mode": "offline"},
    "auto offline interleaved": {"mode": "offline", **INTERLEAVED},
    "bn offline": {"method": "bn", "mode": "offline"},
}


def trials():
    """Real trials in their own order, workload shuffled, and workload in its two long runs."""
    ssvep = compare_folds("ssvep", load("ssvep"), SETUPS, {"SSVEP": None})
    orders = {"workload shuffled": Shuffle(), "workload in runs": None}
    workload = compare_folds("eegnet", load("workload"), SETUPS, orders)
    show("trials", gains(pd.concat([ssvep, workload])))


def one_class():
    """Change in accuracy on the trials of one class, which look like no other recording."""
    setups = {name: SETUPS[name] for name in ("auto", "auto offline", "auto interleaved", "bn")}
    changes = {name: [] for name in setups}
    for person in recordings("ssvep"):
        network = source_network("ssvep", person.subjects[0] % N_FOLDS)
        for part in (person[person.y == label] for label in np.unique(person.y)):
            frozen = TestTimeAdapter(network, "frozen").score(part.X, part.y)
            for name, setup in setups.items():
                score = TestTimeAdapter(network, **setup).score(part.X, part.y)
                changes[name].append(100 * (score - frozen))
    cells = {name: f"{np.mean(v):+.1f} ({np.min(v):+.0f})" for name, v in changes.items()}
    show("trials_one_class", pd.Series(cells, name="one SSVEP class").rename_axis("method"))


def people(name):
    """Give each person's fold and trials. Workload's two long runs are shuffled into trials."""
    for person in recordings(name):
        if name == "workload":
            person = person[np.random.default_rng(0).permutation(len(person.y))]
        yield person.subjects[0] % N_FOLDS, person.X, person.y


@cache
def networks(name, fold):
    """Give a fold's network, and a copy that has gone on training on aligned trials."""
    network = source_network("eegnet" if name == "workload" else name, fold)
    source = [person for person in recordings(name) if person.subjects[0] % N_FOLDS != fold]
    X = np.concatenate([Alignment().fit_transform(person.X) for person in source])
    y = np.concatenate([person.y for person in source])
    torch.manual_seed(0)
    aligned = fit_network(deepcopy(network).train(), X, y, 20, 32, is_balanced=name == "p300")
    return network, aligned.eval()


def with_feedback(adapter, X, y, at_once):
    """Push some trials, and only then tell their labels."""
    stream, found = adapter.stream(), []
    for rows in np.split(np.arange(len(y)), range(at_once, len(y), at_once)):
        found.append(stream.push(X[rows]))
        stream.tell(rows, y[rows])
    return np.concatenate(found)


def ways(name, fold, X, y):
    """Give the score of each way, all on the trials that follow the first five of a class."""
    given = np.concatenate([np.flatnonzero(y == label)[:5] for label in np.unique(y)])
    network, aligned = networks(name, fold)
    online, offline = (TestTimeAdapter(network, mode=m, **INTERLEAVED) for m in MODES)
    adapters = {
        "frozen": TestTimeAdapter(network, "frozen"),
        "bn": TestTimeAdapter(network, "bn"),
        "default": online,
        "default, offline": offline,
        "default with alignment": TestTimeAdapter(aligned, align="euclid", **INTERLEAVED),
        "ttime with alignment": TestTimeAdapter(aligned, "ttime", align="euclid", random_state=0),
    }
    found = {way: adapter.predict_proba(X) for way, adapter in adapters.items()}
    found["five labels a class, offline"] = offline.review(X).tell(given, y[given]).predict_proba()
    # A speller knows its target once all twelve rows and columns have flashed.
    found["labels as they come"] = with_feedback(online, X, y, 12 if name == "p300" else 1)
    riemann = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    found["pyRiemann alone, five labels a class"] = riemann.fit(X[given], y[given]).predict_proba(X)
    rest = np.setdiff1d(np.arange(len(y)), given)
    if name == "p300":
        return {way: 100 * roc_auc_score(y[rest], p[rest, 1]) for way, p in found.items()}
    return {way: macro_f1(y[rest], p[rest].argmax(1)) for way, p in found.items()}


def macro_f1(y, classes):
    return 100 * f1_score(y, classes, average="macro")


def in_points(scores):
    """Give the first column's mean, and each other one's mean (worst) change from it."""
    changes = scores.iloc[:, 1:].sub(scores.iloc[:, 0], axis=0)
    cells = {way: f"{own.mean():+.1f} ({own.min():+.0f})" for way, own in changes.items()}
    return {scores.columns[0]: f"{scores.iloc[:, 0].mean():.1f}"} | cells


def study():
    """What statistics, alignment and labels gain on three paradigms."""
    headings = {"ssvep": "SSVEP", "workload": "workload shuffled", "p300": "P300 (AUC)"}
    table = {
        heading: in_points(pd.DataFrame([ways(name, *person) for person in people(name)]))
        for name, heading in headings.items()
    }
    show("trials_study", pd.DataFrame(table).rename_axis("method"))


def person():
    """Calibrate on a person's first SSVEP session, and score each of their later ones."""
    scores, paths = {mode: [] for mode in MODES}, sorted((folder() / "ssvep").glob("*.npz"))
    for (fold, X, y), path in zip(people("ssvep"), paths, strict=True):
        network = source_network("ssvep", fold)
        sessions = np.load(path)["session"]
        first = sessions == sessions[0]
        for mode in MODES:
            adapters = {
                "frozen": TestTimeAdapter(network, "frozen"),
                "bn, no labels": TestTimeAdapter(network, "bn", mode=mode),
                "default, no labels": TestTimeAdapter(network, mode=mode, **INTERLEAVED),
                "default, calibrated": TestTimeAdapter(network, mode=mode, **INTERLEAVED),
            }
            adapters["default, calibrated"].calibrate(X[first], y[first])
            later = X[~first], sessions[~first]
            scores[mode].append(
                {way: macro_f1(y[~first], own.predict(*later)) for way, own in adapters.items()}
            )
    table = {mode: in_points(pd.DataFrame(own)) for mode, own in scores.items()}
    show("trials_person", pd.DataFrame(table).rename_axis("later SSVEP sessions"))


SHIFTS = {"as recorded": None, "gain x0.4": Gain(0.4), "low-pass": LowPass(8, 100)}


def no_norm():
    """Chambon's network as braindecode builds it, after fit."""
    data = load("sleep")
    nights = data.first_per_subject()[data.first_per_subject().subjects < 8]
    methods = ["auto", *PAPERS]
    show("no_norm", gains(compare_folds("chambon", nights, methods, SHIFTS, fitted_on=data)))


def other_norms():
    """Try the same layers in networks that have LayerNorm or GroupNorm to adapt already."""
    data, tables = load("sleep").first_per_subject(), {}
    source, test = data.training(0), data.held_out(0)
    for name, n_groups in (("LayerNorm", 1), ("GroupNorm", 4)):
        torch.manual_seed(0)
        layers = [
            nn.GroupNorm(n_groups, layer.num_features) if type(layer) is nn.BatchNorm1d else layer
            for layer in sleep_cnn()
        ]
        network = fit_network(nn.Sequential(*layers), source.X, source.y, n_epochs=8).eval()
        moments = TestTimeAdapter(network).fit(source.X).profile_.convolutions
        for label, model in (("as it is", network), ("added", with_batch_norms(network, moments))):
            arguments = model, test.X, test.y, test.recordings, PAPERS
            tables[name, label] = gains(compare(*arguments, shifts=SHIFTS, verbose=False))
    show("other_norms", pd.concat(tables, names=["network", "BatchNorm"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, [trials, one_class, study, person, no_norm, other_norms])
