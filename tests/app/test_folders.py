"""The command in a lab's folders: what it may touch, what it finds, and what it scores."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.app.cli import main
from braindecode_tta.app.folder.finding import find_recordings
from braindecode_tta.app.folder.pairing import pair_hypnograms
from braindecode_tta.datasets import STAGES, read_hypnogram
from braindecode_tta.evaluation import sleep_statistics
from braindecode_tta.migrations.folders import upgraded_night
from braindecode_tta.utils import storage
from tests import helpers
from tests.app.test_command import Page, predict, table
from tests.inputs.test_preparation import write_brainvision

SAVED = Path(__file__).parents[1] / "saved" / "v2"


def save_adapter(model=None):
    signal = Signal(channels=["C3"], sfreq=100, window=2, scale=0.05)
    TestTimeAdapter(model or helpers.trained(), "frozen", signal=signal).save("adapter")


@pytest.fixture(autouse=True)
def _in_a_lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_adapter()


def samples(first=0, n_windows=10):
    return 20 * helpers.night()[0][first : first + n_windows].ravel()


def night(name, first=0, n_windows=10):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return helpers.write_edf(Path(name), [("C3", samples(first, n_windows))])


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("report", [False, True])
def test_foreign_files_stay_and_the_user_is_told_where_the_results_went(report, capsys):
    Path("out").mkdir()
    for name in ("a_stages.tsv", "summary.tsv", "report.html"):
        Path("out", name).write_text(f"the lab's {name}")
    before = contents()
    for _ in range(2):
        assert predict(night("a.edf"), report=report) == 0
    assert contents().items() >= before.items()
    new = {path.name for path in Path("out").glob("[!.]*")} - {path.name for path in before}
    assert len(new) == 2 + report
    said = capsys.readouterr().err
    assert all(name in said for name in new)


def test_a_failed_night_keeps_its_result_marked_as_out_of_date():
    assert predict(night("a.edf")) == 0
    before = Path("out/a_stages.tsv").read_bytes()
    assert predict("a.edf", "--channels", "C33") == 1
    assert Path("out/a_stages.tsv").read_bytes() == before
    row = table("summary").iloc[0]
    assert (row.out_of_date, row.n_windows) == ("yes", 10)
    assert "a.edf" in row.error


def test_another_recording_at_the_same_path_and_the_same_one_at_another():
    predict(night("in/psg.edf"))
    first = Path("out/psg_stages.tsv").read_bytes()
    Path("in").rename("moved")
    predict("moved", "--smoothing", "median")
    assert [path.name for path in Path("out").glob("psg*")] == ["psg_stages.tsv"]
    predict("moved")
    predict(night("moved/psg.edf", 100))
    assert Path("out/psg_stages.earlier-1.tsv").read_bytes() == first
    assert Path("out/psg_stages.tsv").read_bytes() != first


def test_a_folder_in_use_is_refused(capsys):
    predict(night("a.edf"))
    with FileLock("out/.braindecode-tta/lock"):
        assert predict("a.edf") == 2
    assert "out is in use" in capsys.readouterr().err


def test_a_folder_of_format_2_is_recognised():
    shutil.copytree(SAVED / "folder", "out")
    shutil.copy(SAVED / "night.edf", "night.edf")
    record = storage.read(path := "out/.braindecode-tta/night.night", "night")
    record = upgraded_night(record, "night")  # it is written in today's format
    storage.write(path, "night", record | {"source": str(Path("night.edf").resolve())})
    options = "night.edf --out out --no-report --method frozen"
    assert main(["predict", str(SAVED / "adapter"), *options.split()]) == 0
    assert sorted(p.name for p in Path("out").glob("[!.]*")) == [
        "night_stages.tsv",
        "summary.tsv",
    ]
    assert table("summary").correction.tolist() == ["none"]


ACTIONS = st.one_of(
    st.tuples(st.just("run"), st.sampled_from(["in", "in --offline", "in --channels X", "in/a"])),
    st.tuples(st.sampled_from(["kill", "full disk"]), st.integers(0, 7)),
    st.tuples(st.sampled_from(["edit", "rename", "foreign", "record"]), st.integers(0, 99)),
)


@settings(max_examples=25)
@given(actions=st.lists(ACTIONS, min_size=4, max_size=9))
def test_no_byte_of_the_users_is_ever_lost(tmp_path_factory, actions):
    os.chdir(tmp_path_factory.mktemp("lab"))
    save_adapter()
    for number, name in enumerate(("in/a/psg.edf", "in/b/psg.edf")):
        night(name, 50 * number)
    theirs, results, replace = {}, set(), os.replace

    def failing(n_allowed, error):
        def call(*paths, calls=iter(range(99))):  # noqa: B008
            if next(calls) >= n_allowed:
                raise error
            replace(*paths)

        return call

    predict("in")
    for step, (action, value) in enumerate(actions):
        files = sorted(Path("out").glob("[!.]*"))
        chosen = files[step * 7 % len(files)]
        if action == "run":
            predict(*value.split())
        elif action in ("kill", "full disk"):
            error = KeyboardInterrupt() if action == "kill" else OSError(errno.ENOSPC, "Full")
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(os, "replace", failing(value, error))
                predict("in", "--labels", *STAGES[:4], "REM", *["--offline"] * (step % 2))
        elif action == "record":  # another patient, under a name that was used before
            night("in/a/psg.edf", 100 + value)
        else:
            if action == "rename":
                content, chosen = (
                    theirs.pop(chosen, chosen.read_bytes()),
                    chosen.rename(f"out/{step}"),
                )
            else:
                chosen = (
                    chosen
                    if action == "edit"
                    else Path("out", ("report.html", "summary-2.tsv")[value % 2])
                )
                chosen.write_bytes(content := f"the user's {step}".encode())
            theirs[chosen] = content
        present = contents()
        assert present.items() >= theirs.items()
        # Each recording that was ever staged still has its result, unless the user changed it.
        stages = {content for content in present.values() if b"\tproba_" in content[:99]}
        assert action in ("edit", "foreign") or stages >= results
        results = stages
    assert predict("in") == 0


def test_which_files_are_recordings():
    for name in (
        "a/one.edf",
        "a/.old/x.edf",
        "a/derivatives/x.edf",
        "a/sourcedata/x.edf",
        "b/two.edf",
    ):
        night(name)
    for link, target in (
        ("a/linked", "../b"),
        ("a/again", "../b"),
        ("a/loop", "."),
        ("a/gone", "z"),
    ):
        Path(link).symlink_to(target)
    helpers.as_raw(np.ones((9, 99_000)), 9).save("a/big_raw.fif", split_size="2.5MB")
    said = []
    found = find_recordings([Path("a")], said.append)
    assert Path("a/big_raw-1.fif").exists()
    assert sorted(path.name for path in found) == ["big_raw.fif", "one.edf", "two.edf"]
    assert ["a/gone is a broken link" in message for message in said] == [True]


@pytest.mark.parametrize("suffix", [".eeg", ".vmrk"])
def test_a_night_is_staged_again_when_a_file_beside_its_header_changes(suffix):
    Path("other").mkdir()
    write_brainvision(Path("a.vhdr"), samples())
    write_brainvision(Path("other/a.vhdr"), samples(100), [(1000, 60)])
    predict("a.vhdr")
    before, times = Path("out/a_stages.tsv").read_bytes(), Path(f"a{suffix}").stat()
    shutil.copy(f"other/a{suffix}", ".")
    os.utime(f"a{suffix}", ns=(times.st_atime_ns, times.st_mtime_ns))
    predict("a.vhdr")
    assert Path("out/a_stages.tsv").read_bytes() != before


@pytest.mark.parametrize(
    ("recordings", "hypnogram", "owner"),
    [
        ("p7 p7_night2", "p7_hypnogram_night2.txt", "p7_night2"),
        ("p7", "p7_hypnogram_night2.txt", None),
        ("p7 p70", "hypnogram_p7.txt", "p7"),
        ("p7 p7-b", "P7_hypno_30s.txt", "p7"),
        ("p7", "p8_scored.txt", None),
        ("SC4011E0-PSG SC4012E0-PSG", "SC4012EC-Hypnogram.txt", "SC4012E0-PSG"),
        ("sub-1_acq-psg_eeg", "sub-1_acq-psg_events.tsv", "sub-1_acq-psg_eeg"),
        ("sub-1_run-1_eeg", "sub-1_run-2_events.tsv", None),
        ("psg", "hypnogram.txt", "psg"),
    ],
)
def test_a_hypnogram_goes_to_its_recording_or_is_named(recordings, hypnogram, owner):
    paths, said = [night(f"in/{name}.edf") for name in recordings.split()], []
    Path("in", hypnogram).write_text("W\nN1\nN2\n")
    Path("in/README.txt").write_text("Notes on the study")
    paired = pair_hypnograms(paths, [Path("in")], None, said.append)
    assert [path.stem for path in paths if paired[path]] == [owner] * bool(owner)
    assert [hypnogram in message for message in said] == [True] * (not owner)


def test_hypnograms_in_a_folder_of_their_own(capsys):
    for name in ("edfs/shhs1-1.edf", "edfs/x/psg.edf", "edfs/y/psg.edf"):
        night(name, 20, 30)
    for name in ("scored/v1/shhs1-1-nsrr.txt", "scored/y/psg.txt", "scored/psg_scored.txt"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("W\nN2\n")
    predict("edfs", "--hypnograms", "scored")
    assert table("summary").hypnogram.fillna("").tolist() == ["shhs1-1-nsrr.txt", "", "psg.txt"]
    assert (
        "psg_scored.txt is not used for scoring: its name fits several" in capsys.readouterr().err
    )


@pytest.mark.parametrize("repeat", [1, 2, 10])
def test_a_list_of_stages_in_another_epoch_length(repeat):
    predict(night("a.edf", 0, 300))
    stages = table("a_stages").stage[::repeat]
    Path("a.txt").write_text("\n".join(stages))
    predict("a.edf")
    kappa = cohen_kappa_score(np.repeat(stages.to_numpy(), repeat), table("a_stages").stage)
    assert table("summary").kappa[0] == pytest.approx(kappa, abs=1e-3)
    Path("a.txt").write_text("\n".join(["W", "N2"] * 23))
    predict("a.edf")
    assert "no usual epoch length" in table("summary").notes[0]


def two_classes():
    return helpers.cnn(2)


def test_fewer_classes_are_scored_by_merging_and_five_are_only_assumed(capsys):
    path, y = night("a.edf", 0, 300), helpers.night()[1]
    rows = {"id": "58e4107", "onset": 2 * np.arange(300), "stage": np.array(STAGES)[y]}
    pd.DataFrame(rows).to_csv("a.csv", index=False)
    predict(path)
    said = capsys.readouterr().err
    assert said.count("assumed to be W, N1") == said.count("consider --offline") == 1
    save_adapter(helpers.trained(2))

    def run(*options):
        fixed = "--out out --no-report --offline --architecture tests.app.test_folders:two_classes"
        return main(["predict", "adapter", "a.edf", *fixed.split(), *options])

    assert run() == 0
    assert "--labels" in table("summary").notes[0]
    assert run("--labels", "W", "N2", "REM") == 2
    assert run("--labels", "W+N1+REM,N2+N3") == 0
    kappa = cohen_kappa_score(np.isin(y, (2, 3)), table("a_stages").stage == "N2+N3")
    assert table("summary").kappa[0] == pytest.approx(kappa, abs=1e-3)
    assert "consider --offline" not in capsys.readouterr().err


@pytest.mark.parametrize("identifiers", [["58e4107"] * 3, ["12e3", "58e4107", "59e4107"]])
def test_identifiers_are_no_times(identifiers):
    Path("h.csv").write_text(
        "".join(f"{i},{s}\n" for i, s in zip(identifiers, STAGES, strict=False))
    )
    assert read_hypnogram("h.csv").onset.tolist() == [0, 30, 60]


def test_sleep_statistics():
    found = sleep_statistics([0, 0, -1, 1, 2, 0, 3, -1, 4, 2, 0, 0], 60)
    assert list(found.values()) == pytest.approx([12, 5, 500 / 12, 3, 5, 3, 5, 1, 2, 1, 1, 4, 2])
    merged = sleep_statistics(["Wake", "NREM", "REM", "NREM"])
    assert (merged["minutes_NREM"], merged["rem_latency"]) == (1, 0.5)
    assert np.isnan([merged["minutes_N2"], sleep_statistics(["W", "W"])["sleep_latency"]]).all()
    with pytest.raises(ValueError, match=r"\[7\] are no sleep stages"):
        sleep_statistics([0, 7])


@pytest.mark.parametrize("method", ["auto", "frozen"])
def test_the_summary_and_the_report_give_the_statistics(method):
    night("a.edf", 0, 300)
    Path("a.txt").write_text("\n".join(np.array(STAGES)[helpers.night()[1]]))
    predict("a.edf", "--method", method, report=True)
    row, wanted = table("summary").iloc[0], sleep_statistics(table("a_stages").stage, 2)
    assert row[list(wanted)].tolist() == pytest.approx(list(wanted.values()), rel=1e-3)
    assert np.isnan(row.start_time)  # the file has only EDF's placeholder
    assert row.channels == "C3"
    cells, scorer = (
        Page(Path("out/report.html").read_text()).cells,
        sleep_statistics(helpers.night()[1], 2),
    )
    assert "Frozen" in cells
    assert ("Adapted" in cells) == (method == "auto")
    own = cells.index("Adapted" if method == "auto" else "Frozen")
    assert cells[own + 2] == f"{wanted['total_sleep_time']:.1f}"
    assert cells[cells.index("Scorer") + 2] == f"{scorer['total_sleep_time']:.1f}"


def test_each_field_of_a_signal_is_an_option():
    model, raw = helpers.trained(), helpers.as_raw(samples()[None], ["C3"])
    TestTimeAdapter(model, "frozen").save("adapter")
    options = (
        "--channels C3 --sfreq 100 --window 2 --band none 30 --notch 25 --scale robust --clip 2"
    )
    assert predict(night("a.edf")) == 2
    assert predict("a.edf", *options.split()) == 0
    signal = Signal(["C3"], 100, 2, (None, 30), 25, "robust", 2)
    wanted = TestTimeAdapter(model, "frozen", signal=signal).predict_proba(raw)
    np.testing.assert_allclose(table("a_stages").filter(like="proba_"), wanted, atol=1e-3)
