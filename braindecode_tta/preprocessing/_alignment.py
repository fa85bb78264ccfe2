"""Whitening of whole recordings."""

from typing import Literal

import numpy as np
import torch

from ..utils.alignment import covariances, riemannian_mean, whitener
from ..utils.checks import check_choice
from ..utils.usable import usable
from ._base import PerRecording


class Alignment(PerRecording):
    """Whiten each recording by its mean covariance, to train a network for ``otta`` or ``ttime``.

    It uses the whole recording. At test time those methods align causally by themselves, so
    give them the signal as it is.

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
        good = x[usable(x)] if len(x) else x
        if not len(good):
            return windows
        matrices = covariances(good)
        weights = matrices.new_full((len(matrices),), 1 / len(matrices))
        mean = riemannian_mean(matrices, weights) if self.kind == "riemann" else matrices.mean(0)
        return (whitener(mean) @ x).numpy()
