"""Evidence that needs no labels: states last, so good predictions are coherent in time."""

from dataclasses import dataclass

import numpy as np

Pairs = tuple[np.ndarray, np.ndarray]

_LAGS, _LONG_LAGS = (1, 2, 3), (6, 8, 10, 12, 14)
# The first bins of the octaves in which a window's spectrum is summarised.
_OCTAVES = (0, 2, 4, 8, 16)
# Predictions whose coherence is below this share of ln K do not follow the states.
_INCOHERENT = 0.085
# A verdict needs this many windows, and a doubt this much trust that there are states to follow.
_SHORTEST, _CLEAR = 100, 0.75
# Coherence is clearly worse if it is lower by this much, and by this share.
_WORSE, _SHARE_WORSE = 0.08, 0.25
# Fewer windows than this say nothing.
FEWEST = 48
# From one state to several: the slow swing of the octaves, in log amplitude, and the correlation
# between neighbours.
_SWING, _RUNS = (0.13, 0.2), (0.2, 0.33)
# The same for the lasting swing of the spectrum's shape, and the trust that is left without it.
_LASTING, _BRIEF = (0.07, 0.13), 0.4
# Interleaved classes correlate less than this, and scatter more than this, over this many.
_NO_RUNS, _SCATTER, _FEWEST_MIXED = 0.1, 0.34, 64
# No state lies further from the others, in log amplitude.
_ARTEFACT = 1.5


def coherence(probabilities: np.ndarray, pairs: Pairs | None = None) -> float:
    """Give the mutual information, in nats, between the classes of neighbouring windows.

    It is near zero for predictions that flicker, and for those that stick to one class.

    Parameters
    ----------
    probabilities : ndarray, shape (n, n_classes)
        Predictions in time order, before any smoothing.
    pairs : tuple of two ndarrays of int, optional
        The rows that count as neighbours. By default those up to three apart.
    """
    table = _neighbour_table(probabilities, pairs)
    return max(float((table * np.log(table / np.outer(table.sum(1), table.sum(0)))).sum()), 0.0)


def persistence(probabilities: np.ndarray, pairs: Pairs | None = None) -> float:
    """Give how well neighbours agree on each class, as a mean over classes.

    Coherence is ruled by the common classes, and can rise as a rare one is lost. This cannot.
    It is scaled so that a change in it compares with the same change in coherence.
    """
    table = _neighbour_table(probabilities, pairs)
    shares = table.sum(0)
    # Cohen's kappa of each class against the rest, shrunk where the class is rare.
    kappas = np.maximum(table.diagonal() - shares**2, 0) / (shares - shares**2 + 0.04)
    return 1.3 * float(np.mean((kappas + 0.03) ** 0.7))


def _neighbour_table(probabilities: np.ndarray, pairs: Pairs | None) -> np.ndarray:
    """Give the joint distribution of the classes of two neighbours."""
    first, second = neighbours(np.arange(len(probabilities))) if pairs is None else pairs
    if not len(first):
        return np.full(probabilities.shape[1:] * 2, probabilities.shape[1] ** -2.0)
    # Sharpened, so that a network's confidence counts for little and its choice for much.
    sharp = probabilities.astype(float) ** 4
    sharp /= sharp.sum(1, keepdims=True)
    table = sharp[first].T @ sharp[second]
    return (table + table.T) / (2 * len(first)) + 1e-12


def neighbours(positions: np.ndarray, reach: float = 3, lags: tuple[int, ...] = _LAGS) -> Pairs:
    """Pair each row with those a few rows on, unless they lie more than ``reach`` windows away."""
    first = np.concatenate([np.arange(len(positions) - lag) for lag in lags])
    second = np.concatenate([np.arange(lag, len(positions)) for lag in lags])
    is_near = positions[second] - positions[first] <= reach
    return first[is_near], second[is_near]


def octaves(power: np.ndarray) -> np.ndarray:
    """Summarise spectra (n, n_chans, n_bins) by the log amplitude of each octave."""
    starts = [start for start in _OCTAVES if start < power.shape[-1]]
    return 0.5 * np.log(np.add.reduceat(power.sum(1), starts, axis=1) + 1e-60)


@dataclass(frozen=True)
class Variety:
    """What the signal itself says of its states."""

    # From 0, where it has shown one state or no runs, to 1, where it has clearly shown several.
    trust: float = 0.0
    # Whether neighbours are unrelated, and scatter more than one state does.
    is_interleaved: bool = False


def variety(bands: np.ndarray) -> Variety:
    """Judge a stream by the :func:`octaves` of consecutive windows, of shape (n, n_bands)."""
    if len(bands) < FEWEST:
        return Variety()
    whole, slow = _covariances(bands, _LAGS)
    swing, correlation = np.sqrt(max(slow, 0)), slow / whole
    # Wake alone swings too, with movements and muscle; but in loudness, and not for long.
    lasting = _covariances(bands - bands.mean(1, keepdims=True), _LONG_LAGS)[1]
    trust = (
        np.interp(swing, _SWING, (0, 1))
        * np.interp(correlation, _RUNS, (0, 1))
        * np.interp(np.sqrt(max(lasting, 0)), _LASTING, (_BRIEF, 1))
    )
    has_no_runs = len(bands) >= _FEWEST_MIXED and correlation + len(bands) ** -0.5 < _NO_RUNS
    return Variety(float(trust), bool(has_no_runs and whole > _SCATTER**2))


def _covariances(values: np.ndarray, lags: tuple[int, ...]) -> tuple[float, float]:
    """Give the mean variance of columns, and their mean covariance at some lags."""
    # Clipped, so that a few artefacts do not pass for a state.
    centred = (values - np.median(values, axis=0)).clip(-_ARTEFACT, _ARTEFACT)
    centred -= centred.mean(0)
    lagged = np.mean([np.mean(centred[lag:] * centred[:-lag]) for lag in lags])
    return float(np.mean(centred**2)) + 1e-12, float(lagged)


def is_coherent(value: float, n_classes: int) -> bool:
    """Tell whether predictions with this coherence follow a stream's states."""
    return bool(value >= _INCOHERENT * np.log(n_classes))


def is_doubtful(n_windows: int, trust: float, value: float, n_classes: int) -> bool:
    """Tell whether a signal clearly changes state, and predictions do not follow it."""
    return n_windows >= _SHORTEST and trust >= _CLEAR and not is_coherent(value, n_classes)


def verdict(n_windows: int, trust: float, adapted: float, frozen: float, n_classes: int) -> str:
    """Judge a recording by the trust in its states and by two coherences."""
    if n_windows < _SHORTEST or trust < _BRIEF / 2:
        return "unknown"
    if is_coherent(frozen, n_classes) and frozen - adapted > max(_WORSE, _SHARE_WORSE * frozen):
        return "harmed"
    if is_coherent(adapted, n_classes):
        return "sound"
    return "doubtful" if is_doubtful(n_windows, trust, adapted, n_classes) else "unknown"
