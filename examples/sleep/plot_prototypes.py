"""
Why prototypes collapse on a night
==================================

The prototype method was made for short drives. Its prototypes follow the features of the latest
windows, and in a night those are of one stage for long. The nights here are simulated;
:doc:`/papers` has real ones.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import STAGES, make_sleep_recordings
from braindecode_tta.methods import Prototype
from braindecode_tta.training import SleepClassifier

X, y, _ = make_sleep_recordings(5, 300, epoch_length=3, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)
X, y, _ = make_sleep_recordings(1, 300, epoch_length=3, random_state=1)

# Without gradient steps, so that only the prototypes differ.
methods = {
    "as published": Prototype.as_published(bn_updates=False),
    "our defaults": Prototype(bn_updates=False),
}
streams = {
    name: TestTimeAdapter(model, own, random_state=0).stream() for name, own in methods.items()
}
stages = {name: stream.push(X).argmax(1) for name, stream in streams.items()}

# %%
# As published, a prototype starts as a row of the network's last layer, and then moves to the mean
# of its class's features. Those are far longer than the rows. So the stages that come first grow,
# and then win whatever the window. Our ``anchor`` keeps each prototype at the length of its row.
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (name, stream) in zip(axes, streams.items(), strict=True):
    state = stream.inspect()
    viz.plot_features(state, class_names=STAGES, ax=ax)
    ax.set_title(name)
    lengths = np.linalg.norm(state["prototypes"], axis=1).round(1)
    print(f"{name}: accuracy {np.mean(stages[name] == y):.2f}, lengths {lengths}")

# %%
# The transitions show the result: as published, some stages are never given.
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, (name, labels) in zip(axes, {"simulated truth": y, **stages}.items(), strict=True):
    viz.plot_transitions(labels, ax=ax)
    ax.set_title(name)
plt.show()
