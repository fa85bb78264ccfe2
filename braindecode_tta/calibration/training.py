"""Fit a calibration, and keep as much of it as left-out recordings support."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.metrics import f1_score

from ..order import OrderName, has_runs
from ..profile import SourceProfile
from ..smoothing import HMM, Median
from .model import FLOOR, Calibration, Calibrator, corrected

# With fewer people than this, a calibration learns them and not the lab.
ENOUGH_PEOPLE = 6
_RIDGE = 0.005
# The shares of the calibration that are tried. One recording says nothing of other people, so it
# gets no more than half.
_STRENGTHS = np.linspace(0, 1, 5)
# More people than this are left out several at a time, which bounds the time of the check.
_MOST_FOLDS = 20


@dataclass(frozen=True)
class Scored:
    """The usable windows of one recording, as a method has predicted them."""

    probabilities: np.ndarray
    bands: np.ndarray
    # The column of each one's label, or -1.
    labels: np.ndarray
    # The rows that follow a gap.
    starts: np.ndarray
    subject: Any = None
    # The order of the classes, if it is known.
    order: OrderName | None = None


def fit_calibration(
    recordings: dict[str, list[Scored]],
    smoothing: Median | HMM | None,
    profile: SourceProfile | None,
    **identity: Any,
) -> Calibration:
    """Fit one for each mode. It is checked after the adapter's own smoothing."""
    some, runs = recordings["online"], []
    for one in some:
        follows = ~np.isin(np.arange(len(one.labels)), one.starts)
        runs.append(has_runs(one.order, one.probabilities.argmax(1), follows, one.bands))
    bands = np.concatenate([one.bands for one in some])
    usual = np.stack([bands.mean(0), np.square(bands).mean(0)])
    calibration = Calibration(has_runs=bool(np.mean(runs) > 0.5), usual=usual, **identity)
    weights, checks = {}, {}
    for mode, own in recordings.items():
        inputs = [
            Calibrator(calibration, mode == "offline").inputs(
                one.probabilities, one.bands, one.starts
            )
            for one in own
        ]
        weights[mode], checks[mode] = _checked(
            own, inputs, partial(_smoothed, smoothing, profile, mode)
        )
    return replace(calibration, weights=weights, checks=checks)


def _smoothed(
    smoothing: Median | HMM | None, profile: SourceProfile | None, mode: str, values: np.ndarray
) -> np.ndarray:
    if smoothing is None:
        return values
    return getattr(smoothing._start(values.shape[1], profile), mode)(values)


def _checked(
    recordings: list[Scored], inputs: list[np.ndarray], smooth: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, dict[str, Any]]:
    x, labels = np.concatenate(inputs), np.concatenate([one.labels for one in recordings])
    probabilities = np.concatenate([one.probabilities for one in recordings])
    groups = np.arange(len(inputs)).repeat([len(own) for own in inputs])
    people = pd.factorize(np.array([one.subject for one in recordings], object))[0]
    n_people, is_scored, is_alone = int(people.max()) + 1, labels >= 0, len(recordings) == 1
    # What is left out and counts once: a person or, of one person, each recording.
    units = people if n_people > 1 else np.arange(len(recordings))
    # Stretches of one recording stand in for the people that the check needs.
    stretches = (is_scored.cumsum() - is_scored) * ENOUGH_PEOPLE // is_scored.sum()
    folds, shifts = (
        stretches if is_alone else units[groups] % _MOST_FOLDS,
        np.zeros_like(probabilities),
    )
    for fold in np.unique(folds[is_scored]):
        if (rows := is_scored & (folds != fold)).any():
            weights = _fitted(x[rows], probabilities[rows], labels[rows])
            shifts[folds == fold] = x[folds == fold] @ weights
    strengths = _STRENGTHS[: 3 if is_alone else None]
    scores = np.zeros((len(strengths), len(recordings)))
    for row, group in np.ndindex(scores.shape):
        own = groups == group
        found = smooth(corrected(probabilities[own], strengths[row] * shifts[own])).argmax(1)
        scores[row, group] = f1_score(
            labels[own & is_scored], found[is_scored[own]], average="macro"
        )
    scores = np.stack([scores[:, units == unit].mean(1) for unit in np.unique(units)], axis=1)
    gains = scores - scores[0]
    # A gain must stand out from the differences between people.
    best = int((gains.mean(1) - gains.std(1) / np.sqrt(max(gains.shape[1] - 1, 1))).argmax())
    check = {
        "n_groups": len(recordings),
        "n_subjects": n_people,
        "n_labels": int(is_scored.sum()),
        "left_out": "stretches of time"
        if is_alone
        else "groups"
        if len(set(units)) == len(units)
        else "subjects",
        "strength": float(strengths[best]),
        "before": float(scores[0].mean()),
        "after": float(scores[best].mean()),
        "worst": float(gains[best].min()),
    }
    weights = _fitted(x[is_scored], probabilities[is_scored], labels[is_scored])
    return strengths[best] * weights, check


def _fitted(x: np.ndarray, probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Fit a multinomial logistic model on top of log-probabilities, which scikit-learn's cannot."""
    offsets, targets = np.log(probabilities + FLOOR), np.eye(probabilities.shape[1])[labels]
    # Halfway to equal weight for each class, since rare ones count in full in macro-F1.
    shares = targets.sum(0)[labels, None] ** -0.5
    shares, shape = shares / shares.sum(), (x.shape[1], targets.shape[1])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(offsets + x @ values.reshape(shape), 1)
        gradient = (x.T @ (shares * (np.exp(logs) - targets))).ravel() + _RIDGE * values
        return _RIDGE / 2 * values @ values - (shares * targets * logs).sum(), gradient

    found = minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", tol=1e-6)
    return found.x.reshape(shape)
