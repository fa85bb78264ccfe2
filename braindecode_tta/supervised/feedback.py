"""The labels that a running stream is told, and the correction of its later outputs."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..inputs.windows import CROP, GAP
from ..utils.order import OrderName, has_runs, is_interleaved
from .decoder.labelled import LabelledDecoder, scalings_of
from .decoder.views import Measures
from .gaussian_process import BandSpace, Points, TangentSpace, candidates, likeliest

# A label may be for one of this many latest windows: over four hours of sleep, or a long session.
REACH = 512
# This many labels are kept. Beyond that, the one of the earliest window is dropped.
KEPT = 1024
# The tangent space is fitted to this many latest windows, at each label.
_FOR_TANGENTS = 128
# Until there is a label, this many windows are measured at once.
_BACKLOG = 16


class _Window(NamedTuple):
    """What is remembered of a usable window."""

    position: int
    stretch: int
    trial: int
    bands: np.ndarray
    covariance: np.ndarray | None
    waveform: np.ndarray
    # As the adapter gave them, before any label.
    probabilities: np.ndarray | None = None


class _Recent:
    """The latest windows, in arrays that have their full size from the first window on."""

    def __init__(self, saved: tuple[Any, ...] = ()) -> None:
        # As _stacked gives them. A row that is not in use has the position -1.
        self.fields: tuple[Any, ...] = ()
        for window in _unstacked(saved):
            self.append(window)

    def append(self, window: _Window) -> None:
        if not self.fields:
            self.fields = _stacked([window._replace(position=-1)] * REACH)
        oldest = self.fields[0].argmin()
        for values, value in zip(self.fields, window, strict=True):
            if values is not None:
                values[oldest] = value

    def in_order(self) -> list[_Window]:
        if not self.fields:
            return []
        rows = self.fields[0].argsort()[(self.fields[0] < 0).sum() :]
        return _unstacked(tuple(None if values is None else values[rows] for values in self.fields))


class Feedback:
    """Remembers the latest windows, so that labels can come late, and applies those that came."""

    def __init__(self, sfreq: float, order: OrderName | None) -> None:
        self._sfreq, self._order = sfreq, order
        self._n_admitted = self._n_answered = self._first_measured = 0
        self._n_stretches = self._n_trials = 0
        # The arguments of the calls of take that are not worked through yet.
        self._backlog: list[tuple[np.ndarray, ...]] = []
        self._unanswered: deque[_Window] = deque()
        self._recent = _Recent()
        # The labels by position, and the windows of those that have been answered.
        self._labels: dict[int, int] = {}
        self._labelled: dict[int, _Window] = {}
        self._model: _Model | None = None
        # The last output as it was corrected, which a bad window repeats.
        self._last: np.ndarray | None = None

    @property
    def n_pushed(self) -> int:
        """The number of windows so far."""
        return self._n_admitted + sum(len(windows) for windows, *_ in self._backlog)

    def take(
        self,
        windows: np.ndarray,
        links: np.ndarray,
        outputs: np.ndarray,
        usable: np.ndarray,
        offline: bool = False,
    ) -> np.ndarray:
        """Take the next windows, and the next outputs with the positions of the usable ones.

        It gives the outputs as the labels correct them.
        """
        is_idle = not self._labels and self._model is None
        if is_idle and len(usable) == len(outputs) and len(self._backlog) + len(windows) < _BACKLOG:
            self._backlog.append((windows.copy(), links, outputs.copy(), usable))
            return outputs
        self._catch_up()
        self._admit(windows, links)
        return self._corrected(outputs, usable, offline)

    def tell(self, positions: np.ndarray, labels: np.ndarray) -> None:
        """Take labels as columns; -1 takes one back. It changes nothing if it refuses any."""
        self._catch_up()
        oldest = max(min(self.n_pushed - REACH, self._n_answered), self._first_measured)
        for position in positions.tolist():
            if position < oldest and position not in self._labels:
                raise ValueError(
                    f"The window {position} is too long ago: a label may reach back {REACH} "
                    f"windows at most, and now to window {oldest}. No label of this call was taken."
                )
        windows = {window.position: window for window in self._recent.in_order()}
        for position, label in zip(positions.tolist(), labels.tolist(), strict=True):
            window = windows.get(position) or self._labelled.get(position)
            self._labels.pop(position, None)
            self._labelled.pop(position, None)
            # A bad window teaches nothing.
            if label >= 0 and (window or position >= self._n_answered):
                self._labels[position] = label
                self._labelled |= {position: window} if window else {}
        self._fit()

    def _catch_up(self) -> None:
        if self._backlog:
            windows, links, outputs, usable = map(np.concatenate, zip(*self._backlog, strict=True))
            self._backlog = []
            self._admit(windows, links)
            self._corrected(outputs, usable, False)

    def _admit(self, windows: np.ndarray, links: np.ndarray) -> None:
        if not len(windows):
            return
        positions = self._n_admitted + np.arange(len(windows))
        stretches = self._n_stretches + (links == GAP).cumsum()
        trials = self._n_trials + (links != CROP).cumsum()
        with np.errstate(over="ignore"):  # only in bad windows
            measures = Measures.of(windows, self._sfreq)
            kept = (None if own is None else own.astype(np.float32) for own in measures)
            self._unanswered += _unstacked((positions, stretches, trials, *kept, None))
        self._n_admitted += len(windows)
        self._n_stretches, self._n_trials = int(stretches[-1]), int(trials[-1])

    def _corrected(self, outputs: np.ndarray, usable: np.ndarray, offline: bool) -> np.ndarray:
        first, is_usable = self._n_answered, set(usable.tolist())
        outputs, waiting = outputs.copy(), list[_Window]()
        for position in range(first, first + len(outputs)):
            is_measured = self._unanswered and self._unanswered[0].position == position
            window = self._unanswered.popleft() if is_measured else None
            if window is None or position not in is_usable:
                self._labels.pop(position, None)
                continue
            window = window._replace(probabilities=outputs[position - first].copy())
            self._recent.append(window)
            waiting.append(window)
            if position in self._labels:  # it was told while the window waited for its block
                self._labelled[position] = window
                if not offline:
                    self._apply(waiting, outputs, first)
                    waiting = []
                    self._fit()
        self._n_answered += len(outputs)
        if offline and self._labels:
            self._fit()
        self._apply(waiting, outputs, first)
        for row in range(len(outputs)):
            if first + row not in is_usable and self._last is not None:
                outputs[row] = self._last
            self._last = outputs[row].copy()
        return outputs

    def state_dict(self) -> dict[str, Any]:
        """Give all that a resumed stream needs."""
        self._catch_up()
        return {
            "counts": (self._n_admitted, self._n_answered, self._first_measured),
            "links": (self._n_stretches, self._n_trials),
            "labels": self._labels,
            "last": self._last,
            "unanswered": _stacked(self._unanswered),
            "recent": self._recent.fields,
            "labelled": _stacked(self._labelled.values()),
            "model": self._model and _stacked(self._model.context),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from the output of :meth:`state_dict`."""
        self._n_admitted, self._n_answered, self._first_measured = saved["counts"]
        self._n_stretches, self._n_trials = saved["links"]
        self._labels, self._last = dict(saved["labels"]), saved["last"]
        self._unanswered = deque(_unstacked(saved["unanswered"]))
        self._recent = _Recent(saved["recent"])
        self._labelled = {window.position: window for window in _unstacked(saved["labelled"])}
        if saved["model"]:
            self._model = self._model_in(_unstacked(saved["model"]))

    def _fit(self) -> None:
        for position in sorted(self._labelled)[:-KEPT]:
            del self._labelled[position], self._labels[position]
        self._model = None
        if self._labelled:
            self._model = self._model_in(self._recent.in_order() or list(self._labelled.values()))

    def _model_in(self, context: list[_Window]) -> "_Model":
        positions = sorted(self._labelled)
        labelled = [self._labelled[position] for position in positions]
        return _Model(
            context, labelled, np.array([self._labels[k] for k in positions]), self._order
        )

    def _apply(self, windows: list[_Window], outputs: np.ndarray, first: int) -> None:
        if self._model is not None and windows:
            outputs[[window.position - first for window in windows]] = self._model(windows)


