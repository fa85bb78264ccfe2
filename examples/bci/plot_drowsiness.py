"""
Drowsiness with prototypes
==========================

Train EEGNet on some drivers and adapt it to the others. The first run downloads the driving
data set; if that fails, download it by hand and set ``DROWSINESS_MAT`` to the file.
"""

import os

import matplotlib.pyplot as plt
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import load_drowsiness
from braindecode_tta.evaluation import compare, summarize
from braindecode_tta.methods import Prototype

drivers = load_drowsiness(os.environ.get("DROWSINESS_MAT"))
model = EEGClassifier(
    EEGNet,
    # Adapting starts from the BatchNorm statistics, so they must settle during training.
    module__batch_norm_momentum=0.1,
    optimizer=torch.optim.Adam,
    lr=0.001,
    batch_size=16,
    train_split=None,
    verbose=0,
)

# %%
# The dataset supplies labels, recordings and subjects. The paper's settings run beside ours.
methods = {"prototype": Prototype(), "as published": Prototype.as_published()}
# The windows lie apart as trials do, but drowsiness lasts: so the order has to be said.
adapter = TestTimeAdapter(model, order="runs")
results = compare(adapter, drivers, None, None, methods, cv=3)
print(summarize(results)[["method", "score", "gain", "worst"]])
viz.plot_gains(results)
plt.show()
