"""For any estimator and any kind of data, the adapter does as the estimator would, or refuses."""

from itertools import product

import numpy as np
import pytest
import torch
from braindecode import EEGClassifier
from braindecode.augmentation import AugmentedDataLoader, SignFlip
from braindecode.training import CroppedLoss
from numpy.testing import assert_allclose
from scipy.special import softmax
from skorch import NeuralNetBinaryClassifier
from torch import nn
from torch.utils.data import WeightedRandomSampler

from braindecode_tta import TestTimeAdapter
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore")
X, Y = helpers.night()[0][::6].astype("f4"), np.arange(50) % 2
TRAINING = {"max_epochs": 2, "batch_size": 10, "lr": 0.05, "train_split": None, "verbose": 0}


class Double(nn.Sequential):
    def forward(self, x):
        return super().forward(x.double())


def dense():
    return helpers.cnn(2)[:6].append(nn.Conv1d(16, 2, 1))


ESTIMATORS = {
    "plain": lambda: EEGClassifier(helpers.cnn(2), **TRAINING),
    "cropped": lambda: EEGClassifier(
        dense(),
        cropped=True,
        criterion=CroppedLoss,
        criterion__loss_function=nn.functional.cross_entropy,
        **TRAINING,
    ),
    "binary": lambda: NeuralNetBinaryClassifier(helpers.cnn(1), threshold=0.4, **TRAINING),
    "float64": lambda: EEGClassifier(Double(*helpers.cnn(2)).double(), **TRAINING),
    "sampler": lambda: EEGClassifier(
        helpers.cnn(2),
        iterator_train__sampler=WeightedRandomSampler(1 + 3 * Y, len(Y)),
        iterator_train__shuffle=False,
        **TRAINING,
    ),
    "transform": lambda: EEGClassifier(
        helpers.cnn(2),
        iterator_train=AugmentedDataLoader,
        iterator_train__transforms=[SignFlip(0.5, random_state=0)],
        **TRAINING,
    ),
    "wrapped": lambda: EEGClassifier(nn.DataParallel(helpers.cnn(2)), **TRAINING),
    "nonlinearity": lambda: EEGClassifier(
        helpers.cnn(2), predict_nonlinearity=lambda z: (3 * z).softmax(1), **TRAINING
    ),
}
# Each gives the data and their labels for the adapter, and then for the estimator itself.
DATA = {
    "array": lambda y: ((X, y), (X, y)),
    "Epochs": lambda y: ((epochs := helpers.as_epochs(X, ["C3"]), y), (epochs, y)),
    "dataset": lambda y: ((own := helpers.as_dataset(X, Y, 0 * Y), None), (own, None)),
    "list": lambda y: (([X[:20], X[20:]], y), (X, y)),
}


def seeded(make):
    torch.manual_seed(0)
    return make()


@pytest.mark.parametrize(("kind", "form"), list(product(ESTIMATORS, DATA)))
def test_frozen_and_fit_are_the_estimators_own(kind, form):
    ours, theirs = DATA[form](Y.astype("f4") if kind == "binary" else Y)
    if kind == "binary" and form in ("Epochs", "dataset"):  # which skorch itself does not take
        theirs = X, Y.astype("f4")
    estimator, unfitted = seeded(ESTIMATORS[kind]), seeded(ESTIMATORS[kind])
    seeded(lambda: estimator.fit(*theirs))
    adapter = seeded(lambda: TestTimeAdapter(unfitted, "frozen").fit(*ours))
    wanted, got = (own.module_.state_dict() for own in (estimator, adapter.model_))
    for name, weights in wanted.items():
        assert_allclose(got[name], weights, atol=1e-4, err_msg=name)
    frozen = TestTimeAdapter(estimator, "frozen")
    own = estimator.predict_proba(theirs[0])
    if kind == "cropped":  # braindecode gives the mean of the crops' scores, with no softmax
        own = softmax(own, 1)
    assert_allclose(frozen.predict_proba(ours[0]), own, atol=1e-4)
    assert (frozen.predict(ours[0]) == estimator.predict(theirs[0])).all()
    with pytest.raises(ValueError, match="weights already.*FrozenEstimator"):
        frozen.fit(*ours)
