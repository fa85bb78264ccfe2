"""The source data: as the user's own object, and as the windows that the network will be given."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from sklearn.utils import column_or_1d
from skorch import NeuralNet
from skorch.helper import SliceDataset
from torch import nn
from torch.utils.data import ConcatDataset, Dataset, Subset

from ...engine import Recipe
from ...inputs import Layout, Sequences, Signal, Windows, as_windows, per_window, split_recordings
from ...inputs.alignment import aligned
from ...inputs.arrays import joined
from ...inputs.datasets import signal_of_dataset, with_own_transforms
from ...inputs.declared import declared_layout
from ...inputs.kinds import is_list_of_recordings
from ...inputs.recordings import require_sessions
from ...inputs.scaling import scaled
from ...methods import Frozen
from ...network.outputs import Output
from ...supervised.labels import scored
from ...utils.alignment import AlignName
from .models import trained_module, unwrapped
from .samplers import sequence_of


class SourceData:
    """What ``fit`` was given. Looking at it leaves the state of its augmentation alone."""

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        groups: Any,
        sequence: Sequences | None,
        signal: Signal | None,
        output: Output = None,
        align: AlignName | None = None,
    ) -> None:
        self.X, self._model, self._groups, self._output = X, model, groups, output
        self.sequence, self.signal = sequence_of(model, sequence, X), signal
        self.unrepeated: tuple[str, ...] = ()
        own = with_own_transforms(X)
        if signal is None:
            self.signal, self.unrepeated = signal_of_dataset(own)
        self.windows = self._prepared(own)
        recordings, self.align = split_recordings(self.windows, groups), align
        self.recordings = list(recordings.values())
        if align is not None and len(self.windows):
            require_sessions(self.windows, groups, recordings)
            self.windows = aligned(self.windows, self.recordings, align)
        self.labels = labels_in(self.windows, y)

    @cached_property
    def is_as_stored(self) -> bool:
        """Whether the network takes the windows as ``X`` holds them, with nothing done to them."""
        if self.align is not None:
            return False
        if not self.windows.layout.sfreq:  # they do not describe themselves, and are left alone
            return True
        plain = with_own_transforms(self.X, keep=False)
        firsts = np.unique(self.windows.owners(), return_index=True)[1]
        stored, prepared = (
            rows.gather(firsts) for rows in (as_windows(plain), self._prepared(plain))
        )
        if stored.shape != prepared.shape:
            return False
        return not (np.abs(prepared - stored) > 1e-4 * stored.std(-1, keepdims=True)).any()

    def _prepared(self, X: Any) -> Windows:
        """Prepare whole recordings as the network declares, since no profile exists yet."""
        if isinstance(X, Windows):
            return X
        if not isinstance(self._model, NeuralNet):
            settings: Any = {
                "sequence": self.sequence,
                "output": self._output,
                "signal": self.signal,
            }
            recipe = Recipe(trained_module(self._model), Frozen(), offline=True, **settings)
            return recipe.windows(X, self._groups, replace(recipe.layout, use="source"))
        built = unwrapped(self._model).module
        layout = declared_layout(built, self.sequence) if isinstance(built, nn.Module) else Layout()
        return scaled(as_windows(X, layout.under(self.signal)), self._groups, True)


def labels_in(windows: Windows, y: Any) -> np.ndarray | None:
    """Give a label for each window: from ``y``, or else those of a dataset that has any."""
    if y is None:
        labels = windows.labels()
        return labels if labels is not None and scored(labels).any() else None
    y = joined(y)
    y = column_or_1d(y, warn=True) if y.shape == (len(windows), 1) else y
    return per_window("y", y, len(windows))


def subset(X: Any, windows: Windows, rows: np.ndarray) -> Any:
    """Take rising rows of ``X`` as an object of its own kind, or else as prepared windows."""
    if len(rows) == len(windows):
        return X
    if isinstance(X, mne.BaseEpochs):
        return (X if X.preload else X.copy().drop_bad(verbose="error"))[rows]
    if isinstance(X, SliceDataset):
        return X[rows]
    if isinstance(X, Dataset):
        return _whole_parts(X, rows) or Subset(X, rows.tolist())
    owners = windows.owners()
    used = np.unique(owners[rows])
    if (
        is_list_of_recordings(X)
        and len(X) == len(windows.parts)
        and np.isin(owners, used).sum() == len(rows)
    ):
        return [X[number] for number in used]
    return windows.take(rows) if windows.layout.sfreq else windows.gather(rows)


def _whole_parts(dataset: Dataset, rows: np.ndarray) -> Dataset | None:
    """Keep braindecode's own class, which its callbacks need, where the rows are whole parts."""
    if not (isinstance(dataset, ConcatDataset) and hasattr(dataset, "description")):
        return None
    owners = np.searchsorted(dataset.cumulative_sizes, rows, side="right")
    parts = [dataset.datasets[number] for number in np.unique(owners)]
    if sum(map(len, parts)) != len(rows):
        return None
    whole = copy(dataset)
    whole.datasets, whole.cumulative_sizes = parts, ConcatDataset.cumsum(parts)
    return whole
