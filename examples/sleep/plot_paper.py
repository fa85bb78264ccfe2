"""
From the tutorial's classifier to a paper
=========================================

Cross-validate the classifier of braindecode's first tutorial on sleep, with its sampler and as it
is, and get a table with corrected tests, a confusion matrix and a figure. The nights are simulated:
put your own windows in their place.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from braindecode import EEGClassifier
from braindecode.models import SleepStagerChambon2018
from braindecode.modules import TimeDistributed
from braindecode.samplers import SequenceSampler
from torch import nn

from braindecode_tta import viz
from braindecode_tta.datasets import make_sleep_recordings
from braindecode_tta.evaluation import Gain, compare, summarize

X, y, subjects = make_sleep_recordings(6, 200, epoch_length=5, random_state=0)
X = X / 20
# What a braindecode dataset gives as get_metadata().
metadata = pd.DataFrame({"subject": subjects, "i_start_in_trial": np.arange(len(y))})

# %%
# The tutorial's network reads three windows and has no normalisation layer. ``compare`` makes the
# sampler anew for each fold, and gives the papers' methods layers to adapt.
torch.manual_seed(0)
features = SleepStagerChambon2018(n_chans=1, sfreq=100, n_times=500, n_outputs=5, return_feats=True)
head = nn.Sequential(nn.Flatten(), nn.Dropout(0.5), nn.Linear(3 * features.len_last_layer, 5))
classifier = EEGClassifier(
    nn.Sequential(TimeDistributed(features), head),
    criterion=nn.CrossEntropyLoss,
    optimizer=torch.optim.Adam,
    lr=0.003,
    iterator_train__sampler=SequenceSampler(metadata, 3, 1, randomize=True),
    iterator_train__shuffle=False,
    train_split=None,
    classes=np.arange(5),
    batch_size=32,
    max_epochs=10,
    verbose=0,
)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*(never updated|doubtful)")
    results, predictions = compare(
        classifier,
        X,
        y,
        subjects,
        ["auto", "gated_tent", "prototype"],
        shifts={"another amplifier": Gain(0.15)},
        cv=2,
        return_predictions=True,
        verbose=False,
    )

# %%
# The table. ``p_holm`` allows for there being several tests.
columns = ["method", "score", "score_sd", "gain", "ci_low", "ci_high", "p_holm"]
print(summarize(results)[columns].round(3))
print(summarize(results, against="gated_tent")[columns].round(3))

# %%
# The confusion matrix of one method, over all folds, and each night's gain with the 95% interval.
own = predictions[predictions.method == "auto"]
viz.plot_confusion(own.y_true, own.y_pred)
viz.plot_gains(results)
plt.show()
