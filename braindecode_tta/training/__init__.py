"""Training, pruning, saving and export of source networks."""

from .cost import network_cost
from .export import export_onnx
from .pruning import load_network, prune, save_network
from .rest import RESTClassifier
from .sleep import SleepClassifier

__all__ = [
    "RESTClassifier",
    "SleepClassifier",
    "export_onnx",
    "load_network",
    "network_cost",
    "prune",
    "save_network",
]
