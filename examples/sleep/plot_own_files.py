"""
Your own EDF and hypnogram
==========================

From a lab's files to adapted stages that MNE can show. The first step writes a simulated night
to disk, in place of your files; it needs the package ``edfio``.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import mne
import numpy as np
import torch

from braindecode_tta import TestTimeAdapter, datasets, viz
from braindecode_tta.training import SleepClassifier

folder, start = Path(mkdtemp()), datetime(2024, 3, 1, 23, 30, tzinfo=UTC)
X, y, _ = datasets.make_sleep_recordings(1, 300, sfreq=128, gain=0.5, random_state=1)
info = mne.create_info(["EEG C3-M2"], 128, "eeg").set_meas_date(start)
raw = mne.io.RawArray(1e-6 * np.concatenate(X, axis=1), info, verbose="error")
raw.export(folder / "night.edf", verbose="error")
words = ["Wake", "Stage 1", "Stage 2", "Stage 3", "R"]
rows = [f"{start + timedelta(seconds=30 * i):%H:%M:%S};{words[k]}" for i, k in enumerate(y)]
(folder / "stages.csv").write_text("\n".join(["Zeit;Stadium", *rows[2:]]))

# %%
# The scoring starts a minute after the signal and crosses midnight. The two are aligned by clock.
night = datasets.read_night(folder / "night.edf", folder / "stages.csv", channels="C3-M2")
scored = night.get_metadata().target

# %%
# Any network for 30-s epochs at 100 Hz in microvolts will do. This one is trained on the spot.
torch.manual_seed(0)
source = datasets.make_sleep_recordings(4, 200, random_state=0)
adapter = TestTimeAdapter(SleepClassifier(max_epochs=5, lr=0.01, batch_size=32, verbose=0)).fit(
    *source
)
stages = adapter.predict(night)
datasets.to_annotations(stages, night).save(folder / "predicted.txt")

frozen = TestTimeAdapter(adapter.model_, "frozen").predict(night)
viz.plot_hypnograms(scored, frozen, stages).suptitle("Simulated night, read from EDF")
plt.show()
