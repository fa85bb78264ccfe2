"""An adapter, with all that must be known to run it on files or streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from ...adapter import TestTimeAdapter
from ...datasets import STAGES
from ...engine import Engine, Recipe
from ...inputs import Layout, Signal
from ...inputs.signal import resolve_signal
from ...inputs.units import check_unit, unit_of
from ...supervised.labels import class_names
from .stagers import Results, Yasa


@dataclass(frozen=True)
class Setup:
    """A recipe, the windows that it takes, and the name of each class."""

    recipe: Recipe
    layout: Layout
    duration: float
    names: tuple[str, ...]
    unit: str | None
    # Whether numbered classes were only taken to be the five stages.
    are_names_assumed: bool
    # A stager that takes the network's place. The recipe then only says how the EEG is read.
    stager: Yasa | Results | None = None
    # Further stagers, with which the probabilities are averaged.
    partners: tuple["Setup | Yasa | Results", ...] = ()
    # What to call it beside those.
    name: str = "the network"

    def identity(self) -> Any:
        """Give all settings that a result depends on."""
        own = vars(self) | {"recipe": vars(self.recipe), "stager": _identity(self.stager)}
        del own["name"]
        return own | {"partners": list(map(_identity, self.partners))}

    def files(self, recording: Path) -> list[Path]:
        """List the other stagers' files that a recording's result depends on."""
        return [
            file
            for other in (self.stager, *self.partners)
            if other
            for file in other.files(recording)
        ]

    @classmethod
    def of(
        cls,
        adapter: TestTimeAdapter,
        fields: dict[str, Any],
        unit: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> "Setup":
        """Check all that does not depend on the recording. ``fields`` are those of a Signal."""
        check_unit(unit)
        recipe, fields = adapter.recipe(), {k: v for k, v in fields.items() if v is not None}
        known, sfreq = recipe.layout.sfreq, fields.get("sfreq")
        if sfreq and known and "window" not in fields and not np.isclose(sfreq, known):
            raise ValueError(f"The adapter is for {known:g} Hz, not {sfreq:g}. Drop --sfreq.")
        fields = {name: None if value == "none" else value for name, value in fields.items()}
        signal = resolve_signal(clone(recipe.signal or Signal()).set_params(**fields))
        if recipe.signal is not None or set(fields) - {"channels", "sfreq"}:
            recipe = replace(recipe, signal=signal)
            layout = recipe.layout
        else:  # these two alone make nothing look ahead
            layout = replace(recipe.layout.under(signal), steps=None)
        if layout.sfreq is None or layout.n_times is None:
            needed = "--sfreq" if layout.n_times or layout.window else "--sfreq and --window"
            raise ValueError(
                f"The adapter does not know its sampling rate and window length. Pass {needed}, or "
                "give it a Signal before saving it."
            )
        # Where nothing tells, the usual single channel is tried, and the recording must have one.
        layout = replace(layout, n_chans=layout.n_chans or 1)
        n_classes = Engine(recipe, (layout.n_chans or 1, layout.n_times or 0)).network.n_classes
        if labels and not len(set(labels)) == len(labels) == n_classes:
            raise ValueError(
                f"The network has {n_classes} classes, and --labels names {list(labels)}. Give "
                "each a name of its own, in the order of the outputs."
            )
        classes = np.array(labels) if labels else recipe.classes(n_classes)
        is_assumed = classes.tolist() == list(range(len(STAGES)))
        names, unit = class_names(classes), unit and unit_of(unit)
        return cls(recipe, layout, layout.duration or 0, names, unit, is_assumed)


def _identity(stager: Setup | Yasa | Results | None) -> Any:
    """A folder of results counts by each night's own file, and not by the others."""
    if isinstance(stager, Setup):
        return stager.identity()
    return "results" if isinstance(stager, Results) else stager and vars(stager)
