"""
A session with feedback
=======================

Each trial is decoded as it arrives, and its label comes afterwards, as in a session with cues. The
trials are simulated: imagining a hand weakens a rhythm, but in this user on other channels.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from braindecode import EEGClassifier
from braindecode.models import ShallowFBCSPNet

from braindecode_tta import TestTimeAdapter

rng = np.random.default_rng(0)


def session(left, n_trials):
    """Shuffled trials of two hands: 4 channels, 2 s at 100 Hz."""
    y, phases = rng.integers(2, size=n_trials), rng.uniform(0, 2 * np.pi, (n_trials, 4, 1))
    strengths = np.array([left, left[::-1]])[y, :, None]
    rhythm = strengths * np.sin(2 * np.pi * 10 * np.arange(200) / 100 + phases)
    return (rhythm + rng.normal(size=rhythm.shape)).astype("float32"), y


torch.manual_seed(0)
model = EEGClassifier(ShallowFBCSPNet, optimizer=torch.optim.Adam, lr=0.003, train_split=None)
model.set_params(max_epochs=10, verbose=0).fit(*session([1, 1, 0.3, 0.3], 200))

# %%
# The label is told only after its trial has been decoded, so it helps the later ones alone.
X, y = session([1, 0.4, 0.7, 0.5], 100)
adapter = TestTimeAdapter(model, order="interleaved")
stream, decoded = adapter.stream(), []
for position, trial in enumerate(X):
    decoded.append(stream.push(trial).argmax())
    stream.tell([position], [y[position]])

# %%
ways = {"Frozen": model.predict(X), "No labels": adapter.predict(X), "Feedback": decoded}
for name, classes in ways.items():
    print(f"{name}: {np.mean(classes == y):.2f}")
    plt.plot(np.cumsum(classes != y), label=name)
plt.gca().set(xlabel="Trial", ylabel="Errors so far")
plt.legend()
plt.show()
