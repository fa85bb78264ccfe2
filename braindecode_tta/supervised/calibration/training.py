"""Fit a calibration, and keep as much of it as the people who were left out support."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.metrics import f1_score

from ...profile import SourceProfile
from ...smoothing import HMM, Median
from ...utils.order import FEW_CHANNELS, OrderName, has_runs, is_interleaved
from ..decoder.views import Measures, Vectors
from ..labels import ENOUGH_PEOPLE
from .model import FLOOR, Calibration, Calibrator, corrected, decoder_of, session_means

# lambda, the penalty on the weights. It leaves the stager's output nearly alone on a few labels.
RIDGE = 0.005
# The shares of the calibration that are tried. One recording says nothing of other people, so it
# gets no more than half.
_STRENGTHS = np.linspace(0, 1, 5)
# More people than this are left out several at a time, which bounds the time of the check.
_MOST_FOLDS = 20
# A person's calibration keeps this many labels at most, evenly spaced, which bounds its cost.
_MOST_LABELS = 1024


@dataclass(frozen=True)
class Scored:
    """The usable windows of one recording, as a method has predicted them."""

    probabilities: np.ndarray
    # Those of every channel, for a lab; and what one person's decoder reads.
    bands: np.ndarray
    measures: Measures
    # The number of each one's trial.
    trials: np.ndarray
    # The column of each one's label, or -1.
    labels: np.ndarray
    # The rows that follow a gap.
    starts: np.ndarray
    subject: Any
    # The order of the classes, if it is known.
    order: OrderName | None
    # The number of windows that each label stands for, where they are a fair sample of the night.
    weights: np.ndarray


@dataclass(frozen=True)
class _Smoothing:
    """The adapter's own smoothing in one mode, after which a calibration is scored."""

    smoothing: Median | HMM | None
    profile: SourceProfile | None
    mode: str

    def classes(self, probabilities: np.ndarray) -> np.ndarray:
        if self.smoothing is not None:
            smoother = self.smoothing._start(probabilities.shape[1], self.profile)
            probabilities = getattr(smoother, self.mode)(probabilities)
        return probabilities.argmax(1)


def fit_calibration(
    recordings: dict[str, list[Scored]],
    smoothing: Median | HMM | None,
    profile: SourceProfile | None,
    **identity: Any,
) -> Calibration:
    """Fit one for "online" and for "offline", from the same recordings as run in each."""
    some = recordings["online"]
    bands = np.concatenate([one.bands for one in some])
    usual = np.stack([bands.mean(0), np.square(bands).mean(0)])
    in_runs = bool(np.mean(list(map(_has_runs, some))) > 0.5)
    calibration = Calibration(has_runs=in_runs, usual=usual, **identity)
    smoothings = {mode: _Smoothing(smoothing, profile, mode) for mode in recordings}
    of_trials = bool(np.mean(list(map(_is_interleaved, some))) > 0.5)
    # The covariance of the two or three channels of a sleep stager says less than their spectra.
    is_wide = some[0].measures.n_chans > FEW_CHANNELS
    if len({one.subject for one in some}) == 1 and (of_trials or is_wide):
        return _for_one_person(calibration, recordings, smoothings, of_trials)
    weights, checks = {}, {}
    for mode, own in recordings.items():
        inputs = []
        for one in own:
            calibrator = Calibrator(calibration, mode == "offline")
            inputs.append(calibrator.inputs(one.probabilities, one.bands, one.starts))
        weights[mode], checks[mode] = _for_a_lab(own, np.concatenate(inputs), smoothings[mode])
    return replace(calibration, weights=weights, checks=checks)


def loss_and_gradient(
    W: np.ndarray, x: np.ndarray, offsets: np.ndarray, Y: np.ndarray, s: np.ndarray
) -> tuple[float, np.ndarray]:
    r"""Give the loss of a multinomial logistic model with offsets, and its gradient in W.

    .. math::

        Q = \mathrm{softmax}(\text{offsets} + x W) \\
        J = -\sum_i s_i \, Y_i \cdot \log Q_i + \lambda \|W\|^2 / 2 \\
        \nabla J = x^T (s \, (Q - Y)) + \lambda W

    See Bishop (2006), Pattern Recognition and Machine Learning, equations 4.108 and 4.109.

    Parameters
    ----------
    W : ndarray, shape (n_inputs * n_classes,)
        The weights, flattened.
    x : ndarray, shape (n, n_inputs)
        The inputs.
    offsets, Y : ndarray, shape (n, n_classes)
        The stager's log-probabilities, and the labels as one-hot rows.
    s : ndarray, shape (n, 1)
        The weight of each window. They sum to 1.
    """
    log_Q = log_softmax(offsets + x @ W.reshape(x.shape[1], -1), 1)
    J = -(s * Y * log_Q).sum() + RIDGE * W @ W / 2
    gradient = (x.T @ (s * (np.exp(log_Q) - Y))).ravel() + RIDGE * W
    return J, gradient


