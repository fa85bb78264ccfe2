"""The adapter among scikit-learn, joblib, Dask and MOABB."""

import os
import pickle
import signal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import estimator_checks_generator
from skorch.helper import SliceDataset
from torch import nn

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import Gain, compare
from braindecode_tta.preprocessing import RunningStandardizer
from tests import helpers


def classifier(module=None, **options):
    options = {"max_epochs": 10, "batch_size": 16, **options}
    module = helpers.cnn() if module is None else module
    return EEGClassifier(module, optimizer=torch.optim.Adam, train_split=None, verbose=0, **options)


@pytest.fixture(scope="module")
def data():
    return helpers.simulate(4, 60, 5)


class AnyTable(nn.Module):
    """Takes scikit-learn's two-dimensional test data, of any width."""

    def __init__(self, n_outputs=None, n_chans=None, n_times=None):
        super().__init__()
        self.norm, self.head = nn.BatchNorm1d(10), nn.Linear(10, max(n_outputs, 2))

    def forward(self, x):
        x = x.flatten(1)[:, :10]
        return self.head(self.norm(nn.functional.pad(x, (0, 10 - x.shape[1]))))


ROW_ORDER = "a stream depends on the order of its rows by design"
EXEMPT = {
    "check_methods_sample_order_invariance": ROW_ORDER,
    "check_methods_subset_invariance": ROW_ORDER,
}


def estimator_checks():
    # scikit-learn's own ids show a set of skorch's, whose order differs between pytest's workers.
    adapter = TestTimeAdapter(classifier(AnyTable, lr=0.1, iterator_train__drop_last=False))
    for estimator, check in estimator_checks_generator(adapter):
        name = check.func.__name__
        marks = (
            [pytest.mark.xfail(reason=EXEMPT[name], raises=AssertionError)]
            if name in EXEMPT
            else []
        )
        yield pytest.param(estimator, check, id=name, marks=marks)


@pytest.mark.parametrize(("estimator", "check"), list(estimator_checks()))
@pytest.mark.filterwarnings("ignore")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_cross_validation_on_arrays_and_on_a_dataset(data):
    X, y, groups = data
    adapter, cv = TestTimeAdapter(classifier(), random_state=0), GroupKFold(4)
    predicted = cross_val_predict(adapter, X, y, groups=groups, cv=cv)
    scores = cross_val_score(adapter, X, y, groups=groups, cv=cv)
    assert scores.mean() == pytest.approx(np.mean(predicted == y))
    assert scores.mean() > 0.55

    sliced = SliceDataset(helpers.as_dataset(X, y, groups))
    assert np.mean(cross_val_predict(adapter, sliced, y, groups=groups, cv=cv) == y) > 0.55
    assert (
        cross_val_score(adapter, sliced, y, groups=groups, cv=cv, scoring="f1_macro").mean() > 0.4
    )


def test_grid_search_reaches_a_method_given_by_name(network, data):
    X, y, groups = data
    grid = {"method__statistics": ["batch", "source"], "method__lr": np.array([0.0, 1e-4])}
    search = GridSearchCV(
        TestTimeAdapter(network, "tent"), grid, cv=GroupKFold(2), error_score="raise"
    )
    assert search.fit(X, y, groups=groups).best_params_["method__statistics"] == "source"
    assert search.estimator.method == "tent"


def test_groups_are_routed(network, data):
    X, y, groups = data
    adapter = TestTimeAdapter(network, "bn", mode="offline")
    X = X * (1 + 3 * groups[:, None, None])
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(RunningStandardizer(), FunctionTransformer(), adapter)
        predicted = pipeline.fit(X, y, groups=groups).predict(X, groups=groups)
        scores = cross_val_score(adapter, X, y, cv=GroupKFold(2), params={"groups": groups})
    assert_array_equal(
        predicted, adapter.predict(RunningStandardizer().transform(X, groups), groups)
    )
    assert scores.mean() == pytest.approx(adapter.score(X, y, groups))
    assert scores.mean() > adapter.score(X, y) + 0.05


def test_a_pipeline_around_a_trained_network_needs_no_fit(network, X):
    pipeline = make_pipeline(FunctionTransformer(np.negative), TestTimeAdapter(network))
    assert_array_equal(pipeline.predict(X), TestTimeAdapter(network).predict(-X))


