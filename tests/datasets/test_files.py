"""Hypnograms, recordings and data sets, as people have them."""

import tracemalloc
from datetime import datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import (
    STAGES,
    load_drowsiness,
    load_shhs,
    load_sleep_edf,
    read_hypnogram,
    read_night,
    to_annotations,
)
from braindecode_tta.models import StableSleepNet
from tests import formats, helpers

NIGHT = ["W", "W", "N1", "N2", "N3", "REM"]
AASM = dict(enumerate(STAGES))
CLOCK = ["23:59:00", "23:59:30", "00:00:00", "00:00:30", "00:01:00", "00:01:30"]


def table(header, row):
    return header + "\n".join(
        row.format(s=s, t=30 * i, n=i + 1, c=CLOCK[i]) for i, s in enumerate(NIGHT)
    )


def epochs(annotations):
    return np.repeat(
        list(annotations.description), np.round(annotations.duration / 30).astype(int)
    ).tolist()


def labels(dataset):
    return dataset.get_metadata().target.tolist()


FORMS = {
    "list": "Wake\n w \nStage 1\nNREM2\nSleep stage 4\nR\n",
    "titled": "Night of subject 7\n\nStage\n" + "\r\n".join(NIGHT),
    "legend": "# 0: Wake, 1: N1, 2: N2, 3: N3, 4: REM\n0\n0\n1\n2\n3\n4",
    "bids": table("onset\tduration\ttrial_type\n", "{t}\t30\t{s}") + "\n44\t3\tArousal",
    "german": table("Prüfung\nBeginn;Dauer;Stadium\n[s];[s];\n", "{t},0;30,0;{s}"),
    "headless": table("", "{s},{t},30"),
    "numbered": table("Epoch,Stage\n", "{n},{s}"),
    "clock": table("Heure,Position,Stade\n", '{c},Supine,"{s}"'),
    "spaced": table("", "{c}  {s}"),
    "changes": "onset,stage\n0,W\n60,N1\n90,N2\n120,N3\n150,REM",
    "milliseconds": table("Start (ms),Stage\n", "{t}000,{s}"),
    "roman": "Awake\nAwake\nStage I\nStage II\nStage IV\nREM",
    "saved by R": table('"","x"\n', '"{n}","{s}"'),
    "stage first": table("", "{s} {t} 30"),
    "confidence": table("Epoch,Stg,Confidence\n", "{n},{s},0.9{n}"),
    "run lengths": "Stage,Duration (epochs)\nW,2\nN1,1\nN2,1\nN3,1\nREM,1",
    "ends": "Stage;End time\nW;60\nN1;90\nN2;120\nN3;150\nREM;180",
    "ends and durations": "Ende;Dauer;Phase\n60;60;W\n90;30;N1\n120;30;N2\n150;30;N3\n180;30;REM",
    "visbrain": "*Duration_sec\t180\n*Datafile\tUnspecified\n"
    "Awake\t60\nN1\t90\nN2\t120\nN3\t150\nREM\t180",
    "compumedics": "<C><SleepStages>"
    + "".join(f"<SleepStage>{c}</SleepStage>" for c in "001245")
    + "</SleepStages></C>",
    "nsrr": formats.nsrr_xml(
        [
            ("", "Wake|0", 0, 60),
            ("Arousals", "Arousal|Arousal ()", 3, 5),
            ("", "Stage 1 sleep|1", 60, 30),
            ("", "SDO:NonRapidEyeMovementSleep-N2", 90, 30),
            ("", "SDO:NonRapidEyeMovementSleep-N4", 120, 30),
            ("", "SDO:RapidEyeMovementSleep", 150, 30),
        ]
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_forms(form, encoding, tmp_path):
    (tmp_path / "h.txt").write_bytes(FORMS[form].encode(encoding))
    annotations = read_hypnogram(tmp_path / "h.txt")
    assert epochs(annotations) == NIGHT
    assert annotations.onset[[0, -1]].tolist() == [0, 150]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1\n2\n2", "bare integers.*UCDDB"),
        ("W\nN2\nN7\nN2", "line 3.*'N7'"),
        ("W\n#N/A\nN2", "line 2.*'#N/A'"),
        ("Wak\nW\nN2", "line 1.*'Wak'"),
        ("Wak,30\nW,30\nN2,30", "line 1.*'Wak'"),
        ("Stage,Duration\nW,\nN1,30\nN2,60", "line 2 has a stage, but no duration"),
        ("onset,stage\n,W\n30,N1\n60,N2", "line 2 has a stage, but no time"),
        ("Stage,End\nW,60\nLeicht,90\nN2,180", "line 3.*'Leicht'"),
        ("epoch,stage\n1,W\n2,\n3,N2", "line 3 has an empty stage"),
        ("Stage,End\nW,23:00:00\nN1,23:05:00\nN2,23:06:00", "first stage has no start"),
        ("a,b\nW,W\nN1,N2", "column="),
        ("onset,duration,stage\n0,1e9,W", "30 days"),
        ("onset,duration,stage\n0,90,W\n30,30,N2", "overlap"),
        ('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', "entities"),
        (FORMS["nsrr"][:-30], "truncated"),
        ("", "no sleep stages"),
    ],
)
def test_refusals(text, message, tmp_path):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_hypnogram(tmp_path / "h.txt")


