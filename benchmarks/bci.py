"""The default and the papers' methods on BCI trials, and on networks with no BatchNorm layer."""

import warnings

import numpy as np
import pandas as pd
import torch
from _networks import sleep_cnn
from _shared import (
    N_FOLDS,
    compare_folds,
    gains,
    load,
    recordings,
    run_parts,
    show,
    source_network,
)
from prepare import fit_network
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import Gain, LowPass, Shuffle, compare
from braindecode_tta.network.insertion import with_batch_norms

INTERLEAVED = {"order": "interleaved"}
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
    run_parts(__doc__, [trials, one_class, no_norm, other_norms])
