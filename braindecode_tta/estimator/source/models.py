"""Unwrap the model that the adapter was given."""

from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from skorch import NeuralNet, NeuralNetRegressor
from torch import nn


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
    return model if isinstance(model, nn.Module) else model.module_


def own_classes(model: Any) -> np.ndarray | None:
    """Give the labels that an estimator says its outputs stand for."""
    model = unwrapped(model)
    if isinstance(model, nn.Module):
        return None
    classes = getattr(model, "classes", None)
    if classes is None:
        classes = getattr(model, "classes_inferred_", None)
    return None if classes is None else np.asarray(classes)


def output_labels(model: Any, n_classes: int) -> np.ndarray:
    """Give the label of each output of a model that was not fitted by the adapter."""
    classes = own_classes(model)
    return classes if classes is not None and len(classes) == n_classes else np.arange(n_classes)
