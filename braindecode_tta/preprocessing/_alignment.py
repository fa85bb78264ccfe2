"""Whitening of whole recordings."""

from typing import Literal

import numpy as np
import torch

from ..utils.alignment import whitener_of
from ..utils.checks import check_choice
from ._base import PerRecording


class Alignment(PerRecording):
    """Whiten each recording by its mean covariance, to train a network for ``otta`` or ``ttime``.

    It uses the whole recording. At test time those methods align causally by themselves, so
    give them the signal as it is. The adapter's ``align`` does both for any method.

    Parameters
    ----------
    kind : {"euclid", "riemann"}, default="euclid"
        The arithmetic mean, as in ``ttime``, or the geometric one, as in ``otta``.
    """

    def __init__(self, kind: Literal["euclid", "riemann"] = "euclid") -> None:
        self.kind = kind

    def _recording(self, windows: np.ndarray) -> np.ndarray:
        check_choice("kind", self.kind, ("euclid", "riemann"))
        x = torch.from_numpy(windows.astype(float))
        matrix = whitener_of([x], self.kind)
        return windows if matrix is None else (matrix @ x).numpy()
