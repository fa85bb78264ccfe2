"""Unwrap the model that the adapter was given."""

from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from skorch import NeuralNet, NeuralNetBinaryClassifier, NeuralNetRegressor
from torch import nn

from ...engine.decision import Decision
from ...network.copying import bare, copy_module
from ...network.outputs import AsEstimator

_PREDICTING = (
    *("predict", "predict_proba", "forward_iter", "evaluation_step", "infer"),
    *("get_dataset", "get_iterator"),
)
_LIBRARIES = ("skorch.", "torch.", "braindecode.", "braindecode_tta.")


def unwrapped(model: Any) -> nn.Module | NeuralNet:
    """Take a model out of any ``FrozenEstimator``, and check its kind."""
    while isinstance(model, FrozenEstimator):
        model = model.estimator
    if not isinstance(model, nn.Module | NeuralNet):
        raise TypeError(
            "model must be a torch.nn.Module, a skorch net or an EEGClassifier, got "
            f"{model!r:.80}. In a Pipeline, wrap the last step alone."
        )
    if isinstance(model, NeuralNetRegressor):
        raise TypeError(
            f"Expected a classifier, got the regressor {type(model).__name__}. Test-time "
            "adaptation here works on class probabilities: use an EEGClassifier."
        )
    return model


def is_trained(model: Any) -> bool:
    """Tell whether a model can predict as it is."""
    model = unwrapped(model)
    return isinstance(model, nn.Module) or model.initialized_


def trained_module(model: Any) -> nn.Module:
    """Give the module of a model that can predict."""
    if not is_trained(model):
        raise NotFittedError(
            f"The {type(unwrapped(model)).__name__} is not fitted. Call fit on the adapter with "
            "labelled source data, or pass a trained model."
        )
    model = unwrapped(model)
    return bare(model if isinstance(model, nn.Module) else model.module_)


def own_classes(model: Any) -> np.ndarray | None:
    """Give the labels that an estimator says its outputs stand for."""
    model = unwrapped(model)
    if isinstance(model, nn.Module):
        return None
    classes = getattr(model, "classes", None)
    if classes is None:
        classes = getattr(model, "classes_inferred_", None)
    return None if classes is None else np.asarray(classes)


def decision_of(model: Any) -> Decision:
    """Give all that a trained estimator adds to its module when it predicts."""
    model = unwrapped(model)
    if isinstance(model, nn.Module):
        return Decision()
    nonlinearity, criterion = model.predict_nonlinearity, getattr(model, "criterion_", None)
    is_squashed = isinstance(criterion, nn.CrossEntropyLoss | nn.BCEWithLogitsLoss)
    return Decision(
        own_classes(model),
        AsEstimator(
            nonlinearity=nonlinearity if callable(nonlinearity) else None,
            are_logits=nonlinearity == "auto" and is_squashed,
        ),
        model.threshold if isinstance(model, NeuralNetBinaryClassifier) else 0.5,
        partial(_own_answers, model) if _has_own_code(model) else None,
    )


def _has_own_code(model: NeuralNet) -> bool:
    """Tell whether anything on a net's way to a prediction is the user's own."""
    parts = [getattr(type(model), name) for name in _PREDICTING]
    parts += [model.iterator_valid, model.dataset]
    return not all(getattr(part, "__module__", "").startswith(_LIBRARIES) for part in parts)


def _own_answers(model: NeuralNet, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ask a twin, since predicting sets the module's mode and draws a random number."""
    twin = object.__new__(type(model))
    own = {name: copy_module(v) for name, v in vars(model).items() if isinstance(v, nn.Module)}
    vars(twin).update(vars(model) | own)
    with torch.random.fork_rng([]):
        return np.asarray(twin.predict_proba(x)), np.asarray(twin.predict(x))


def was_trained_in_place(model: Any) -> bool:
    """Tell a net whose ``fit`` has changed the very module that its clones start from."""
    is_net = isinstance(model, NeuralNet) and model.initialized_
    return is_net and model.module is model.module_ and len(model.history) > 0


def output_labels(model: Any, n_classes: int) -> np.ndarray:
    """Give the label of each output of a model that was not fitted by the adapter."""
    classes = own_classes(model)
    return classes if classes is not None and len(classes) == n_classes else np.arange(n_classes)
