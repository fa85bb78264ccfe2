"""
Pipelines, cross-validation and grid search
===========================================

With metadata routing, ``groups`` reaches the splitter, the preprocessing and the adapter, so
each simulated night is its own stream.
"""

import matplotlib.pyplot as plt
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.preprocessing import BandPass
from braindecode_tta.training import SleepClassifier

X, y, nights = make_sleep_recordings(4, 300, epoch_length=5, random_state=0)
adapter = TestTimeAdapter(
    SleepClassifier(max_epochs=5, lr=0.01, batch_size=32, verbose=0), random_state=0
)

with sklearn.config_context(enable_metadata_routing=True):
    pipeline = make_pipeline(BandPass(sfreq=100), adapter)
    print(cross_val_score(pipeline, X, y, cv=GroupKFold(2), params={"groups": nights}))

# %%
# To tune a method, train once and search on other nights. A bare module is never retrained.
network = adapter.fit(X, y, nights).model_.module_
X, y, nights = make_sleep_recordings(4, 300, epoch_length=5, noise=5, random_state=1)
grid = {"method__momentum": [0.001, 0.01, 0.1, 0.5]}
with sklearn.config_context(enable_metadata_routing=True):
    search = GridSearchCV(TestTimeAdapter(network, "gated_tent"), grid, cv=GroupKFold(2))
    search.fit(X, y, groups=nights)

plt.semilogx(grid["method__momentum"], search.cv_results_["mean_test_score"], "o-")
plt.gca().set(
    xlabel="Momentum of the statistics", ylabel="Accuracy", title="Simulated noisy nights"
)
plt.show()
