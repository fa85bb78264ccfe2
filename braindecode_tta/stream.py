"""Live use: push windows as they arrive."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from . import _storage
from ._engine import Engine, Recipe
from ._storage import PathLike
from .inputs import Windows, as_array, as_windows
from .network.copying import copy_module, fingerprint
from .network.shapes import ShapeError, canonical, declared
from .profile import profile_digest


class Stream:
    """One recording, adapted as its windows arrive.

    :meth:`TestTimeAdapter.stream` makes it. Whatever the sizes of the pushes, its outputs
    equal those of ``predict_proba`` on the same windows. Under ``mode="offline"`` it keeps
    every window, and answers them all at :meth:`flush`.
    """

    _engine: Engine | None
    _kept: list[np.ndarray]
    _said: set[str]

    def __init__(self, recipe: Recipe, resume: PathLike | None = None) -> None:
        # The model may go on training while the stream lives.
        self._recipe = replace(recipe, module=copy_module(recipe.module))
        self.reset()
        if resume is not None:
            self._resume(resume)

    def push(self, windows: Any) -> np.ndarray:
        """Add the next windows.

        Parameters
        ----------
        windows : array-like, shape (k, n_chans, n_times) or (n_chans, n_times)
            Windows in time order, or a single one. Anything that ``predict`` takes will do.

        Returns
        -------
        ndarray, shape (j, n_classes)
            Probabilities of the oldest unanswered windows. With no delay, ``j`` is ``k``.
        """
        rows = self._as_rows(windows)
        engine = self._engine
        assert engine is not None
        blocks = rows.blocks(engine.read_size) if len(rows) else [engine.no_windows()]
        shape = engine.given_shape
        if self._recipe.offline:
            self._kept += [np.array(block).reshape(-1, *shape) for block in blocks]
            return np.empty((0, engine.network.n_classes))
        outputs = [engine.push(block) for block in blocks]
        self._warn(engine)
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs)

    def flush(self) -> np.ndarray:
        """Answer the windows that still wait for their block. The stream can go on afterwards.

        Returns
        -------
        ndarray, shape (j, n_classes)
            Their probabilities.
        """
        engine = self._engine
        if engine is None:
            profile = self._recipe.profile
            n_outputs = declared(self._recipe.module, "n_outputs") or 0
            return np.empty((0, n_outputs if profile is None else len(profile.classes)))
        if self._recipe.offline:
            engine = Engine(self._recipe, engine.given_shape)
            kept = np.concatenate([engine.no_windows(), *self._kept])
            output = engine.run(Windows(kept)).probabilities
            if self._kept:
                self._engine, self._kept = engine, []
        else:
            output = engine.push(engine.no_windows(), final=True)
        self._warn(engine)
        return output

    def reset(self) -> None:
        """Start a new recording from the source model. Unanswered windows are dropped."""
        self._engine, self._kept, self._said = None, [], set()

    def save(self, path: PathLike) -> None:
        """Write the stream atomically, for ``adapter.stream(resume=path)``.

        The file holds no pickle. It does hold raw signal if windows wait for their block or
        the method keeps a memory bank.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        engine = self._engine
        content = {
            "identity": self._identity(),
            "window_shape": engine and engine.given_shape,
            "engine": None if engine is None or self._recipe.offline else engine.state_dict(),
            "kept": self._kept,
            "said": sorted(self._said),
        }
        _storage.write(path, "stream", content)

    def network(self) -> nn.Module:
        """Copy the network as adapted so far, with any input correction in front of it.

        Returns
        -------
        torch.nn.Module
            In evaluation mode and without gradients. It adapts no further and does not smooth.
        """
        with torch.inference_mode(False), torch.no_grad():
            if self._engine is None:
                return copy_module(self._recipe.module).eval().requires_grad_(False)
            return self._engine.state.export().eval()

    def _as_rows(self, windows: Any) -> Windows:
        """Tell one window from several, and start the engine at the first push."""
        if isinstance(windows, np.ndarray | torch.Tensor | list):
            array = as_array(windows)
            readings = [array[None], array] if array.ndim < 3 else [array, array[None]]
            candidates = [Windows(reading) for reading in readings if _has_rows(reading)]
            candidates = candidates or [as_windows(array)]
        else:
            candidates = [as_windows(windows)]
        if self._engine is not None:
            expected = self._engine.network.window_shape
            for rows in candidates:
                if canonical(rows.window_shape) == expected:
                    return rows
            raise ShapeError(
                f"This stream expects windows of shape {expected}, got "
                f"{candidates[0].window_shape}. Call reset() to start another recording."
            )
        errors = []
        for rows in candidates:
            try:
                self._engine = Engine(self._recipe, rows.window_shape)
            except ShapeError as error:
                errors.append(error)
            else:
                return rows
        raise errors[0]

    def _warn(self, engine: Engine) -> None:
        # A complaint starts with a count that grows, and is made once all the same.
        messages = {message: message for message in engine.context.warnings}
        messages |= {message[-40:]: message for message in engine.complaints()}
        for key, message in messages.items():
            if key not in self._said:
                self._said.add(key)
                warnings.warn(message, stacklevel=3)

    def _identity(self) -> dict[str, Any]:
        recipe = self._recipe
        return {
            "model": fingerprint(recipe.module),
            "method": _storage.settings_of(recipe.method),
            "smoothing": recipe.smoothing and _storage.settings_of(recipe.smoothing),
            "profile": profile_digest(recipe.profile),
            "mode": "offline" if recipe.offline else "online",
        }

    def _resume(self, path: PathLike) -> None:
        saved = _storage.read(path, "stream")
        for name, present in self._identity().items():
            _storage.require_same(path, name, saved["identity"][name], present)
        self._kept, self._said = list(saved["kept"]), set(saved["said"])
        if saved["window_shape"] is not None:
            self._engine = Engine(self._recipe, saved["window_shape"])
        if self._engine is not None and saved["engine"] is not None:
            self._engine.load_state_dict(saved["engine"])


def _has_rows(array: np.ndarray) -> bool:
    return array.ndim > 1 and 0 not in array.shape[1:]