@pytest.mark.parametrize("as_estimator", [False, True])
def test_eegnet_survives_pickles_clones_and_workers(as_estimator, tmp_path):
    X, y, groups = torch.randn(48, 3, 128).numpy(), np.arange(48) % 2, np.arange(48) // 16
    model = EEGNet(n_chans=3, n_outputs=2, n_times=128)
    adapter = TestTimeAdapter(classifier(model) if as_estimator else model, "ttime", random_state=0)
    expected = adapter.fit(X, y, groups).predict_proba(X, groups)
    joblib.dump(adapter, tmp_path / "adapter")
    for other in (
        joblib.load(tmp_path / "adapter"),
        pickle.loads(pickle.dumps(clone(adapter))).fit(X, y),
    ):
        assert_allclose(other.predict_proba(X, groups), expected, atol=1e-5)
    assert_allclose(adapter.set_params(n_jobs=2).predict_proba(X, groups), expected, atol=1e-4)
    # With the adapter's own setting, joblib keeps its workers, which take seconds to start.
    with joblib.parallel_config(max_nbytes=None):
        scores = cross_val_score(adapter.set_params(n_jobs=None), X, y, cv=2, n_jobs=2)
    assert np.isfinite(scores).all()


class LazyNight(torch.utils.data.Dataset):
    """Notes who reads it. If told to, the first worker that does dies in the middle."""

    def __init__(self, path, is_fatal=False):
        self.path, self.is_fatal, self.parent = Path(path), is_fatal, os.getpid()

    def __len__(self):
        return 60

    def __getitem__(self, row):
        if row == 30:
            self.path.with_suffix(f".read-by-{os.getpid()}").touch()
            mark = self.path.with_suffix(".killed")
            if self.is_fatal and os.getpid() != self.parent and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return np.load(self.path, mmap_mode="r")[row], 0


def test_dask_equals_serial_even_if_a_worker_dies(network, data, tmp_path):
    from distributed import Client, LocalCluster

    X, y, groups = data
    for group in range(4):
        np.save(tmp_path / f"{group}.npy", X[groups == group])
    nights = [LazyNight(tmp_path / f"{group}.npy", group == 2) for group in range(4)]
    dataset, adapter = (
        torch.utils.data.ConcatDataset(nights),
        TestTimeAdapter(network, "gated_tent"),
    )
    arguments = network, dataset, y, None, ["tent"]
    options = {"shifts": [Gain(0.5)], "verbose": False}
    place = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        spread = clone(adapter).set_params(n_jobs=-1).predict_proba(dataset)
        client.wait_for_workers(2)
        table = compare(*arguments, n_jobs=-1, **options)
    assert (tmp_path / "2.killed").exists()
    readers = {path.suffix for path in tmp_path.glob("*.read-by-*")}
    assert readers
    assert f".read-by-{os.getpid()}" not in readers
    assert_allclose(spread, adapter.predict_proba(X, groups), atol=1e-5)
    serial = compare(*arguments, **options)
    pd.testing.assert_frame_equal(
        *(t.drop(columns="ms_per_window") for t in (table, serial)), atol=1e-4
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [("CrossSubject", {}), ("CrossSubject", {"cs_mode": "train_trialwise"}), ("CrossSession", {})],
)
@pytest.mark.filterwarnings("ignore")
def test_moabb(kind, options, tmp_path, monkeypatch):
    import moabb.evaluations
    from moabb.datasets.fake import FakeDataset
    from moabb.paradigms import LeftRightImagery

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=2, n_sessions=2, n_runs=1, seed=0)
    evaluation = getattr(moabb.evaluations, f"{kind}Evaluation")(
        paradigm=LeftRightImagery(),
        datasets=[dataset],
        overwrite=True,
        hdf5_path=str(tmp_path),
        **options,
    )
    adapter = TestTimeAdapter(classifier(EEGNet, max_epochs=1), random_state=0)
    results = evaluation.process({"auto": make_pipeline(adapter)})
    assert len(results) == 4
    assert results.score.between(0, 1).all()
