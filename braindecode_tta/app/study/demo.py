"""A simulated night in an EDF file, for those who have no recording at hand."""

import datetime
import io
from pathlib import Path

import edfio
import numpy as np

from ...datasets import make_sleep_recordings
from ..folder.ownership import publish

_SFREQ = 100
# Microvolts of chin tone in W, N1, N2, N3 and REM.
_TONE = np.array([12, 7, 5, 4, 1.5])


def simulated_night(folder: Path) -> Path:
    """Write eight hours of EEG, EOG and EMG into a folder, unless they are there already."""
    if not (path := folder / "simulated.edf").exists():
        X, y, _ = make_sleep_recordings(1, 960, channels=("eeg", "eog"), random_state=0)
        chin = _TONE[y, None] * np.random.default_rng(0).normal(size=X[:, 0].shape)
        signals = {"EEG C4-M1": X[:, 0], "EOG E1-M2": X[:, 1], "EMG Chin": chin}
        edfio.Edf(
            [
                edfio.EdfSignal(
                    x.ravel().astype(float), _SFREQ, label=name, physical_dimension="uV"
                )
                for name, x in signals.items()
            ],
            starttime=datetime.time(23),
        ).write(content := io.BytesIO())
        folder.mkdir(parents=True, exist_ok=True)
        publish(path, content.getvalue(), folder)
    return path
