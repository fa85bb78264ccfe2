"""Build the benchmarks' folder from the public data sets, and train the source networks.

What is missing is downloaded from PhysioNet, about 2 GB, and through MOABB. A stopped run goes on
where it was.
"""

import argparse
import os
import shutil
from pathlib import Path

import _shared
import mne
import numpy as np
import pooch
import torch
from _networks import NETWORKS, SEQUENCES
from _shared import N_FOLDS, load
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from braindecode_tta import TestTimeAdapter
from braindecode_tta.datasets import load_sleep_edf, read_night
from braindecode_tta.utils.storage import replacing

PHYSIONET = "https://physionet.org/files"
SLEEPERS = (0, 1, 2, 4, 5, 6, 8, 9, 11, 12, 13, 15, 16, 19)
CHANNELS = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz"


def fetched(collection, name, downloads):
    path = downloads / collection / name
    if not path.exists():
        pooch.retrieve(f"{PHYSIONET}/{collection}/1.0.0/{name}", None, name, path.parent)
    return path


def keep(path, **arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        np.savez(draft, **arrays)


def sleep(folder, downloads, subjects):
    """Keep the first 5 s of each epoch of Fpz-Cz."""
    for subject in subjects:
        for night in load_sleep_edf(subject, path=downloads).datasets:
            X, y = (np.array([item[i] for item in night]) for i in (0, 1))
            name = f"SC4{subject:02d}{night.description.recording}.npz"
            keep(folder / "sleep_edf_5s" / name, X=X[..., :500], y=y, subject=subject)


def workload(folder, downloads, subjects):
    """Cut rest (0), then arithmetic (1), into 3-s windows at 128 Hz."""
    for subject in subjects:
        files = (fetched("eegmat", f"Subject{subject:02d}_{n}.edf", downloads) for n in (1, 2))
        parts = [
            read_night(file, channels=CHANNELS.split(), sfreq=128, epoch_length=3) for file in files
        ]
        X = np.array([x for part in parts for x, *_ in part])
        y = np.repeat([0, 1], list(map(len, parts)))
        keep(folder / "eegmat" / f"subject{subject:02d}.npz", X=X, y=y, subject=subject)


def ssvep(folder, subjects):
    """Cut MOABB's Kalunga2016 from 2 to 5 s after each cue, at 7 to 45 Hz and 128 Hz."""
    if not subjects:
        return
    from moabb.datasets import Kalunga2016  # slow to import, and needed only here

    dataset, people = Kalunga2016(), {}
    labels = {dataset.event_id[name]: k for k, name in enumerate(("rest", "13", "17", "21"))}
    for subject in subjects:
        sessions = []
        for number, raw in enumerate(dataset.get_data([subject])[subject]["0"].values()):
            events = mne.find_events(raw, shortest_event=1, verbose="error")
            events = events[np.isin(events[:, 2], list(labels))]
            raw = raw.copy().pick("eeg").filter(7, 45, verbose="error")
            starts = np.rint((events[:, 0] - raw.first_samp) * 128 / raw.info["sfreq"]) + 2 * 128
            signal = raw.resample(128, verbose="error").get_data()
            for start, code in zip(starts.astype(int), events[:, 2], strict=True):
                if start + 384 <= signal.shape[1]:
                    sessions.append((signal[:, start : start + 384], labels[code], number))
        people[subject] = [np.array(values) for values in zip(*sessions, strict=True)]
    # The unit is unknown. One factor for all keeps the differences between people.
    factor = 25 / np.median([X.std() for X, _, _ in people.values()])
    for subject, (X, y, session) in people.items():
        path = folder / "ssvep" / f"subject{subject:02d}.npz"
        keep(path, X=factor * X, y=y, session=session, subject=subject)


def p300(folder, subjects):
    """Cut MOABB's BNCI2015_003 into 0.8 s after each flash, at 1 to 20 Hz and 64 Hz."""
    if not subjects:
        return
    from moabb.datasets import BNCI2015_003

    dataset = BNCI2015_003()
    for subject in subjects:
        X, y = [], []
        for raw in dataset.get_data([subject])[subject]["0"].values():
            events = mne.find_events(raw, "Target", shortest_event=1, verbose="error")
            raw = raw.copy().pick("eeg").filter(1, 20, verbose="error")
            flashes = mne.Epochs(raw, events, None, 0, 0.8, None, decim=4, verbose="error")
            X.append(flashes.get_data(units="uV", verbose="error"))
            y.append(flashes.events[:, 2] == dataset.event_id["Target"])
        X, y = np.concatenate(X), np.concatenate(y).astype(int)
        keep(folder / "p300" / f"subject{subject:02d}.npz", X=X, y=y, subject=subject)


def other_lab(folder, downloads, subject):
    """Keep one EEG channel of one UCD night, whose file has no unit, beside its stages."""
    (folder / "files").mkdir(parents=True, exist_ok=True)
    stem = f"ucddb{subject:03d}"
    shutil.copy(fetched("ucddb", f"{stem}_stage.txt", downloads), folder / "files")
    psg = fetched("ucddb", f"{stem}.rec", downloads)
    signal = read_night(psg, channels="C3A2", sfreq=128, unit="uV").datasets[0].raw
    raw = mne.io.RawArray(1e-6 * signal.get_data(), signal.info, verbose="error")
    raw.export(folder / "files" / f"{stem}.edf", overwrite=True, verbose="error")


def train(name, X, y, seed, n_epochs, path):
    torch.manual_seed(seed)
    network = NETWORKS[name]()
    if length := SEQUENCES.get(name):
        rows = np.arange(len(y) // length * length).reshape(-1, length)
        X, y = X[rows], y[rows]
    fit_network(network, X, y, n_epochs, 64 // (length or 1), is_balanced=name == "p300")
    with replacing(path) as draft:
        torch.save(network.state_dict(), draft)


def fit_network(network, X, y, n_epochs, batch_size=64, is_balanced=False):
    weights = torch.tensor(len(y) / np.bincount(y)).float() if is_balanced else None
    loader = DataLoader(list(zip(X.astype("f4"), y, strict=True)), batch_size, True)
    optimizer = torch.optim.Adam(network.parameters(), 1e-3)
    for windows, stages in (batch for _ in range(n_epochs) for batch in loader):
        optimizer.zero_grad()
        cross_entropy(network(windows).flatten(0, -2), stages.flatten(), weights).backward()
        optimizer.step()
    return network


def networks(folder, n_epochs, ucd_sources):
    (folder / "networks").mkdir(exist_ok=True)
    for name in NETWORKS:
        if name in ("ssvep", "p300") and not (folder / name).exists():  # no subject was asked for
            continue
        data = load({"eegnet": "workload", "ssvep": "ssvep", "p300": "p300"}.get(name, "sleep"))
        for fold in range(N_FOLDS):
            if not (path := folder / "networks" / f"{name}_fold{fold}.pt").exists():
                train(name, data.training(fold).X, data.training(fold).y, fold, n_epochs, path)
    nights = [_shared.other_lab(subject) for subject in ucd_sources]
    X, y = map(np.concatenate, zip(*nights, strict=True))
    groups = np.repeat(ucd_sources, [len(stages) for _, stages in nights])
    for name in ("cnn", "chambon"):
        train(name, X, y, 0, n_epochs, folder / "networks" / f"{name}_ucd.pt")
        network, path = _shared.ucd_network(name)
        TestTimeAdapter(network).fit(X, y, groups).profile_.save(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="to name in BRAINDECODE_TTA_DATA afterwards")
    parser.add_argument("--downloads", type=Path, help="by default, downloads within the folder")
    parser.add_argument("--sleepers", type=int, nargs="+", default=SLEEPERS)
    parser.add_argument("--workload-subjects", type=int, nargs="+", default=range(24))
    parser.add_argument("--ssvep-subjects", type=int, nargs="*", default=(2, 3, 4, 6, 7, 9, 11, 12))
    parser.add_argument("--p300-subjects", type=int, nargs="*", default=range(6, 11))
    parser.add_argument("--ucd-sources", type=int, nargs="+", default=(2, 3))
    parser.add_argument("--epochs", type=int, default=20)
    options = parser.parse_args(arguments)
    downloads = options.downloads or options.folder / "downloads"
    downloads.mkdir(parents=True, exist_ok=True)
    sleep(options.folder, downloads, options.sleepers)
    workload(options.folder, downloads, options.workload_subjects)
    ssvep(options.folder, options.ssvep_subjects)
    p300(options.folder, options.p300_subjects)
    for subject in {18, *options.ucd_sources}:
        other_lab(options.folder, downloads, subject)
    os.environ["BRAINDECODE_TTA_DATA"] = str(options.folder)
    networks(options.folder, options.epochs, options.ucd_sources)


if __name__ == "__main__":
    main()
