"""
Hand an adapter to a colleague
==============================

One file goes to the other lab, and one command stages its folder and says which nights to trust.
The nights are simulated; writing them as EDF needs the package ``edfio``.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import mne
import pandas as pd
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.training import SleepClassifier

# %%
# Fit on data that name their channels and rate, such as ``Epochs``, so that the file knows them.
mne.set_log_level("error")
folder, info = Path(mkdtemp()), mne.create_info(["C3-M2"], 100, "eeg")
X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
adapter = TestTimeAdapter(SleepClassifier(max_epochs=5, lr=0.01, verbose=0))
adapter.fit(mne.EpochsArray(1e-6 * X, info), y, nights).save(folder / "stager.adapter")

# %%
# The colleague has three recordings.
(folder / "nights").mkdir()
for name, n_epochs, gain in [("usual", 600, 1), ("faint", 600, 0.3), ("nap", 60, 1)]:
    X = make_sleep_recordings(1, n_epochs, epoch_length=5, gain=gain, random_state=1)[0]
    mne.io.RawArray(1e-6 * X.reshape(1, -1), info).export(folder / "nights" / f"{name}.edf")

# %%
# In a shell: ``braindecode-tta predict stager.adapter nights --out staged``. It also writes a
# table of stages for each night, and ``report.html``.
command = "-m braindecode_tta predict stager.adapter nights --out staged"
subprocess.run([sys.executable, *command.split()], cwd=folder, check=True, capture_output=True)
summary = pd.read_csv(folder / "staged" / "summary.tsv", sep="\t")
print(summary[["recording", "verdict", "correction"]])

# %%
# In Python, the file gives the same adapter.
adapter = TestTimeAdapter.load(folder / "stager.adapter")
raw = mne.io.read_raw(folder / "nights" / "faint.edf")
adapted, frozen = adapter.trace(raw), adapter.set_params(method="frozen").trace(raw)
viz.plot_coherence(adapted, frozen, epoch_length=5).suptitle("Simulated night with a faint signal")
plt.show()
