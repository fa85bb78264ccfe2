"""Whitening of the channels by a mean covariance, as in Euclidean and Riemannian alignment."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .stateful import Stateful
from .usable import usable

AlignName = Literal["euclid", "riemann"]
ALIGNMENTS = (None, "euclid", "riemann")
# Online, the geometric mean is exact for this many windows. Earlier ones count by their own mean.
_EXACT = 64


def covariances(x: Tensor) -> Tensor:
    """Channel covariance of each window of (n, ..., n_chans, n_times), in double precision.

    It is on the CPU, since some accelerators have no double precision.
    """
    x = x.detach().cpu().double().reshape(len(x), -1, *x.shape[-2:])
    x = x - x.mean(-1, keepdim=True)
    return (x @ x.mT).mean(1) / x.shape[-1]


def whitener(covariance: Tensor) -> Tensor:
    """Inverse square root. Directions with no signal, as under an average reference, drop out."""
    matrix = _mapped(covariance, lambda v: v.rsqrt().where(v > 1e-10 * v[..., -1:], 0))
    # A flat channel stays flat, and is not left with the noise of rounding.
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    is_live = variances > 1e-20 * variances.amax(-1, keepdim=True)
    return matrix * (is_live[..., None] & is_live[..., None, :])


def mean_covariance(matrices: Tensor, kind: AlignName, weights: Tensor | None = None) -> Tensor:
    """Give the arithmetic or geometric mean of covariances (n, n_chans, n_chans)."""
    weights = matrices.new_ones(len(matrices)) if weights is None else weights
    weights = weights / weights.sum()
    if kind == "riemann":
        return riemannian_mean(matrices, weights)
    return (weights[:, None, None] * matrices).sum(0)


def whitener_of(blocks: Iterable[Tensor], kind: AlignName) -> Tensor | None:
    """Give the whitener of a whole recording, from its usable windows; None if it has none."""
    matrices, counts = [], []
    for x in blocks:
        if len(x) and len(x := x[usable(x)]):
            own = covariances(x)
            matrices.append(own if kind == "riemann" else own.mean(0, keepdim=True))
            counts += [len(x) / len(matrices[-1])] * len(matrices[-1])
    if not matrices:
        return None
    return whitener(mean_covariance(torch.cat(matrices), kind, matrices[0].new_tensor(counts)))


def whitened(x: Tensor, matrices: Tensor) -> Tensor:
    """Multiply windows (n, ..., n_chans, n_times) by one whitener, or each by its own."""
    matrices = matrices.reshape(-1, *[1] * (x.ndim - 3), *matrices.shape[-2:])
    return (matrices @ x.cpu().double()).to(x)


class RunningAlignment(Stateful):
    """The mean covariance of the windows so far, in memory that does not grow."""

    def __init__(self, kind: AlignName) -> None:
        self._kind = kind
        # Arrays keep their double precision when they are saved.
        self.count, self.mean, self.earlier = 0, np.zeros(()), np.zeros(())
        self.recent: tuple[np.ndarray, ...] = ()

    def whiteners(self, x: Tensor) -> Tensor:
        """Take in usable windows, and give for each the whitener of those up to it."""
        means = []
        for matrix in covariances(x).numpy():
            self.count += 1
            if self._kind == "riemann":
                self._add_geometrically(matrix)
            else:
                self.mean = self.mean + (matrix - self.mean) / self.count
            means.append(self.mean)
        return whitener(torch.from_numpy(np.array(means)))

    def _add_geometrically(self, matrix: np.ndarray) -> None:
        self.recent, n_earlier = (*self.recent, matrix), self.count - _EXACT
        if n_earlier > 0:
            oldest, self.recent = self.recent[0], self.recent[1:]
            pair = [self.earlier if n_earlier > 1 else oldest, oldest]
            self.earlier = _geometric(pair, [n_earlier - 1, 1])
        matrices, counts = list(self.recent), [1] * len(self.recent)
        if n_earlier > 0:
            matrices, counts = [*matrices, self.earlier], [*counts, n_earlier]
        self.mean = _geometric(matrices, counts)


def _geometric(matrices: list[np.ndarray], counts: list[int]) -> np.ndarray:
    stacked = torch.from_numpy(np.array(matrices))
    return mean_covariance(stacked, "riemann", stacked.new_tensor(counts)).numpy()


def riemannian_mean(matrices: Tensor, weights: Tensor) -> Tensor:
    """Weighted geometric mean of covariances of shape (n, n_chans, n_chans)."""
    weights = weights[:, None, None]
    mean = (weights * matrices).sum(0)
    for _ in range(50):
        root, inverse_root = _mapped(mean, lambda v: v.clamp_min(0).sqrt()), whitener(mean)
        logs = _mapped(inverse_root @ matrices @ inverse_root, _log_where_present)
        tangent = (weights * logs).sum(0)
        mean = root @ _mapped(tangent, torch.exp) @ root
        if torch.linalg.matrix_norm(tangent) < 1e-3:
            break
    return mean


def _log_where_present(values: Tensor) -> Tensor:
    return torch.where(values > 1e-8, values.log(), 0)


def _mapped(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices)
    return (vectors * function(values).unsqueeze(-2)) @ vectors.mT
