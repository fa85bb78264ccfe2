"""Labels that reach a running stream."""

import signal
from itertools import repeat
from threading import Event, current_thread, main_thread
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from mne_lsl.lsl import StreamInfo
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta import TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.app.live.markers import window_at
from braindecode_tta.datasets import STAGES
from braindecode_tta.supervised.feedback import KEPT, REACH
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore:.*(only one modality|were flat)")
SWAP = np.array([0, 1, 3, 2, 4])


@pytest.fixture(scope="module")
def trials():
    """Shuffled windows, whose labels call by other numbers what the network has learnt."""
    X, y = helpers.night()
    rows = np.random.default_rng(0).permutation(len(y))[:160]
    return X[rows], SWAP[y[rows]]


def opened(method="auto", **options):
    method = helpers.small(method) if method != "auto" else method
    return TestTimeAdapter(
        helpers.trained(), method, order="interleaved", random_state=0, **options
    )


@pytest.mark.parametrize("method", ["auto", "frozen", "gated_tent", "atta", "prototype", "tent"])
def test_later_outputs_use_the_labels_with_any_method(method, trials):
    (X, y), adapter = trials, opened(method)
    plain, stream = adapter.predict_proba(X), adapter.stream()
    first = stream.push(X[:83])
    stream.tell(np.arange(83), y[:83])
    rest = helpers.pushed(stream, X[83:], [])
    assert_allclose(first, plain[: len(first)], atol=1e-5)
    told, untold = rest[-77:].argmax(1), plain[83:].argmax(1)
    now, before, unswapped = (np.mean(own == y[83:]) for own in (told, untold, SWAP[untold]))
    assert now - before > 0.6 * (unswapped - before) > 0.1


def test_labels_may_come_late_out_of_order_and_be_corrected_or_taken_back(trials):
    (X, y), streams = trials, [opened().stream() for _ in range(3)]
    for stream in streams:
        stream.push(X[:60])
    streams[0].tell(range(40), y[:40])
    streams[1].tell([50, 7], [0, (y[7] + 1) % 5]).tell([50], ["unscored"])
    for position in np.random.default_rng(0).permutation(40):
        streams[1].tell(position, y[position])
    streams[2].tell([3], [y[3]]).tell([3], [-1]).tell([], [])
    at_once, one_by_one, none = (stream.push(X[60:]) for stream in streams)
    assert_allclose(one_by_one, at_once, atol=1e-6)
    assert_allclose(none, opened().predict_proba(X)[60:], atol=1e-5)
    assert np.abs(at_once - none).max() > 0.5


@pytest.mark.parametrize("method", ["auto", "tent"])
def test_labels_are_resumed_and_are_gone_after_a_reset(method, trials, tmp_path):
    (X, y), adapter = trials, opened(method)
    stream = adapter.stream()
    stream.push(X[:43])
    stream.tell(range(20, 43), y[20:43]).save(tmp_path / "stream")
    resumed = adapter.stream(resume=tmp_path / "stream")
    assert_array_equal(resumed.push(X[43:80]), stream.push(X[43:80]))
    ends = [helpers.pushed(own.tell([2, 70], y[[2, 70]]), X[80:], []) for own in (resumed, stream)]
    assert_array_equal(*ends)
    stream.reset()
    assert_allclose(helpers.pushed(stream, X, []), adapter.predict_proba(X), atol=1e-5)


def test_the_size_of_the_pushes_does_not_matter(trials):
    (X, y), outputs = trials, []
    for sizes in ([], [1, 7, 0, 30]):
        stream = opened().stream()
        helpers.pushed(stream, X[:50], sizes)
        outputs.append(helpers.pushed(stream.tell(range(30), y[:30]), X[50:], sizes))
    assert_allclose(*outputs, atol=1e-4)


def test_an_offline_stream_uses_its_labels_at_the_flush(trials):
    (X, y), stream = trials, opened(mode="offline").stream()
    stream.push(X)
    told, untold = (
        stream.tell(range(60), y[:60]).flush().argmax(1),
        opened(mode="offline").predict(X),
    )
    now, before, unswapped = (np.mean((own == y)[60:]) for own in (told, untold, SWAP[untold]))
    assert now - before > 0.6 * (unswapped - before) > 0.1


def test_stages_are_told_by_name():
    X, _, _ = helpers.make_sleep_recordings(1, 30, random_state=0)
    streams = [TestTimeAdapter.pretrained("starter").stream() for _ in range(2)]
    for stream, labels in zip(streams, (["R", "wake"], [STAGES.index("REM"), 0]), strict=True):
        stream.push(X[:20])
        stream.tell([18, 19], labels)
    assert_array_equal(*(stream.push(X[20:]) for stream in streams))


def test_a_bad_window_teaches_nothing(trials):
    X = trials[0].copy()
    X[5] = 0
    stream = opened().stream()
    stream.push(X[:20])
    assert_allclose(stream.tell(5, 2).push(X[20:]), opened().predict_proba(X)[20:], atol=1e-5)


