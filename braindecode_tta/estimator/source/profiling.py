"""Summarise the source data as the network sees them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...engine import Engine, Recipe
from ...hypnograms.stages import STAGES
from ...inputs.windows import GAP, NEXT
from ...methods import BN
from ...network.copying import fingerprint
from ...network.insertion import measuring
from ...network.norms import is_plain_batch_norm
from ...profile import SourceProfile, summarise
from ...supervised.labels import UNSCORED, class_names, encode, likelier_order, order_in_doubt
from ...utils.order import OrderName, order_of_labels
from ...utils.shapes import canonical
from .data import SourceData
from .models import output_labels, own_classes


def make_profile(
    model: Any,
    frozen: Recipe,
    source: SourceData,
    trained_on: np.ndarray | None = None,
    known: np.ndarray | None = None,
) -> SourceProfile:
    """Run the frozen network through the source data, and summarise them a block at a time."""
    windows, y, recordings = source.windows, source.labels, source.recordings
    if any(is_plain_batch_norm(m) and m.running_mean is None for m in frozen.module.modules()):
        frozen = replace(frozen, method=BN())  # such a network always normalises by its batch
    # The network reads the source as it will read the target: in runs, with their context.
    order = np.concatenate(recordings)
    gaps = np.concatenate([np.r_[True, windows.take(rows).gaps()[1:]] for rows in recordings])
    engine, ordered = Engine.of(frozen, windows), windows.take(order)
    classes = _classes(model, engine.network.n_classes, trained_on) if known is None else known
    codes = None
    if y is not None:
        classes, codes = encode(y[order], classes)
    with measuring(engine.network.module, engine.network.contract.n_outputs) as convolutions:
        rows, predicted = engine.run(ordered, links=np.where(gaps, GAP, NEXT)).answers
    membership = predicted
    if codes is not None:
        has_label = codes[rows] != UNSCORED
        rows, predicted = rows[has_label], predicted[has_label]
        if trained_on is None and known is None and own_classes(model) is None:
            classes, codes = _in_the_networks_order(classes, codes, rows, predicted.argmax(1))
        membership = np.eye(len(classes))[codes[rows]]
    # A gap leaves a hole in the numbering, so that no transition is counted across it.
    places = rows + gaps.cumsum()[rows]

    def blocks() -> Iterator[tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]]:
        for start in range(0, len(rows), engine.read_size):
            part = slice(start, start + engine.read_size)
            x = engine.as_tensor(ordered.gather(rows[part]))
            yield x, predicted[part], membership[part], places[part]

    with torch.inference_mode(False), torch.no_grad():
        shape = canonical(windows.window_shape)
        profile = summarise(
            blocks(), classes, shape, fingerprint(frozen.module), engine.network.welch
        )
    layout = windows.layout.completed(frozen.layout)
    names = layout.ch_names and tuple(n if isinstance(n, str) else n[0] for n in layout.ch_names)
    found = None if codes is None else _order_of(codes, recordings, len(classes))
    return replace(
        profile,
        ch_names=names,
        sfreq=layout.sfreq,
        order=found,
        convolutions=tuple(convolutions),
        unrepeated=source.unrepeated,
        align=source.align,
    )


def _in_the_networks_order(
    classes: np.ndarray, codes: np.ndarray, rows: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Check labels that were only assumed to be in the order of the outputs, by the predictions."""
    if set(stages := class_names(classes)) == set(STAGES) and stages != STAGES:
        # Names of sleep stages may be in braindecode's order, as well as in that of the alphabet.
        order = np.array([stages.index(stage) for stage in STAGES])
        recoded = np.where(codes == UNSCORED, UNSCORED, order.argsort()[codes])
        if np.mean(recoded[rows] == predicted) >= np.mean(codes[rows] == predicted):
            classes, codes = classes[order], recoded
    # Numbers say their order themselves, and names do not.
    margin = 0.2 if classes.dtype.kind in "iuf" else 0.05
    if (likelier := likelier_order(len(classes), codes[rows], predicted, margin)) is not None:
        raise ValueError(order_in_doubt(classes, likelier))
    return classes, codes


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
