"""Whitening of the channels by a mean covariance, as in Euclidean and Riemannian alignment."""

from collections.abc import Callable

import torch
from torch import Tensor


def covariances(x: Tensor) -> Tensor:
    """Channel covariance of each window of (n, ..., n_chans, n_times), in double precision.

    It is on the CPU, since some accelerators have no double precision.
    """
    x = x.detach().cpu().double().reshape(len(x), -1, *x.shape[-2:])
    x = x - x.mean(-1, keepdim=True)
    return (x @ x.mT).mean(1) / x.shape[-1]


def whitener(covariance: Tensor) -> Tensor:
    """Inverse square root. Directions with no signal, as under an average reference, drop out."""
    return _mapped(covariance, lambda v: torch.where(v > 1e-10 * v.max(), v.rsqrt(), 0))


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