@pytest.mark.parametrize(
    ("positions", "labels", "words"),
    [
        ([3, 20], [0, 0], "20 is out of range"),
        ([3, -1], [0, 0], "out of range"),
        ([3, 4], [0, 9], "9 is unknown"),
        ([3, 4], [0], "a label for each"),
        ([0.5], [0], "whole numbers"),
    ],
)
def test_a_call_that_is_refused_changes_nothing(positions, labels, words, trials):
    X, stream = trials[0], opened().stream()
    with pytest.raises(ValueError, match="No window has been pushed"):
        stream.tell([0], [0])
    stream.push(X[:20])
    with pytest.raises(ValueError, match=words):
        stream.tell(positions, labels)
    assert_allclose(stream.push(X[20:]), opened().predict_proba(X)[20:], atol=1e-5)


def test_memory_is_bounded_and_a_label_from_too_long_ago_is_refused(trials, tmp_path):
    (X, y), stream, sizes = trials, opened("frozen").stream(), []
    for n_pushed in range(len(X), 11 * len(X), len(X)):
        stream.push(X)
        stream.tell(range(n_pushed - len(X), n_pushed), y).save(tmp_path / "stream")
        sizes.append((tmp_path / "stream").stat().st_size)
    assert max(sizes[6:]) < 1.01 * min(sizes[6:])
    assert len(stream._feedback._labels) == KEPT
    stream.tell(n_pushed - REACH, 0)
    stream.tell(n_pushed - REACH - 1, -1)  # a label that is kept can be taken back
    with pytest.raises(ValueError, match=f"too long ago.*{REACH} windows"):
        stream.tell(n_pushed - REACH - 1, 0)
    assert all(f"{limit} windows" in stream.tell.__doc__ for limit in (REACH, KEPT))


def test_a_marker_lies_in_the_window_of_its_time_stamp():
    segments = [{"lsl_time": 100.0, "onset": 0.0}, {"lsl_time": 500.0, "onset": 61.0}]
    found = [window_at(stamp, segments, 30) for stamp in (99.9, 100, 129.9, 130, 500, 529.5)]
    assert found == [None, 0, 0, 1, 2, 3]


@pytest.mark.usefixtures("_in_a_folder")
def test_the_live_command_takes_labels_from_a_marker_stream(network, X, monkeypatch, capsys):
    """The marker stream's clock has drifted to 1,000 s behind that of the EEG."""
    described = StreamInfo("bed", "eeg", 1, 100, "float32", "bed")
    described.set_channel_names(["C3-M2"])
    described.set_channel_units("microvolts")
    samples, stamps, told = X.reshape(-1, 1), 2000 + np.arange(X.size) / 100, []

    def chunks():
        yield samples[:1100], stamps[:1100]
        assert has_drifted.wait(30)
        told.extend([(["N3"], 1003.0), None, (["cue"], 1004.0), (["4"], 1009.5)])
        yield samples[1100:1150], stamps[1100:1150]
        yield samples[1150:4000], stamps[1150:4000]
        signal.raise_signal(signal.SIGINT)
        yield from repeat((samples[:0], stamps[:0]))

    eeg = Mock(**{"get_sinfo.return_value": described, "time_correction.return_value": 0.0})
    has_drifted, offsets = Event(), [990.0, 1000.0]

    def time_correction(_):
        assert current_thread() is not main_thread()  # or the EEG would wait
        if not offsets:
            has_drifted.set()
        return offsets.pop(0) if offsets else 1000.0

    def pull_sample(_):
        marker = told.pop(0) if told else ([], None)
        return marker or b"\xe9veil".decode()

    markers = Mock(time_correction=time_correction, pull_sample=pull_sample)
    monkeypatch.setattr("braindecode_tta.app.live.markers._SEARCH_EVERY", 0.01)
    eeg.pull_chunk.side_effect = chunks()
    sources = {"bed": [described], "cues": ["cues"]}
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", lambda *_, name, **__: sources[name])
    monkeypatch.setattr("mne_lsl.lsl.StreamInlet", lambda s, **_: markers if s == "cues" else eeg)
    adapter = TestTimeAdapter(network, "frozen").fit(helpers.as_epochs(X, ["C3-M2"]))
    adapter.save("adapter")
    command = "live adapter --stream bed --markers cues --out bed.tsv"
    assert not main([*command.split(), "--architecture", "tests.helpers:cnn"])
    stream = adapter.stream()
    expected = np.r_[stream.push(X[:5]), stream.tell([1, 4], [3, 4]).push(X[5:20])]
    assert_allclose(pd.read_csv("bed.tsv", sep="\t").filter(like="proba_"), expected, atol=2e-3)
    assert np.abs(expected - adapter.predict_proba(X[:20])).max() > 0.1
    said = capsys.readouterr().err
    assert "'cue' is passed over" in said
    assert "not UTF-8" in said
