"""The agreement of a recording's stages with a person, from windows that were drawn at random."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

# One of fewer answers than this would move a night's minutes by over a tenth of the night.
FEWEST = 10


@dataclass(frozen=True)
class Audit:
    """A draw, with the stages as they stood then."""

    positions: np.ndarray
    # The class that each of those windows had.
    expected: np.ndarray
    # The windows that it was drawn from, and those that were answered already.
    n_open: int
    n_answered: int
    # Every window's class then, and whether it could be drawn. Formats 4 and 5 kept neither.
    stages: np.ndarray | None = None
    is_open: np.ndarray | None = None

    def corrected_counts(
        self, answers: np.ndarray, counts: np.ndarray, n_classes: int
    ) -> np.ndarray | None:
        """Estimate how many windows have each class, by the survey sampler's difference estimator.

        That is the counts as they stood, plus the number of open windows times the mean difference,
        over the drawn ones, between the answer and the stage then, both one-hot (Särndal, Swensson
        and Wretman, 1992, section 6.3).

        Parameters
        ----------
        answers : ndarray of int, shape (n,)
            The class given to each window: -1 for unscored, and -2 for no answer.
        counts : ndarray of bool, shape (n,)
            The windows that count, such as those in bed.
        n_classes : int
            The number of classes.

        Returns
        -------
        ndarray, shape (n_classes,), or None
            None if too few of the drawn windows have an answer.
        """
        drawn = self.positions[(answers[self.positions] > -2) & counts[self.positions]]
        if self.stages is None or self.is_open is None:
            return None
        n_open = int((self.is_open & counts).sum())
        if len(drawn) < min(FEWEST, max(n_open, 1)):
            return None
        one_hot = np.eye(n_classes + 1)[:, :-1]  # the last row, for -1, is all zeros
        difference = one_hot[answers[drawn]] - one_hot[self.stages[drawn]]
        return one_hot[self.stages[counts]].sum(0) + n_open * difference.mean(0)

    def agreement(self, answers: np.ndarray) -> dict[str, float]:
        """Estimate the share of right windows, from the class given to each; -1 is none."""
        given = answers[self.positions]
        n, n_right = int((given >= 0).sum()), int((given == self.expected).sum())
        estimates = np.array([np.nan, 0, 1])
        if n:
            # Wilson's interval, which narrows as the sample exhausts what it was drawn from.
            share, left = n_right / n, (self.n_open - n) / max(self.n_open - 1, 1)
            spread = ndtri(0.975) ** 2 * left / n
            margin = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
            low, high = (share + spread / 2 + np.array([-margin, margin])) / (1 + spread)
            estimates = np.array([share, min(low, share), max(high, share)]).clip(0, 1)
        whole = (self.n_answered + self.n_open * estimates) / max(self.n_answered + self.n_open, 1)
        found = dict(zip(("accuracy", "low", "high"), whole.tolist(), strict=True))
        return {"n": n, **found, "n_right": n_right, "n_drawn": len(self.positions)}
