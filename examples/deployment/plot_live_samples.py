"""
Samples from an amplifier
=========================

An amplifier gives chunks of any length, at its own rate, and sometimes loses some. The stream
cuts the windows. For Lab Streaming Layer, ``braindecode-tta live`` does all of this; see
:doc:`/live`. The night is simulated.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
source = mne.EpochsArray(1e-6 * X, mne.create_info(["C3-M2"], 100, "eeg"), verbose="error")
torch.manual_seed(0)
adapter = TestTimeAdapter(SleepClassifier(max_epochs=5, lr=0.01, verbose=0), smoothing="hmm")
adapter.fit(source, y, nights)

# %%
# The amplifier runs at 250 Hz, and gives volts. Each push returns the answers that are now ready.
X, y, _ = make_sleep_recordings(1, 600, epoch_length=5, sfreq=250, gain=3, random_state=1)
samples, info = 1e-6 * X.reshape(1, -1), mne.create_info(["C3-M2"], 250, "eeg")
stream = adapter.stream(info=info)
chunks = np.array_split(samples, 2345, axis=1)
live = np.concatenate([stream.push_samples(chunk) for chunk in chunks])
whole = adapter.predict_proba(mne.io.RawArray(samples, info, verbose="error"))
print("Equal to one call on the Raw:", np.allclose(live, whole, atol=1e-3))

# %%
# Say how many samples were lost, and later windows keep their place in time. Those that the loss
# touches repeat the last answer, with a warning.
stream.reset()
with warnings.catch_warnings(record=True) as caught:
    before = stream.push_samples(samples[:, :300_000])
    after = stream.push_samples(samples[:, 330_000:], n_lost=30_000)
print(caught[0].message)
stages = np.concatenate([before, after]).argmax(1)
viz.plot_hypnograms(y, adapted=stages, epoch_length=5).suptitle("Simulated night, staged live")
plt.show()
