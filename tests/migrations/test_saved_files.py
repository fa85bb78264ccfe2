"""What a release saved opens whole, and goes on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta import Review, Signal, SourceProfile, TestTimeAdapter
from braindecode_tta.app.folder.setup import Setup
from braindecode_tta.app.live.files import LiveFiles
from braindecode_tta.methods import GatedTent
from braindecode_tta.migrations.answers import upgraded_rows
from braindecode_tta.preprocessing import BandPass, Notch
from braindecode_tta.smoothing import HMM
from braindecode_tta.training import load_network
from tests import helpers, nights, reviews
from tests.supervised.test_gaussian_process import coupled

TESTS = Path(__file__).parents[1]
SAVED = TESTS / "saved" / "v1"


@pytest.fixture
def X():
    return 0.2 * helpers.night()[0][:24]


def test_streams_of_format_version_1_still_open(X):
    network, paths = load_network(SAVED / "network", helpers.cnn()), sorted(SAVED.glob("*.stream"))
    assert len(paths) == 15
    then = np.load(SAVED / "learnt" / "outputs.npz")
    for path in paths:
        adapter = TestTimeAdapter(network, helpers.small(path.stem), profile=SAVED / "profile")
        stream = adapter.stream(resume=path)
        assert_allclose(helpers.softmax(stream.network(), X), then[path.stem], atol=0.02)
        rest = helpers.pushed(stream, X[11:], [])
        assert len(rest) >= 13
        # These three go on by auto's judge, which the first 11 windows were not shown to.
        if path.stem not in ("auto", "atta", "prototype"):
            assert_allclose(rest, adapter.predict_proba(X)[-len(rest) :], atol=5e-3)


@pytest.mark.parametrize("name", ["bare", "profile"])
def test_auto_of_format_version_1_resumes_with_what_it_had_learnt(name):
    network = load_network(SAVED / "network", helpers.cnn())
    adapter = TestTimeAdapter(network, profile=SAVED / "profile" if name == "profile" else None)
    X = 0.2 * helpers.night()[0][200:]
    stream = adapter.stream(resume=SAVED / "learnt" / f"{name}.stream")
    then = np.load(SAVED / "learnt" / "outputs.npz")
    assert_allclose(helpers.softmax(stream.network(), X), then[f"{name} exported"], atol=0.02)
    agrees = [
        p.argmax(1) == then[name].argmax(1) for p in (stream.push(X), helpers.softmax(network, X))
    ]
    assert agrees[0].mean() > 0.9 > 0.6 > agrees[1].mean()


def test_published_streams_of_format_version_1_keep_their_settings(X):
    network = load_network(SAVED / "network", helpers.cnn())
    former = GatedTent(statistics="batch", batch_size=128, lr=5e-4, judge=False)
    with pytest.warns(UserWarning, match="earlier as_published.*128"):
        stream = TestTimeAdapter(network, GatedTent.as_published()).stream(
            resume=SAVED / "learnt" / "published.stream"
        )
    expected = TestTimeAdapter(network, former).predict_proba(X)
    assert_allclose(helpers.pushed(stream, X[11:], []), expected, atol=1e-4)


def test_files_of_format_version_2_still_open():
    folder, samples = TESTS / "saved" / "v2", 0.2e-6 * helpers.night()[0].reshape(1, -1)
    adapter, then = TestTimeAdapter.load(folder / "adapter"), np.load(folder / "outputs.npy")
    assert adapter.profile.ch_names == SourceProfile.load(folder / "profile").ch_names == ("C3-M2",)
    assert (adapter.sequence, type(adapter.smoothing)) == (None, HMM)
    rest = adapter.stream(resume=folder / "stream").push_samples(samples[:, 4321:8000])
    assert_allclose(rest, then, atol=1e-3)


@pytest.mark.parametrize("name", ["bare", "noise", "tent"])
def test_streams_of_format_version_2_resume_with_their_correction(name):
    network, X = load_network(SAVED / "network", helpers.cnn()), helpers.night()[0]
    noisy = (X + 2 + np.random.default_rng(0).normal(0, 0.4, X.shape)).astype("f4")
    X, options = {
        "bare": (0.2 * X, {}),
        "noise": (noisy, {"profile": SAVED / "profile"}),
        "tent": (0.2 * X, {"method": helpers.small("tent", statistics="auto")}),
    }[name]
    folder = TESTS / "saved" / "v2" / "learnt"
    stream = TestTimeAdapter(network, **options).stream(resume=folder / f"{name}.stream")
    then = np.load(folder / "outputs.npz")
    assert_allclose(helpers.softmax(stream.network(), X[200:]), then[f"{name} exported"], atol=1e-3)
    start, y = 203 if name == "noise" else 43, helpers.night()[1]
    held, now = helpers.softmax(stream.network(), X[start:]), helpers.pushed(stream, X[start:], [])
    assert_allclose(now[-len(held) :][:32], held[:32], atol=0.03)
    right = [(p[-97:].argmax(1) == y[-97:]).mean() for p in (now, helpers.softmax(network, X))]
    assert right[0] > right[1] + 0.05


def test_files_of_format_version_3_still_open():
    folder, samples = TESTS / "saved" / "v3", 0.2e-6 * helpers.night()[0].reshape(1, -1)
    adapter = TestTimeAdapter.load(folder / "adapter")
    assert (adapter.signal.band, adapter.signal.scale) == ((0.3, 35), "robust")
    rest = adapter.stream(resume=folder / "stream").push_samples(samples[:, 30_021:36_000])
    then = np.load(folder / "outputs.npy")
    assert_allclose(rest[:15], then[:15], atol=1e-3)  # up to the next vote, by today's rules
    assert_array_equal(rest.argmax(1), then.argmax(1))


def test_files_of_format_version_4_still_open():
    folder, X = TESTS / "saved" / "v4", helpers.night()[0][::4]
    adapter = TestTimeAdapter.load(folder / "adapter", helpers.cnn())
    then, review = np.load(folder / "outputs.npz"), Review.load(folder / "review")
    assert adapter.calibration_["strength"] > 0
    assert_allclose(
        adapter.stream(resume=folder / "stream").push(X[30:]), then["stream"], atol=1e-3
    )
    stream = TestTimeAdapter(adapter.model).stream(resume=folder / "auto.stream")
    rest = stream.push(0.3 * helpers.night()[0][200:])
    assert_allclose(rest, np.load(folder / "auto.npy"), atol=1e-3)
    assert_allclose(review.predict_proba(), then["review"], atol=1e-6)
    assert_allclose(
        [review.agreement()[k] for k in ("n", "accuracy", "low", "high")], then["agreement"]
    )


def test_auto_of_format_version_5_says_what_has_changed_and_its_stream_goes_on():
    folder, X = TESTS / "saved" / "v5", helpers.night()[0]
    with pytest.warns(UserWarning, match="earlier release.*decided otherwise"):
        adapter = TestTimeAdapter.load(folder / "auto.adapter", helpers.cnn())
    rows = np.random.default_rng(0).permutation(300)[250:]
    rest = adapter.stream(resume=folder / "shuffled.stream").push(0.5 * X[rows])
    # Scattered windows of one channel are no longer taken for trials, so it is as a new stream.
    anew = adapter.predict(0.5 * X[np.random.default_rng(0).permutation(300)])[250:]
    assert np.mean(rest.argmax(1) == anew) > 0.9


def test_the_starter_loads_without_a_notice(recwarn):
    assert TestTimeAdapter.pretrained("starter").profile.order == "runs"
    assert not [said for said in recwarn if "earlier release" in str(said.message)]


def assert_same_cells(saved, *names):
    for name in names:
        then = nights.table(TESTS / "saved" / saved / name)
        assert nights.table(Path("out", name))[then.columns].equals(then)


def derive_the_reviewed_stages_again(version):
    shutil.copytree(TESTS / "saved" / version / "folder", "out")
    before = reviews.table("reviewed", "night")
    Path("out/night_reviewed.tsv").unlink()
    assert reviews.review("--apply") == 0
    assert reviews.table("reviewed", "night").equals(before)


@pytest.mark.usefixtures("_in_a_folder")
def test_a_reviewed_folder_of_format_version_4_goes_on():
    derive_the_reviewed_stages_again("v4")
    Path("out/night_ask.tsv").write_text("epoch\tstage\n30\tW\n")
    assert reviews.review("--apply") == 0
    assert reviews.answered("night") == {3: "N1", 20: "unscored", 30: "W"}
    assert (reviews.summary().n_answered, reviews.summary().lights_off) == (3, 60)


@pytest.mark.parametrize("version", [4, 5])
def test_a_review_keeps_its_stages_however_often_it_is_saved(version, tmp_path):
    folder = TESTS / "saved" / f"v{version}"
    review = Review.load(folder / "channels.review")
    review.tell(0, 2).save(tmp_path / "again")
    for opened in (review, Review.load(tmp_path / "again")):
        assert_allclose(
            opened.forget(0).predict_proba(), np.load(folder / "channels.npy"), atol=1e-6
        )
    assert b'"format_version":"7"' in (tmp_path / "again").read_bytes()


@pytest.mark.usefixtures("_in_a_folder")
def test_a_reviewed_folder_of_format_version_5_opens():
    derive_the_reviewed_stages_again("v5")
    assert (reviews.table("reviewed", "night").source == "inferred").any()


def test_files_of_format_version_6_open():
    folder, (X, y) = TESTS / "saved" / "v6", coupled(40, 0)
    adapter = TestTimeAdapter.load(folder / "adapter", helpers.cnn(2, n_chans=4))
    then, review = np.load(folder / "outputs.npz"), Review.load(folder / "review")
    stream = adapter.stream(resume=folder / "stream").tell(15, y[15])
    assert stream._feedback._labels == {k: y[k] for k in [*range(10), 15]}
    # On trials, the labels now teach the recording's own decoder.
    found = adapter.predict_proba(X), stream.push(X[20:]), review.predict_proba()
    for name, probabilities in zip(("adapter", "stream", "review"), found, strict=True):
        assert_allclose(probabilities, then[name], atol=0.1)
        assert (probabilities.argmax(1) == then[name].argmax(1)).all()
    assert review.agreement()["accuracy"] == then["accuracy"]


@pytest.mark.usefixtures("_in_a_folder")
def test_a_checked_folder_of_format_version_6_opens():
    derive_the_reviewed_stages_again("v6")
    assert_same_cells("v6/folder", "checks.tsv", "night_answers.tsv")


@pytest.mark.parametrize("name", ["auto", "gated_tent", "atta", "prototype"])
@pytest.mark.filterwarnings("ignore:ATTA has only one")
def test_streams_of_sleep_of_format_version_6_go_on(name):
    folder, X = TESTS / "saved" / "v6" / "sleep", 0.3 * helpers.night()[0]
    network, then = load_network(folder / "network", helpers.cnn()), np.load(folder / "outputs.npz")
    stream = TestTimeAdapter(network, helpers.small(name)).stream(resume=folder / f"{name}.stream")
    assert_allclose(helpers.softmax(stream.network(), X[260:]), then[f"{name} exported"], atol=1e-3)
    assert np.mean(helpers.pushed(stream, X[203:], []).argmax(1) == then[name].argmax(1)) > 0.9


def test_the_other_kinds_of_file_of_format_version_6_open(X):
    folder = TESTS / "saved" / "v6" / "sleep"
    network, then = load_network(folder / "network", helpers.cnn()), np.load(folder / "outputs.npz")
    adapter = TestTimeAdapter(network, profile=folder / "profile", smoothing="hmm")
    assert adapter.score(*helpers.night()) > 0.7
    stream = TestTimeAdapter(network, "frozen").stream(resume=folder / "told.stream")
    assert stream._feedback._labels == {k: helpers.night()[1][k] for k in range(0, 60, 6)}
    assert (stream.push(0.5 * helpers.night()[0][60:90]).argmax(1) == then["told"].argmax(1)).all()
    review = Review.load(folder / "review")
    assert_allclose(review.predict_proba(), then["review"], atol=1e-6)
    assert review.agreement()["accuracy"] == then["accuracy"]
    rest = BandPass(100).stream(resume=folder / "preprocessing").push(5 * X[11:])
    assert_allclose(rest, BandPass(100).transform(5 * X)[11:], atol=1e-5)


def test_a_live_run_of_format_version_6_goes_on():
    network = load_network(SAVED / "network", helpers.cnn())
    adapter = TestTimeAdapter(network, "frozen", signal=Signal(["C3-M2"], 100, 2))
    files = LiveFiles(TESTS / "saved/v6/live/stages.tsv", Setup.of(adapter, {}))
    assert (files.n_written, files.clock["n_samples"]) == (5, 1050)
    X = helpers.night()[0][:10]
    rest = adapter.stream(resume=files.stream).push_samples(1e-6 * X.reshape(1, -1)[:, 1050:])
    assert_allclose(rest, helpers.softmax(network, X[5:]), atol=1e-4)


@pytest.mark.usefixtures("_in_a_folder")
def test_a_folder_of_format_version_6_keeps_both_scorers_and_their_check():
    shutil.copytree(TESTS / "saved/v6/two_scorers", "out")
    assert reviews.review("--apply") == 0
    assert_same_cells("v6/two_scorers", "checks.tsv", "night_answers.tsv")
    answers = reviews.table("answers", "night").query("action == 'answer'")
    firsts = answers[answers.scorer == "first"]
    assert reviews.answered("night") == dict(
        zip(firsts.epoch.astype(int), firsts.stage, strict=True)
    )
    assert reviews.summary().n_disputed == 4
    assert (reviews.summary().scorers, reviews.summary().n_shared) == ("first, second", 12)


def test_rows_that_named_no_other_are_given_the_one_that_they_meant():
    steps = [
        *[("a", "answer", "page", "30"), ("b", "answer", "page", "30")],
        *[("c", "undo", "page", "30"), ("d", "undo", "page", "30"), ("e", "audit", "page", "")],
        *[("f", "answer", "audit", "60"), ("g", "audit ends", "page", "")],
    ]
    blank = {"signal": "sha-1", "about": ""}
    rows = [blank | dict(zip(("id", "action", "via", "onset"), s, strict=True)) for s in steps]
    rows.append(blank | {"id": "h", "action": "audit stored", "about": "e", "drawn": "e3"})
    upgraded = upgraded_rows(rows)
    assert [row["about"] for row in upgraded] == ["", "", "b", "a", "", "e", "e"]
    assert upgraded[4]["drawn"] == "e3"
    assert upgraded_rows(upgraded) == upgraded


def test_preprocessing_of_format_version_1_still_opens(X):
    rest = BandPass(100).stream(resume=SAVED / "preprocessing").push(X[11:])
    assert_allclose(rest, BandPass(100).transform(X)[11:], atol=1e-5)


def test_equal_settings_resume_whatever_their_type(network, X, tmp_path):
    def adapter(lr, matrix):
        return TestTimeAdapter(network, GatedTent(lr=lr), smoothing=HMM(matrix))

    stream = adapter(0, np.eye(5, dtype=int) + 1).stream()
    stream.push(X[:5])
    stream.save(tmp_path / "stream")
    resumed = adapter(np.float32(0), (np.eye(5) + 1).tolist()).stream(resume=tmp_path / "stream")
    assert_array_equal(resumed.push(X[5:]), stream.push(X[5:]))
    BandPass(np.float64(100)).stream(resume=SAVED / "preprocessing")


def test_other_settings_are_refused_by_name(network, tmp_path):
    TestTimeAdapter(network, GatedTent(lr=0.5)).stream().save(tmp_path / "stream")
    for options, message in [
        ({"method": GatedTent(lr=0.25)}, r"another method \(lr=0.5, not 0.25\)"),
        ({"method": "tent"}, "another method.*'GatedTent', not 'Tent'"),
        ({"method": GatedTent(lr=0.5), "smoothing": "median"}, "another smoothing"),
    ]:
        with pytest.raises(ValueError, match=message):
            TestTimeAdapter(network, **options).stream(resume=tmp_path / "stream")
    for transformer, message in [(BandPass(128), "sfreq=100, not 128"), (Notch(100), "Notch")]:
        with pytest.raises(ValueError, match=message):
            transformer.stream(resume=SAVED / "preprocessing")


def test_a_parameter_added_later_locks_out_no_file(network, X, tmp_path):
    TestTimeAdapter(network, "gated_tent").stream().save(tmp_path / "stream")
    later = type("GatedTent", (GatedTent,), {"__annotations__": {"new": int}, "new": 1})(new=2)
    stream = TestTimeAdapter(network, later).stream(resume=tmp_path / "stream")
    assert stream.push(X).shape == (24, 5)


@pytest.mark.usefixtures("_in_a_folder")
def test_files_of_format_version_7_open():
    folder, (X, _) = TESTS / "saved" / "v7", coupled(40, 0)
    adapter = TestTimeAdapter.load(folder / "adapter", helpers.cnn(2, n_chans=4))
    then, stream = np.load(folder / "outputs.npz"), adapter.stream(resume=folder / "stream")
    assert_allclose(adapter.predict_proba(X), then["adapter"], atol=1e-3)
    assert_allclose(stream.push(X[20:]), then["stream"], atol=1e-3)
    assert_allclose(Review.load(folder / "review").predict_proba(), then["review"], atol=1e-4)
    derive_the_reviewed_stages_again("v7")
    assert (reviews.summary().review, reviews.summary().n_disputed) == ("finished", 1)
