"""
Why Tent fails on a night
=========================

Tent normalises each block by its own statistics. In a night, a block holds one stage, so Tent
removes the very thing that tells the stages apart. The nights here are simulated.
"""

import matplotlib.pyplot as plt
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Gain, Shuffle, compare
from braindecode_tta.methods import GatedTent
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)
X, y, nights = make_sleep_recordings(1, 900, epoch_length=5, random_state=1)

frozen, tent = (TestTimeAdapter(model, name).predict(X) for name in ("frozen", "tent"))
viz.plot_hypnograms(y, frozen, tent).suptitle("Simulated night, no shift, adapted by Tent")

# %%
# Shuffling the night hides the problem. Gated Tent avoids it by moving its statistics slowly,
# and so also recovers slowly from a real shift.
methods = {
    "tent": "tent",
    "no rails": GatedTent(gate=False, reset=False),
    "gated_tent": "gated_tent",
    "auto": "auto",
}
shifts = {"in order": None, "shuffled": Shuffle(), "gain x0.4": Gain(0.4)}
results = compare(model, X, y, nights, methods, shifts=shifts, verbose=False)
print(results.pivot(index="method", columns="shift", values="macro_f1").round(2))

# %%
# The gate pauses learning while the network is too sure or too unsure; here its bounds are
# narrowed to show it at work. The reset undoes a drift. ``auto`` instead measures the shift,
# and corrects only what no stage explains. The gain drops after three hours.
X[360:] *= 0.3
figure, axes = plt.subplots(2, figsize=(8, 5), layout="constrained")
for ax, method in zip(axes, (GatedTent(min_entropy=0.3, max_entropy=0.7), "auto"), strict=True):
    viz.plot_trace(TestTimeAdapter(model, method).trace(X), ax=ax)
plt.show()
