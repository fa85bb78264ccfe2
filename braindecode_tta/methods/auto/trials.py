"""Run the bank's windows under proposed settings, each window once for each."""

import numpy as np
import torch

from ..._stateful import Stateful
from ...coherence import coherence, neighbours, persistence
from ...network import Network
from . import layers
from .bank import Bank
from .correction import Findings
from .settings import Knob

_N_REMEMBERED = 16
# A setting is tried on this many windows at a time, so that a poor one is dropped early.
_PART = 32
# Rows of the bank count as neighbours up to this many windows apart.
_REACH = 12


class Record(Stateful):
    """The outputs of the settings tried last, in a table whose size does not grow."""

    def __init__(self) -> None:
        # Forward passes that trials have taken, and that were allowed after how many windows.
        self.n_passes, self.allowed, self.n_so_far = 0, 0.0, 0
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        # Whether a correction came close to being chosen at the last review.
        self.was_close = False
        # The most coherence that the frozen network has shown on this device.
        self.peak = 0.0
        self.settings = np.zeros((0, 0), int)
        self.numbers = np.zeros(0, int)
        # Shape (n_settings, n_windows, n_classes), and zero where a window was not run.
        self.outputs = np.zeros((0, 0, 0), np.float32)

    def recall(self, numbers: np.ndarray) -> dict[bytes, np.ndarray]:
        """Give each setting's outputs for the windows with these numbers."""
        _, now, then = np.intersect1d(numbers, self.numbers, return_indices=True)
        outputs = np.zeros((len(self.outputs), len(numbers), self.outputs.shape[2]), np.float32)
        outputs[:, now] = self.outputs[:, then]
        return {s.tobytes(): o for s, o in zip(self.settings, outputs, strict=True) if o.any()}

    def keep(self, numbers: np.ndarray, tried: dict[bytes, np.ndarray], capacity: int) -> None:
        """Remember the latest trials."""
        if latest := list(tried.items())[-_N_REMEMBERED:]:
            knobs = [np.frombuffer(key, int) for key, _ in latest]
            self.settings = np.zeros((_N_REMEMBERED, len(knobs[0])), int)
            self.outputs = np.zeros((_N_REMEMBERED, capacity, latest[0][1].shape[1]), np.float32)
            self.settings[: len(knobs)], self.numbers = knobs, numbers
            self.outputs[: len(knobs), : len(numbers)] = [outputs for _, outputs in latest]


class Trials:
    """The trials of one review."""

    def __init__(self, network: Network, bank: Bank, findings: Findings, record: Record) -> None:
        self._network, self._bank, self._findings, self.record = network, bank, findings, record
        # Adjacent windows say much the same, so every other one is enough.
        self._rows = np.flatnonzero(bank.numbers % 2 == 0)
        self._numbers = bank.numbers[self._rows]
        self._outputs = record.recall(self._numbers)
        self._moments: dict[bytes, layers.AllMoments] = {}
        self._measured: dict[tuple[bytes, bytes], np.ndarray] = {}

    def seen(self, setting: np.ndarray) -> np.ndarray:
        """Flag the windows that have been run under a setting."""
        outputs = self._outputs.get(setting.tobytes())
        return np.zeros(len(self._rows), bool) if outputs is None else outputs.sum(1) > 0

    def coherence(self, setting: np.ndarray) -> float:
        """Give a setting's coherence, running whatever windows it has not seen."""
        self._run(setting, np.flatnonzero(~self.seen(setting)))
        return self._measures(setting, self.seen(setting))[0]

    def lead(self, setting: np.ndarray, among: np.ndarray | None = None) -> float:
        """Give a setting's lead over doing nothing: on windows that it has seen, or on all.

        It is the lesser of its gains in coherence and in persistence.
        """
        nothing = np.zeros_like(setting)
        for needed in (nothing, setting) if among is None else (nothing,):
            self._run(needed, np.flatnonzero(~self.seen(needed)))
        among = self.seen(setting) if among is None else among
        if not among.any():
            return 0.0
        return float(min(self._measures(setting, among) - self._measures(nothing, among)))

    def largest_share(self, setting: np.ndarray) -> float:
        """Give the share of windows in the class that is predicted most under a setting."""
        self.coherence(setting)
        return np.bincount(self._outputs[setting.tobytes()].argmax(1)).max() / len(self._rows)

    def run_more(self, setting: np.ndarray) -> None:
        """Run a part of the windows that a setting has not seen: short runs, from all over."""
        unseen = np.flatnonzero(~self.seen(setting))
        n_parts = max(1, round(len(unseen) / self._network.whole(_PART)))
        self._run(setting, unseen[np.arange(len(unseen)) // 4 % n_parts == 0])

    def passes_after_more(self) -> int:
        """Give the passes spent, with the rest of the sequence that one more window would take."""
        return self.record.n_passes + self._network.span - 1

    def moments(self, setting: np.ndarray) -> layers.AllMoments | None:
        """Give the layers' statistics, if a setting renews them."""
        if setting[0, Knob.LAYERS] and setting.tobytes() not in self._moments:
            self._run(setting, np.arange(len(self._rows)))
        return self._moments.get(setting.tobytes())

    def close(self, capacity: int) -> None:
        """Hand the outputs on to the next review."""
        self.record.keep(self._numbers, self._outputs, capacity)

    def _measures(self, setting: np.ndarray, among: np.ndarray) -> np.ndarray:
        if (key := (setting.tobytes(), among.tobytes())) not in self._measured:
            # Rows an odd number apart were in different sequences, whose agreement is no given.
            lags = (1, 2, 3) if self._network.span == 1 else (1, 3)
            pairs = neighbours(self._numbers[among], _REACH, lags)
            outputs = self._outputs[key[0]][among]
            self._measured[key] = np.array([coherence(outputs, pairs), persistence(outputs, pairs)])
        return self._measured[key]

    def _run(self, setting: np.ndarray, rows: np.ndarray) -> None:
        network, key = self._network, setting.tobytes()
        blank = np.zeros((len(self._rows), network.n_classes), np.float32)
        # Put last, among the latest that are remembered.
        outputs = self._outputs[key] = self._outputs.pop(key, blank)
        if not len(rows):
            return
        if setting[0, Knob.LAYERS]:  # statistics are measured anew, on all
            rows = np.arange(len(self._rows))
        elif network.span > 1:
            rows = np.concatenate([rows[::2], rows[1::2]])
        x = self._findings.correction(setting)(self._bank.stacked(self._rows[rows]))
        self.record.n_passes += network.whole(len(rows))
        if setting[0, Knob.LAYERS]:
            self._moments[key], logits = layers.renewed(network, x)
            self._measured = {k: value for k, value in self._measured.items() if k[0] != key}
        else:
            logits = torch.cat([network(batch) for batch in x.split(network.batch_size)])
        probabilities = logits[:, : network.n_classes].softmax(1).cpu().numpy()
        outputs[rows] = np.nan_to_num(probabilities, nan=1 / network.n_classes)
