"""Every format: written at random and read back, saved again, and damaged."""

import pickle
import re
import zipfile
from datetime import UTC, datetime, timedelta

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from braindecode_tta.datasets import read_hypnogram, read_night, to_annotations
from braindecode_tta.hypnograms.file import HypnogramFile
from braindecode_tta.hypnograms.formats import FORMATS
from braindecode_tta.hypnograms.stages import Vocabulary
from tests import helpers
from tests.exports import SFREQ, TIMED, WRITERS, Night, export

START = datetime(2024, 3, 12, 23, 56)
SHORT = Night([0, 0, 1, 2, 2, -1, 3, 3, 2, 4, 4, 0], START)
TEXTS = [name for name, write in WRITERS.items() if isinstance(write(SHORT), str)]


def recording(night, sfreq=SFREQ):
    signal = 20 * np.random.default_rng(0).standard_normal((1, night.seconds * sfreq))
    return helpers.as_raw(signal, ["C3"], sfreq).set_meas_date(night.start.replace(tzinfo=UTC))


def read(psg, hypnogram, **options):
    """Give the onset and label of each epoch."""
    options = {"channels": "C3", "sfreq": SFREQ, "keep_unscored": True, **options}
    return read_night(psg, hypnogram, **options).get_metadata()[["onset", "target"]].to_numpy()


def truth(night):
    return np.c_[[onset for _, onset, _ in night.epochs()], night.labels]


def random_night(rng, is_timed):
    runs = np.r_[0, rng.integers(-1, 5, rng.integers(4, 20)), 2]
    labels = np.repeat(runs, rng.integers(1, 6, len(runs))).tolist()
    # Around midnight, noon, the end of a year, and a day that could be a month.
    near = [START, datetime(2023, 12, 31, 23, 50), datetime(2020, 2, 3, 11, 55)][rng.integers(3)]
    start = near + timedelta(seconds=30 * int(rng.integers(-20, 140)))
    return Night(labels, start, int(rng.integers(3)) * is_timed)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_random_hypnograms_read_back_exactly(name, tmp_path):
    for seed in range(12):
        night = random_night(np.random.default_rng(seed), name in TIMED)
        path, options = export(name, night, tmp_path)
        assert_array_equal(read(recording(night), path, **options), truth(night), f"seed {seed}")


def test_every_format_has_a_writer(tmp_path):
    sources = [
        HypnogramFile(export(n, SHORT, tmp_path)[0], Vocabulary(), None, 30) for n in WRITERS
    ]
    found = {next(name for name, (fits, _) in FORMATS.items() if fits(s)) for s in sources}
    assert set(FORMATS) - found == {"MNE", "long list"}  # which have tests of their own below


