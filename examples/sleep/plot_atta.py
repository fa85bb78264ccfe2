"""
EEG and EOG with ATTA, while one electrode fails
================================================

ATTA weighs each modality window by window, and goes on while one of them is good. The nights
here are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.models import MultiModal, StableSleepNet
from braindecode_tta.training import SleepClassifier

signals = {"channels": ("eeg", "eog"), "epoch_length": 5}
X, y, _ = make_sleep_recordings(5, 300, random_state=0, **signals)
torch.manual_seed(0)
networks = {"eeg": StableSleepNet(1, 5), "eog": StableSleepNet(1, 5)}
module = MultiModal(networks, channels={"eeg": [0], "eog": [1]})
model = SleepClassifier(module, max_epochs=5, lr=0.01, prior_bias=False, verbose=0).fit(X, y)

# %%
# The EEG electrode gives nothing for two hours. To the frozen network those windows are bad,
# so it warns and repeats its last answer.
X, y, _ = make_sleep_recordings(1, 720, random_state=1, **signals)
X[240:480, 0] = np.nan
frozen = TestTimeAdapter(model, "frozen").predict(X)
trace = TestTimeAdapter(model, "atta").trace(X)
print(f"Accuracy: frozen {np.mean(frozen == y):.2f}, ATTA {np.mean(trace.prediction == y):.2f}")

figure, axes = plt.subplots(2, figsize=(8, 6.5), height_ratios=(3, 1), layout="constrained")
viz.plot_hypnograms(y, frozen, trace.prediction, ax=axes[0])
viz.plot_trace(trace, ["weight_eeg"], ax=axes[1])
figure.suptitle("Simulated night")
plt.show()
