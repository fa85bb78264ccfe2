"""What is remembered of a recording: spectra and predictions, and none of the signal itself."""

import numpy as np

from ...utils.spectra import log_spectra
from ...utils.stateful import Stateful
from .constants import CONSTANTS as C
from .states import N_FEATURES


class LevelWatch(Stateful):
    """Follows the amplitude, with a two-sided CUSUM test for a lasting change."""

    def __init__(self) -> None:
        self.level = self.rise = self.fall = 0.0
        self.count = 0

    def follow(self, log_amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag the windows that are not outliers, and those that begin a new stretch."""
        ordinary, begins = [], []
        level, rise, fall, count = self.level, self.rise, self.fall, self.count
        for value in log_amplitudes.tolist():
            deviation = value - level
            rise = max(0.0, rise + min(1.0, deviation - C.new_device))
            fall = max(0.0, fall + min(1.0, -deviation - C.new_device))
            # A stretch that began on an outlier is dropped at once.
            false_start = count == 1 and abs(deviation) > C.outlier
            begins.append(not count or false_start or max(rise, fall) >= C.device_evidence)
            ordinary.append(begins[-1] or abs(deviation) <= C.outlier)
            if begins[-1]:
                level, rise, fall, count = value, 0.0, 0.0, 1
            elif ordinary[-1]:
                count = min(count + 1, C.horizon)
                level += deviation / count
        self.level, self.rise, self.fall, self.count = level, rise, fall, count
        return np.array(ordinary), np.array(begins)


class Evidence(Stateful):
    """The ordinary windows since the last change of device, in arrays of a fixed size."""

    def __init__(self, n_chans: int, n_classes: int, n_kept: int = C.memory) -> None:
        self._sizes = n_chans, n_classes, n_kept
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        n_chans, n_classes, n_kept = self._sizes
        self.count = 0
        # The latest windows' band amplitudes, and their channels' means; the newest last.
        self.features, self.means = np.zeros((n_kept, N_FEATURES)), np.zeros((C.recent, n_chans))
        self.is_crop = np.zeros(n_kept, bool)
        # Sums that fade: of each channel's log spectra, their number, and the predictions.
        self.spectra, self.weights = np.zeros((n_chans, 1)), np.zeros((n_chans, 1))
        self.classes = np.zeros(n_classes)

    def add(
        self, features: np.ndarray, power: np.ndarray, means: np.ndarray, is_crop: np.ndarray
    ) -> None:
        """Take in windows by their band amplitudes, spectra and means."""
        self.is_crop = pushed(self.is_crop, is_crop)
        spectra = log_spectra(power)
        is_live = np.isfinite(spectra[..., :1])
        self.spectra = self.spectra + np.where(is_live, spectra, 0).sum(0)
        self.weights, self.count = self.weights + is_live.sum(0), self.count + len(power)
        self.features, self.means = pushed(self.features, features), pushed(self.means, means)

    def fade(self, n_windows: int) -> None:
        """Let the sums forget as much as this many windows outdate."""
        kept = np.exp(-n_windows / C.horizon)
        self.spectra, self.weights, self.classes = (
            kept * sums for sums in (self.spectra, self.weights, self.classes)
        )

    def latest(self) -> np.ndarray:
        """Give the band amplitudes of the windows that are remembered."""
        return self.features[-self.count :]

    def begin_trials(self) -> np.ndarray:
        """Flag those among them that are no further crop of a trial."""
        return ~self.is_crop[-self.count :]

    def spectrum(self) -> np.ndarray:
        """Give the mean log amplitude spectrum, (n_chans, n_bins); NaN for a flat channel."""
        return self.spectra / np.where(self.weights > 0, self.weights, np.nan)

    def offsets(self) -> np.ndarray:
        """Give each channel's usual mean of late."""
        recent = np.sort(self.means[-self.count :], axis=0)
        return recent[len(recent) // 2]


def pushed(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Add rows at the end, and drop as many at the start."""
    return np.concatenate([rows[len(new) :], new[-len(rows) :]], dtype=rows.dtype)