class _Model:
    """What some labels teach, in spaces that are fitted to the windows before them."""

    def __init__(
        self,
        context: list[_Window],
        labelled: list[_Window],
        labels: np.ndarray,
        order: OrderName | None,
    ) -> None:
        self.context, self._decoder = context, None
        _, stretches, trials, *_, probabilities = _stacked(context)
        measures, classes = _measures(context), probabilities.argmax(1)
        firsts = np.diff(trials, prepend=-1) != 0
        if is_interleaved(order, classes[firsts], measures.bands[firsts], measures.n_chans):
            _, _, trials, *_, probabilities = _stacked(labelled)
            scalings, vectors = scalings_of(measures.vectors()), _measures(labelled).vectors()
            self._decoder = LabelledDecoder(scalings, vectors, probabilities, labels, trials)
            return
        follows = np.diff(stretches, prepend=-1) == 0
        self._in_runs = has_runs(order, classes, follows, measures.bands)
        self._bands, self._tangents = BandSpace(measures.bands), None
        if measures.covariances is not None:
            self._tangents = TangentSpace.of(measures.covariances[-_FOR_TANGENTS:])
        points = self._points(labelled)
        self._posterior = likeliest(candidates(points), np.arange(len(labels)), labels)

    def __call__(self, windows: list[_Window]) -> np.ndarray:
        if self._decoder is not None:
            return self._decoder(_measures(windows).vectors(), _stacked(windows)[-1])
        return self._posterior.at(self._points(windows))

    def _points(self, windows: list[_Window]) -> Points:
        positions, stretches, *_, probabilities = _stacked(windows)
        bands, covariances, _ = _measures(windows)
        return Points(
            probabilities,
            self._bands(bands),
            self._tangents(covariances) if self._tangents and covariances is not None else None,
            np.c_[stretches, positions] if self._in_runs else None,
        )


def _measures(windows: list[_Window]) -> Measures:
    fields: Any = (None if own is None else own.astype(float) for own in _stacked(windows)[3:6])
    return Measures(*fields)


def _stacked(windows: Any) -> tuple[Any, ...]:
    """Give an array for each field of some windows, or None where they lack it."""
    columns = zip(*windows, strict=True)
    return tuple(None if values[0] is None else np.array(values) for values in columns)


def _unstacked(fields: tuple[Any, ...]) -> list[_Window]:
    if not fields:
        return []
    n_windows = len(fields[0])
    numbers = [values.tolist() for values in fields[:3]]
    arrays = [[None] * n_windows if own is None else map(np.copy, own) for own in fields[3:]]
    return [_Window(*row) for row in zip(*numbers, *arrays, strict=True)]
