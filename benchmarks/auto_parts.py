"""Leave out each candidate and each rule of the default method in turn.

A part is scored on the cases that it is there for. Figures are macro-F1 in points.
"""

import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from _shared import (
    N_FOLDS,
    recordings,
    run_parts,
    show,
    source_network,
    source_profile,
    ucd_network,
)
from sklearn.metrics import f1_score

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import GaussianNoise, LowPass
from braindecode_tta.methods.auto import evidence, expected, offline, repairs, statistics, vote
from braindecode_tta.methods.auto.constants import CONSTANTS

NOISE, TIMES = GaussianNoise(0.3, 1), np.arange(500) / 100


def loose(X):
    X = X.copy()
    X[300:420] = np.random.default_rng(0).normal(0, 3, X[300:420].shape)
    return X


# The network, the mode, and the shift.
CASES = {
    "as recorded, no norm": ("chambon", "online", lambda X: X),
    "other lab": ("ucd", "online", lambda X: X),
    "other lab, bare": ("ucd", "online", lambda X: X),
    "other lab offline": ("ucd", "offline", lambda X: X),
    "gain x0.4": ("cnn", "online", lambda X: 0.4 * X),
    "gain x0.4, no norm": ("chambon", "online", lambda X: 0.4 * X),
    "gain x2.5, no norm": ("chambon", "online", lambda X: 2.5 * X),
    "volts from mid-night": ("cnn", "online", lambda X: np.r_[X[:400], 25e-6 * X[400:]]),
    "low-pass": ("cnn", "offline", LowPass(8, 100)),
    "low-pass, with profile": ("cnn", "online", LowPass(8, 100)),
    "noise": ("cnn", "online", NOISE),
    "flipped": ("cnn", "offline", lambda X: -X),
    "offset": ("cnn", "online", lambda X: X + 3),
    "line noise": ("cnn", "online", lambda X: X + np.sin(2 * np.pi * 31 * TIMES)),
    "loose electrode": ("cnn", "online", loose),
    "wake alone": ("cnn", "online", lambda X: X),
    "deep sleep alone, with profile": ("cnn", "online", lambda X: X),
    "workload": ("eegnet", "online", lambda X: X),
}


def idle(name):
    """Leave out a candidate."""
    rest = {key: value for key, value in vote.CANDIDATES.items() if key != name}
    return patch.dict(vote.CANDIDATES, rest, clear=True)


def constant(name, value):
    return patch.object(CONSTANTS, name, value)


PARTS = {
    "candidate: lower gain": (idle("lower gain"), ["gain x2.5, no norm"]),
    "candidate: higher gain": (idle("higher gain"), ["gain x0.4, no norm"]),
    "candidate: steep low-pass": (idle("steep low-pass"), ["noise"]),
    "candidate: low-pass": (idle("low-pass"), ["noise"]),
    "candidate: treble boost": (idle("treble boost"), ["low-pass"]),
    "candidate: half the profile": (idle("half the profile"), ["other lab", "other lab offline"]),
    "candidate: all the profile": (idle("all the profile"), ["other lab", "other lab offline"]),
    "candidate: flip": (idle("flip"), ["flipped"]),
    "penalty: chance": (constant("chance", 0), ["as recorded, no norm"]),
    "penalty: splitting one class": (constant("split", 0), ["wake alone"]),
    "penalty: the source's level": (constant("level", 0), ["gain x0.4"]),
    "margin online": (
        constant("margin", -np.inf),
        ["as recorded, no norm", "other lab, bare", "gain x0.4"],
    ),
    "second vote offline": (constant("nearby", 0), ["other lab offline"]),
    "final comparison offline": (
        patch.object(offline, "can_judge", lambda *_: False),
        ["other lab offline", "low-pass"],
    ),
    "rule: unit": (
        patch.object(repairs, "_unit", lambda gaps, _: 0 * gaps),
        ["volts from mid-night"],
    ),
    "rule: the loudest class": (
        patch.object(expected.Expected, "headroom", lambda _: np.zeros(1)),
        ["deep sleep alone, with profile"],
    ),
    "rule: new device": (constant("new_device", np.inf), ["volts from mid-night"]),
    "rule: offset": (patch.object(evidence.Evidence, "offsets", lambda _: np.zeros(1)), ["offset"]),
    "rule: line noise": (
        patch.object(repairs, "_notch", lambda spectrum, *_: 0 * spectrum),
        ["line noise"],
    ),
    "rule: attenuated bands": (
        patch.object(repairs, "_lift", np.zeros_like),
        ["low-pass, with profile", "other lab"],
    ),
    "rule: loose electrode": (constant("loose", np.inf), ["loose electrode"]),
    "share: how well the best candidate explains": (
        patch.object(vote, "soundness", lambda *_: 1.0),
        ["wake alone"],
    ),
    "rule: another montage": (patch.object(statistics, "FEW_CHANNELS", np.inf), ["workload"]),
}


def score(case, method="auto"):
    (name, mode, shift), scores = CASES[case], []
    for night in recordings("workload" if name == "eegnet" else "sleep"):
        if name == "ucd":
            network, profile = ucd_network("cnn")
            profile = None if "bare" in case else profile
        else:
            fold = night.subjects[0] % N_FOLDS
            network = source_network(name, fold)
            profile = source_profile(name, fold) if "profile" in case else None
        average = "macro"
        if "alone" in case:  # where macro-F1 means little, and this is accuracy
            night, average = night[night.y == (0 if "wake" in case else 3)], "micro"
        adapter = TestTimeAdapter(network, method, mode=mode, profile=profile)
        scores.append(f1_score(night.y, adapter.predict(shift(night.X)), average=average))
    return 100 * np.mean(scores)


def ablation():
    whole, rows = cache(score), []
    for part, (without, cases) in PARTS.items():
        for case in cases:
            before = whole(case)
            with without:
                change = score(case) - before
            rows.append((part, case, before - whole(case, "frozen"), change))
    columns = ["left out", "case", "gain of the whole", "change without it"]
    show("auto_parts", pd.DataFrame(rows, columns=columns).set_index("left out"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, [ablation])
