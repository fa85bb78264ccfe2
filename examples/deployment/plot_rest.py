"""
REST, pruning and export
========================

Train a pruned network against attacks of 2 µV, compare it with a plain one under attack, adapt it,
and write it for a device. The nights are simulated; :doc:`/papers` has real ones, and the price
of such training on clean data. This needs the ``prune`` and ``onnx`` extras.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import pandas as pd
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import AdversarialNoise, compare
from braindecode_tta.models import StableSleepNet
from braindecode_tta.training import RESTClassifier, export_onnx, network_cost

X, y, _ = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
test = make_sleep_recordings(3, 200, epoch_length=5, random_state=1)
levels = {str(level): level for level in (0, 1, 2, 4)}
shifts = {name: AdversarialNoise(level, n_steps=5) for name, level in levels.items()}
recipes = {
    "plain": {"epsilon": 0, "spectral_weight": 0, "sparsity_weight": 0, "prune_amount": 0},
    "REST": {"epsilon": 2, "attack_steps": 2, "clean_share": 0.5, "prune_amount": 0.6},
}
tables = []
for name, recipe in recipes.items():
    torch.manual_seed(0)
    model = RESTClassifier(StableSleepNet, max_epochs=6, verbose=0, **recipe).fit(X, y)
    print(name, network_cost(model, X))
    tables.append(compare(model, *test, [], shifts=shifts, verbose=False).assign(method=name))
viz.plot_shift_curve(pd.concat(tables), levels, xlabel="Attack on simulated nights (µV)")

# %%
# A stream's network is a frozen copy with the corrections so far, ready for ONNX Runtime.
stream = TestTimeAdapter(model).stream()
stream.push(0.3 * test[0][:200])
export_onnx(stream.network(), X[:1], Path(mkdtemp(), "stager.onnx"))
plt.show()
