"""
A foundation model
==================

Give CBraMod a new head, train that head on one person, and adapt the model to another. The weights
come from Hugging Face where it can be reached, and are random otherwise: the output says which.
The trials are simulated, so the scores show the steps and nothing of the model.
"""

import os
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import torch
from braindecode.models import CBraMod
from torch.nn.functional import cross_entropy

from braindecode_tta import TestTimeAdapter

SIGNAL = {"n_chans": 2, "n_times": 400, "sfreq": 200, "n_outputs": 2}
rng = np.random.default_rng(0)
torch.manual_seed(0)


def pretrained_or_random():
    reason = "DOCS_OFFLINE is set"
    if not os.environ.get("DOCS_OFFLINE"):
        try:
            return CBraMod.from_pretrained("braindecode/cbramod-pretrained", **SIGNAL), "pretrained"
        except (OSError, ImportError, AttributeError) as error:  # no network, or no hub extra
            reason = type(error).__name__
    return CBraMod(**SIGNAL, n_layer=1), f"random ({reason})"


def person(gain, n_trials=96):
    """Two seconds of two channels: a rhythm is on the left or on the right."""
    y, phases = rng.integers(2, size=n_trials), rng.uniform(0, 2 * np.pi, (n_trials, 2, 1))
    rhythm = np.eye(2)[y, :, None] * np.sin(2 * np.pi * 10 * np.arange(400) / 200 + phases)
    return (gain * (rhythm + rng.normal(size=rhythm.shape))).astype("float32"), y


model, weights = pretrained_or_random()
print(f"Weights: {weights}")

# %%
# Train a new head alone.
model.reset_head(2)
X_source, y_source = person(gain=1)
optimizer = torch.optim.Adam(model.eval().final_layer.parameters(), 0.001)
for _ in range(15):
    optimizer.zero_grad()
    cross_entropy(model(torch.from_numpy(X_source)), torch.from_numpy(y_source)).backward()
    optimizer.step()

# %%
# The model has LayerNorm and GroupNorm, whose scales and shifts gated Tent adapts.
X, y = person(gain=0.3)
scores = {}
for method in ("frozen", "auto", "gated_tent"):
    adapter = TestTimeAdapter(model, method, order="interleaved").fit(X_source, y_source)
    scores[method] = adapter.score(X, y)
print({name: round(score, 2) for name, score in scores.items()})

# %%
# The file rebuilds the model, with its new head.
with TemporaryDirectory() as folder:
    adapter.save(f"{folder}/cbramod.adapter")
    print(type(TestTimeAdapter.load(f"{folder}/cbramod.adapter").model).__name__)

plt.bar(scores.keys(), scores.values(), color=["0.6", "C0", "C1"])
plt.ylabel("Accuracy")
plt.title(f"CBraMod, weights: {weights}")
plt.show()
