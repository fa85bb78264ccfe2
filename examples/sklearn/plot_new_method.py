"""
Writing a new method
====================

A method is its parameters, and a state that takes windows. Bad windows, chunking, saving and
parallel runs come with the stream. This one evens out how often each class is predicted.
"""

import matplotlib.pyplot as plt
import torch

from braindecode_tta import viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Gain, compare
from braindecode_tta.methods import Method, State
from braindecode_tta.training import SleepClassifier


class Rebalance(Method):
    momentum: float = 0.005

    def start(self, context):
        return RebalanceState(context, self.momentum)


class RebalanceState(State):
    def __init__(self, context, momentum):
        super().__init__(context)
        self._network, self._momentum = context.network, momentum
        self.usual = torch.ones(context.network.n_classes, device=context.network.device)

    def step(self, x):
        rows = []
        for logits in self._network(x):
            rows.append(logits - self.usual.log())
            self.usual = self.usual.lerp(len(logits) * logits.softmax(0), self._momentum)
        return torch.stack(rows), {"updated": True}


# %%
# Always measure it in time order, with and without a shift. These nights are simulated.
X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)
X, y, nights = make_sleep_recordings(3, 600, epoch_length=5, random_state=1)
shifts = {"none": None, "gain x0.4": Gain(0.4)}
results = compare(
    model, X, y, nights, {"rebalance": Rebalance(), "auto": "auto"}, shifts=shifts, verbose=False
)
viz.plot_shift_curve(results).suptitle("Simulated nights")
plt.show()
