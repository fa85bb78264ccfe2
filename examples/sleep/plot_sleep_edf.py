"""
Sleep-EDF, from download to adapted hypnogram
=============================================

Train a braindecode sleep stager on three people, and stage a fourth. The first run downloads
about 200 MB from PhysioNet (Kemp et al., 2000).
"""

import matplotlib.pyplot as plt
import torch
from braindecode import EEGClassifier
from braindecode.models import SleepStagerChambon2018

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import load_sleep_edf

source = load_sleep_edf([0, 1, 2], [1], channels=["Fpz-Cz"])
night = load_sleep_edf([3], [1], channels=["Fpz-Cz"])

# %%
# This stager has no normalisation layer, so ``auto`` corrects its input. The profile that
# ``fit`` makes tells it what the source looked like.
torch.manual_seed(0)
network = SleepStagerChambon2018(n_chans=1, sfreq=100, n_times=3000, n_outputs=5)
classifier = EEGClassifier(
    network, optimizer=torch.optim.Adam, lr=0.001, batch_size=32, train_split=None, verbose=0
)
adapter = TestTimeAdapter(classifier).fit(source)

# %%
# Within one study there is little shift, so expect little change. Smoothing is a separate gain.
y = night.get_metadata().target
frozen = TestTimeAdapter(adapter.model_, "frozen").predict(night)
print(f"Accuracy, frozen: {(frozen == y).mean():.2f}")
print(f"Adapted: {adapter.score(night, y):.2f}")
print(f"Adapted and smoothed: {adapter.set_params(smoothing='hmm').score(night, y):.2f}")

# %%
# Without labels, this is how you would know whether to trust the night.
print(adapter.assess(night)[["verdict", "coherence", "correction"]])
viz.plot_hypnograms(y, frozen, adapter.predict(night))
plt.show()
