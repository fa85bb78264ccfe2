"""Learn a lab from scored recordings, and apply that between the method and the smoother."""

from .model import Calibration, Calibrator
from .training import Scored, fit_calibration

__all__ = ["Calibration", "Calibrator", "Scored", "fit_calibration"]
