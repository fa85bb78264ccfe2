"""Clocks and rows that would put a hypnogram's stages on other epochs."""

import json
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from pathlib import Path

import edfio
import mne
import pytest

from braindecode_tta.datasets import STAGES, read_hypnogram, read_night
from tests import nights
from tests.nights import SCORED

pytestmark = pytest.mark.usefixtures("_in_a_folder")
RUNS = [("W", 2), ("N1", 4), ("N2", 12), ("N3", 10), ("N2", 4), ("REM", 8)]


def recording(start=nights.START, n_epochs=40):
    return nights.edf("night.edf", {"C3-M2": nights.eeg(n_epochs)}, start=start)


def placed(psg, hypnogram):
    """Give the stage of each epoch of the signal that has one."""
    rows = read_night(psg, hypnogram, channels="C3-M2").get_metadata()
    epochs = (rows.i_start_in_trial + 1) // 3000  # a stage may end at its last sample
    return {epoch: STAGES[k] for epoch, k in zip(epochs, rows.target, strict=True)}


def written(*lines, name="night.txt", end="\n"):
    Path(name).write_bytes("".join(line + end for line in lines).encode())
    return name


@pytest.mark.filterwarnings("ignore:.*start")
@pytest.mark.parametrize(
    ("of_signal", "of_stages"),
    [
        (datetime(2024, 3, 1, 23, 59), None),
        (datetime(2024, 3, 2, 0, 5), None),
        (datetime(2024, 3, 1, 23, 59), datetime(2000, 1, 1)),
        (None, datetime(2024, 3, 2, 0, 4)),
        (datetime(1985, 1, 1), datetime(2024, 3, 1, 23, 55)),
    ],
)
def test_a_placeholder_start_is_not_midnight(of_signal, of_stages):
    notes = [edfio.EdfAnnotation(30 * k, 30, f"Sleep stage {s}") for k, s in enumerate(SCORED)]
    header = {}
    if of_stages:
        header = {
            "starttime": of_stages.time(),
            "recording": edfio.Recording(startdate=of_stages.date()),
        }
    edfio.Edf([], annotations=notes, **header).write("scored.edf")
    assert placed(recording(of_signal), "scored.edf") == dict(enumerate(SCORED))


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%H:%M:%S", "%I:%M:%S %p"])
@pytest.mark.parametrize(
    ("start", "jump"),
    [(datetime(2024, 3, 31, 1, 50), 3600), (datetime(2024, 10, 27, 2, 50), -3600)],
)
def test_a_change_of_the_clocks_moves_no_stage(form, start, jump):
    times = [start + timedelta(seconds=30 * k + jump * (k >= 20)) for k in range(40)]
    rows = (f"{time:{form}},{stage}" for time, stage in zip(times, SCORED, strict=True))
    with pytest.warns(UserWarning, match="summer time"):
        found = placed(recording(start), written("Start Time,Stage", *rows, name="night.csv"))
    assert found == dict(enumerate(SCORED))


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        (
            "Date, Time, Recording onset, Duration, Annotation, Linked channel",
            "{t:%d.%m.%y}, {t:%H.%M.%S}, {onset}, 30, Sleep stage {stage}, ",
        ),
        ("Date;Time;Stage", "{t:%d.%m.%y};{t:%H:%M:%S};{stage}"),
        ("Datum\tZeit\tStadium", "{t:%d.%m.%Y}\t{t:%H.%M.%S}\t{stage}"),
    ],
)
@pytest.mark.parametrize("start", [datetime(2001, 1, 1, 23, 59, 30), datetime(2023, 11, 12, 22)])
def test_a_date_with_dots_is_no_time(heading, row, start):
    rows = [
        row.format(t=start + timedelta(seconds=30 * k), onset=30 * k, stage=stage)
        for k, stage in enumerate(SCORED)
    ]
    assert placed(recording(start), written(heading, *rows)) == dict(enumerate(SCORED))


@pytest.mark.parametrize(("offset", "local"), [("-0600", "22:00:00"), ("+05:30", "09:30:00")])
def test_a_date_in_utc_is_shown_and_matched_by_the_local_clock(offset, local):
    raw = nights.raw().set_meas_date(datetime(2024, 3, 2, 4, tzinfo=UTC))
    with raw.info._unlock():
        raw.info["utc_offset"] = offset
    raw.save("a_raw.fif")
    assert nights.stage("a_raw.fif")[0].start_time.endswith(local)
    first = datetime.strptime(local, "%H:%M:%S") + timedelta(minutes=1)
    rows = (f"{first + timedelta(seconds=30 * k):%T},{s}" for k, s in enumerate(SCORED[:30]))
    assert placed("a_raw.fif", written("time,stage", *rows)) == dict(enumerate(SCORED[:30], 2))


@pytest.mark.filterwarnings("ignore:.*end")
@pytest.mark.parametrize(
    ("heading", "row"),
    [((), "{stage}\t{almost}"), ((), "{end},{stage}"), (("Stage,End",), "{stage},{end}")],
)
def test_ends_are_not_taken_for_onsets(heading, row):
    ends = accumulate(30 * count for _, count in RUNS)
    rows = [
        row.format(stage=stage, end=end, almost=end - 1 / 128)
        for (stage, _), end in zip(RUNS, ends, strict=True)
    ]
    expected = [stage for stage, count in RUNS for _ in range(count)]
    assert placed(recording(), written(*heading, *rows)) == dict(enumerate(expected))


@pytest.mark.filterwarnings("ignore:.*empty")
@pytest.mark.parametrize(("count", "end"), [(2, "\n"), (1, "\r\n"), (5, "\r\n")])
def test_empty_lines_at_the_top_are_unscored_epochs(count, end):
    found = placed(recording(), written(*[""] * count, *SCORED[count:], end=end))
    assert found == dict(enumerate(SCORED[count:], count))


@pytest.mark.parametrize(("n_stages", "is_blamed"), [(60, True), (53, False)])
def test_epoch_length_is_blamed_only_if_another_would_fit(n_stages, is_blamed):
    with pytest.warns(UserWarning, match="hypnogram|night.txt") as caught:
        placed(recording(), written(*(2 * SCORED)[:n_stages]))
    assert any("epoch_length" in str(said.message) for said in caught) == is_blamed


@pytest.mark.parametrize("channels", [["C3-M2"], ["C3-M2", "E1-M2"]])
def test_stages_that_are_linked_to_a_channel_are_read(channels):
    raw = nights.raw({"C3-M2": nights.eeg(), "E1-M2": nights.eeg(seed=1)})
    texts = [f"Sleep stage {stage}" for stage in SCORED]
    raw.set_annotations(mne.Annotations(range(0, 1200, 30), 30, texts, ch_names=[channels] * 40))
    raw.export("night.edf")
    assert placed("night.edf", "night.edf") == dict(enumerate(SCORED))
    assert list(read_hypnogram("night.edf").description) == SCORED


@pytest.mark.parametrize("is_scored", [True, False])
def test_a_programs_settings_are_no_damaged_hypnogram(is_scored, capsys):
    recording()
    settings = [{"Sampling_rate_hz": 100, "Epoch_length_s": 30}, [{"Channel_name": "C3-M2"}]]
    Path("night.config.json").write_text(json.dumps(settings))
    epochs = [
        {"epoch": k + 1, "start": 30 * k, "end": 30 * k + 30, "stage": s}
        for k, s in enumerate(SCORED)
    ]
    if is_scored:
        Path("night.json").write_text(json.dumps([epochs, []]))
    assert nights.stage(".")[0].hypnogram == "night.json" * is_scored
    assert "save it again" not in capsys.readouterr().err.lower()
