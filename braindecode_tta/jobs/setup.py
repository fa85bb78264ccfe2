"""An adapter, with all that must be known to run it on files or streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._channels import find_channel
from .._checks import check_choice
from ..adapter import TestTimeAdapter
from ..datasets._signal import MICROVOLTS, unit_of
from ..engine import Engine, Recipe
from ..inputs import Signal
from ..report import class_names


@dataclass(frozen=True)
class Setup:
    """A recipe, the windows that it takes, and the name of each class."""

    recipe: Recipe
    signal: Signal
    duration: float
    names: tuple[str, ...]
    unit: str | None
    # Whether the user chose the channels, which must then be found.
    is_picked: bool

    @classmethod
    def of(
        cls,
        adapter: TestTimeAdapter,
        channels: Sequence[str] | None,
        unit: str | None,
        sfreq: float | None,
    ) -> "Setup":
        """Check everything that does not depend on the recording, before any is read."""
        recipe = adapter._recipe()
        signal = recipe.signal
        if sfreq and signal.sfreq and not np.isclose(sfreq, signal.sfreq):
            raise ValueError(
                f"The adapter is for {signal.sfreq:g} Hz, not {sfreq:g}. Drop --sfreq."
            )
        signal = replace(signal, sfreq=signal.sfreq or sfreq)
        if signal.duration is None or signal.n_times is None or signal.duration <= 0:
            cure = "Pass --sfreq, or fit" if signal.n_times else "Fit"
            raise ValueError(
                f"The adapter does not know its sampling rate and window length. {cure} it on "
                "Epochs or a dataset of the source before saving it."
            )
        if channels:
            names = tuple(name.strip() for given in channels for name in given.split(","))
            if signal.n_chans not in (None, len(names)):
                raise ValueError(f"The network takes {signal.n_chans} channels, got {list(names)}.")
            signal = replace(signal, ch_names=names, n_chans=len(names))
        if unit is not None:
            check_choice("unit", unit_of(unit) or unit, MICROVOLTS)
        if signal.n_chans is None:
            raise ValueError("The adapter does not know its channels. Name them with --channels.")
        n_classes = Engine(recipe, (signal.n_chans, signal.n_times or 0)).network.n_classes
        labels = class_names(adapter._classes(n_classes))
        return cls(
            recipe, signal, signal.duration or 0, labels, unit and unit_of(unit), bool(channels)
        )

    def channels_in(self, labels: list[str]) -> tuple[list[str], list[str]]:
        """Choose among a recording's channels; give them with any warning."""
        wanted = list(self.signal.ch_names or ())
        if self.is_picked:
            return wanted, []
        missing = [name for name in wanted if find_channel(name, labels) is None]
        if wanted and not missing:
            return wanted, []
        if len(labels) != self.signal.n_chans:
            expected = wanted or f"{self.signal.n_chans} channels"
            raise ValueError(
                f"The network expects {expected}, and the recording has {labels}. Name those to "
                "use with --channels."
            )
        return labels, [f"{labels} were taken by position for {wanted}."] * bool(wanted)
