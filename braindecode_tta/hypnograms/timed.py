"""A file or ``Raw`` on its true axis of time, where pauses take their place and stages lie."""

from dataclasses import replace
from datetime import timedelta
from typing import Any

import mne
import numpy as np

from ..inputs import Layout, Windows
from ..inputs.preparation import Preparation, Prepared
from ..inputs.readers import JOIN, open_recording
from ..inputs.survey import survey
from ..inputs.windows import Part
from .lights import Lights, marks_among
from .scoring import Clock, Scoring, checked
from .stages import STAGES, Vocabulary
from .timeline import Recording, check_overlap, lay_on


class TimedRecording:
    """The expected channels of one recording. All times are true seconds from its start."""

    def __init__(
        self,
        psg: Any,
        expected: Layout,
        unit: str | None,
        offline: bool = True,
        only_read: bool = False,
    ) -> None:
        self.recorded = recorded = open_recording(psg, unit)
        self.events = recorded.annotations
        self.preparation = preparation = Preparation(recorded.channels, expected, None, only_read)
        self._sfreq, self._n_times = preparation.layout.sfreq or 0, preparation.layout.n_times or 0
        used = {leads.rate for leads in preparation.leads}
        rates = tuple(sorted(set(recorded.channels.rates), key=lambda rate: rate not in used))
        duration = float(recorded.spans()[-1, 1])
        stored = recorded.duration, recorded.first_stored, not isinstance(psg, mne.io.BaseRaw)
        self.timeline = Recording(
            duration,
            recorded.start,
            recorded.first_time,
            rates,
            *stored,
            recorded.true,
            recorded.utc_offset,
        )
        self.warnings = [*recorded.warnings, *preparation.warnings]
        is_as_asked = only_read and unit is not None
        self.warnings += survey(recorded, preparation, offline, preparation.needs_unit, is_as_asked)
        if joins := [timedelta(seconds=round(recorded.true(t))) for t in recorded.unknown_joins]:
            self.warnings.append(
                f"{recorded.channels.owner} has {len(joins)} joins, the first {joins[0]} after its "
                "start, and does not say how much time is missing there. None was assumed: if some "
                "is, later times and a scorer's stages are shifted. Read each part by itself."
            )

    def own_scoring(self, vocabulary: Vocabulary) -> Scoring:
        """Give the recording's own annotations, with any stages among them."""
        scoring = Scoring(clock="file")
        for onset, duration, text in self.recorded.annotations:
            if not JOIN.match(text):  # these times are true ones already
                scoring.add(onset, duration, text, vocabulary(text))
        return scoring

    def whole_windows(self) -> np.ndarray:
        """Give the onset of each window, counted from the start, that no pause touches."""
        length = self.preparation.duration
        onsets = length * np.arange(self.timeline.duration // length + 1)
        return onsets[self._is_whole(onsets, length)]

    def windows(self, onsets: np.ndarray) -> Windows:
        """Give whole windows, to be prepared when they are read. They are not yet scaled."""
        prepared, length = self._prepared(onsets), self.preparation.duration
        spaced = onsets + self.recorded.n_breaks_before(prepared.begins, length) * length
        layout = replace(self.preparation.layout, ch_names=self.preparation.labels)
        return Windows([Part(prepared, len(onsets), layout, spaced, times=onsets)])

    def why_unusable(self, onsets: np.ndarray) -> str:
        """Give the cause, and the cure, for a recording whose windows are all bad."""
        sample = self._prepared(onsets[:: len(onsets) // 50 + 1], with_bad_spans=False)
        if np.isnan(sample(np.arange(len(sample.begins)))).any((1, 2)).mean() > 0.5:
            return "has missing samples (NaN), as lost packets leave. Interpolate the short gaps."
        return "is flat, railed or marked as bad, or is noise and no EEG. Check the channels."

    def scored_epochs(
        self, scoring: Scoring, name: str, epoch_length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the onset and the label of each epoch that was recorded whole."""
        stages = checked(scoring, name, epoch_length)
        onsets, labels, _ = lay_on(stages, _clock(scoring), self.timeline, epoch_length, name)
        inside = self._is_whole(np.round(onsets * self._sfreq) / self._sfreq, epoch_length)
        check_overlap(onsets, labels, inside, self.timeline.duration, epoch_length, name)
        return onsets[inside], labels[inside]

    def stage_of_windows(
        self, scoring: Scoring, name: str, epoch_length: float, onsets: np.ndarray
    ) -> tuple[np.ndarray, Lights]:
        """Give the label that most of each window has, and the lights."""
        stages, length = checked(scoring, name, epoch_length), self.preparation.duration
        step = min(1.0, length, epoch_length)
        times, labels, place = lay_on(stages, _clock(scoring), self.timeline, step, name)
        windows = np.searchsorted(onsets, times + step / 2, side="right") - 1
        inside = (windows >= 0) & (times + step / 2 < onsets[windows] + length)
        epochs = slice(None, None, max(round(min(epoch_length, len(times) * step / 4) / step), 1))
        sample = times[epochs], labels[epochs], inside[epochs]
        check_overlap(*sample, self.timeline.duration, epoch_length, name)
        seconds = np.zeros((len(onsets), len(STAGES) + 1))
        np.add.at(seconds, (windows[inside], labels[inside]), step)
        found = np.where(seconds[:, :-1].sum(1) >= length / 2, seconds[:, :-1].argmax(1), -1)
        marks = [(float(place(np.array(t))), 0, text) for t, text in marks_among(scoring.lights)]
        return found, Lights.among(marks)

    def placed(self, scoring: Scoring, name: str) -> np.ndarray:
        """Give the time in the recording at which each of a scoring's rows begins."""
        length = self.preparation.duration
        stages = checked(scoring, name, length)
        *_, place = lay_on(stages, _clock(scoring), self.timeline, length, name)
        return place(np.array([onset for onset, *_ in scoring.stages]))

    def paused_before(self, onsets: np.ndarray) -> np.ndarray:
        """Give the seconds of pauses before whole windows, which MNE's Raw leaves out."""
        return (onsets - self._prepared(onsets).begins).round(6)

    def samples(self, starts: np.ndarray) -> np.ndarray:
        """Give the whole signal, with zeros in pauses and the windows at ``starts`` in place."""
        n_times, spans = self._n_times, np.round(self.recorded.spans() * self._sfreq).astype(int)
        data = np.zeros((len(self.preparation.labels), spans[-1, 1]))
        # The windows that are wanted come last, since they may overlap those that fill the rest.
        grid = np.arange(starts[0] % n_times if len(starts) else 0, data.shape[1], n_times)
        rest = np.setdiff1d(np.r_[grid, spans[:, 0], spans[:, 1] - n_times], starts)
        rest = rest[self._is_whole(rest / self._sfreq, self.preparation.duration)]
        for firsts in (rest, starts):
            prepared = self._prepared(firsts / self._sfreq, with_bad_spans=False)
            for block in np.array_split(np.arange(len(firsts)), len(firsts) // 64 + 1):
                for first, x in zip(
                    firsts[block], prepared(block) if len(block) else (), strict=True
                ):
                    data[:, first : first + n_times] = x[:, : data.shape[1] - first]
        return data

    def annotations(self) -> mne.Annotations:
        """Mark the pauses, joins and bad spans, as MNE would."""
        recorded, spans = self.recorded, self.recorded.spans()
        events = [
            (end, onset - end, "BAD_ACQ_SKIP" if onset - end > 1e-6 else "EDGE boundary")
            for end, onset in zip(np.r_[0, spans[:-1, 1]], spans[:, 0], strict=True)
            if onset
        ]
        picks = [pick for leads in self.preparation.leads for pick in leads.picks]
        used = {recorded.channels.labels[pick] for pick in picks}
        for begin, end, names in recorded.bad_spans:
            if not names or used & set(names):
                events.append((recorded.true(begin), end - begin, "BAD_"))
        return mne.Annotations(*([event[i] for event in events] for i in range(3)))

    def _is_whole(self, onsets: np.ndarray, length: float) -> np.ndarray:
        return np.isfinite(self.recorded.locate(onsets, length, 0.501 / self._sfreq))

    def _prepared(self, onsets: np.ndarray, with_bad_spans: bool = True) -> Prepared:
        recorded = self.recorded if with_bad_spans else replace(self.recorded, bad_spans=())
        begins = recorded.locate(onsets, self.preparation.duration, 0.501 / self._sfreq)
        return Prepared(recorded, self.preparation, begins)


def _clock(scoring: Scoring) -> Clock:
    """A list that has the joins among its events counts samples, as EEGLAB and MNE do."""
    has_joins = any(JOIN.match(text) for _, text in scoring.others)
    return "samples" if has_joins and scoring.clock in ("recording", "file") else scoring.clock
