"""A cohort's minutes of each stage, corrected by its accuracy checks, with people as the unit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ...hypnograms.stages import NREM, SLEEP, STAGES, meanings

# The statistics that are sums of epochs, and the stages that each counts. A latency is none.
_SUMS = {
    **{f"minutes_{stage}": frozenset((stage,)) for stage in STAGES},
    "minutes_NREM": NREM,
    "total_sleep_time": SLEEP,
}
STATISTICS = (*_SUMS, "sleep_efficiency")
FEWEST_CHECKED = 2
UNCORRECTED = (
    "Fewer than two people have an accuracy check, so these figures are uncorrected and have no "
    "interval: a stager's and a review's errors lean one way, by an amount that only checks tell."
)


class NightSums(NamedTuple):
    """One night's statistics, as its stages now stand and as a check corrects them."""

    subject: Hashable
    uncorrected: Mapping[str, float]
    corrected: Mapping[str, float] | None


def sums_of(
    counts: np.ndarray, classes: Sequence[str], n_in_bed: int, epoch_length: float
) -> dict[str, float]:
    """Give the statistics from the epochs of each class; NaN where the classes do not tell."""
    groups, sums = [group or frozenset() for group in meanings(classes)], {}
    for name, wanted in _SUMS.items():
        is_mixed = any(group & wanted and group - wanted for group in groups)
        n_epochs = counts[[bool(group & wanted) for group in groups]].sum()
        sums[name] = np.nan if is_mixed else float(n_epochs) * epoch_length / 60
    return sums | {
        "sleep_efficiency": 100 * sums["total_sleep_time"] / (n_in_bed * epoch_length / 60)
    }


def cohort_table(nights: Sequence[NightSums]) -> pd.DataFrame:
    r"""Average within each person, and take a t interval over people.

    Let u be a person's uncorrected figure, and d what the checks add to it. Where only m of the n
    people have a check, the interval is taken from :math:`z = u + \bar d + (n / m)(d - \bar d)`,
    in which the last term is 0 for the others. The mean of z is :math:`\bar u + \bar d`.
    One person's d is too noisy to use.
    """
    subjects = pd.factorize(pd.Series([night.subject for night in nights], dtype=object))[0]
    uncorrected = pd.DataFrame(
        [night.uncorrected for night in nights], columns=STATISTICS, dtype=float
    )
    corrected = pd.DataFrame(
        [night.corrected or {} for night in nights], columns=STATISTICS, dtype=float
    )
    u, d = (table.groupby(subjects).mean() for table in (uncorrected, corrected - uncorrected))
    n, m = u.count(), d.count()
    d.loc[:, m < FEWEST_CHECKED] = np.nan
    mean_d = d.mean().fillna(0)
    z = u + mean_d + (n / m.clip(lower=1) * (d - mean_d)).fillna(0)
    margin = stdtrit(m.where(m >= FEWEST_CHECKED) - 1, 0.975) * z.sem()
    most = pd.Series({"sleep_efficiency": 100}).reindex(STATISTICS, fill_value=np.inf)
    corrected_means = {"mean": z.mean(), "low": z.mean() - margin, "high": z.mean() + margin}
    columns = {"uncorrected": u.mean()}
    columns |= {name: values.clip(0, most) for name, values in corrected_means.items()}
    table = pd.DataFrame(columns | {"n_subjects": n, "n_checked": m})
    return table[n > 0].rename_axis("statistic")
