"""What a review gains for each answer, and the agreement of many recordings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..hypnograms.statistics import sleep_statistics, stages_in
from ..inputs import per_window
from ..labels import class_names, output_numbers
from ..review import Review, given
from ..utils.checks import Count, Fraction, check_choice, check_value
from ._metrics import compute_metrics

_STRATEGIES = ("review", "least confident", "random", "no network")
_STATISTICS = ("total_sleep_time", "sleep_latency", "rem_latency")


def review_curve(
    X: Any,
    probabilities: Any,
    y: Any,
    *,
    n_answers: Sequence[int] = (0, 10, 20, 40, 80),
    strategies: Sequence[str] = ("review", "least confident"),
    batch_size: int = 10,
    slips: float = 0.0,
    sfreq: float = 100,
    classes: Any = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """Play a simulated reviewer, who answers with known labels, and score one recording.

    Parameters
    ----------
    X : array-like, Epochs, Raw or dataset, shape (n, n_chans, n_times)
        As for :class:`~braindecode_tta.Review`.
    probabilities : array-like, shape (n, n_classes)
        The stager's output.
    y : array-like, shape (n,)
        The labels that are both the answers and the truth; -1 is unscored.
    n_answers : sequence of int, default=(0, 10, 20, 40, 80)
        The counts at which to score.
    strategies : sequence of str, default=("review", "least confident")
        ``"review"`` asks as a review does. ``"least confident"`` replaces those windows and
        changes no other. ``"random"`` spreads answers on random windows, and ``"no network"``
        spreads evenly spaced ones with no stager at all.
    batch_size : int, default=10
        The answers that are asked for at once.
    slips : float, default=0
        The share of answers that are wrong. Each is the stager's likeliest wrong class.
    sfreq : float, default=100
        The sampling rate in Hz, unless ``X`` states its own.
    classes : array-like, shape (n_classes,), optional
        The label of each column.
    random_state : int, default=0
        Seeds the slips and the random windows.

    Returns
    -------
    DataFrame
        A row per ``strategy`` and ``n_answers``: ``accuracy``, ``kappa``, ``macro_f1``, the true
        ``errors`` and the review's ``errors_left``. For sleep stages, taken to last 30 s, also
        ``error_total_sleep_time``, ``error_sleep_latency`` and ``error_rem_latency`` in minutes.
    """
    check_value("batch_size", batch_size, Count)
    check_value("slips", slips, Fraction)
    probabilities, classes = given.checked_probabilities(probabilities, classes)
    windows, rng = given.one_recording(X, len(probabilities)), np.random.default_rng(random_state)
    truth = output_numbers(per_window("y", y, len(windows)), classes)
    wrong = (probabilities - np.eye(len(classes))[truth]).argmax(1)
    answers = np.where((rng.random(len(truth)) < slips) & (truth >= 0), wrong, truth)
    (bands, covariances, is_usable), rows = given.measured(windows, sfreq), []
    for strategy in strategies:
        check_choice("strategy", strategy, _STRATEGIES)
        start = 0 * probabilities + 1 / len(classes) if strategy == "no network" else probabilities
        review = Review.from_parts(
            bands, start, is_usable, windows.gaps(), classes, random_state, covariances=covariances
        )
        for count, found, left in _played(review, strategy, answers, n_answers, batch_size):
            scores = compute_metrics(truth, found)
            row = {"strategy": strategy, "n_answers": count}
            row |= {name: scores[name] for name in ("accuracy", "kappa", "macro_f1")}
            row |= {"errors": int(((found != truth) & (truth >= 0)).sum()), "errors_left": left}
            rows.append(row | _statistics_errors(found, truth, classes))
    return pd.DataFrame(rows)


def pooled_agreement(agreements: Sequence[Review | Mapping[str, float]]) -> dict[str, float]:
    """Pool the audits of several recordings, each of which counts once.

    Parameters
    ----------
    agreements : sequence of Review or of dict
        Audited reviews, or the results of their :meth:`~braindecode_tta.Review.agreement`.

    Returns
    -------
    dict
        The mean ``accuracy`` of ``n_recordings``, from ``n`` answers in all. ``low`` and ``high``
        bound it for the lab (95%, Student's t); one recording says nothing of that, so 0 and 1.
    """
    found = [item.agreement() if isinstance(item, Review) else item for item in agreements]
    if not (found := [item for item in found if item["n"]]):
        raise ValueError("No audit has an answer yet. Tell the labels of the audited windows.")
    shares, n = np.array([item["accuracy"] for item in found]), sum(item["n"] for item in found)
    mean, margin = float(shares.mean()), np.inf
    if len(shares) > 1:
        # Audits that agree by chance are still no surer than their answers allow.
        error = max(stats.sem(shares), np.sqrt((mean * (1 - mean) + 1 / n) / n))
        margin = float(stats.t.ppf(0.975, len(shares) - 1) * error)
    interval = {"low": max(mean - margin, 0.0), "high": min(mean + margin, 1.0)}
    return {"n_recordings": len(shares), "n": n, "accuracy": mean, **interval}


def _played(
    review: Review, strategy: str, answers: np.ndarray, counts: Sequence[int], batch_size: int
) -> Iterator[tuple[int, np.ndarray, float]]:
    """Give each count with the columns that are predicted then, and the errors expected."""
    start, told = review.predict_proba(), np.zeros(0, int)
    labels = np.array([*review.classes_.tolist(), "unscored"], object)[answers]
    for count in sorted(counts):
        if strategy == "least confident":
            found, worst = start.argmax(1), np.argsort(start.max(1))[:count]
            found[worst] = answers[worst]
            yield count, found, np.nan
            continue
        if strategy == "no network":
            review.forget(told)
            told = ((np.arange(count) + 0.5) * len(answers) / max(count, 1)).astype(int)
            review.tell(told, labels[told])
        choose = review.audit if strategy == "random" else review.ask
        while len(asked := choose(min(batch_size, count - len(told)))):
            review.tell(asked, labels[asked])
            told = np.r_[told, asked]
        yield count, review.columns(), review.errors_left()


def _statistics_errors(
    found: np.ndarray, truth: np.ndarray, classes: np.ndarray
) -> dict[str, float]:
    if not all(map(stages_in, names := class_names(classes))):
        return {}
    ours, theirs = (sleep_statistics(np.array([*names, "unscored"])[k]) for k in (found, truth))
    # A night in which one of the two finds no such stage is off by the rest of that night.
    ours, theirs = (
        {k: np.nan_to_num(v, nan=s["time_in_bed"]) for k, v in s.items()} for s in (ours, theirs)
    )
    return {f"error_{name}": float(ours[name] - theirs[name]) for name in _STATISTICS}
