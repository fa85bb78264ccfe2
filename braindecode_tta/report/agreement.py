"""How a lab's nights agree with its scorers, with the night as the unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..evaluation import compute_metrics, pooled_agreement
from ..folder.night import Night
from ..hypnograms.statistics import STATISTICS


@dataclass
class Agreement:
    """Gathers the scored nights that have the same classes."""

    names: Sequence[str]
    scored: list[np.ndarray] = field(default_factory=list)
    # The final stages: the reviewed ones, where there are any.
    found: list[np.ndarray] = field(default_factory=list)
    errors: list[dict[str, float]] = field(default_factory=list)

    def add(self, night: Night) -> None:
        """Take a night that has a scorer's stages."""
        assert night.scored is not None
        who, statistics = night.final, night.statistics()
        found = night.hypnograms.get(who, (night.classes(night.adapted),))[0]
        if (both := (night.scored >= 0) & (found >= 0)).any():
            self.scored.append(night.scored[both])
            self.found.append(found[both])
        if "Scorer" in statistics and who in statistics:
            self.errors.append(
                {k: statistics[who][k] - statistics["Scorer"][k] for k in STATISTICS}
            )

    def in_words(self) -> str:
        """State the pooled accuracy and kappa."""
        nights = list(map(compute_metrics, self.scored, self.found))
        counted = [own | {"n": len(y)} for own, y in zip(nights, self.scored, strict=True)]
        kappas = pd.Series([own["kappa"] for own in nights]).dropna()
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
    pooled = pooled_agreement(agreements)
    said = f"{pooled['accuracy']:.1%} of the stages agree, judged by {pooled['n']} epochs of"
    if pooled["n_recordings"] == 1:
        return f"{said} one night, which gives no interval for the lab."
    interval = f"95% interval for the lab: {pooled['low']:.1%} to {pooled['high']:.1%}"
    return f"{said} {pooled['n_recordings']} nights ({interval})."
