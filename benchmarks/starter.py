"""Train the starter on the 27 Sleep-EDF nights, compare its designs, and score it in another lab.

``train`` writes the file that the package ships. ``other_lab`` needs YASA.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch
from _shared import N_FOLDS, compare_folds, folder, gains, load, run_parts, show, ucd_stages
from scipy.signal import lfilter, resample_poly
from sklearn.metrics import cohen_kappa_score, f1_score

import braindecode_tta
from braindecode_tta import Signal, TestTimeAdapter
from braindecode_tta.datasets import STAGES
from braindecode_tta.evaluation import GaussianNoise, LowPass
from braindecode_tta.models import StableSleepNet
from braindecode_tta.training import SleepClassifier

# The band keeps the muscle activity that marks wake, and ends below the mains.
SFREQ, HIGHEST, CLIP, CROP = 100, 45, 20, 500
# The interquartile range that is assumed for a night at a central derivation.
NIGHT_MICROVOLTS = 22
# The strength of the changes of device, and the share of windows that are made to look central.
DESIGNS = {"no augmentation": (0, 0), "devices": (0.5, 0), "devices and derivations": (0.5, 0.5)}
CHOSEN = "devices and derivations"
# Its own derivation; then central and frontal ones against a mastoid, and against any reference.
CHANNELS = [
    f"EEG {name}"
    for name in [
        "Fpz-Cz",
        "C4-M1",
        "C3-M2",
        "F4-M1",
        "F3-M2",
        "Fz-Cz",
        "C4-M2",
        "C3-M1",
        "C4",
        "C3",
        "Cz",
        "F4",
        "F3",
        "Fz",
    ]
] + ["EEG", "EEG1", "EEG 1"]
SIGNAL = Signal([CHANNELS], SFREQ, 30, band=(0.3, HIGHEST), scale="sleep", clip=CLIP)


class OtherLabs(SleepClassifier):
    """Trains on windows as other devices and derivations might have recorded them."""

    def __init__(self, module=StableSleepNet, *, design=CHOSEN, **kwargs):
        self.design = design
        super().__init__(module, **kwargs)

    def _perturbed(self, X, y):
        X, (strength, central_share) = super()._perturbed(X, y), DESIGNS[self.design]
        X = torch.where(uniform(X, 0, 1) < central_share, as_central(X, y), X)
        return as_another_lab(X, strength) if strength else X


def uniform(X, low, high):
    """Draw one value for each window."""
    return low + (high - low) * torch.rand(len(X), 1, 1)


def as_central(X, y):
    """Fpz-Cz shows wake by eyes and muscle. Further back they are faint, and wake has alpha."""
    hertz, stages = torch.fft.rfftfreq(CROP, 1 / SFREQ), np.array(STAGES)[y][:, None, None]
    is_wake, has_eyes = (torch.as_tensor(np.isin(stages, s)) for s in ("W", ["W", "N1", "REM"]))

    def filtered(X, response):
        return torch.fft.irfft(torch.fft.rfft(X) * response)

    def excess(part, spread):
        return part * (1 - (spread / (part.std(-1, keepdim=True) + 1e-6)).clamp(max=1))

    slow = filtered(X, 1 / (1 + (hertz / 4) ** 4))
    X = X - has_eyes * excess(slow, uniform(X, 0.3, 0.6) - 0.15 * is_wake)
    muscle = excess(filtered(X, 1 - 1 / (1 + (hertz / 25) ** 4)), uniform(X, 0.03, 0.15))
    peak = 1 / (1 + ((hertz - uniform(X, 8, 11.5)) / uniform(X, 0.3, 1.5)) ** 2)
    alpha = filtered(torch.randn_like(X), peak)
    return X + is_wake * (uniform(X, 0, 0.5) * alpha / alpha.std(-1, keepdim=True) - muscle)


def as_another_lab(X, strength):
    """Give each window its own gain, polarity, tilt, band limits, hum and noise."""
    draw = partial(uniform, X)

    def sometimes():
        return draw(0, 1) < strength / 3

    hertz = torch.fft.rfftfreq(X.shape[-1], 1 / SFREQ).clamp_min(0.1)
    response = (hertz.clamp_min(0.5) / 2) ** (strength * draw(-0.3, 0.3))
    response = response / (1 + sometimes() * (draw(0.3, 1.2) / hertz) ** 2).sqrt()
    response = response / (1 + sometimes() * (hertz / draw(15, 35)) ** 4).sqrt()
    noise = torch.fft.rfft(torch.randn_like(X)) * (hertz < HIGHEST + 4)
    spectrum = torch.fft.rfft(X) * response + sometimes() * draw(0, 0.15) * noise
    # Mains hum that a slow sampling rate has folded into the band.
    phase = 2 * torch.pi * (draw(20, 40) * torch.arange(X.shape[-1]) / SFREQ + draw(0, 1))
    X = torch.fft.irfft(spectrum, X.shape[-1]) + sometimes() * draw(0, 0.1) * phase.sin()
    return X * (strength * draw(-0.5, 0.5)).exp() * draw(-1, 1).sign()


def prepared(X, recordings):
    """Low-pass, scale and clip. The recorder's own high-pass stands in for the band's low edge."""
    X = mne.filter.filter_data(X.astype(float), SFREQ, None, HIGHEST, verbose="error")
    for name in np.unique(recordings):
        low, middle, high = np.percentile(X[recordings == name], [25, 50, 75])
        X[recordings == name] = (X[recordings == name] - middle) / (high - low)
    return X.clip(-CLIP, CLIP).astype("f4")


def trained(data, design, n_epochs):
    torch.manual_seed(0)
    # Plain cross-entropy: the smoother needs probabilities that mean what they say.
    loss = {"balance": 0, "criterion__gamma": 0}
    model = OtherLabs(design=design, max_epochs=n_epochs, lr=3e-3, verbose=0, **loss)
    return model.fit(prepared(data.X, data.recordings), data.y).module_.eval()


def designs(data):
    """Score each design on held-out subjects. A shift comes before the scaling."""

    def device(shift):
        return lambda X: prepared(shift(X), np.zeros(len(X)))

    shifts = {
        "as recorded": device(lambda X: X),
        "flipped": device(lambda X: -X),
        "low-pass": device(LowPass(8, SFREQ)),
        "high-pass": device(lambda X: lfilter([1, -1], [1, -0.9], X - X[..., :1])),
        "noise": device(GaussianNoise(0.3, 1)),
    }
    tables, awake = {}, central_wake()
    for name in DESIGNS:
        networks = [trained(data.training(fold), name, 8) for fold in range(N_FOLDS)]
        fitted_on = replace(data, X=prepared(data.X, data.recordings))
        methods, network = {"auto": {"mode": "offline"}}, networks.__getitem__
        table = gains(
            compare_folds("", data, methods, shifts, fitted_on=fitted_on, network=network)
        )
        with torch.no_grad():
            found = [net(awake).log_softmax(1).view(-1, 6, 5).mean(1).argmax(1) for net in networks]
        share = f"{100 * (torch.cat(found) == STAGES.index('W')).float().mean():.0f}%"
        tables[name] = table.assign(**{"wake at C3 and C4": [share, ""]})
    show("starter_designs", pd.concat(tables, names=["augmentation"]))


def central_wake():
    """Cut C3 and C4 of the workload subjects at rest into crops, scaled as a night would be."""
    crops = []
    for path in sorted((folder() / "eegmat").glob("*.npz")):
        file = np.load(path)
        is_central = [name.endswith(("C3", "C4")) for name in file["ch_names"]]
        signal = np.hstack(file["X"][file["y"] == 0][:, is_central]).astype(float)
        signal = resample_poly(signal, SFREQ, 128, axis=1) / NIGHT_MICROVOLTS
        crops.append(signal[:, : signal.shape[1] // (6 * CROP) * 6 * CROP].reshape(-1, 1, CROP))
    return torch.tensor(np.concatenate(crops), dtype=torch.float32)


def train(data):
    network = StableSleepNet(1, 5, 30 * SFREQ, sfreq=SFREQ, crop_length=CROP).eval()
    network.load_state_dict(trained(data, CHOSEN, 15).state_dict())
    # The profile is of whole epochs. Each is made up of its own 5 s and the next five of its stage.
    rows = np.zeros((len(data.y), 30 * SFREQ // CROP), int)
    for alike in (
        pd.DataFrame({"a": data.recordings, "b": data.y}).groupby(["a", "b"]).indices.values()
    ):
        rows[alike] = alike[
            (np.arange(len(alike))[:, None] + np.arange(rows.shape[1])) % len(alike)
        ]
    X = prepared(data.X, data.recordings)[rows].reshape(len(rows), 1, -1)
    # The smoother would divide by the network's prior. Here that is done in the network, so that
    # the verdict, which comes before smoothing, is of much the same stages.
    prior = TestTimeAdapter(network, "frozen").predict_proba(X).mean(0)
    network.final_layer.bias.data -= torch.tensor(prior).float().log()
    profile = TestTimeAdapter(network).fit(X, data.y, data.recordings).profile_
    even = np.full(len(STAGES), 1 / len(STAGES))
    profile = replace(
        profile, classes=np.array(STAGES), ch_names=("Fpz-Cz",), mean_probabilities=even
    )
    # Frozen: at another derivation, matching the spectrum of Fpz-Cz removes the alpha of wake.
    adapter = TestTimeAdapter(
        network, "frozen", mode="offline", smoothing="hmm", profile=profile, signal=SIGNAL
    )
    adapter.save(
        Path(braindecode_tta.__file__).parent / "models" / "pretrained" / "starter.adapter"
    )


def other_lab(_):
    import yasa

    raw, y = mne.io.read_raw_edf(folder() / "files" / "ucddb018.edf", preload=True), ucd_stages()
    setups = {
        "starter": {},
        "starter, no smoothing": {"smoothing": None},
        "starter, online": {"mode": "online"},
        "starter with auto": {"method": "auto"},
        "starter with auto, online": {"method": "auto", "mode": "online"},
    }
    stages = {
        name: TestTimeAdapter.pretrained("starter").set_params(**settings).predict(raw)
        for name, settings in setups.items()
    }
    # YASA needs microvolts. The file has no unit, so it is given the spread of its source's EEG.
    raw.apply_function(lambda x: 24e-6 * (x - x.mean()) / x.std())
    found = yasa.SleepStaging(raw, eeg_name=raw.ch_names[0]).predict()
    stages[f"YASA {yasa.__version__}"] = np.array(STAGES)[found.as_int()]
    y = np.array(STAGES)[y]
    rows = {
        name: {
            "macro-F1": f"{100 * f1_score(y, found, average='macro'):.1f}",
            "kappa": f"{cohen_kappa_score(y, found):.2f}",
        }
        for name, found in stages.items()
    }
    show("starter", pd.DataFrame(rows).T.rename_axis("stager"))


if __name__ == "__main__":
    mne.set_log_level("error")
    run_parts(__doc__, [designs, train, other_lab], lambda: [load("sleep")])
