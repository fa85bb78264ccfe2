"""The private attributes of MNE and braindecode that we rely on. A test guards each."""

from typing import Any

import mne
import numpy as np


def event_rate(epochs: mne.BaseEpochs) -> float:
    """Give the rate at which events count samples: that of the cut, whatever it is now."""
    return float(np.ravel(epochs._raw_sfreq)[0])


def lazy_info(dataset: Any) -> mne.Info | None:
    """Describe a dataset that is backed by Zarr, whose ``raw`` would load it whole."""
    return None if getattr(dataset, "_zarr_data", None) is None else dataset._make_mne_info()


def holds_epochs(dataset: Any) -> bool:
    """Tell a dataset that has its windows as ``Epochs``, without loading any."""
    return vars(dataset).get("_windows") is not None


def constructor_arguments(module: Any) -> dict[str, Any]:
    """Give the arguments that a braindecode model was built with."""
    return dict(getattr(module, "_braindecode_init_kwargs", {}))


def edf_parts(raw: mne.io.BaseRaw) -> list[tuple[int, int, list[int], list[float]]]:
    """Describe each EDF behind a Raw by its first sample in use and their number.

    Then follow, for each of the Raw's channels, its signal in the file and MNE's factor to volts.
    """
    parts = []
    for extras, picks, first, last in zip(
        raw._raw_extras, raw._read_picks, raw._first_samps, raw._last_samps, strict=True
    ):
        # A channel that was added since has a pick out of range.
        signals = dict(enumerate(extras.get("sel", ())))
        scales = dict(enumerate(extras.get("units", ())))
        own = [signals.get(i, -1) for i in picks], [scales.get(i, 1.0) for i in picks]
        parts.append((int(first), int(last - first + 1), *own))
    return parts
