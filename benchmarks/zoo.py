"""Predict, save and load with every EEG classifier of the installed braindecode.

The networks are untrained, of one layer where they have a stack, and the signal is noise. The table
says what runs, and nothing of what it gains.
"""

import argparse
import inspect
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
import pandas as pd
import torch
from _shared import show
from braindecode.models import util

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA, Auto, GatedTent, Prototype
from braindecode_tta.methods.base import NothingToAdaptError

# Small blocks, so that four windows are enough for a gradient step.
METHODS = {
    "auto": Auto(),
    "gated_tent": GatedTent(batch_size=2, gate=False),
    "atta": ATTA(batch_size=2),
    "prototype": Prototype(bank_size=2, step_every=2),
}
DEPTHS = ["depth", "n_layers", "n_layer", "num_layers", "transformer_layers", "num_res_layers"]
WIDTHS = {"EEGInceptionMI": {"n_filters": 8}}
SIGNALS = {"CodeBrain": {"n_chans": 3, "n_times": 400}}
NOT_TRIED = {"REVE": "not tried: needs a download"}
CLASSIFIERS = {
    name: (required, SIGNALS.get(name, signal))
    for name, required, signal in util.models_mandatory_parameters
    if name not in util.non_classification_models
}


def build(name, n_windows):
    """Give a small network of this class, and noise for it."""
    required, signal = CLASSIFIERS[name]
    cls = {**util.models_dict, **util.interpolated_models_dict}[name]
    # An interpolating model hands its arguments on to the class that it wraps.
    accepted = {key for base in cls.__mro__ for key in inspect.signature(base.__init__).parameters}
    shallow = {key: 1 for key in DEPTHS if key in accepted} | WIDTHS.get(name, {})
    model = cls(**util._get_signal_params(signal, required), **shallow).eval()
    sizes = util._get_signal_params(signal)
    X = torch.randn(n_windows, sizes["n_chans"], sizes["n_times"])
    with torch.no_grad():
        model(X[:1])  # for lazy layers
    return model, X


def cell(model, X, method, profile):
    """Say that a method works on a network, or why it cannot. Any other failure is raised."""
    works = "yes"
    try:
        try:
            TestTimeAdapter(model, method).predict(X)
        except NothingToAdaptError:
            works = "after fit"
        adapter = TestTimeAdapter(model, method, profile=profile)
        expected = adapter.predict_proba(X)
    except NothingToAdaptError:
        return "no: no normalisation layer or convolution"
    except ValueError as error:
        if "classification head" not in str(error):
            raise
        return "no: no linear head"
    with TemporaryDirectory() as folder:
        adapter.save(path := Path(folder, "adapter"))
        try:
            loaded = TestTimeAdapter.load(path)
        except ValueError as error:
            if "cannot be built from the file alone" not in str(error):
                raise
            loaded, works = TestTimeAdapter.load(path, model), f"{works}, with architecture="
    np.testing.assert_allclose(loaded.predict_proba(X), expected, atol=1e-4)
    return works


def row(name):
    if name in NOT_TRIED:
        return dict.fromkeys(METHODS, NOT_TRIED[name])
    torch.manual_seed(0)
    model, X = build(name, 4)
    profile = TestTimeAdapter(model).fit(X).profile_
    return {label: cell(model, X, method, profile) for label, method in METHODS.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="print these, and keep no table")
    names, rows = parser.parse_args().models, {}
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    for name in names or sorted(CLASSIFIERS):
        rows[name] = row(name)
        print(name, rows[name], flush=True)
    if not names:
        show("zoo", pd.DataFrame(rows).T.rename_axis("model"))
