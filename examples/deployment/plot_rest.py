"""
REST, pruning and export
========================

Train a pruned network against attacks, adapt it, and write it for a device. On these simulated
nights noise does not hurt the plain network either, so the gain is size alone. This needs
the ``prune`` and ``onnx`` extras.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import pandas as pd
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import GaussianNoise, compare
from braindecode_tta.models import StableSleepNet
from braindecode_tta.training import RESTClassifier, export_onnx, network_cost

X, y, _ = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
test = make_sleep_recordings(3, 300, epoch_length=5, random_state=1)
levels = {str(level): level for level in (0, 0.1, 0.2, 0.3)}
shifts = {name: GaussianNoise(level, X.std()) for name, level in levels.items()}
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
viz.plot_shift_curve(
    pd.concat(tables), levels, xlabel="Noise on simulated nights (standard deviations)"
)

# %%
# A stream's network is a frozen copy with the corrections so far, ready for ONNX Runtime.
stream = TestTimeAdapter(model).stream()
stream.push(0.3 * test[0][:300])
export_onnx(stream.network(), X[:1], Path(mkdtemp(), "stager.onnx"))
plt.show()
