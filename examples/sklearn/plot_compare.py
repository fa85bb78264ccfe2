"""
Which method, on my data?
=========================

One call scores methods against the frozen network, recording by recording. Look at the worst
recording as well as the mean. The nights here are simulated.
"""

import matplotlib.pyplot as plt
import torch

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Gain, compare, summarize
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(5, 300, epoch_length=5, random_state=0)
torch.manual_seed(0)
model = SleepClassifier(max_epochs=5, lr=0.01, verbose=0).fit(X, y)
X, y, nights = make_sleep_recordings(3, 400, epoch_length=5, random_state=1)

gains = {"x0.25": 0.25, "x0.5": 0.5, "x1": 1, "x2": 2}
shifts = {name: Gain(gain) for name, gain in gains.items()}
results = compare(model, X, y, nights, ["auto", "bn", "t3a", "rotta"], shifts=shifts, verbose=False)
print(summarize(results)[["shift", "method", "gain", "ci_low", "ci_high", "worst"]].round(2))
viz.plot_shift_curve(results, gains, xlabel="Gain of the simulated device")
viz.plot_gains(results, shift="x1").suptitle("Simulated nights, with no shift")

# %%
# Where do the errors fall, and can the probabilities be trusted?
outputs = {
    name: TestTimeAdapter(model, name).predict_proba(0.25 * X, nights)
    for name in ("auto", "frozen")
}
figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
viz.plot_confusion(y, outputs["auto"].argmax(1), ax=axes[0])
viz.plot_reliability(y, outputs, ax=axes[1])
figure.suptitle("Simulated nights, gain x0.25")
plt.show()
