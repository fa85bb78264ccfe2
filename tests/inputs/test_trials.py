"""What a recording and a trial are, and the alignment in front of any method. All is simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import compare
from braindecode_tta.preprocessing import Alignment
from tests.methods.auto.test_order import INTERLEAVED, as_epochs, network, trials

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def study():
    X, y = trials(96, 1, 0.6)
    epochs, k = as_epochs(X, 4), np.arange(96)
    epochs.metadata = pd.DataFrame({"subject": k // 48, "session": k // 24 % 2, "run": k // 12 % 2})
    return X, y, epochs


def test_runs_are_one_recording_and_groups_may_name_columns(study):
    epochs, adapter = study[2], TestTimeAdapter(network(), **INTERLEAVED)
    for groups, size in ((None, 24), ("subject", 48), (["subject", "session", "run"], 12)):
        expected = adapter.predict_proba(epochs, np.arange(96) // size)
        assert_allclose(adapter.predict_proba(epochs, groups), expected, atol=1e-4)


def test_a_list_of_single_trials_is_one_epochs_again(study):
    epochs, adapter = study[2], TestTimeAdapter(network(), **INTERLEAVED)
    listed = [epochs[k] for k in range(len(epochs))]
    assert_allclose(adapter.predict_proba(listed), adapter.predict_proba(epochs), atol=1e-5)


def test_trials_that_would_each_be_a_recording_are_refused(study):
    with pytest.raises(ValueError, match="If these are trials, pass groups"):
        TestTimeAdapter(network()).predict(np.split(study[0], 96))


def test_the_trace_has_onsets_and_one_stream_is_scored_by_person(study):
    _, y, epochs = study
    trace = TestTimeAdapter(network()).trace(epochs)
    assert (trace.onset[:3].tolist(), trace.trial[:3].tolist()) == ([0, 4, 8], [0, 1, 2])
    results = compare(network(), epochs, y, np.zeros(96), verbose=False, **INTERLEAVED)
    assert results[results.method == "auto"].subject.tolist() == [0, 1]


@pytest.mark.parametrize("kind", ["euclid", "riemann"])
def test_alignment_is_whole_offline_and_by_the_trials_so_far_online(kind, study, tmp_path):
    X, frozen = study[0][:24], TestTimeAdapter(network(), "frozen")
    whole = frozen.predict_proba(Alignment(kind).fit_transform(X))
    adapter = TestTimeAdapter(network(), "frozen", align=kind)
    assert_allclose(adapter.set_params(mode="offline").predict_proba(X), whole, atol=1e-4)
    online = adapter.set_params(mode="online").predict_proba(X)
    assert_allclose(online[-1], whole[-1], atol=0.02)
    stream = adapter.stream()
    first = stream.push(X[:9])
    stream.save(tmp_path / "stream")
    rest = adapter.stream(resume=tmp_path / "stream").push(X[9:])
    assert_allclose(np.r_[first, rest], online, atol=1e-4)


@pytest.mark.parametrize("fault", ["flat", "average reference"])
def test_alignment_takes_a_singular_covariance(fault, study):
    X = study[0]
    X = X * [[1], [1], [1], [0]] if fault == "flat" else X - X.mean(1, keepdims=True)
    whitened = Alignment().fit_transform(X)
    variances = np.linalg.eigvalsh(np.einsum("nct,ndt->cd", whitened, whitened) / 96 / 64)
    assert_allclose(variances, [0, 1, 1, 1], atol=0.02)
