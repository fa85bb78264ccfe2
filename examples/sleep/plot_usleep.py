"""
USleep, which reads a sequence of epochs
========================================

Most stagers look at an epoch's neighbours. Say how many with ``sequence=``; ``X`` and the result
still have a row per epoch. The nights here are simulated, with epochs of 5 s to keep it quick.
"""

import matplotlib.pyplot as plt
import mne
import torch
from braindecode import EEGClassifier
from braindecode.models import USleep

from braindecode_tta import Sequences, TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings

# %%
# The network declares its channel and its rate. ``fit`` trains it on sequences of ten epochs.
X, y, nights = make_sleep_recordings(4, 400, epoch_length=5, random_state=0)
torch.manual_seed(0)
channels = mne.create_info(["C3-M2"], 100, "eeg")["chs"]
network = USleep(chs_info=channels, sfreq=100, n_times=500, n_outputs=5, depth=3, n_time_filters=8)
classifier = EEGClassifier(
    network,
    optimizer=torch.optim.Adam,
    lr=0.01,
    batch_size=16,
    max_epochs=6,
    classes=range(5),
    train_split=None,
    verbose=0,
)
adapter = TestTimeAdapter(classifier, sequence=10).fit(X, y, nights)

# %%
# Another lab has other channels, another rate and another gain. A ``Raw`` says the first two
# itself: its channel is picked by name, resampled, and cut into epochs.
signals = {"channels": ("eog", "eeg"), "sfreq": 256, "gain": 0.3}
X, y, _ = make_sleep_recordings(1, 600, epoch_length=5, random_state=1, **signals)
info = mne.create_info(["EOG", "EEG C3-M2"], 256, ["eog", "eeg"])
raw = mne.io.RawArray(1e-6 * X.swapaxes(0, 1).reshape(2, -1), info, verbose="error")

frozen = TestTimeAdapter(adapter.model_, "frozen", sequence=10).predict(raw)
adapted = adapter.predict(raw)
overlapped = adapter.set_params(sequence=Sequences(10, stride=5)).predict(raw)
for name, stages in {"frozen": frozen, "adapted": adapted, "with overlap": overlapped}.items():
    print(f"Accuracy, {name}: {(stages == y).mean():.2f}")
viz.plot_hypnograms(y, frozen, adapted, epoch_length=5).suptitle("Simulated night, other device")
plt.show()
