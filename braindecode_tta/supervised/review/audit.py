"""The agreement of a recording's stages with a person, from windows that were drawn at random."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

# One of fewer answers than this would move a night's minutes by over a tenth of the night.
FEWEST = 10
# From this many answers on, a recording counts in full among others.
_IN_FULL = 20


@dataclass(frozen=True)
class Audit:
    """A draw, with the stages as they stood then."""

    positions: np.ndarray
    # The class that each of those windows had.
    expected: np.ndarray
    # The windows that it was drawn from, and those that were answered already.
    n_open: int
    n_answered: int
    # Every window's class then, and whether it could be drawn. None where that is not known.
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


def pooled(agreements: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Pool results of :meth:`Audit.agreement`. Those with one ``subject`` count as one."""
    sizes = np.array([item["n"] for item in agreements])
    shares, weights = np.array([item["accuracy"] for item in agreements]), sizes.clip(max=_IN_FULL)
    names = [item.get("subject") or ("night", k) for k, item in enumerate(agreements)]
    people = np.array([names.index(name) for name in names])
    totals = np.bincount(people, weights)
    shares = np.bincount(people, weights * shares)[totals > 0] / totals[totals > 0]
    weights = totals[totals > 0].clip(max=_IN_FULL)
    n, mean, margin = int(sizes.sum()), float(np.average(shares, weights=weights)), np.inf
    if len(shares) > 1:
        # Kish's effective number of people, which is their number if all count in full.
        n_effective = weights.sum() ** 2 / np.square(weights).sum()
        between = np.average((shares - mean) ** 2, weights=weights) / (n_effective - 1)
        # Audits that agree by chance are still no surer than their answers allow.
        error = np.sqrt(max(between, (mean * (1 - mean) + 1 / n) / n))
        margin = float(stdtrit(n_effective - 1, 0.975) * error)
    interval = {"low": max(mean - margin, 0.0), "high": min(mean + margin, 1.0)}
    return {"n_recordings": len(agreements), "n": n, "accuracy": mean, **interval}
