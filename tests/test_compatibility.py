"""What a release offered stays: its public names and arguments, and its saved files."""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta import Review, SourceProfile, TestTimeAdapter
from braindecode_tta.methods import GatedTent
from braindecode_tta.preprocessing import BandPass, Notch
from braindecode_tta.smoothing import HMM
from braindecode_tta.training import load_network
from tests import helpers, reviews
from tests.test_regression import coupled

TESTS = Path(__file__).parent
SAVED = TESTS / "saved" / "v1"
MADE_FOR_YOU = ("Stream", "PreprocessingStream", "SourceProfile", "Context", "Network")


def documented():
    """Map each module of the API reference to the names listed under it."""
    sections = (TESTS.parent / "docs" / "api.rst").read_text().split(".. module:: ")[1:]
    pattern = re.compile(r"^(?:   |\.\. data:: )(\w+)$", re.MULTILINE)
    return {section.split()[0]: pattern.findall(section) for section in sections}


def offered():
    """Map each public function, class and method to its arguments."""
    surface = {}
    for module, names in documented().items():
        for name in names:
            item, path = getattr(import_module(module), name), f"{module}.{name}"
            surface[path] = arguments(item) if callable(item) and name not in MADE_FOR_YOU else []
            members = inspect.getmembers(item, callable) if inspect.isclass(item) else []
            for method, function in members:
                is_ours = (getattr(function, "__module__", "") or "").startswith("braindecode_tta")
                is_private = method[0] == "_" or ":meta private:" in (function.__doc__ or "")
                if is_ours and not is_private:
                    surface[f"{path}.{method}"] = arguments(function)
    return surface


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [p.name + "=" * (p.kind == p.KEYWORD_ONLY) for p in parameters if p.name != "self"]


def test_the_api_reference_lists_every_exported_name():
    for module, names in documented().items():
        exported = {n: getattr(import_module(module), n) for n in import_module(module).__all__}
        assert set(names) == {n for n, item in exported.items() if not inspect.ismodule(item)}


def test_public_names_and_arguments_stay():
    """The record only grows: a new name or argument is added to it, and none is taken out."""
    lines = (TESTS / "saved" / "public_api.txt").read_text().splitlines()
    assert offered() == {line.split()[0]: line.split()[1:] for line in lines}


@pytest.mark.parametrize(
    ("former", "today"),
    [
        ("methods.auto.method:Auto", "methods:Auto"),
        ("methods.auto:Auto", "methods:Auto"),
        ("datasets.hypnograms:read_hypnogram", "datasets:read_hypnogram"),
        ("datasets.hypnograms.stages:STAGES", "datasets:STAGES"),
        ("coherence:coherence", "correction.states:coherence"),
        ("states:verdict", "correction.verdict:verdict"),
        ("_stateful:Ledger", "utils.stateful:StateTree"),
        ("evaluation._sleep:sleep_statistics", "evaluation:sleep_statistics"),
    ],
)
def test_former_import_paths_lead_to_todays_objects(former, today):
    assert resolve_name(f"braindecode_tta.{former}") is resolve_name(f"braindecode_tta.{today}")
    with pytest.raises(ModuleNotFoundError):
        import_module(f"braindecode_tta.{former.partition(':')[0]}.nothing")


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
    assert_allclose(rest, np.load(folder / "outputs.npy"), atol=1e-3)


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
    with pytest.warns(UserWarning, match="earlier release.*interleaved classes otherwise"):
        adapter = TestTimeAdapter.load(folder / "auto.adapter", helpers.cnn())
    rows = np.random.default_rng(0).permutation(300)[250:]
    rest = adapter.stream(resume=folder / "shuffled.stream").push(0.5 * X[rows])
    assert np.mean(rest.argmax(1) == np.load(folder / "shuffled.npy").argmax(1)) > 0.9


def test_the_starter_loads_without_a_notice(recwarn):
    assert TestTimeAdapter.pretrained("starter").profile.order == "runs"
    assert not [said for said in recwarn if "earlier release" in str(said.message)]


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
    assert f'"format_version":"{version}"'.encode() in (tmp_path / "again").read_bytes()


@pytest.mark.usefixtures("_in_a_folder")
def test_a_reviewed_folder_of_format_version_5_opens():
    derive_the_reviewed_stages_again("v5")
    assert (reviews.table("reviewed", "night").source == "inferred").any()


def test_files_of_format_version_6_open():
    folder, (X, y) = TESTS / "saved" / "v6", coupled(40, 0)
    adapter = TestTimeAdapter.load(folder / "adapter", helpers.cnn(2, n_chans=4))
    then, review = np.load(folder / "outputs.npz"), Review.load(folder / "review")
    stream = adapter.stream(resume=folder / "stream").tell(15, y[15])
    assert_allclose(adapter.predict_proba(X), then["adapter"], atol=1e-3)
    assert_allclose(stream.push(X[20:]), then["stream"], atol=1e-3)
    assert_allclose(review.predict_proba(), then["review"], atol=1e-6)
    assert review.agreement()["accuracy"] == then["accuracy"]


@pytest.mark.usefixtures("_in_a_folder")
def test_a_checked_folder_of_format_version_6_opens():
    derive_the_reviewed_stages_again("v6")
    for name in ("checks.tsv", "night_answers.tsv"):
        assert Path("out", name).read_text() == (TESTS / "saved/v6/folder" / name).read_text()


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
