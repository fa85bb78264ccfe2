"""Summarise the source data as the network sees them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...engine import Engine, Recipe
from ...inputs import Windows
from ...network.copying import fingerprint
from ...network.insertion import measuring
from ...profile import SourceProfile, summarise
from ...supervised.labels import UNSCORED, check_order, encode
from ...utils.order import OrderName, order_of_labels
from ...utils.shapes import canonical
from .models import output_labels


def make_profile(
    model: Any,
    frozen: Recipe,
    windows: Windows,
    y: np.ndarray | None,
    recordings: list[np.ndarray],
    trained_on: np.ndarray | None = None,
    known: np.ndarray | None = None,
) -> SourceProfile:
    """Run the frozen network through the source data, and summarise them a block at a time."""
    # The network reads the source as it will read the target: in runs, with their context.
    order = np.concatenate(recordings)
    gaps = np.concatenate([np.r_[True, windows.take(rows).gaps()[1:]] for rows in recordings])
    engine, ordered = Engine(frozen, windows.window_shape), windows.take(order)
    classes = _classes(model, engine.network.n_classes, trained_on) if known is None else known
    codes = None
    if y is not None:
        classes, codes = encode(y[order], classes)
    with measuring(engine.network.module, engine.network.contract.n_outputs) as convolutions:
        rows, predicted = engine.run(ordered, gaps=gaps).answers
    membership = predicted
    if codes is not None:
        has_label = codes[rows] != UNSCORED
        rows, predicted = rows[has_label], predicted[has_label]
        membership = np.eye(len(classes))[codes[rows]]
        if trained_on is None:
            check_order(classes, codes[rows], predicted.argmax(1))
    # A gap leaves a hole in the numbering, so that no transition is counted across it.
    places = rows + gaps.cumsum()[rows]

    def blocks() -> Iterator[tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]]:
        for start in range(0, len(rows), engine.read_size):
            part = slice(start, start + engine.read_size)
            x = engine.as_tensor(ordered.gather(rows[part]))
            yield x, predicted[part], membership[part], places[part]

    with torch.inference_mode(False), torch.no_grad():
        shape = canonical(windows.window_shape)
        profile = summarise(blocks(), classes, shape, fingerprint(frozen.module))
    layout = windows.layout.completed(frozen.layout)
    names = layout.ch_names and tuple(n if isinstance(n, str) else n[0] for n in layout.ch_names)
    found = None if codes is None else _order_of(codes, recordings, len(classes))
    return replace(
        profile, ch_names=names, sfreq=layout.sfreq, order=found, convolutions=tuple(convolutions)
    )


def _order_of(codes: np.ndarray, recordings: list[np.ndarray], n_classes: int) -> OrderName | None:
    """Compare each label with the next of its recording, whether or not a pause lies between."""
    transitions = np.zeros((n_classes, n_classes))
    for labels in np.split(codes, np.cumsum([len(rows) for rows in recordings])):
        labels = labels[labels != UNSCORED]
        np.add.at(transitions, (labels[:-1], labels[1:]), 1)
    return order_of_labels(transitions)


def _classes(model: Any, n_classes: int, trained_on: np.ndarray | None) -> np.ndarray:
    if trained_on is not None and len(trained_on) == n_classes:
        return trained_on
    if trained_on is not None and not np.array_equal(trained_on, range(len(trained_on))):
        raise ValueError(
            f"y has the labels {trained_on.tolist()}, but the network has {n_classes} outputs. "
            "Give the estimator the label of each output as its classes argument."
        )
    return output_labels(model, n_classes)
