"""Cross-validation of the tutorials' classifiers, and the tables and figures of its results."""

import numpy as np
import pandas as pd
import pytest
import torch
from braindecode import EEGClassifier
from braindecode.samplers import BalancedSequenceSampler, SequenceSampler
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from skorch.helper import SliceDataset

from braindecode_tta import Signal, TestTimeAdapter, viz
from braindecode_tta.evaluation import compare, summarize
from tests import helpers

TRAINING = {"classes": np.arange(5), "verbose": 0, "train_split": None, "batch_size": 16}
TRAINING |= {"optimizer": torch.optim.Adam, "lr": 0.02, "max_epochs": 4}


def with_sampler(sampler, form="first"):
    torch.manual_seed(0)
    settings = {"iterator_train__sampler": sampler, "iterator_train__shuffle": False}
    network = helpers.InContext(form, helpers.cnn())
    return EEGClassifier(network, criterion=torch.nn.CrossEntropyLoss, **TRAINING, **settings)


@pytest.mark.parametrize(
    ("form", "make"),
    [
        ("first", lambda rows: SequenceSampler(rows, 3, 1, randomize=True)),
        ("one", lambda rows: SequenceSampler(rows, 3, 1, randomize=True)),
        ("first", lambda rows: BalancedSequenceSampler(rows, 3, 200)),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_sampler_is_made_anew_for_each_fold(form, make):
    X, y, groups = helpers.simulate(4, 120, 0)
    windows = helpers.as_dataset(X, y, groups)
    model = with_sampler(make(windows.get_metadata()), form)
    results = compare(model, windows, None, None, ["auto"], cv=2, verbose=False)
    assert (len(results), results.error.isna().all()) == (8, True)
    assert results.accuracy.mean() > 0.6
    adapter = TestTimeAdapter(model, random_state=0)
    scores = cross_val_score(adapter, SliceDataset(windows), y, groups=groups, cv=GroupKFold(2))
    assert scores.mean() > 0.6
    assert len(model.iterator_train__sampler.metadata) == len(y)


class Rescale(TransformerMixin, BaseEstimator):
    seen = []  # noqa: RUF012

    def fit(self, X, y=None):
        self.seen.append(X[:, 0, 0].tolist())
        self.spread_ = X.std()
        return self

    def transform(self, X):
        return X / self.spread_


@pytest.mark.filterwarnings("ignore")
def test_a_pipelines_steps_learn_from_each_folds_training_windows_alone():
    X, y, groups = helpers.simulate(2, 150, 0)
    pipeline = make_pipeline(Rescale(), EEGClassifier(helpers.cnn(), **TRAINING))
    results = compare(pipeline, 1e4 * X, y, groups, [], cv=2, verbose=False)
    for seen, name in zip(Rescale.seen, results.recording, strict=True):
        assert seen == (1e4 * X)[groups != name, 0, 0].tolist()
    assert results.accuracy.mean() > 0.5


def test_the_predictions_are_those_behind_the_scores():
    X, y, groups = helpers.simulate(2, 60, 0)
    y, model = np.r_[-1, y[1:]], helpers.trained()
    results, rows = compare(model, X, y, groups, ["bn"], return_predictions=True, verbose=False)
    own = rows[rows.method == "bn"]
    assert own.y_true.tolist() == y.tolist()
    expected = TestTimeAdapter(model, "bn").predict_proba(X, groups)
    assert_allclose(own.filter(like="proba_"), expected, atol=1e-6)
    scored = rows[rows.y_true >= 0]
    found = (scored.y_true == scored.y_pred).groupby([scored.recording, scored.method]).mean()
    assert_allclose(found, results.set_index(["recording", "method"]).accuracy.sort_index())


@pytest.fixture
def results():
    base = np.linspace(0.5, 0.8, 7)
    steps = np.arange(1, 8) / 100
    scores = {"frozen": base, "a": base + steps, "b": base + steps * [-1, 1, 1, 1, 1, 1, 1] / 2}
    rows = [
        {"recording": k, "subject": k, "shift": "none", "method": m, "macro_f1": v, "error": None}
        for m, values in scores.items()
        for k, v in enumerate(values)
    ]
    return pd.DataFrame(rows)


def test_the_summary_corrects_for_its_tests_and_takes_any_reference(results):
    table = summarize(results).set_index("method")
    # Of 128 patterns of signs, two are as extreme as a's, and four as b's.
    assert_allclose(table.p_value[["a", "b"]], [2 / 128, 4 / 128])
    assert_allclose(table.p_holm, [np.nan, 4 / 128, 4 / 128])
    assert table.score_sd["frozen"] == pytest.approx(np.linspace(0.5, 0.8, 7).std(ddof=1))
    assert summarize(results, against="a").set_index("method").gain["frozen"] == pytest.approx(
        -0.04
    )
    with pytest.raises(ValueError, match="no 'c' rows.*'a', 'b'"):
        summarize(results, against="c")


def test_the_figure_has_the_summarys_intervals(results):
    table, (ax,) = summarize(results).set_index("method"), viz.plot_gains(results).axes
    segments = [c.get_segments()[0] for c in ax.collections if hasattr(c, "get_segments")]
    drawn = [segment[:, 0] for segment in segments if segment[0, 1] == segment[1, 1]]
    assert_allclose(drawn, 100 * table.loc[["a", "b"], ["ci_low", "ci_high"]])


def test_a_calibration_leaves_out_people_and_counts_them():
    (X, y, groups), adapter = helpers.source(), TestTimeAdapter(helpers.trained(), "frozen")
    with pytest.warns(UserWarning, match="6 scored recordings of 3 people"):
        found = adapter.calibrate(0.5 * X, y, groups, subjects=groups // 2).calibration_
    assert (found["n_groups"], found["n_subjects"], found["left_out"]) == (6, 3, "subjects")


def test_right_labels_are_not_blamed_where_the_network_fails():
    X, y = helpers.night()
    with pytest.warns(UserWarning) as said:  # noqa: PT030
        TestTimeAdapter(helpers.trained(2), "frozen").calibrate(X, 1 - np.isin(y, (2, 3)))
    words = " ".join(str(item.message) for item in said).lower()
    assert "the network fails on these data" in words
    assert "recode" not in words


def test_every_missing_channel_is_named():
    signal = Signal(channels=["C3", "C4", "O1"], sfreq=100, window=2)
    raw = helpers.as_raw(helpers.night()[0].reshape(1, -1), ["C4"])
    with pytest.raises(ValueError, match="'C3' and no channel 'O1'.*all of its 3 channels"):
        TestTimeAdapter(helpers.cnn(n_chans=3), signal=signal).predict(raw)


def test_atta_says_when_it_has_nothing_to_fuse():
    with pytest.warns(UserWarning, match="only one modality"):
        TestTimeAdapter(helpers.trained(), "atta").predict(helpers.night()[0][:20])
