"""The live side of the causal transformers."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ..inputs import as_array
from ..utils import storage
from ..utils.stateful import Stateful, StateTree
from ..utils.storage import PathLike
from ._base import checked
from ._steps import Operation


class _Channel(Stateful):
    def __init__(self, steps: list[Operation]) -> None:
        self.steps = tuple(steps)


class PreprocessingStream:
    """One recording going through a causal transformer, as its ``stream`` method makes it."""

    def __init__(self, transformer: Any, resume: PathLike | None = None) -> None:
        self._transformer = clone(transformer)
        self._template = transformer._steps()
        self._settings = storage.settings_of(transformer)
        self.reset()
        if resume is not None:
            saved = storage.read(resume, "preprocessing stream")
            storage.require_same(resume, "transformer", saved["settings"], self._settings)
            self._start(len(saved["channels"]))
            for channel, state in zip(self._channels, saved["channels"], strict=True):
                StateTree(channel).restore(state)

    def push(self, windows: Any) -> np.ndarray:
        """Transform the next windows.

        Parameters
        ----------
        windows : array-like, shape (k, n_chans, n_times) or (n_chans, n_times)
            Windows in time order, or a single one.

        Returns
        -------
        ndarray of float32, shape (k, n_chans, n_times_out)
            The transformed windows.
        """
        windows = as_array(windows)
        windows = checked(windows[None] if windows.ndim == 2 else windows)
        n_windows, n_chans, n_times = windows.shape
        if not self._channels:
            self._start(n_chans)
        if n_chans != len(self._channels):
            raise ValueError(f"This stream has {len(self._channels)} channels, got {n_chans}.")
        for step in self._template:
            n_times = step.length(n_times)
        output = np.empty((n_windows, n_chans, n_times), dtype=np.float32)
        for row, column in np.ndindex(n_windows, n_chans):
            samples = windows[row, column].astype(float)
            if not np.isfinite(samples).all():
                output[row, column] = np.nan
            elif samples.min() == samples.max():
                output[row, column] = 0
            else:
                for step in self._channels[column].steps:
                    samples = step(samples)
                output[row, column] = samples
        return output

    def reset(self) -> None:
        """Start a new recording."""
        self._start(0)

    def save(self, path: PathLike) -> None:
        """Write the state atomically, for ``transformer.stream(resume=path)``.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        states = [StateTree(channel).to_save() for channel in self._channels]
        content = {"settings": self._settings, "channels": states}
        storage.write(path, "preprocessing stream", content, private=True)

    def _start(self, n_chans: int) -> None:
        self._channels = [_Channel(self._transformer._steps()) for _ in range(n_chans)]