def test_clock_times_that_are_ends_shift_no_stage(tmp_path):
    (tmp_path / "h.csv").write_text(table("End time,Stage\n", "2020-01-01 00:1{n}:00,{s}"))
    annotations = read_hypnogram(tmp_path / "h.csv", epoch_length=60)
    assert annotations.orig_time.strftime("%H:%M:%S") == "00:10:00"
    assert annotations.onset.tolist() == [0, 60, 120, 180, 240, 300]


def test_gaps_name_the_words(tmp_path):
    (tmp_path / "h.tsv").write_text(FORMS["bids"].replace("N2", "Leicht"))
    with pytest.warns(UserWarning, match="gaps.*Leicht"):
        read_hypnogram(tmp_path / "h.tsv")
    assert epochs(read_hypnogram(tmp_path / "h.tsv", codes={"leicht": "N2"})) == NIGHT


@pytest.fixture
def signal():
    return 20 * np.random.default_rng(0).standard_normal(21000)


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("uv", 1), ("mV", 1e-3), ("V", 1e-6)])
def test_a_night_is_aligned_by_clock_in_microvolts(signal, unit, scale, tmp_path):
    start = datetime(2020, 1, 1, 23, 58, 30)
    psg = helpers.write_edf(
        tmp_path / "a.edf", [("EEG C3-M2", scale * signal)], unit=unit, start=start
    )
    (tmp_path / "h.csv").write_text(FORMS["clock"].replace("N1", "Movement"))
    for source in (psg, mne.io.read_raw(psg)):
        night = read_night(source, tmp_path / "h.csv", channels="c3-m2")
        assert labels(night) == [0, 0, 2, 3, 4]
        assert_allclose(night[2][0][0], signal[12000:15000], atol=0.05)
    written = to_annotations(labels(night), night)
    for name in ("out.txt", "out-annot.fif"):
        written.save(tmp_path / name)
        with pytest.warns(UserWarning, match="gaps"):
            assert read_hypnogram(tmp_path / name) == written


