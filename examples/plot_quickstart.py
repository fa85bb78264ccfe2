"""
Quickstart
==========

Train a braindecode network on simulated nights, meet a new device, and adapt without labels.
"""

import warnings

# Importing braindecode can warn of changes to come in the libraries that it uses.
warnings.filterwarnings("ignore", category=FutureWarning)

import matplotlib.pyplot as plt
import torch
from braindecode import EEGClassifier
from braindecode.models import SleepStagerChambon2018
from sklearn.metrics import f1_score

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings

# %%
# Train as usual. ``fit`` trains a clone of the classifier, and keeps a small profile of the
# source data. A network that is trained already needs no ``fit``.
X, y, nights = make_sleep_recordings(5, 300, random_state=0)
torch.manual_seed(0)
network = SleepStagerChambon2018(1, 100, n_times=3000, n_outputs=5, apply_batch_norm=True)
classifier = EEGClassifier(
    network, optimizer=torch.optim.Adam, lr=0.003, max_epochs=6, train_split=None, verbose=0
)
adapter = TestTimeAdapter(classifier).fit(X, y, nights)

# %%
# A new sleeper is recorded on the same device, and on one with less gain and a low-pass filter.
for device, shift in {"same device": {}, "new device": {"gain": 0.4, "lowpass": 15}}.items():
    X_new, y_new, _ = make_sleep_recordings(1, 900, random_state=1, **shift)
    frozen = TestTimeAdapter(adapter.model_, "frozen").predict(X_new)
    adapted = adapter.predict(X_new)
    scores = [f1_score(y_new, stages, average="macro") for stages in (frozen, adapted)]
    print(f"Simulated night, {device}: macro-F1 frozen {scores[0]:.2f}, adapted {scores[1]:.2f}")

viz.plot_hypnograms(y_new, frozen, adapted).suptitle("Simulated night on a new device")
plt.show()
