"""
MOABB
=====

The adapter is a pipeline like any other. MOABB's ``FakeDataset`` is simulated noise, so every
score here is chance: put a real data set in its place. This needs the ``moabb`` extra.
"""

from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import CrossSubjectEvaluation
from moabb.paradigms import LeftRightImagery
from sklearn.pipeline import make_pipeline

from braindecode_tta import TestTimeAdapter

dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=3, n_sessions=1, n_runs=1, seed=0)
model = EEGClassifier(
    EEGNet, optimizer=torch.optim.Adam, max_epochs=2, batch_size=16, train_split=None, verbose=0
)
pipelines = {
    method: make_pipeline(TestTimeAdapter(model, method, random_state=0))
    for method in ("frozen", "auto")
}

# %%
# What MOABB passes to one call of ``predict``, here one session, is one recording.
evaluation = CrossSubjectEvaluation(
    paradigm=LeftRightImagery(), datasets=[dataset], hdf5_path=mkdtemp()
)
scores = evaluation.process(pipelines).pivot(index="subject", columns="pipeline", values="score")
colours = {"auto": "#0072B2", "frozen": "#666666"}
scores.plot.bar(ylabel="AUROC", ylim=(0, 1), title="Simulated noise", color=colours, rot=0)
plt.show()