def test_signal_mistakes(signal, tmp_path):
    psg = helpers.write_edf(
        tmp_path / "a.edf", [("C3-M2", signal), ("O1", signal), ("O1", signal)], unit=""
    )
    for options, message in [
        ({"channels": "C3"}, "no channel 'C3'.*C3-M2"),
        ({"channels": "O1"}, "duplicate"),
        ({"channels": "C3-M2"}, "no unit"),
        (
            {"channels": "C3-M2", "unit": "uV", "hypnogram": mne.Annotations(900, 30, "W")},
            "overlap",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            read_night(psg, **options)
    with pytest.warns(UserWarning, match="no EEG has"):
        read_night(psg, channels="C3-M2", unit="V")
    with pytest.warns(UserWarning, match="do not match"):
        read_night(psg, mne.Annotations(0, 900, "W"), channels="C3-M2", unit="uV")
    psg.write_bytes(psg.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        read_night(psg, channels="C3-M2", unit="uV")


def test_one_channel_of_twenty_hours_takes_memory_for_one(signal, tmp_path):
    psg = helpers.write_edf(tmp_path / "a.edf", [(f"C{i}", signal[:3000]) for i in range(20)])
    content, n_samples = psg.read_bytes(), 20 * 3600 * 100
    with psg.open("wb") as file:  # a sparse file
        file.write(content[:236] + b"72000   " + content[244:])
        file.truncate(21 * 256 + 2 * 20 * n_samples)
    tracemalloc.start()
    night = read_night(psg, channels="C7")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(night) == 2400
    assert peak < 4 * 8 * n_samples


def test_sleep_edf_and_shhs(tmp_path, monkeypatch):
    truth, config = formats.write_sleep_edf(tmp_path, [3], n_epochs=12), mne.get_config()
    nights = load_sleep_edf([3], channels=["Fpz-Cz", "EOG"], path=tmp_path)
    assert nights.description.to_numpy().tolist() == [[3, 1], [3, 2]]
    assert labels(nights) == [*truth[3, 1][1], *truth[3, 2][1]]
    assert_allclose(nights[0][0], truth[3, 1][0][[0, 2], :3000], atol=0.05)
    assert mne.get_config() == config

    def offline(**_):
        raise ConnectionError

    monkeypatch.setattr("pooch.retrieve", offline)
    with pytest.raises(FileNotFoundError, match="SC4041.*physionet.org.*physionet-sleep-data"):
        load_sleep_edf([4], path=tmp_path)
    stages = formats.write_shhs(tmp_path, [200001], 12)[200001][1]
    nights = load_shhs(tmp_path, channels=["EEG", "EOG(R)"])
    assert labels(nights) == stages.tolist()
    assert nights[0][0].shape == (2, 3000)


def test_drowsiness(tmp_path):
    X, states = formats.write_drowsiness(tmp_path / "d.mat")
    drivers = load_drowsiness(tmp_path / "d.mat")
    assert drivers.description.subject.tolist() == [1, 2, 3]
    assert labels(drivers) == states.tolist()
    assert_allclose(drivers[13][0], X[13], rtol=1e-6)


@pytest.mark.parametrize(
    "content",
    [b"<html>Try again later</html>", {"EEGsample": [1], "subindex": [1], "substate": [1]}],
)
def test_a_bad_download_is_not_kept(content, tmp_path, monkeypatch):
    path = tmp_path / "d.mat"
    path.write_bytes(content) if isinstance(content, bytes) else savemat(path, content)
    monkeypatch.setattr("pooch.retrieve", lambda *_: path)
    with pytest.raises(ValueError, match="deleted"):
        load_drowsiness()
    assert not path.exists()
    formats.write_drowsiness(path)
    assert len(load_drowsiness()) == 36


@pytest.mark.filterwarnings("ignore")
def test_real_files(data_folder, tmp_path):
    folder = data_folder / "files"
    night = read_night(
        folder / "SC4012E0-excerpt-PSG.edf", folder / "SC4012EC-Hypnogram.edf", channels="Fpz-Cz"
    )
    assert labels(night) == [3, 3, 2, 2, 2, 1, *[2] * 13, 3]
    for name in ("SC4002EC-Hypnogram.edf", "ST7011JP-Hypnogram.edf", "sub-02_hypno_30s.txt"):
        assert {"W", "N2"} <= set(epochs(read_hypnogram(folder / name))) <= {*STAGES, "unscored"}
    coded = folder / "data_full_6hrs_100Hz_hypno_30s.txt"
    assert epochs(read_hypnogram(coded)) == [STAGES[k] for k in np.loadtxt(coded, int)]
    events = folder / "sub-100_task-Sleep_acq-psg_events.tsv"
    with pytest.raises(ValueError, match="stage_hum.*stage_ai"):
        read_hypnogram(events, codes=AASM)
    expected = [STAGES[k] for k in np.loadtxt(events, int, skiprows=1, usecols=5)]
    assert epochs(read_hypnogram(events, codes=AASM, column="stage_hum")) == expected
    nox = read_night(folder / "nox_90_channels.edf", channels=["C3", "C3-M2"])
    assert (len(nox), nox.datasets[0].raw.ch_names) == (4, ["C3", "C3-M2"])

    psg, codes = folder / "ucddb018.edf", dict(enumerate(["W", "REM", "N1", "N2", "N3", "N3"]))
    channel = mne.io.read_raw(psg).ch_names
    night = read_night(psg, folder / "ucddb018_stage.txt", channels=channel, unit="uV", codes=codes)
    assert_array_equal(np.bincount(labels(night)), [328, 58, 280, 137, 19])
    predicted = TestTimeAdapter(StableSleepNet(1, 5)).predict(night)
    to_annotations(predicted, night).save(tmp_path / "scored.txt")
    assert epochs(read_hypnogram(tmp_path / "scored.txt")) == [STAGES[k] for k in predicted]
