"""Learn a lab from scored recordings, and apply that between the method and the smoother."""

from .model import Calibration, calibrator_of
from .training import Scored, fit_calibration

__all__ = ["Calibration", "Scored", "calibrator_of", "fit_calibration"]
