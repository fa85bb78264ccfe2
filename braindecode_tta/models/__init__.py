"""Source networks, in braindecode's conventions."""

from .multimodal import MultiModal
from .salient import SalientSleepNet
from .sors import SorsNet
from .stablesleep import StableSleepNet

__all__ = ["MultiModal", "SalientSleepNet", "SorsNet", "StableSleepNet"]