@pytest.mark.parametrize("name", TEXTS)
def test_saved_again_a_text_reads_the_same(name, tmp_path):
    (path, options), raw = export(name, SHORT, tmp_path), recording(SHORT)
    text = path.read_text()
    versions = [text.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")]
    versions += [text.replace("\n", end).encode() for end in ("\r\n", "\r", " \n")]
    versions += [text.rstrip().encode(), f"{text}\n\n".encode()]
    if name.endswith(".csv") and ";" not in text:
        versions += [text.replace(",", mark).encode() for mark in (";", "\t", ", ")]
        versions += [re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(), text.upper().encode()]
        versions += [text.replace(",W\n", ",Wake\n").replace("N2", "Stage 2").encode()]
    for version in versions:
        path.write_bytes(version)
        assert_array_equal(read(raw, path, **options), truth(SHORT), repr(version[:80]))


def damaged(content, rng):
    at, kind = int(rng.integers(len(content))), rng.integers(5)
    if kind == 0:
        return content[:at]
    if kind == 1:
        return content[:at] + content[at + int(rng.integers(1, 40)) :]
    if kind == 2 and (numbers := list(re.finditer(rb"\d+", content))):
        number = numbers[rng.integers(len(numbers))]
        huge = [b"1e999", b"9" * 400, b"-7", b"nan", b"99999999999", b"0"][rng.integers(6)]
        return content[: number.start()] + huge + content[number.end() :]
    values, places = np.frombuffer(content, "u1").copy(), rng.integers(len(content), size=4)
    values[places] = values[places[::-1]] if kind == 3 else rng.integers(256, size=4)
    return values.tobytes()


def outcome(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except ValueError as error:
        return str(error)
    return None


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_gives_a_result_or_a_value_error_that_names_it(name, tmp_path):
    (path, options), raw = export(name, SHORT, tmp_path), recording(SHORT)
    content, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(40):
        path.write_bytes(damaged(content, rng))
        refusals += [outcome(read_hypnogram, path, **options), outcome(read, raw, path, **options)]
    assert any(refusals)
    assert [message for message in refusals if message and name not in message] == []


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_edf_header_gives_a_result_or_a_value_error(tmp_path):
    path = helpers.write_edf(tmp_path / "a.edf", [("C3", np.arange(960) % 50)], SFREQ, start=START)
    content, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(200):
        path.write_bytes(damaged(content[:512], rng) + content[512:])
        refusals.append(outcome(read, path, None))
    assert 20 < sum(map(bool, refusals)) < 200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time,Stage\nsoon,W\nlater,N1\nlast,N2", "line 2"),
        ("start_sample,end_sample,stage\n0,3000,W\n3000,9000,N1", "rate"),
        ("time_base 30\nepoch_nb 5\nepoch_list\n0\n1", "truncated"),
        ("[0, 1, 2, 2]", "bare integers"),
    ],
)
def test_timing_that_cannot_be_used_is_refused(text, message, tmp_path):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_hypnogram(tmp_path / "h.txt")


def test_a_stated_epoch_length_and_a_change_of_clocks_are_used(tmp_path):
    (tmp_path / "h.txt").write_text("Epoch length: 20 s\nW\nN1\nN2")
    assert read_hypnogram(tmp_path / "h.txt").onset.tolist() == [0, 20, 40]
    times = ["02:59:00+02:00", "02:59:30+02:00", "02:00:00+01:00"]
    (tmp_path / "h.csv").write_text(
        "start,stage\n" + "".join(f"2024-10-27T{t},N2\n" for t in times)
    )
    assert read_hypnogram(tmp_path / "h.csv").onset.tolist() == [0, 30, 60]


def test_a_stage_for_each_sample_of_a_long_night(tmp_path):
    night = Night(np.repeat([0, 1, 2, 3, 4], 60).tolist(), START)
    path, options = export("codes_a_sample.txt", night, tmp_path)
    assert_array_equal(read(recording(night), path, **options), truth(night))
    with pytest.raises(ValueError, match="each second or sample.*1 / sfreq"):
        read_hypnogram(path, **options)
    assert read_hypnogram(path, epoch_length=1 / SFREQ, **options).duration.tolist() == [1800] * 5


def test_limits_and_pickles(tmp_path, monkeypatch):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(60 * 10**6)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(60 * 10**6))
    np.save(tmp_path / "objects.npy", np.array(["W", None]), allow_pickle=True)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for name, cause in [("huge.txt", "50 MB"), ("bomb.xlsx", "50 MB"), ("objects.npy", "never")]:
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            read_hypnogram(tmp_path / name)


def edited_edf(path, changes, **options):
    signal = [("C3", 20 * np.random.default_rng(0).standard_normal(SHORT.seconds * SFREQ))]
    content = helpers.write_edf(path, signal, SFREQ, start=START, **options).read_bytes()
    for old, new in changes.items():
        assert old in content
        content = content.replace(old, new)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {b"12.03.24": b"00.00.00", b"12-MAR-2024": b"X          "},
        {b"12.03.24": b"01.01.85", b"12-MAR-2024": b"X          "},
        {b"23.56.00": b"23.55.60"},
    ],
)
@pytest.mark.parametrize("name", ["clock.csv", "dated.csv"])
def test_the_time_of_day_survives_a_bad_date(changes, name, tmp_path):
    night, psg = Night(SHORT.labels[2:], START, 2), edited_edf(tmp_path / "a.rec", changes)
    assert_array_equal(read(psg, export(name, night, tmp_path)[0]), truth(night))


