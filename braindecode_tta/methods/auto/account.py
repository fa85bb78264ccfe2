"""What was chosen, and on what evidence: the trace of ``auto``."""

from math import exp, nan

import numpy as np

from ..._stateful import Stateful
from ..base import Trace
from .correction import Findings
from .settings import GAIN_STEP, Knob, in_words
from .trials import Trials


class Account(Stateful):
    """The last decision, in words and figures. Sizes are in natural log units of amplitude."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        self.words: tuple[str, ...] = ()
        self.log_gain = self.trust = 0.0
        # The size of the correction at the input and at the layers, and of the gap that is left.
        self.input = self.layers = self.left = 0.0
        # With the setting and without, on the bank.
        self.coherences: tuple[float, float] | None = None

    def note(self, setting: np.ndarray, findings: Findings, trials: Trials, trust: float) -> None:
        """Record a decision."""
        correction, gap = findings.correction(setting), findings.gap(setting)
        self.words, self.trust = tuple(in_words(setting)), trust
        self.log_gain = GAIN_STEP * float(setting[:, Knob.GAIN].mean())
        logs = np.log(np.abs(correction.gain))[:, None] + correction.log_response
        self.input = float(np.sqrt(np.mean(logs**2)))
        self.left = 0.0 if gap is None else float(np.sqrt(gap.level**2 + np.mean(gap.pattern**2)))
        self.coherences = None
        if trust:
            self.coherences = trials.coherence(setting), trials.coherence(np.zeros_like(setting))

    def choice(self) -> str:
        """Describe the correction in force."""
        is_realigned = self.layers and not any(word.startswith("layer") for word in self.words)
        return ", ".join([*self.words, *["first layers realigned"] * bool(is_realigned)]) or "none"

    def columns(self) -> Trace:
        """Give the trace of a window that is predicted now."""
        size, (coherence, frozen) = self.input + self.layers, self.coherences or (nan, nan)
        return {
            "updated": bool(self.words or self.layers),
            "choice": self.choice(),
            "coherence": coherence,
            "frozen_coherence": frozen,
            "coverage": self.trust,
            "shift": size + self.left,
            "correction": size,
            "gain": exp(self.log_gain),
        }
