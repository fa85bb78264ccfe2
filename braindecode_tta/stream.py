"""Live use: push windows as they arrive."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import torch
from sklearn.base import clone
from torch import nn

from . import _storage
from ._stateful import Ledger
from ._storage import PathLike
from .engine import Engine, Recipe
from .inputs import Signal, Windows, as_array, as_windows
from .inputs.kinds import is_list_of_recordings
from .inputs.live import Clock, Cutter
from .methods.base import Published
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
    _kept_gaps: list[np.ndarray]
    _said: set[str]
    _answered: np.ndarray

    def __init__(
        self,
        recipe: Recipe,
        resume: PathLike | None = None,
        info: mne.Info | None = None,
        signal: Signal | None = None,
    ) -> None:
        # The model may go on training while the stream lives.
        self._recipe = replace(recipe, module=copy_module(recipe.module))
        self._info, self._signal = info, signal or recipe.signal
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
        self._answered = self._answered[:0]
        gaps, size = self._clock.gaps(rows), engine.read_size
        outputs = [
            self._feed(rows.read(start, start + size), gaps[start : start + size])
            for start in range(0, max(len(rows), 1), size)
        ]
        self._warn(engine, rows.warnings)
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs)

    def push_samples(self, chunk: Any, n_lost: int = 0) -> np.ndarray:
        """Add the next samples, for a stream that was opened with ``info``.

        Parameters
        ----------
        chunk : array-like, shape (n_chans, n_samples)
            Any number of samples, in volts, with a row for each channel of ``info``.
        n_lost : int, default=0
            The number of samples that went missing just before the chunk. They keep their place
            in time: the windows that they touch count as bad, and a gap follows.

        Returns
        -------
        ndarray, shape (j, n_classes)
            Probabilities of the oldest unanswered windows, as ``predict_proba`` gives for a Raw.
        """
        engine, cutter = self._engine, self._cutter
        if engine is None or cutter is None:
            raise ValueError(
                "push_samples needs the channels and rate of the samples. Open the stream with "
                "adapter.stream(info=raw.info)."
            )
        self._answered = self._answered[:0]
        outputs = [self._feed(windows, gaps) for windows, gaps in cutter.cut(chunk, n_lost)]
        self._warn(engine, cutter.warnings)
        return np.concatenate([np.empty((0, engine.network.n_classes)), *outputs])

    @property
    def delay(self) -> int | None:
        """How many later windows an answer waits for online, its sequence included.

        With ``sequence=`` it is None until the first push has shown the network's form.
        """
        if self._engine is None:
            return None if self._recipe.sequence else self._recipe.method.delay
        return self._recipe.method.delay + self._engine.framing.ahead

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
            gaps = np.concatenate([np.zeros(0, bool), *self._kept_gaps])
            output = engine.run(Windows(kept), gaps=gaps).probabilities
            if self._kept:
                self._engine, self._kept, self._kept_gaps = engine, [], []
        else:
            output = engine.push(engine.no_windows(), final=True)
            self._answered = engine.answered
        self._warn(engine)
        return output

    def reset(self) -> None:
        """Start a new recording from the source model. Unanswered windows are dropped."""
        self._engine, self._kept, self._kept_gaps, self._said = None, [], [], set()
        self._clock, self._answered = Clock(), np.zeros(0, int)
        self._cutter = None if self._info is None else Cutter(self._info, self._signal)
        if self._cutter is not None:
            self._engine = Engine(self._recipe, self._cutter.window_shape)

    def save(self, path: PathLike) -> None:
        """Write the stream atomically, for ``adapter.stream(resume=path)``.

        The file holds no pickle. It does hold raw signal: windows that wait for their block or
        sequence, and those that a method keeps, as ``auto`` does.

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
            "kept_gaps": self._kept_gaps,
            "said": sorted(self._said),
            "clock": Ledger(self._clock).to_save(),
            "cutter": self._cutter and Ledger(self._cutter).to_save(),
            "info": self._cutter and self._cutter.identity(),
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
        is_listed = isinstance(windows, list) and not is_list_of_recordings(windows)
        if is_listed or isinstance(windows, np.ndarray | torch.Tensor):
            array = as_array(windows)
            readings = [array[None], array] if array.ndim < 3 else [array, array[None]]
            candidates = [Windows(reading) for reading in readings if _has_rows(reading)]
            candidates = candidates or [as_windows(array)]
        else:
            candidates = [as_windows(windows, self._signal)]
        if self._engine is not None:
            expected = canonical(self._engine.given_shape)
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

    def _feed(self, windows: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        engine = self._engine
        assert engine is not None
        if not self._recipe.offline:
            output = engine.push(windows, gaps)
            self._answered = np.concatenate([self._answered, engine.answered])
            return output
        self._kept.append(np.array(windows).reshape(-1, *engine.given_shape))
        self._kept_gaps.append(gaps)
        return np.empty((0, engine.network.n_classes))

    def _last_windows(self, n_windows: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the numbers of the windows that the last call answered, and flag the bad ones."""
        numbers = (self._engine.queue.n_out if self._engine else 0) + np.arange(-n_windows, 0)
        return numbers, ~np.isin(numbers, self._answered)

    def _warn(self, engine: Engine, about_input: Sequence[str] = ()) -> None:
        # A complaint starts with a count that grows, and is made once all the same.
        messages = {message: message for message in (*about_input, *engine.context.warnings)}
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
            "sequence": recipe.sequence and _storage.settings_of(recipe.sequence),
            "output": _storage.plain(recipe.output),
        }

    def _resume(self, path: PathLike) -> None:
        saved = _storage.read(path, "stream")
        if self._info is None and (info := saved.get("info")) is not None:
            self._info = mne.create_info(list(info["ch_names"]), info["sfreq"], list(info["types"]))
            self.reset()
        if "clock" not in saved:
            self._keep_former_settings(path, saved["identity"]["method"])
        for name, present in self._identity().items():
            _storage.require_same(path, name, saved["identity"].get(name), present)
        self._kept, self._said = list(saved["kept"]), set(saved["said"])
        no_gaps = [np.zeros(len(windows), bool) for windows in self._kept]
        self._kept_gaps = list(saved.get("kept_gaps", no_gaps))
        Ledger(self._clock).load(saved.get("clock", {}))
        if saved.get("info") is not None:
            _storage.require_same(
                path, "info", saved["info"], self._cutter and self._cutter.identity()
            )
            assert self._cutter is not None
            Ledger(self._cutter).load(saved["cutter"])
        if saved["window_shape"] is not None:
            self._engine = Engine(self._recipe, saved["window_shape"])
        if self._engine is not None and saved["engine"] is not None:
            self._engine.load_state_dict(saved["engine"])

    def _keep_former_settings(self, path: PathLike, saved: dict[str, Any]) -> None:
        """Go on as ``as_published()`` began in format 1, where its settings have since changed."""
        method = self._recipe.method
        if not isinstance(method, Published):
            return
        present, published = method.get_params(), method.as_published().get_params()
        former = {
            name: value
            for name, value in method._formerly_published.items()
            if saved.get(name) == value and present[name] == published[name]
        }
        # A setting or two may agree by chance; then the file is another method's, and is refused.
        if 2 * len(former) > len(method._formerly_published):
            warnings.warn(
                f"{path} began under an earlier as_published(), and goes on with its {former}.",
                stacklevel=4,
            )
            self._recipe = replace(self._recipe, method=clone(method).set_params(**former))
            self.reset()


def _has_rows(array: np.ndarray) -> bool:
    return array.ndim > 1 and 0 not in array.shape[1:]
