"""
Why Tent fails on a night
=========================

Tent normalises each block by its own statistics. In a night a short block holds one stage, so Tent
removes the very thing that tells the stages apart. The nights here are simulated; :doc:`/results`
has the same curve on real ones.
"""

import matplotlib.pyplot as plt
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Shuffle, compare
from braindecode_tta.methods import GatedTent, Tent
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)
X, y, nights = make_sleep_recordings(1, 900, epoch_length=5, random_state=1)

frozen, tent = (TestTimeAdapter(model, m).predict(X) for m in ("frozen", Tent(batch_size=16)))
viz.plot_hypnograms(y, frozen, tent).suptitle("Simulated night, no shift, Tent in blocks of 16")

# %%
# The loss shrinks as a block comes to hold several stages, but each answer then waits for its
# block: the authors' 200 epochs are 100 minutes. Shuffling the night hides the problem.
methods = {str(size): Tent(batch_size=size) for size in (8, 16, 64, 200, 900)}
orders = {"in order": None, "shuffled": Shuffle()}
results = compare(model, X, y, nights, methods, shifts=orders, verbose=False)
scores = results.pivot(index="method", columns="shift", values="macro_f1")
gains = 100 * (scores.drop("frozen") - scores.loc["frozen"])
axes = gains.rename(int).sort_index().plot(logx=True, marker="o", title="Simulated night")
axes.set(xlabel="Epochs in a block", ylabel="Change in macro-F1 (points)")

# %%
# Gated Tent moves its statistics slowly instead, and pauses while the network is too sure or too
# unsure. ``auto`` tries corrections, and keeps one that makes the stages more coherent in time.
# Here the gain drops after three hours.
X[360:] *= 0.3
figure, axes = plt.subplots(2, figsize=(8, 5), layout="constrained")
for ax, method in zip(axes, (GatedTent(min_entropy=0.3, max_entropy=0.7), "auto"), strict=True):
    viz.plot_trace(TestTimeAdapter(model, method).trace(X), ax=ax)
figure.suptitle("Simulated night")
plt.show()
