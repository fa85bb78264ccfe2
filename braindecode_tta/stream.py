"""Live use: push windows as they arrive."""

import warnings
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, Self

import mne
import numpy as np
import torch
from torch import nn

from .engine import Engine, Recipe
from .engine.leftovers import is_plugin, require_whole
from .inputs import Layout, Windows, as_array, as_windows
from .inputs.channels import Channels
from .inputs.kinds import is_list_of_recordings
from .inputs.live import Clock, Cut, Cutter
from .inputs.preparation import Preparation, Prepared
from .inputs.scaling import Scaler
from .migrations.streams import upgraded_info, upgraded_stream
from .network.copying import copy_module, fingerprint
from .network.shapes import declared
from .profile import profile_digest
from .supervised.feedback import Feedback
from .supervised.review.given import checked_labels, checked_positions
from .utils import storage
from .utils.bands import USUAL_RATE
from .utils.parallel import cores_left_to_torch
from .utils.shapes import ShapeError, canonical
from .utils.spectra import Welch
from .utils.stateful import StateTree
from .utils.storage import PathLike


class Stream:
    """One recording, adapted as its windows arrive.

    :meth:`TestTimeAdapter.stream` makes it. Whatever the sizes of the pushes, its outputs
    equal those of ``predict_proba`` on the same windows, until it is told labels. Under
    ``mode="offline"`` it keeps every window, and answers them all at :meth:`flush`.
    """

    _engine: Engine | None
    _kept: list[np.ndarray]
    _kept_links: list[np.ndarray]
    # For each block that is kept offline, whether it still lacks the scale of the Signal.
    _kept_unscaled: list[bool]
    # One cuts samples. With a Signal, the other joins the windows of one push to the next.
    _cutter: Cutter | None
    _joiner: Cutter | None
    _said: set[str]
    _answered: np.ndarray

    def __init__(
        self,
        recipe: Recipe,
        resume: PathLike | None = None,
        info: mne.Info | None = None,
        layout: Layout | None = None,
        names: np.ndarray | None = None,
    ) -> None:
        # The labels that tell takes, where they are not the recipe's.
        self._names = names
        # The model may go on training while the stream lives.
        self._recipe = replace(recipe, module=copy_module(recipe.module))
        if info is not None and not isinstance(info, mne.Info):
            raise TypeError(f"info must be an mne.Info, such as raw.info, got {info!r:.80}.")
        self._info, self._layout = info, layout or recipe.layout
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
        if not rows.is_in_time_order():
            raise ValueError(
                "These windows are not in time order, by their own times. Sort them before you "
                "push them, or call predict, which does."
            )
        self._answered = self._answered[:0]
        links, size = self._clock.links(rows), engine.read_size
        if any(part.layout.steps for part in rows.parts):
            outputs = [self._feed_cut(self._joined(rows, links))]
        else:
            outputs = [self._feed_cut(self._joiner.finish())] if self._joiner else []
            outputs += [
                self._feed(rows.read(start, start + size), links[start : start + size])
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
        output = self._feed_cut(cutter.add_samples(chunk, n_lost))
        self._warn(engine)
        return output

    def tell(self, positions: Any, labels: Any) -> Self:
        """Take the labels of windows that were pushed. Later outputs use them, with any method.

        Labels may come late and in any order, and a second one replaces the first. They may reach
        back 512 windows, and those of the latest 1024 windows that have one are kept. The network
        and the method never see them: they correct its outputs, as the answers of a review do.

        Parameters
        ----------
        positions : array-like of int, shape (k,)
            The windows, counted from 0 at the stream's first.
        labels : array-like, shape (k,)
            Their classes. -1 or ``"unscored"`` takes a label back. A bad window teaches nothing.

        Returns
        -------
        self : Stream
            The stream.
        """
        n_pushed, engine = self._n_pushed(), self._engine
        if engine is None or not n_pushed:
            if np.size(positions):
                raise ValueError(
                    "No window has been pushed yet. Push a window, then tell its label."
                )
            return self
        rows = checked_positions(positions, n_pushed)
        own = self._recipe.classes(engine.network.n_classes)
        columns = checked_labels(labels, own if self._names is None else self._names, len(rows))
        with cores_left_to_torch():
            self._feedback.tell(rows, columns)
        return self

    @property
    def delay(self) -> int | None:
        """How many later windows an answer waits for online: for its block, sequence and filters.

        With ``sequence=`` or ``signal=``, it is None until ``info`` or the first push has shown
        the network's form and the rate. Filters wait only for half their length, not for the
        whole of the last of these windows.
        """
        if self._engine is None:
            is_open = self._recipe.sequence or self._layout.steps
            return None if is_open else self._recipe.method.delay
        filters = max((c.preparation.delay for c in (self._cutter, self._joiner) if c), default=0)
        return self._recipe.method.delay + self._engine.framing.ahead + filters

    def flush(self) -> np.ndarray:
        """Answer the windows that still wait. The stream can go on afterwards.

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
        self._answered = self._answered[:0]
        ready = [self._feed_cut(c.finish()) for c in (self._cutter, self._joiner) if c]
        if self._recipe.offline:
            self._scale_kept()
            engine = Engine(self._recipe, engine.given_shape, welch=engine.welch)
            kept = np.concatenate([engine.no_windows(), *self._kept])
            links = np.concatenate([np.zeros(0, int), *self._kept_links])
            outcome, first = engine.run(Windows(kept), links=links), self._feedback.n_pushed
            shaped = kept.reshape(len(kept), *canonical(engine.given_shape))
            usable = first + outcome.answers[0]
            output = self._feedback.take(shaped, links, outcome.probabilities, usable, True)
            if self._kept:
                self._engine, self._kept, self._kept_links, self._kept_unscaled = engine, [], [], []
        else:
            output = np.concatenate([*ready, self._push(engine.no_windows(), None)])
        self._warn(engine)
        return output

    def reset(self) -> None:
        """Start a new recording from the source model. It drops labels and unanswered windows."""
        self._feedback = Feedback(self._layout.sfreq or USUAL_RATE, self._recipe.order)
        self._engine, self._kept, self._kept_links, self._said = None, [], [], set()
        self._clock, self._answered = Clock(), np.zeros(0, int)
        self._cutter, self._joiner, self._kept_unscaled = None, None, []
        if self._info is not None:
            preparation = Preparation(Channels.of_info(self._info, owner="info"), self._layout)
            self._cutter, layout = Cutter(preparation, self._recipe.offline), preparation.layout
            shape = layout.n_chans or 0, layout.n_times or 0
            welch = self._recipe.welch(shape[1], layout.sfreq)
            self._engine = Engine(self._recipe, shape, welch=welch)
            self._engine.ch_names = preparation.labels

    def save(self, path: PathLike) -> None:
        """Write the stream atomically, for ``adapter.stream(resume=path)``.

        The file holds no pickle. It may hold raw signal: samples that wait for their window,
        filter, block or sequence, those behind a robust scale, and any that a method keeps. It has
        the labels, and of each window that a label may reach its band amplitudes, covariances and
        16 means a channel.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        engine = self._engine
        content = {
            "identity": self._identity(),
            "window_shape": engine and engine.given_shape,
            "welch": engine and astuple(engine.welch),
            "engine": None if engine is None or self._recipe.offline else engine.state_dict(),
            "kept": self._kept,
            "kept_links": self._kept_links,
            "said": sorted(self._said),
            "clock": StateTree(self._clock).to_save(),
            "cutter": self._cutter and StateTree(self._cutter).to_save(),
            "info": self._described_info(),
            "kept_unscaled": self._kept_unscaled,
            "feedback": self._feedback.state_dict(),
            "joiner": self._joiner
            and (self._joiner.description(), StateTree(self._joiner).to_save()),
        }
        if engine is not None and content["engine"] and is_plugin(engine):
            resumed = Engine(self._recipe, engine.given_shape, welch=engine.welch)
            resumed.load_state_dict(engine.state_dict())
            require_whole(engine, resumed)
        storage.write(path, "stream", content, private=True)

    def network(self) -> nn.Module:
        """Copy the network as adapted so far, with any input correction in front of it.

        Returns
        -------
        torch.nn.Module
            In evaluation mode and without gradients. It adapts no further, and has none of the
            calibration, the smoothing, the labels and the recording's own decoder.
        """
        with torch.inference_mode(False), torch.no_grad():
            if self._engine is None:
                return copy_module(self._recipe.module).eval().requires_grad_(False)
            return self._engine.export().eval()

    def inspect(self) -> dict[str, np.ndarray]:
        """Copy the method's state as it stands. It is empty before the first push.

        Returns
        -------
        dict of ndarray
            ============== ======================================================================
            ``prototype``  ``prototypes`` (n_classes, n_features), ``bank_features`` (n,
                           n_features), and ``bank_ages``, ``bank_scores`` and ``bank_classes``
            ``gated_tent`` ``gate``, ``gate_entropy``, ``drift`` and ``source``, as in the trace,
                           which ``prototype`` has too; the adapted ``parameters`` and their
                           ``snapshot``
            ``atta``       ``fusion_weights`` (n_modalities,) of the last window, and for each
                           modality ``bank_features_<name>`` and ``bank_probabilities_<name>``
            ``auto``       ``offset``, ``gain`` and ``log_response`` by channel, if it corrects
            ``t3a``        ``prototypes``
            ============== ======================================================================

            ``otta`` and ``ttime`` give their ``whitening``.
        """
        with torch.inference_mode(False), torch.no_grad():
            found = {} if self._engine is None else self._engine.state.inspect()
        return {
            name: np.array(own.numpy(force=True) if isinstance(own, torch.Tensor) else own)
            for name, own in found.items()
        }

    def _as_rows(self, windows: Any) -> Windows:
        """Tell one window from several, and start the engine at the first push."""
        is_listed = isinstance(windows, list) and not is_list_of_recordings(windows)
        if is_listed or isinstance(windows, np.ndarray | torch.Tensor):
            array = as_array(windows)
            readings = [array[None], array] if array.ndim < 3 else [array, array[None]]
            candidates = [Windows(reading) for reading in readings if _has_rows(reading)]
            candidates = candidates or [as_windows(array)]
        else:
            candidates = [as_windows(windows, self._layout)]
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
                self._engine = Engine.of(self._recipe, rows)
            except ShapeError as error:
                errors.append(error)
            else:
                return rows
        raise errors[0]

    def _joined(self, rows: Windows, links: np.ndarray) -> Cut:
        """Prepare described windows as if all pushes were one recording."""
        assert self._engine is not None
        is_first = np.diff(rows.owners(), prepend=-1) != 0
        is_first[:: self._engine.read_size] = True
        for run in np.split(np.arange(len(rows)), np.flatnonzero(is_first))[1:]:
            ((part, own),) = rows.take(run).rows_by_part()
            if not isinstance(part.data, Prepared) or part.onsets is None:
                raise TypeError("With a Signal, push arrays and MNE's objects one kind at a time.")
            if self._joiner is None or not self._joiner.suits(part.data.preparation):
                yield from self._joiner.finish() if self._joiner else ()
                self._joiner = Cutter(part.data.preparation, self._recipe.offline)
            recorded = part.data.as_recorded(own)
            yield from self._joiner.add_windows(recorded, part.onsets[own], links[run])

    def _feed_cut(self, cut: Cut) -> np.ndarray:
        assert self._engine is not None
        outputs = [self._feed(windows, links, is_cut=True) for windows, links in cut]
        return np.concatenate([np.empty((0, self._engine.network.n_classes)), *outputs])

    def _scale_kept(self) -> None:
        """Give the windows that were kept offline the scale of the whole recording."""
        cutter, blocks = self._cutter or self._joiner, np.flatnonzero(self._kept_unscaled)
        if cutter and (steps := cutter.preparation.layout.steps) and len(blocks):
            scaler = Scaler(steps, self._kept[blocks[0]].shape[1], offline=True)
            for block in blocks:
                scaler.learn(self._kept[block])
            scale = scaler.present()[None]
            for block in blocks:
                self._kept[block] = scaler.apply(self._kept[block], scale)
                self._kept_unscaled[block] = False

    def _described_info(self) -> dict[str, Any] | None:
        if (info := self._info) is None:
            return None
        names = {key: tuple(info[key]) for key in ("ch_names", "bads")}
        if info["bads"]:  # they are interpolated from where the others lie
            names["places"] = storage.plain([np.nan_to_num(ch["loc"][:3]) for ch in info["chs"]])
        return {**names, "types": tuple(info.get_channel_types()), "sfreq": float(info["sfreq"])}

    def _feed(self, windows: np.ndarray, links: np.ndarray, is_cut: bool = False) -> np.ndarray:
        engine = self._engine
        assert engine is not None
        if not self._recipe.offline:
            return self._push(windows, links)
        self._kept.append(np.array(windows).reshape(-1, *engine.given_shape))
        self._kept_links.append(links)
        self._kept_unscaled.append(is_cut)
        return np.empty((0, engine.network.n_classes))

    def _push(self, windows: np.ndarray, links: np.ndarray | None) -> np.ndarray:
        """Give windows to the engine or, with no links, end its run; and apply the labels."""
        engine = self._engine
        assert engine is not None
        output = engine.push(windows, links)
        self._answered = np.concatenate([self._answered, engine.answered])
        shaped = windows.reshape(len(windows), *canonical(engine.given_shape))
        links = np.zeros(0, int) if links is None else links
        return self._feedback.take(shaped, links, output, engine.answered)

    def _n_pushed(self) -> int:
        """Count the whole windows so far, those that wait for a filter's margin included."""
        n_waiting = sum(cutter.n_waiting for cutter in (self._cutter, self._joiner) if cutter)
        return self._feedback.n_pushed + sum(map(len, self._kept)) + n_waiting

    def _last_windows(self, n_windows: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the numbers of the windows that the last call answered, and flag the bad ones."""
        numbers = (self._engine.queue.n_out if self._engine else 0) + np.arange(-n_windows, 0)
        return numbers, ~np.isin(numbers, self._answered)

    def _n_samples(self) -> int:
        """Count the samples that were pushed or lost so far."""
        return self._cutter.n_samples if self._cutter else 0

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
            "method": storage.settings_of(recipe.method),
            "smoothing": recipe.smoothing and storage.settings_of(recipe.smoothing),
            "profile": profile_digest(recipe.profile),
            "mode": recipe.mode,
            "order": recipe.order,
            "align": recipe.align,
            "calibration": recipe.calibration and recipe.calibration.digest(),
            "sequence": recipe.sequence and storage.settings_of(recipe.sequence),
            "output": storage.plain(recipe.output),
            # As resolved, so that a list and a tuple, or 30 and 30.0, are the same.
            "signal": recipe.signal and storage.plain(astuple(recipe.layout)[:7]),
        }

    def _take_info(self, info: dict[str, Any] | None) -> None:
        if self._info is None and info is not None:
            self._info = mne.create_info(list(info["ch_names"]), info["sfreq"], list(info["types"]))
            self._info["bads"] = list(info["bads"])
            for channel, place in zip(self._info["chs"], info.get("places", ()), strict=False):
                channel["loc"][:3] = place
            self.reset()

    def _resume(self, path: PathLike) -> None:
        read = storage.read(path, "stream")
        self._take_info(upgraded_info(read))
        self._recipe, saved = upgraded_stream(
            read, path, self._recipe, self._layout, self._cutter, Engine
        )
        for name, present in self._identity().items():
            storage.require_same(path, name, saved["identity"][name], present)
        self._kept, self._said = list(saved["kept"]), set(saved["said"])
        self._kept_links, self._kept_unscaled = (
            list(saved["kept_links"]),
            list(saved["kept_unscaled"]),
        )
        StateTree(self._clock).restore(saved["clock"])
        if saved["info"] is not None:
            storage.require_same(path, "info", saved["info"], self._described_info())
            assert self._cutter is not None
            StateTree(self._cutter).restore(saved["cutter"])
        if saved["joiner"] is not None:
            description, state = saved["joiner"]
            self._joiner = Cutter.described(description, self._layout, self._recipe.offline)
            StateTree(self._joiner).restore(state)
        if saved["window_shape"] is not None:
            self._engine = Engine(self._recipe, saved["window_shape"], welch=Welch(*saved["welch"]))
            if self._cutter is not None:
                self._engine.ch_names = self._cutter.preparation.labels
        if self._engine is not None and saved["engine"] is not None:
            self._engine.load_state_dict(saved["engine"])
        self._feedback.load_state_dict(saved["feedback"])


def _has_rows(array: np.ndarray) -> bool:
    return array.ndim > 1 and 0 not in array.shape[1:]
