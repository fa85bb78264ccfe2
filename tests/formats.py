"""Small simulated data sets, in the files and folders of the real ones."""

from datetime import datetime
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.io import savemat

from braindecode_tta.datasets import make_sleep_recordings
from tests.helpers import write_edf

START = datetime(1989, 4, 24, 22, 0, 0)
OTHER_CHANNELS = ("Resp oro-nasal", "EMG submental", "Temp rectal", "Event marker")


def _night(seed, n_epochs, sfreq=100):
    channels = ("eeg", "eeg", "eog")
    X, y, _ = make_sleep_recordings(1, n_epochs, channels=channels, sfreq=sfreq, random_state=seed)
    return np.concatenate(X, axis=1), y


def write_sleep_edf(root, subjects, nights=(1, 2), n_epochs=40):
    folder = Path(root, "physionet-sleep-data")
    folder.mkdir(parents=True, exist_ok=True)
    records = pd.read_csv(Path(mne.datasets.sleep_physionet.age.AGE_SLEEP_RECORDS))
    truth = {}
    for subject in subjects:
        for night in nights:
            files = records[records.fname.str.startswith(f"SC4{subject:02d}{night}")].fname
            hypnogram, psg = sorted(files, key=lambda name: "PSG" in name)
            signal, y = truth[subject, night] = _night(10 * subject + night, n_epochs)
            names = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", *OTHER_CHANNELS)
            write_edf(
                folder / psg, zip(names, [*signal, *[signal[0]] * 4], strict=True), start=START
            )
            events = [(30 * i, 30, f"Sleep stage {'W123R'[stage]}") for i, stage in enumerate(y)]
            events.append((30 * len(y), 3000, "Sleep stage ?"))
            write_edf(folder / hypnogram, [], start=START, annotations=events)
    return truth


def nsrr_xml(events):
    entries = "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{name}</EventConcept>"
        f"<Start>{onset}</Start><Duration>{duration}</Duration></ScoredEvent>\n"
        for kind, name, onset, duration in events
    )
    body = f"<PSGAnnotation><ScoredEvents>{entries}</ScoredEvents></PSGAnnotation>"
    return f'<?xml version="1.0"?>{body}'


def write_shhs(root, subjects, n_epochs=40, visit=1):
    study = f"shhs{visit}"
    words = ("Wake|0", "Stage 1 sleep|1", "Stage 2 sleep|2", "Stage 3 sleep|3", "REM sleep|5")
    edfs, xmls = Path(root, "edfs", study), Path(root, "annotations-events-nsrr", study)
    truth = {}
    for subject in subjects:
        signal, y = truth[subject] = _night(subject, n_epochs, 125)
        for folder in (edfs, xmls):
            folder.mkdir(parents=True, exist_ok=True)
        channels = zip(("EEG", "EEG(sec)", "EOG(R)"), signal, strict=True)
        write_edf(edfs / f"{study}-{subject}.edf", channels, 125)
        events = [("Stages|Stages", words[stage], 30 * i, 30) for i, stage in enumerate(y)]
        (xmls / f"{study}-{subject}-nsrr.xml").write_text(nsrr_xml(events))
    table = pd.DataFrame({"nsrrid": list(subjects), "ahi_a0h3a": 2.0})
    table.to_csv(Path(root, "shhs1-dataset-0.21.0.csv"), index=False)
    return truth


def write_drowsiness(path, n_subjects=3, n_windows=12, drowsy_share=0.5):
    rng = np.random.default_rng(0)
    states = np.tile(np.arange(n_windows) >= n_windows * (1 - drowsy_share), n_subjects).astype(
        "u1"
    )
    X = rng.normal(size=(len(states), 30, 384)) * (5 + 5 * states[:, None, None])
    subjects = np.repeat(np.arange(1, n_subjects + 1), n_windows)
    savemat(path, {"EEGsample": X, "subindex": subjects[:, None], "substate": states[:, None]})
    return X, states


def write_eegmat(root, subjects, channels):
    Path(root, "eegmat").mkdir(exist_ok=True)
    for subject in subjects:
        for part, seconds in ((1, 12), (2, 6)):
            signal = np.random.default_rng(subject).normal(
                0, 10 * part, (len(channels), 500 * seconds)
            )
            names = (f"EEG {name}" for name in channels)
            write_edf(
                Path(root, "eegmat", f"Subject{subject:02d}_{part}.edf"),
                zip(names, signal, strict=True),
                500,
            )


def write_ucddb(root, n_epochs):
    Path(root, "ucddb").mkdir(exist_ok=True)
    signal, y = _night(18, n_epochs, 128)
    write_edf(Path(root, "ucddb", "ucddb018.rec"), [("C3A2", signal[0])], 128, unit="")
    np.savetxt(Path(root, "ucddb", "ucddb018_stage.txt"), np.array([0, 2, 3, 4, 1])[y], "%d")
    return y