def test_pauses_keep_epochs_at_their_true_onsets(tmp_path):
    # The records from 180 s on were made 120 s later.
    stamps = {b"+%d\x14\x14" % t: b"+%d\x14\x14" % (t + 120) for t in range(359, 179, -1)}
    psg = edited_edf(tmp_path / "a.edf", {b"EDF+C": b"EDF+D", **stamps}, annotations=[(0, 0, "x")])
    night = Night([*SHORT.labels, 1, 2, 3, 4], START)
    with pytest.warns(UserWarning, match="4 scored epochs have no signal"):
        got = read(psg, export("words.txt", night, tmp_path)[0])
    assert_array_equal(got, truth(night)[np.r_[0:6, 10:16]])
    whole = read_night(edited_edf(tmp_path / "b.edf", {}), channels="C3", sfreq=SFREQ)
    assert_array_equal(read_night(psg, channels="C3", sfreq=SFREQ)[6][0], whole[6][0])


def test_pairs_are_made_and_the_advice_on_shared_names_works(tmp_path):
    a, b, c = 20 * np.random.default_rng(0).standard_normal((3, 3000))
    psg = helpers.write_edf(tmp_path / "a.edf", [("C4", a), ("M1", b), ("O1", c), ("O1", a)])
    assert_allclose(read_night(psg, channels="C4-M1")[0][0], [a - b], atol=0.02)
    with pytest.raises(ValueError, match="Ask for one of") as caught:
        read_night(psg, channels="O1")
    offered = re.findall(r"'(O1-\d)'", str(caught.value))
    assert_allclose(read_night(psg, channels=offered)[0][0], [c, a], atol=0.02)


def test_the_advice_on_clocks_codes_and_columns_works(tmp_path):
    path, raw = export("dated.csv", SHORT, tmp_path)[0], recording(SHORT)
    for start in (None, datetime(2001, 1, 1, tzinfo=UTC)):
        with pytest.raises(
            ValueError, match=r"mne.Annotations\(h.onset, h.duration, h.description"
        ):
            read(raw.set_meas_date(start), path)
        h = read_hypnogram(path)
        assert_array_equal(
            read(raw, mne.Annotations(h.onset, h.duration, h.description)), truth(SHORT)
        )
    for text, pattern, name in [
        ("0\n1\n2\n4", r"\{0: .*?\}", "codes"),
        ("W\nN2\nN7\nW", r"\{'N7.*?\}", "codes"),
    ]:
        path.write_text(text)
        advice = re.search(pattern, outcome(read_hypnogram, path))[0]
        assert len(read_hypnogram(path, **{name: eval(advice)})) == 4
    path.write_text("first,second\nW,N3\nN1,N2")
    assert "column=" in outcome(read_hypnogram, path)
    assert list(read_hypnogram(path, column="second").description) == ["N3", "N2"]


@pytest.mark.parametrize("via", [None, "out.txt", "out.csv", "out-annot.fif"])
@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize("crop", [0, 45])
def test_annotations_read_back_onto_the_same_epochs(crop, is_dated, via, tmp_path):
    raw = recording(SHORT)
    raw = (raw if is_dated else raw.set_meas_date(None)).crop(crop)
    night = read_night(raw, channels="C3", sfreq=SFREQ)
    written = to_annotations(labels := SHORT.labels[: len(night)], night)
    if via:
        written.save(tmp_path / via)
    assert_array_equal(
        read(raw, tmp_path / via if via else written), np.c_[30 * np.arange(len(night)), labels]
    )
