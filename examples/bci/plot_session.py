"""
A new user's first two sessions
===============================

Twenty answers correct the first session, and that session calibrates the decoder for the second.
The trials and the reviewer are simulated: imagining a hand weakens the rhythm on the other side.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from braindecode import EEGClassifier
from braindecode.models import ShallowFBCSPNet

from braindecode_tta import TestTimeAdapter

rng = np.random.default_rng(0)


def session(hertz, n_trials=200):
    """Shuffled trials of two hands: 4 channels, 2 s at 100 Hz."""
    y, phases = rng.integers(2, size=n_trials), rng.uniform(0, 2 * np.pi, (n_trials, 4, 1))
    strengths = np.array([[1, 1, 0.3, 0.3], [0.3, 0.3, 1, 1]])[y, :, None]
    rhythm = strengths * np.sin(2 * np.pi * hertz * np.arange(200) / 100 + phases)
    return (rhythm + rng.normal(size=rhythm.shape)).astype("float32"), y


torch.manual_seed(0)
model = EEGClassifier(ShallowFBCSPNet, optimizer=torch.optim.Adam, lr=0.003, train_split=None)
model.set_params(max_epochs=10, verbose=0).fit(*session(hertz=10))
adapter = TestTimeAdapter(model, order="interleaved")

# %%
# The new user's rhythm is faster than any that the network has seen.
(first, y_first), (second, y_second) = session(hertz=15), session(hertz=15)
review = adapter.review(first)
scores = {"First session": np.mean(review.predict() == y_first)}
positions = review.ask(20)
scores["with 20 answers"] = np.mean(review.tell(positions, y_first[positions]).predict() == y_first)

# %%
# The first session's trials then correct the second, which has no labels.
scores["Second session"] = adapter.score(second, y_second)
adapter.calibrate(first, y_first)
scores["calibrated"] = adapter.score(second, y_second)

print({name: round(float(score), 2) for name, score in scores.items()})
plt.bar(scores.keys(), scores.values(), color=["0.6", "C0"])
plt.ylabel("Accuracy")
plt.show()
