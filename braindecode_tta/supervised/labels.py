"""From the labels that users have to the outputs of the network."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..hypnograms.stages import STAGES, stage_of_word

UNSCORED = -1
# With the labels of fewer people than this, a calibration learns them and not the lab.
ENOUGH_PEOPLE = 6
# YASA writes -1 for an artefact and -2 for a window that nobody scored.
_NO_LABEL = (UNSCORED, -2, "unscored", "-1", "-2")


def scored(y: np.ndarray, classes: np.ndarray | None = None) -> np.ndarray:
    """Flag the windows that have a label: all but -1, -2 and "unscored", unless it is a class."""
    own = [] if classes is None else classes.tolist()
    values = y.astype(object)
    return np.all([(values != mark) | (mark in own) for mark in _NO_LABEL], axis=0)


def class_names(classes: np.ndarray) -> tuple[str, ...]:
    """Name classes. Five numbered ones are the sleep stages, in the package's order."""
    if classes.tolist() == list(range(len(STAGES))):
        return STAGES
    stages = [stage_of_word(str(label)) for label in classes]
    are_stages = set(stages) <= set(STAGES) and len(set(stages)) == len(classes)
    return tuple(map(str, stages if are_stages else classes))


def spelt_as(y: Any, classes: np.ndarray) -> np.ndarray:
    """Where the classes are named stages, spell stage numbers and other names as they do."""
    y = np.asarray(y)
    if y.dtype.kind == "U" and classes.dtype.kind in "iu":  # numbers that stood beside "unscored"
        numbers = {str(label): label for label in classes.tolist()}
        return np.array([numbers.get(label, label) for label in y.tolist()], object)
    names = {stage_of_word(str(name)): name for name in classes.tolist()}
    if set(names) != set(STAGES) or len(classes) != len(STAGES):
        return y
    known = dict(enumerate(map(names.get, STAGES)))
    spelt = [known.get(label, names.get(stage_of_word(str(label)), label)) for label in y.tolist()]
    return np.array(["unscored" if label in _NO_LABEL else str(label) for label in spelt])


def output_numbers(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Give the output of each label, and -1 where it is unscored; refuse an unknown one."""
    y, index = spelt_as(y, classes), {label: k for k, label in enumerate(classes.tolist())}
    if message := unknown_labels(y, classes):
        raise ValueError(message)
    return np.array([index.get(label, UNSCORED) for label in y.tolist()], dtype=int)


def labels_of(columns: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Give the label of each output number; for -1, a mark that is none of the classes."""
    if (columns >= 0).all():
        return classes[columns]
    is_named = classes.dtype.kind in "UO"
    mark = "unscored" if is_named else -2 if UNSCORED in classes.tolist() else UNSCORED
    return np.append(classes, mark)[columns]


def unknown_labels(y: np.ndarray, classes: np.ndarray) -> str | None:
    """Describe the labels that are none of the classes, if there are any."""
    unknown = set(y[scored(y, classes)].tolist()) - set(classes.tolist())
    if not unknown:
        return None
    return (
        f"y has the labels {sorted(unknown, key=str)[:12]}, which the network does not know: its "
        f"classes are {classes.tolist()}. Recode y to these, and mark unscored windows with -1."
    )


def encode(y: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the label of each output, and the output of each window (-1 if unscored)."""
    from sklearn.utils.multiclass import check_classification_targets  # slow to import

    if len(known) == 2 and y.dtype.kind in "if" and set(np.unique(y).tolist()) == {-1, 1}:
        known = known if -1 in known.tolist() else np.array([-1, 1])  # the usual signs
    y = y if known.dtype.kind in "iu" else spelt_as(y, known)
    has_label = scored(y, known)
    check_classification_targets(y[has_label])
    present, outputs = np.unique(y[has_label]), np.arange(len(known))
    for classes in (known, outputs, present):
        if len(classes) == len(known) and set(present.tolist()) <= set(classes.tolist()):
            return classes, output_numbers(y, classes)
    raise ValueError(
        f"y has the {len(present)} labels {present.tolist()[:12]}, which the network's "
        f"{len(known)} outputs {known.tolist()} do not match. Use those labels, or exactly one "
        "label per output, and -1 for unscored windows."
    )


def kappa(first: np.ndarray, second: np.ndarray) -> float:
    """Give Cohen's kappa of two rows of output numbers; NaN if the first has under two classes."""
    from sklearn.metrics import cohen_kappa_score  # slow to import, and seldom needed

    return float(cohen_kappa_score(first, second)) if len(set(first.tolist())) > 1 else np.nan


def likelier_order(
    n_classes: int, codes: np.ndarray, predicted: np.ndarray, margin: float = 0.2
) -> np.ndarray | None:
    """Give each output's code, if that raises the mean recall by a margin over the given order."""
    confusion = np.zeros((n_classes, n_classes))
    np.add.at(confusion, (codes[codes >= 0], predicted[codes >= 0]), 1)
    # Each class counts alike, so that a network that is stuck on one class suggests nothing.
    counts = confusion.sum(1, keepdims=True)
    recalls, n_present = confusion / np.maximum(counts, 1) * (counts >= 5), (counts >= 5).sum()
    outputs, labels = linear_sum_assignment(recalls.T, maximize=True)
    best = recalls[labels, outputs].sum()
    # The gain in summed recall that chance gives has at most this standard deviation.
    moved = counts[labels[labels != outputs], 0]
    chance = np.sqrt((1 / moved[moved >= 5]).sum())
    needed = max(margin * n_present, 3 * chance)
    is_likelier = n_present > 1 and best > max(0.5 * n_present, recalls.trace() + needed)
    return labels if is_likelier else None


def order_in_doubt(classes: np.ndarray, likelier: np.ndarray) -> str:
    """Say that the predictions fit the labels in another order."""
    return (
        f"The network's outputs were taken to be {classes.tolist()}, in that order, but its "
        f"predictions suggest {classes[likelier].tolist()}. Say which order it was trained in: "
        "FrozenEstimator(EEGClassifier(module, classes=[...]).initialize()). If the first is "
        "right, the network fails on these data, and nothing is wrong with y."
    )


def check_order(classes: np.ndarray, codes: np.ndarray, predicted: np.ndarray) -> None:
    """Warn if the labels would fit the predictions far better in another order."""
    if (likelier := likelier_order(len(classes), codes, predicted)) is not None:
        warnings.warn(order_in_doubt(classes, likelier), stacklevel=4)
