"""
From MOABB to a table
=====================

A MOABB data set goes through braindecode's usual steps, and each person is then left out in turn.
The table scores trials, from their crops. This needs the ``moabb`` extra.

It downloads three people of ``BNCI2014_004`` (left and right hand). With ``DOCS_OFFLINE`` set, or
with no network, it takes MOABB's simulated noise, on which every score is chance. It says which.
"""

import os

import matplotlib.pyplot as plt
import torch
from braindecode import EEGClassifier
from braindecode.datasets import MOABBDataset
from braindecode.models import EEGNet
from braindecode.preprocessing import Preprocessor, create_windows_from_events, preprocess
from moabb.datasets.fake import FakeDataset
from sklearn.model_selection import LeaveOneGroupOut

from braindecode_tta import viz
from braindecode_tta.evaluation import compare, summarize

dataset, used, n_epochs = None, "BNCI2014_004", 20
if not os.environ.get("DOCS_OFFLINE"):
    try:
        dataset = MOABBDataset(used, subject_ids=[1, 2, 3])
    except OSError as error:
        print(f"{used} could not be downloaded: {error}")
if dataset is None:
    noise = FakeDataset(["left_hand", "right_hand"], 1, 2, 3, n_events=12, seed=0)
    dataset, used, n_epochs = MOABBDataset(noise, subject_ids=[1, 2, 3]), "Simulated noise", 2
print(f"Data: {used}")

steps = [
    Preprocessor("pick", picks="eeg"),
    Preprocessor("filter", l_freq=4, h_freq=38),
    Preprocessor("resample", sfreq=128),
]
crops = {"window_size_samples": 256, "window_stride_samples": 128, "on_last_window": "drop"}
windows = create_windows_from_events(preprocess(dataset, steps), **crops)

# %%
# The runs of one person's session are one recording. ``align`` whitens each, in training too.
model = EEGClassifier(
    EEGNet, optimizer=torch.optim.Adam, lr=1e-3, max_epochs=n_epochs, train_split=None, verbose=0
)
settings = {"order": "interleaved", "align": "euclid", "per": "trial", "verbose": False}
results = compare(model, windows, methods=["auto", "bn"], cv=LeaveOneGroupOut(), **settings)
print(summarize(results, "accuracy").round(2).to_string(index=False))
viz.plot_gains(results, "accuracy").suptitle(used)
plt.show()
