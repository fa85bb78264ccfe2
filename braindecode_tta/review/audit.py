"""The agreement of a recording's stages with a person, from windows that were drawn at random."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm


@dataclass(frozen=True)
class Audit:
    """A draw, with the stages as they stood then."""

    positions: np.ndarray
    # The class that each of those windows had.
    expected: np.ndarray
    # The windows that it was drawn from, and those that were answered already.
    n_open: int
    n_answered: int

    def agreement(self, answers: np.ndarray) -> dict[str, float]:
        """Estimate the share of right windows, from the class given to each; -1 is none."""
        given = answers[self.positions]
        n, n_right = int((given >= 0).sum()), int((given == self.expected).sum())
        estimates = np.array([np.nan, 0, 1])
        if n:
            # Wilson's interval, which narrows as the sample exhausts what it was drawn from.
            share, left = n_right / n, (self.n_open - n) / max(self.n_open - 1, 1)
            spread = norm.ppf(0.975) ** 2 * left / n
            margin = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
            low, high = (share + spread / 2 + np.array([-margin, margin])) / (1 + spread)
            estimates = np.array([share, min(low, share), max(high, share)]).clip(0, 1)
        whole = (self.n_answered + self.n_open * estimates) / max(self.n_answered + self.n_open, 1)
        found = dict(zip(("accuracy", "low", "high"), whole.tolist(), strict=True))
        return {"n": n, **found, "n_right": n_right, "n_drawn": len(self.positions)}