def fitted_weights(x: np.ndarray, probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Minimise :func:`loss_and_gradient`. scikit-learn's model takes no offsets."""
    Y = np.eye(probabilities.shape[1])[labels]
    # Halfway to equal weight for each class, since rare ones count in full in macro-F1.
    s = Y.sum(0)[labels, None] ** -0.5
    arguments = x, np.log(probabilities + FLOOR), Y, s / s.sum()
    start = np.zeros(x.shape[1] * Y.shape[1])
    found = minimize(loss_and_gradient, start, arguments, jac=True, method="L-BFGS-B", tol=1e-6)
    return found.x.reshape(x.shape[1], -1)


def _has_runs(one: Scored) -> bool:
    follows = ~np.isin(np.arange(len(one.labels)), one.starts)
    return has_runs(one.order, one.probabilities.argmax(1), follows, one.bands)


def _is_interleaved(one: Scored) -> bool:
    firsts = np.diff(one.trials, prepend=-1) != 0
    classes = one.probabilities[firsts].argmax(1)
    return is_interleaved(one.order, classes, one.bands[firsts], one.measures.n_chans)


class _Check:
    """Leaves out people; or, of one person, recordings; or, of one recording, stretches of time."""

    def __init__(self, recordings: list[Scored], smoothing: _Smoothing) -> None:
        self._recordings, self._smoothing = recordings, smoothing
        self.labels = np.concatenate([one.labels for one in recordings])
        self.probabilities = np.concatenate([one.probabilities for one in recordings])
        self.is_scored = self.labels >= 0
        self._groups = np.arange(len(recordings)).repeat([len(one.labels) for one in recordings])
        people = pd.factorize(np.array([one.subject for one in recordings], object))[0]
        self._n_people = int(people.max()) + 1
        # For each recording: what is left out with it, and counts once.
        self._units = people if self._n_people > 1 else np.arange(len(recordings))
        self.folds = self._units[self._groups] % _MOST_FOLDS
        if len(recordings) == 1:
            n_before = self.is_scored.cumsum() - self.is_scored
            self.folds = n_before * ENOUGH_PEOPLE // self.is_scored.sum()

    def splits(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Flag, for each fold, the labelled windows to learn from and all that are left out."""
        folds = np.unique(self.folds[self.is_scored])
        splits = [(self.is_scored & (self.folds != fold), self.folds == fold) for fold in folds]
        return [(training, left_out) for training, left_out in splits if training.any()]

    def result(self, tried: list[np.ndarray], strengths: np.ndarray, must: bool) -> dict[str, Any]:
        """Choose among left-out probabilities at some strengths, from 0 up; or take the last."""
        classes = np.array([self._classes(probabilities) for probabilities in tried])
        scores = np.array([self._macro_f1(found) for found in classes])
        gains = scores - scores[0]
        best = len(tried) - 1 if must else _best(gains)
        is_by_person = len(set(self._units)) < len(self._units)
        left_out = "subjects" if is_by_person else "groups"
        # For the whole nights, not even the choice of a strength may have seen the one left out.
        chosen = [
            best if must else _best(np.delete(gains, unit, 1)) for unit in range(gains.shape[1])
        ]
        return {
            "n_groups": len(self._recordings),
            "n_subjects": self._n_people,
            "n_labels": int(self.is_scored.sum()),
            "left_out": "stretches of time" if len(self._recordings) == 1 else left_out,
            "strength": float(strengths[best]),
            "before": float(scores[0].mean()),
            "after": float(scores[best].mean()),
            "worst": float(gains[best].min()),
        } | self._on_whole_nights(classes, np.array(chosen))

    def _classes(self, probabilities: np.ndarray) -> np.ndarray:
        pieces = np.split(probabilities, np.flatnonzero(np.diff(self._groups)) + 1)
        return np.concatenate(list(map(self._smoothing.classes, pieces)))

    def _macro_f1(self, found: np.ndarray) -> np.ndarray:
        """Give each unit's score: the mean over its recordings."""
        owns = [(self._groups == group) & self.is_scored for group in range(len(self._units))]
        scores = [f1_score(self.labels[own], found[own], average="macro") for own in owns]
        return np.bincount(self._units, scores) / np.bincount(self._units)

    def _on_whole_nights(self, classes: np.ndarray, chosen: np.ndarray) -> dict[str, Any]:
        """Estimate the accuracy of whole nights, from the labels that are a fair sample of them."""
        weights = np.concatenate([one.weights for one in self._recordings]) * self.is_scored
        units = self._units[self._groups]
        totals = np.bincount(units, weights)
        if len(chosen) < 2 or not totals.any():
            return {}
        calibrated = classes[chosen[units], np.arange(len(units))]
        before, after = (
            np.bincount(units, weights * (found == self.labels))[totals > 0] / totals[totals > 0]
            for found in (classes[0], calibrated)
        )
        margin = np.nan
        if len(before) > 1:
            margin = stats.t.ppf(0.975, len(before) - 1) * stats.sem(after - before)
        accuracy = {"before": float(before.mean()), "after": float(after.mean())}
        return {"whole_nights": accuracy | {"margin": float(margin), "n": len(before)}}


def _best(gains: np.ndarray) -> int:
    """Choose a row of (n_strengths, n_units): a gain must stand out from their differences."""
    if not gains.size:
        return 0
    return int((gains.mean(1) - gains.std(1) / np.sqrt(max(gains.shape[1] - 1, 1))).argmax())


def _for_a_lab(
    recordings: list[Scored], x: np.ndarray, smoothing: _Smoothing
) -> tuple[np.ndarray, dict[str, Any]]:
    check = _Check(recordings, smoothing)
    probabilities, labels, is_scored = check.probabilities, check.labels, check.is_scored
    shifts = np.zeros_like(probabilities)
    for training, left_out in check.splits():
        weights = fitted_weights(x[training], probabilities[training], labels[training])
        shifts[left_out] = x[left_out] @ weights
    strengths = _STRENGTHS[: 3 if len(recordings) == 1 else None]
    tried = [corrected(probabilities, strength * shifts) for strength in strengths]
    found = check.result(tried, strengths, must=False)
    weights = fitted_weights(x[is_scored], probabilities[is_scored], labels[is_scored])
    return found["strength"] * weights, found


def _for_one_person(
    calibration: Calibration,
    recordings: dict[str, list[Scored]],
    smoothings: dict[str, _Smoothing],
    of_trials: bool,
) -> Calibration:
    """Keep the labelled windows.

    On trials, the decoder's own left-out trials say how far it is used. In runs, a window's
    neighbours give it away, so the check decides.
    """
    person: dict[str, Any] = {}
    checks = {}
    for mode, own in recordings.items():
        check, sessions = _Check(own, smoothings[mode]), []
        for one in own:
            usual = session_means(vectors := one.measures.vectors())
            sessions.append({name: v - usual.get(name, 0) for name, v in vectors.items()})
        vectors = {name: np.concatenate([v[name] for v in sessions]) for name in sessions[0]}
        trials = np.concatenate([one.trials * len(own) + number for number, one in enumerate(own)])
        kept = np.flatnonzero(check.is_scored)
        kept = kept[:: -(-len(kept) // _MOST_LABELS)]
        tried = [check.probabilities, check.probabilities.copy()]
        for training, left_out in check.splits():
            if len(rows := kept[training[kept]]):
                decoder = decoder_of(_labelled(check, vectors, trials, rows))
                theirs = {name: v[left_out] for name, v in vectors.items()}
                tried[1][left_out] = decoder(theirs, check.probabilities[left_out])
        checks[mode] = check.result(tried, np.array([0, 1]), must=of_trials)
        person[mode] = _labelled(check, vectors, trials, kept) | {"usual": usual}
    return replace(calibration, checks=checks, person=person)


def _labelled(check: _Check, vectors: Vectors, trials: np.ndarray, rows: np.ndarray) -> dict:
    return {
        "vectors": {name: own[rows] for name, own in vectors.items()},
        "probabilities": check.probabilities[rows],
        "labels": check.labels[rows],
        "trials": trials[rows],
    }
