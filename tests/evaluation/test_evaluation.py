"""Shifts, metrics, compare and the plots."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from braindecode import EEGClassifier
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta import evaluation as ev
from braindecode_tta.evaluation import _task, compare
from braindecode_tta.methods import GatedTent, Prototype, Tent
from tests import helpers


@pytest.fixture
def data():
    return helpers.simulate(2, 40, 3, n_nights=2)


@pytest.mark.parametrize(
    "shift",
    [
        ev.GaussianNoise(),
        ev.ShotNoise(),
        ev.Gain(2),
        ev.Polarity(),
        ev.LowPass(8, 100),
        ev.MainsHum(1, 128),
        ev.DroppedChannel(),
    ],
)
def test_shifts_are_seeded_copies_and_augment(shift, X):
    original = X.copy()
    assert_array_equal(shift(X), shift(X))
    assert_array_equal(X, original)
    assert 20 < (shift.as_augmentation(0.5)(torch.tensor(X)).numpy() != X).any((1, 2)).sum() < 55


def test_noise_levels(X):
    assert (ev.GaussianNoise("high")(X) - X).std() == pytest.approx(0.3 * X.std(), rel=0.03)
    assert ev.ShotNoise("high", (-1, 1))(0 * X).std() == pytest.approx(
        2 * (0.5 / 1000) ** 0.5, rel=0.03
    )


def test_metrics_leave_out_unscored_windows_and_absent_classes():
    got = ev.compute_metrics(
        [0, 0, 1, -1], [[0.8, 0.1, 0.1], [0.2, 0.2, 0.6], [0.1, 0.8, 0.1], [0, 0, 1]]
    )
    expected = {
        "accuracy": 2 / 3,
        "balanced_accuracy": 0.75,
        "macro_f1": 5 / 6,
        "weighted_f1": 7 / 9,
        "kappa": 0.5,
        "auroc": 1,
        "ece": 1 / 3,
        "f1_2": np.nan,
    }
    assert_allclose([got[name] for name in expected], list(expected.values()))


def test_summary_counts_each_subject_once():
    results = pd.DataFrame(
        {
            "recording": [0, 1, 2] * 2,
            "subject": [0, 0, 1] * 2,
            "method": np.repeat(["frozen", "m"], 3),
            "shift": "none",
            "macro_f1": [0.5, 0.5, 0.5, 0.4, 0.8, 0.8],
            "error": None,
        }
    )
    row = ev.summarize(results).iloc[1]
    assert_allclose(
        [row.gain, row.ci_high, row.worst, row.harmed], [0.2, 1.47062, -0.1, 1 / 3], atol=1e-4
    )


def test_failures_and_idle_methods_are_reported(network, data):
    methods = {
        "tent": "tent",
        "broken": Prototype(head="nowhere"),
        "idle": GatedTent(batch_size=99),
    }
    with pytest.warns(UserWarning, match="'broken'.*failed|'idle'.*never updated") as caught:
        results = compare(network, *data, methods, shifts={"none": None, "mixed": ev.Shuffle()})
    assert len(caught) == 2
    assert len(results) == 4 * 4 * 2
    assert_array_equal(results.macro_f1.isna(), results.method == "broken")
    X, y, _ = data
    assert results.accuracy[1] == TestTimeAdapter(network, "tent").score(X[:40], y[:40])
    for labels, message in [(y[:-1], "one value per window"), (y + 3, "does not know")]:
        with pytest.raises(ValueError, match=message):
            compare(network, X, labels, None, ["tent"])


def test_the_cache_serves_only_what_is_unchanged(network, data, tmp_path, monkeypatch):
    runs, timed, (X, y, groups) = [], _task._timed, data
    monkeypatch.setattr(_task, "_timed", lambda *args: runs.append(1) or timed(*args))

    def n_runs(method, **options):
        runs.clear()
        compare(network, X, y, groups, {"m": method}, cache=tmp_path, verbose=False, **options)
        return len(runs)

    assert [n_runs(Tent()), n_runs(Tent()), n_runs(Tent(lr=0.1))] == [8, 0, 4]
    X[0, 0, 0] += 1
    assert n_runs(Tent()) == 2
    assert [n_runs(Tent(), shifts={"s": lambda X, k=k: k * X}) for k in (2, 3)] == [8, 8]
    network[2] = torch.nn.ELU()
    assert n_runs(Tent()) == 8
    network[0].bias.data += 1
    assert n_runs(Tent()) == 8


def test_the_cache_unpickles_nothing(network, data, tmp_path):
    class Trap:
        def __reduce__(self):
            return pytest.fail, ("a cached file was unpickled",)

    def run():
        return compare(network, *data, ["bn"], cache=tmp_path, verbose=False).macro_f1

    first = run()
    for path in list(tmp_path.iterdir()):
        for suffix in (path.suffix, ".pkl", ".joblib", ""):
            path.with_suffix(suffix).write_bytes(pickle.dumps(Trap()))
    with pytest.warns(UserWarning, match="computed again"):
        assert_array_equal(run(), first)


def test_cv_keeps_subjects_apart_and_trains_once(data, tmp_path, capsys):
    dataset = helpers.as_dataset(*data, subjects=[5, 6, 5, 6])
    model = EEGClassifier(helpers.cnn(), max_epochs=1, batch_size=16, train_split=None)
    for n_fits in (2, 0):
        results = compare(model, dataset, None, None, ["bn", "tent"], cv=2, cache=tmp_path)
        assert capsys.readouterr().out.count("train_loss") == n_fits
    assert results.groupby("subject").fold.nunique().to_dict() == {5: 1, 6: 1}
    with pytest.raises(ValueError, match="both sides"):
        compare(model, dataset, None, None, ["bn"], cv=KFold(2))


def test_plots_draw_on_the_given_axes(network, data):
    X, y, _ = data
    trace = TestTimeAdapter(network, "gated_tent").trace(X)
    results = compare(network, *data, ["bn"], shifts={"1": None, "2": ev.Gain(2)}, verbose=False)
    for draw, label in [
        (lambda ax: viz.plot_hypnograms(y, y, trace.prediction, ax=ax), "Time (h)"),
        (lambda ax: viz.plot_trace(trace, ax=ax), "Time (h)"),
        (lambda ax: viz.plot_gains(results, shift="2", ax=ax), "Macro-F1"),
        (lambda ax: viz.plot_shift_curve(results, {"1": 1, "2": 2}, ax=ax), "Shift"),
        (lambda ax: viz.plot_confusion(y, trace.prediction, ax=ax), "Predicted"),
        (
            lambda ax: viz.plot_reliability(y, trace.filter(like="proba_").to_numpy(), ax=ax),
            "Confidence",
        ),
    ]:
        figure, ax = plt.subplots()
        assert draw(ax) is figure
        assert ax.has_data()
        assert ax.get_xlabel().startswith(label)
    ax = viz.plot_hypnograms([4, 3, -1]).axes[0]
    assert [
        ax.get_yticklabels()[int(v)].get_text() for v in ax.patches[0].get_data().values[:2]
    ] == ["REM", "N3"]


@pytest.mark.filterwarnings("error")
def test_the_updates_of_auto_are_counted(network):
    X, y = helpers.night()
    expected = TestTimeAdapter(network).trace(0.2 * X).updated.sum()
    results = compare(network, 0.2 * X, y, None, ["auto"], verbose=False)
    assert results.n_updates.tolist() == [0, expected]
    assert expected > 200
