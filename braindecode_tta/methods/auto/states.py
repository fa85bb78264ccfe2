"""The lasting states of a signal, and how much of them predictions explain. It needs no labels."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ...utils.spectra import Welch
from .constants import CONSTANTS as C


def describe(power: np.ndarray, welch: Welch) -> np.ndarray:
    """Reduce spectra (n, n_chans, n_bins) to log amplitudes: of the octaves, then of the bands."""
    return 0.5 * np.log(power.sum(1) @ _membership(welch) + 1e-60)


@cache
def _membership(welch: Welch) -> np.ndarray:
    """Give the share of each bin that lies in each octave and band."""
    low, high = np.array([*pairwise(C.octaves), *pairwise(C.bands)]).T
    centres, half = welch.frequencies[:, None], welch.resolution / 2
    starts = np.maximum(centres - half, 0)
    shared = np.minimum(centres + half, high) - np.maximum(starts, low)
    return (shared / (centres + half - starts)).clip(0).round(2)


_N_OCTAVES = len(C.octaves) - 1
N_FEATURES = _N_OCTAVES + len(C.bands) - 1


def loud_excess(features: np.ndarray) -> float:
    """Give the log amplitude by which the mean power of windows exceeds their mean log spectrum."""
    octaves = 2 * features[:, :_N_OCTAVES]
    return float(np.log(np.exp(octaves).mean(0).sum() / np.exp(octaves.mean(0)).sum())) / 2


@dataclass(frozen=True)
class Variety:
    """What the signal itself says of its states."""

    # From 0, where it has shown one state or no runs, to 1, where it has clearly shown several.
    coverage: float = 0.0
    # Whether neighbours are unrelated.
    has_no_runs: bool = False

    @property
    def shows_states(self) -> bool:
        """Whether the coverage is more than a drift of one state gives."""
        return self.coverage >= C.brief / 2


def variety(features: np.ndarray) -> Variety:
    """Judge a stream by what :func:`describe` gives for consecutive windows."""
    if len(features) < C.fewest:
        return Variety()
    octaves = features[:, :_N_OCTAVES]
    whole, slow = _covariances(octaves, C.near)
    swing, correlation = np.sqrt(max(slow, 0)), slow / whole
    # Wake alone swings too, with movements and muscle; but in loudness, and not for long.
    lasting = _covariances(octaves - octaves.mean(1, keepdims=True), C.lasting_lags)[1]
    coverage = (
        np.interp(swing, C.swing, (0, 1))
        * np.interp(correlation, C.runs, (0, 1))
        * np.interp(np.sqrt(max(lasting, 0)), C.lasting, (C.brief, 1))
    )
    return Variety(float(coverage), bool(correlation < C.no_runs))


class States:
    """The whitened band amplitudes of consecutive windows, and the part of them that lasts."""

    def __init__(self, features: np.ndarray) -> None:
        z = _centred(features[:, _N_OCTAVES:])
        # A loose electrode lasts as a state does, but lies far from the others in most bands.
        self._is_state = np.abs(z).mean(1, keepdims=True) < C.loose
        z = (z - (z * self._is_state).sum(0) / max(self._is_state.sum(), 1)) * self._is_state
        variances, axes = np.linalg.eigh(z.T @ z / max(self._is_state.sum(), 1))
        self._z = z = z @ (axes / np.sqrt(variances.clip(0) + 1e-4))
        around = np.zeros_like(z)
        for lag in C.near:
            around[lag:] += z[:-lag]
            around[:-lag] += z[lag:]
        self._around = around / (2 * len(C.near))
        self._products = (z * self._around).sum(1)
        self._lasting = max(float(self._products.sum()) / max(self._is_state.sum(), 1), 1.0)

    def explained(self, probabilities: np.ndarray) -> np.ndarray:
        """Give the share of the lasting variance that the predicted classes account for.

        ``probabilities`` has shape (..., n, n_classes), with zeros for a window that was not run.
        """
        sharp = _sharpened(probabilities) * self._is_state
        # A last column of one class for all, which on a sample of the windows explains something.
        sharp = np.concatenate([sharp, sharp @ np.ones((sharp.shape[-1], 1))], axis=-1)
        counts = np.ones(len(self._z)) @ sharp + 1e-9
        own, around = (sharp.mT @ values for values in (self._z, self._around))
        # No window counts towards the mean of its own class, or small samples would score high.
        shares = ((own * around).sum(-1) - self._products @ np.square(sharp)) / counts
        return (shares[..., :-1].sum(-1) - shares[..., -1]) / counts[..., -1] / self._lasting


def coherence(probabilities: np.ndarray) -> float:
    """Give the mutual information, in nats, between the classes of neighbouring windows.

    It is near zero for predictions that flicker, and for those that stick to one class. It is
    reported, and no correction or verdict rests on it.

    Parameters
    ----------
    probabilities : ndarray, shape (n, n_classes)
        Predictions in time order, before any smoothing.
    """
    table = neighbour_table(probabilities)
    return max(float((table * np.log(table / np.outer(table.sum(1), table.sum(0)))).sum()), 0.0)


def neighbour_table(probabilities: np.ndarray) -> np.ndarray:
    """Give the joint distribution of the classes of two neighbours."""
    if len(probabilities) < 2:
        return np.full(probabilities.shape[1:] * 2, probabilities.shape[1] ** -2.0)
    sharp = _sharpened(probabilities)
    table = np.sum([sharp[:-lag].T @ sharp[lag:] for lag in C.near], axis=0)
    return (table + table.T) / (2 * table.sum()) + 1e-12


def _sharpened(probabilities: np.ndarray) -> np.ndarray:
    """Let a network's confidence count for little and its choice for much. Zeros stay."""
    sharp = np.square(np.square(probabilities, dtype=float))
    return sharp / ((sharp @ np.ones(sharp.shape[-1]))[..., None] + 1e-300)


def _centred(values: np.ndarray) -> np.ndarray:
    if not len(values):
        return values
    # Clipped, so that a few artefacts do not pass for a state.
    middle = np.sort(values, axis=0)[len(values) // 2]
    centred = (values - middle).clip(-C.artefact, C.artefact)
    return centred - centred.mean(0)


def _covariances(values: np.ndarray, lags: tuple[int, ...]) -> tuple[float, float]:
    """Give the mean variance of columns, and their mean covariance at some lags."""
    centred = _centred(values)
    lagged = [np.vdot(centred[lag:], centred[:-lag]) / centred[lag:].size for lag in lags]
    return float(np.vdot(centred, centred)) / centred.size + 1e-12, float(sum(lagged)) / len(lags)
