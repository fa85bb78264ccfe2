"""Check what a review is given, and reduce the windows to what it keeps of them."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ...hypnograms.stages import PROBABILITY, STAGES, stage_of_word
from ...inputs import Layout, Windows, as_array, split_recordings
from ...utils.checks import is_tensor
from ...utils.shapes import canonical
from ...utils.usable import usable
from ..decoder.views import Measures
from ..labels import class_names, scored


def checked_probabilities(probabilities: Any, classes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give probabilities of shape (n, n_classes), and the label of each column."""
    probabilities = getattr(probabilities, "proba", probabilities)  # YASA's Hypnogram
    names = list(getattr(probabilities, "columns", ()))
    if names and classes is not None and all(isinstance(name, str) for name in names):
        probabilities = probabilities.iloc[:, _columns_by_heading(names, list(classes))]
    try:
        values = np.array(
            as_array(probabilities) if is_tensor(probabilities) else probabilities, float
        )
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] < 2 or not len(values):
        raise ValueError(
            "probabilities must be numbers of shape (n, n_classes), with two classes or more. Pass "
            "the output of predict_proba, not that of predict."
        )
    sums = values.sum(1, keepdims=True)
    if (is_wrong := ~((values >= 0) & (np.abs(sums - 1) < 0.03)).all(1)).any():
        raise ValueError(
            f"Row {is_wrong.argmax()} of probabilities is {values[is_wrong.argmax()].round(3)}, "
            "which does not lie from 0 to 1 and sum to 1. If these are logits, take their softmax."
        )
    labels = np.array(names or range(values.shape[1]) if classes is None else list(classes))
    if labels.shape != values.shape[1:] or len(set(labels.tolist())) < len(labels):
        raise ValueError(f"classes must name each of {values.shape[1]} columns once, got {labels}.")
    return values if np.allclose(sums, 1, 0, 1e-6) else values / sums, labels


def _columns_by_heading(headings: list[str], classes: list) -> np.ndarray:
    """Give the column of each class. Five numbered classes are the stages, as everywhere."""
    stages = list(class_names(np.array(classes)))
    for known in (classes, stages):
        for names in (headings, [PROBABILITY.sub("", heading) for heading in headings]):
            order = [_column(name, known) for name in names]
            if sorted(order) == list(range(len(classes))):
                return np.argsort(order)
    raise ValueError(
        f"probabilities has the columns {headings}, not {classes}. Leave classes out, rename the "
        "columns, or pass probabilities.to_numpy() if they are in the order of classes."
    )


def one_recording(X: Any, n_windows: int) -> Windows:
    """Cut ``X`` into the windows that a stager gave this many rows for."""
    # These need torch, which the review of a staged folder does without.
    from ...inputs.kinds import as_windows, is_list_of_recordings

    if is_list_of_recordings(X):
        _require_count_of_one(len(X))
        (X,) = X
    layout = Layout(use="look")
    if isinstance(X, mne.io.BaseRaw):
        lengths = (30, int(X.duration / n_windows), X.duration / n_windows)
        length = next(s for s in lengths if s and int(X.duration / s + 1e-6) == n_windows)
        if length != round(length, 1):
            raise ValueError(
                f"X lasts {X.duration:g} s, which fits {n_windows} rows of probabilities in no "
                "usual length of window. Pass the Raw that was staged, or its Epochs."
            )
        layout = replace(layout, window=length)
    require_one(windows := as_windows(X, layout, offline=True))
    if len(windows) != n_windows:
        raise ValueError(f"X has {len(windows)} windows, and probabilities has {n_windows} rows.")
    return windows


def require_one(windows: Windows) -> None:
    """Refuse several recordings at once, or none."""
    _require_count_of_one(len(split_recordings(windows)))


def _require_count_of_one(count: int) -> None:
    if count != 1:
        raise ValueError(f"X holds {count} recordings, and a review is of one. Review each alone.")


def measured(windows: Windows, sfreq: float) -> tuple[Measures, np.ndarray]:
    """Measure each window, and flag those that hold a signal."""
    pieces, flags = [], []
    for x in windows.blocks():
        x = np.array(x, float).reshape(len(x), *canonical(x.shape[1:]))
        pieces.append(Measures.of(x, windows.layout.sfreq or sfreq))
        flags.append(usable(x))
    columns: Any = zip(*pieces, strict=True)
    fields: Any = (None if own[0] is None else np.concatenate(own) for own in columns)
    return Measures(*fields), np.concatenate(flags)


def checked_positions(positions: Any, n_windows: int) -> np.ndarray:
    """Give positions as an array of whole numbers that are in range."""
    rows = np.atleast_1d(np.asarray(positions))
    if rows.ndim != 1 or (len(rows) and rows.dtype.kind not in "iu"):
        raise ValueError(f"positions must be whole numbers, as ask gives them, got {rows!r:.80}.")
    if len(outside := rows[(rows < 0) | (rows >= n_windows)]):
        raise ValueError(f"The position {outside[0]} is out of range: use 0 to {n_windows - 1}.")
    return rows.astype(int)


def checked_labels(labels: Any, classes: np.ndarray, n_positions: int) -> np.ndarray:
    """Give the column of each label, or -1 for "unscored"."""
    given, known = np.atleast_1d(np.asarray(labels, object)), classes.tolist()
    if given.shape != (n_positions,):
        raise ValueError(
            f"Expected a label for each of {n_positions} positions, got {given.shape}."
        )
    columns, has_label = (
        np.array([_column(label, known) for label in given], int),
        scored(given, classes),
    )
    if len(unknown := given[has_label & (columns < 0)]):
        raise ValueError(f"The label {unknown[0]!r} is unknown. Use {known}, or 'unscored'.")
    return np.where(has_label, columns, -1)


def _column(label: Any, classes: list) -> int:
    """Find a label, or another spelling of its stage; -1 if it is not there."""
    if label in classes:
        return classes.index(label)
    if isinstance(label, str) and label in (texts := list(map(str, classes))):
        return texts.index(label)  # NumPy makes text of the numbers that stand beside "unscored"
    stages = [stage_of_word(str(name)) for name in classes]
    # A number means a stage only where the two orders agree.
    if tuple(stages) == STAGES and label in range(len(STAGES)):
        return int(label)
    stage = stage_of_word(str(label))
    return stages.index(stage) if stage and stages.count(stage) == 1 else -1
