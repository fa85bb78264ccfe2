"""Everything that decides a recording's output, other than its windows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ..inputs import Layout, Sequences, Signal, Windows, as_array, as_windows
from ..inputs.declared import declared_layout
from ..inputs.kinds import is_list_of_recordings
from ..inputs.scaling import scaled
from ..methods.base import Method
from ..network import Network
from ..network.copying import Portable, bare, fingerprint
from ..network.insertion import with_batch_norms
from ..network.outputs import Output
from ..profile import SourceProfile
from ..smoothing import HMM, Median
from ..supervised.calibration import Calibration
from ..utils.alignment import AlignName
from ..utils.order import OrderName
from ..utils.shapes import ShapeError, canonical
from ..utils.spectra import Welch
from .decision import Decision


@dataclass(frozen=True)
class Recipe:
    """A source network with the settings of an adapter."""

    module: nn.Module
    method: Method
    smoothing: Median | HMM | None = None
    profile: SourceProfile | None = None
    offline: bool = False
    device: Any = None
    seed: int = 0
    sequence: Sequences | None = None
    output: Output = None
    signal: Signal | None = None
    calibration: Calibration | None = None
    order: OrderName | None = None
    decision: Decision = Decision()  # noqa: RUF009
    align: AlignName | None = None

    def __post_init__(self) -> None:
        if self.profile is not None and self.profile.fingerprint != fingerprint(self.module):
            raise ValueError(
                "The profile was made for another network: the weights differ. Use the profile "
                "that came with this model, or make one by calling fit on its source data."
            )
        if self.profile is not None and self.profile.align != self.align:
            raise ValueError(
                f"The source data were fitted with align={self.profile.align!r}, and the network "
                f"would now be given align={self.align!r}. Set align before fit, or in compare for "
                "all methods at once."
            )
        if self.calibration and self.calibration.fingerprint != fingerprint(self.module):
            raise ValueError(
                "The calibration was made for another network: the weights differ. Call calibrate "
                "again, or set calibration=None."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (Portable(vars(self)),)

    @property
    def layout(self) -> Layout:
        """The windows that the ``Signal``, the profile and the network state, in that order."""
        layout, profile = declared_layout(bare(self.module), self.sequence), self.profile
        if profile is not None:
            n_chans, n_times = profile.window_shape[-2:]
            layout = Layout(profile.ch_names, profile.sfreq, n_times, n_chans).completed(layout)
        unrepeated = profile.unrepeated if profile and self.signal is None else ()
        return replace(layout.under(self.signal), use="target", unrepeated=unrepeated)

    @property
    def mode(self) -> str:
        """Its name in the adapter."""
        return "offline" if self.offline else "online"

    @property
    def is_adapted(self) -> bool:
        """Whether a method or a calibration changes the network's outputs."""
        return bool(self.method.adapts or self.calibration or self.align)

    @property
    def has_memory(self) -> bool:
        """Whether it matters which windows form one recording."""
        return bool(self.is_adapted or self.smoothing or self.sequence)

    def classes(self, n_classes: int) -> np.ndarray:
        """Give the label of each output."""
        if self.profile is not None:
            return self.profile.classes
        labels = self.decision.labels
        return labels if labels is not None and len(labels) == n_classes else np.arange(n_classes)

    def welch(self, n_times: int, sfreq: float | None) -> Welch:
        """Choose how to take spectra, so that they compare with the profile's."""
        n_bins = None if self.profile is None else self.profile.log_spectra.shape[-1]
        return Welch.of(n_times, sfreq or self.layout.sfreq, n_bins)

    def with_batch_norms(self) -> "Recipe | None":
        """Give the same with BatchNorm layers put into the network, if the profile allows that."""
        moments = () if self.profile is None else self.profile.convolutions
        if all(measured is None for measured in moments):
            return None
        module = with_batch_norms(self.module, moments)
        return replace(self, module=module, profile=None, calibration=None)

    def windows(self, X: Any, groups: Any = None, layout: Layout | None = None) -> Windows:
        """Wrap ``X``, to be prepared for the network when it is read."""
        if isinstance(X, Windows):
            return X
        windows = as_windows(X, layout or self.layout, self.offline)
        is_even = all(isinstance(part.data, np.ndarray) for part in windows.parts)
        is_even &= len({part.n_rows for part in windows.parts}) == 1
        if is_even and self.sequence is None and is_list_of_recordings(X):
            # Arrays of one size may also be the rows of a network that takes no single windows.
            stacked = (windows.parts[0].n_rows, *windows.window_shape)
            if not self._takes(windows.window_shape) and self._takes(stacked):
                return as_windows(as_array([as_array(item) for item in X]))
        return scaled(windows, groups, self.offline)

    def network(self, window_shape: tuple[int, ...]) -> Network:
        """Make the working copy for windows of this shape, or refuse them."""
        if self.profile is not None and self.profile.window_shape != canonical(window_shape):
            raise ShapeError(
                f"The profile expects windows of shape {self.profile.window_shape} (channels, "
                f"samples), got {window_shape}. Give the channels and window length of the "
                "source data, or call fit on data of this shape."
            )
        n_windows = None if self.sequence is None else self.sequence.n_windows
        reading = self.decision.reading
        output = self.output if reading is None else replace(reading, output=self.output)
        try:
            network = Network(self.module, window_shape, self.device, n_windows, output)
        except ShapeError as error:
            signal = self.signal
            if signal is None or not signal.window or window_shape[-1] != self.layout.n_times:
                raise
            raise ShapeError(
                f"Signal has window={signal.window:g} at sfreq={self.layout.sfreq:g}, which gives "
                f"windows of shape {window_shape}. {error}"
            ) from error
        if self.output is None and n_windows is None:  # or the caller has said what to take
            self.decision.require_same_answers(network)
        return network

    def _takes(self, window_shape: tuple[int, ...]) -> bool:
        try:
            with torch.inference_mode(False):
                self.network(window_shape)
        except ShapeError:  # the run itself reports it
            return False
        return True


def _rebuilt(fields: Any) -> Recipe:
    return Recipe(**Portable.open(fields))
