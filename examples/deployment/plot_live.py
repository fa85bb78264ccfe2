"""
A live stream, saved and resumed
================================

Push each window of a simulated night as it arrives. Halfway, the program stops and starts again.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import numpy as np
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)

# %%
# The model's author publishes the profile beside the weights. It holds no raw signal.
folder = Path(mkdtemp())
TestTimeAdapter(model.module_).fit(X, y, nights).profile_.save(folder / "source.profile")
adapter = TestTimeAdapter(model, profile=folder / "source.profile", smoothing="hmm")

X, y, _ = make_sleep_recordings(1, 600, epoch_length=5, gain=3, random_state=1)
stream = adapter.stream()
outputs = [stream.push(window) for window in X[:300]]
stream.save(folder / "bed.stream")

stream = adapter.stream(resume=folder / "bed.stream")
outputs += [stream.push(window) for window in X[300:]]
live = np.concatenate([*outputs, stream.flush()])
print("Equal to one call:", np.allclose(live, adapter.predict_proba(X), atol=1e-3))
viz.plot_hypnograms(y, adapted=live.argmax(1)).suptitle("Simulated night, staged live")
plt.show()
