"""The labels that a running stream is told, and the correction of its later outputs."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..utils.bands import band_amplitudes, channel_covariances
from ..utils.order import Order, has_runs
from .gaussian_process import BandSpace, Points, TangentSpace, candidates, likeliest

# A label may be for one of this many latest windows: over four hours of sleep, or a long session.
REACH = 512
# This many labels are kept. Beyond that, the one of the earliest window is dropped.
KEPT = 256
# The tangent space is fitted to this many latest windows, at each label.
_FOR_TANGENTS = 128


class _Window(NamedTuple):
    """What is remembered of a usable window. None of it is signal."""

    position: int
    stretch: int
    bands: np.ndarray
    covariance: np.ndarray | None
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

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self.n_pushed = self._n_answered = self._n_stretches = self._first_measured = 0
        self._unanswered: deque[_Window] = deque()
        self._recent = _Recent()
        # The labels by position, and the windows of those that have been answered.
        self._labels: dict[int, int] = {}
        self._labelled: dict[int, _Window] = {}
        self._model: _Model | None = None
        # The last output as it was corrected, which a bad window repeats.
        self._last: np.ndarray | None = None

    def admit(self, windows: np.ndarray, gaps: np.ndarray) -> None:
        """Measure the next windows."""
        if not len(windows):
            return
        bands, covariances = band_amplitudes(windows, self._sfreq), channel_covariances(windows)
        for row, stretch in enumerate((self._n_stretches + gaps.cumsum()).tolist()):
            covariance = None if covariances is None else covariances[row].copy()
            self._unanswered.append(
                _Window(self.n_pushed + row, stretch, bands[row].copy(), covariance)
            )
        self.n_pushed, self._n_stretches = self.n_pushed + len(windows), stretch

    def tell(self, positions: np.ndarray, labels: np.ndarray, order: Order) -> None:
        """Take labels as columns; -1 takes one back. It changes nothing if it refuses any."""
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
        self._fit(order)

    def corrected(
        self, outputs: np.ndarray, usable: np.ndarray, order: Order, offline: bool = False
    ) -> np.ndarray:
        """Take the next outputs, with the positions of the usable ones, and apply the labels."""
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
                    self._fit(order)
        self._n_answered += len(outputs)
        if offline and self._labels:
            self._fit(order)
        self._apply(waiting, outputs, first)
        for row in range(len(outputs)):
            if first + row not in is_usable and self._last is not None:
                outputs[row] = self._last
            self._last = outputs[row].copy()
        return outputs

    def state_dict(self) -> dict[str, Any]:
        """Give all that a resumed stream needs."""
        return {
            "counts": (self.n_pushed, self._n_answered, self._n_stretches, self._first_measured),
            "labels": self._labels,
            "last": self._last,
            "unanswered": _stacked(self._unanswered),
            "recent": self._recent.fields,
            "labelled": _stacked(self._labelled.values()),
            "model": self._model and (_stacked(self._model.context), self._model.in_runs),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from the output of :meth:`state_dict`."""
        self.n_pushed, self._n_answered, self._n_stretches, self._first_measured = saved["counts"]
        self._labels, self._last = dict(saved["labels"]), saved["last"]
        self._unanswered = deque(_unstacked(saved["unanswered"]))
        self._recent = _Recent(saved["recent"])
        self._labelled = {window.position: window for window in _unstacked(saved["labelled"])}
        if saved["model"]:
            context, in_runs = saved["model"]
            self._model = _Model(_unstacked(context), self._labelled, self._labels, in_runs)

    def _fit(self, order: Order) -> None:
        for position in sorted(self._labelled)[:-KEPT]:
            del self._labelled[position], self._labels[position]
        self._model = None
        if self._labelled:
            context = self._recent.in_order() or list(self._labelled.values())
            _, stretches, bands, _, probabilities = _stacked(context)
            follows = np.diff(stretches, prepend=-1) == 0
            known = order.at(context[-1].position)[0]
            in_runs = has_runs(known, probabilities.argmax(1), follows, bands)
            self._model = _Model(context, self._labelled, self._labels, in_runs)

    def _apply(self, windows: list[_Window], outputs: np.ndarray, first: int) -> None:
        if self._model is not None and windows:
            rows = [window.position - first for window in windows]
            outputs[rows] = self._model.posterior.at(self._model.points(windows))


class _Model:
    """The regression on some labels, in spaces that are fitted to the windows before them."""

    def __init__(
        self,
        context: list[_Window],
        labelled: dict[int, _Window],
        labels: dict[int, int],
        in_runs: bool,
    ) -> None:
        self.context, self.in_runs = context, in_runs
        self._bands, self._tangents = BandSpace(np.array([w.bands for w in context])), None
        if context[0].covariance is not None:
            self._tangents = TangentSpace.of(_stacked(context[-_FOR_TANGENTS:])[3])
        positions = sorted(labelled)
        points = self.points([labelled[position] for position in positions])
        answers = np.array([labels[position] for position in positions])
        self.posterior = likeliest(candidates(points), np.arange(len(positions)), answers)

    def points(self, windows: list[_Window]) -> Points:
        positions, stretches, bands, covariances, probabilities = _stacked(windows)
        return Points(
            probabilities,
            self._bands(bands),
            None if self._tangents is None else self._tangents(covariances),
            np.c_[stretches, positions] if self.in_runs else None,
        )


def _stacked(windows: Any) -> tuple[Any, ...]:
    """Give an array for each field of some windows, or None where they lack it."""
    columns = zip(*windows, strict=True)
    return tuple(None if values[0] is None else np.array(values) for values in columns)


def _unstacked(fields: tuple[Any, ...]) -> list[_Window]:
    if not fields:
        return []
    columns = [[None] * len(fields[0]) if values is None else values for values in fields[2:]]
    rows = zip(fields[0].tolist(), fields[1].tolist(), *columns, strict=True)
    return [_Window(*row) for row in rows]
