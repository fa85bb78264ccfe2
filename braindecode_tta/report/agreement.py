"""How a lab's nights agree with its scorers, with the person as the unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..hypnograms.statistics import STATISTICS
from ..supervised.labels import kappa
from ..supervised.review.audit import pooled
from .night import Night


@dataclass
class Agreement:
    """Gathers the scored nights that have the same classes."""

    names: Sequence[str]
    scored: list[np.ndarray] = field(default_factory=list)
    # The final stages: the reviewed ones, where there are any.
    found: list[np.ndarray] = field(default_factory=list)
    subjects: list[str] = field(default_factory=list)
    errors: list[dict[str, float]] = field(default_factory=list)

    def add(self, night: Night, subject: str | None) -> None:
        """Take a night that has a scorer's stages."""
        assert night.scored is not None
        who, statistics = night.final, night.statistics()
        found = night.hypnograms.get(who, (night.classes(night.adapted),))[0]
        if (both := (night.scored >= 0) & (found >= 0)).any():
            self.scored.append(night.scored[both])
            self.found.append(found[both])
            self.subjects.append(subject or f"night {len(self.subjects)}")
        if "Scorer" in statistics and who in statistics:
            self.errors.append(
                {k: statistics[who][k] - statistics["Scorer"][k] for k in STATISTICS}
            )

    def in_words(self) -> str:
        """State the pooled accuracy and kappa."""
        counted = [
            {"n": len(scored), "accuracy": np.mean(scored == found), "subject": subject}
            for scored, found, subject in zip(self.scored, self.found, self.subjects, strict=True)
        ]
        by_night = pd.Series(list(map(kappa, self.scored, self.found)))
        kappas = by_night.groupby(np.array(self.subjects)).mean().dropna()
        said = f"{pooled_in_words(counted)} Mean kappa is {kappas.mean():.2f}"
        if len(kappas) < 2:
            return f"{said}."
        margin = stats.t.ppf(0.975, len(kappas) - 1) * kappas.sem()
        low, high = np.clip([kappas.mean() - margin, kappas.mean() + margin], -1, 1)
        return f"{said} ({low:.2f} to {high:.2f})."

    def statistics(self) -> dict[str, dict[str, float]]:
        """Give the error of each sleep statistic, ours less the scorer's."""
        errors = pd.DataFrame(self.errors, columns=STATISTICS, dtype=float)
        rows = {"Mean error": errors.mean(), "Mean absolute error": errors.abs().mean()}
        rows |= {"Largest absolute error": errors.abs().max(), "Nights": errors.count()}
        return {name: row.to_dict() for name, row in rows.items()}


def pooled_in_words(agreements: Sequence[dict[str, Any]]) -> str:
    """State the mean accuracy of nights, with its interval if there are several."""
    found, n_nights = pooled(agreements), len(agreements)
    n_people = len({item.get("subject") or k for k, item in enumerate(agreements)})
    said = f"{found['accuracy']:.1%} of the stages agree, judged by {found['n']} epochs of"
    if n_people == 1:
        return (
            f"{said} one {'night' if n_nights == 1 else 'person'}, which gives no interval for "
            "the lab."
        )
    people = f" of {n_people} people" if n_people < n_nights else ""
    interval = f"95% interval for the lab: {found['low']:.1%} to {found['high']:.1%}"
    return f"{said} {n_nights} nights{people} ({interval})."
