"""What a review gains for each answer, and the agreement of many recordings."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..hypnograms.reading import check_epoch_length
from ..hypnograms.stages import meanings
from ..hypnograms.statistics import sleep_statistics
from ..inputs import per_window
from ..supervised.labels import class_names, output_numbers
from ..supervised.review import Review, given
from ..supervised.review.audit import pooled
from ..supervised.review.cohort import FEWEST_CHECKED, UNCORRECTED, NightSums, cohort_table, sums_of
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
        A row per ``strategy`` and ``n_answers``: ``accuracy``, ``kappa``, ``macro_f1`` and the
        number of ``errors``. For sleep stages, taken to last 30 s, also
        ``error_total_sleep_time``, ``error_sleep_latency`` and ``error_rem_latency`` in minutes.
    """
    check_value("batch_size", batch_size, Count)
    check_value("slips", slips, Fraction)
    probabilities, classes = given.checked_probabilities(probabilities, classes)
    windows, rng = given.one_recording(X, len(probabilities)), np.random.default_rng(random_state)
    truth = output_numbers(per_window("y", y, len(windows)), classes)
    wrong = (probabilities - np.eye(len(classes))[truth]).argmax(1)
    answers = np.where((rng.random(len(truth)) < slips) & (truth >= 0), wrong, truth)
    (measures, is_usable), rows = given.measured(windows, sfreq), []
    for strategy in strategies:
        check_choice("strategy", strategy, _STRATEGIES)
        start = 0 * probabilities + 1 / len(classes) if strategy == "no network" else probabilities
        review = Review.from_parts(
            measures, start, is_usable, windows.links(), classes, random_state
        )
        for count, found in _played(review, strategy, answers, n_answers, batch_size):
            scores = compute_metrics(truth, found)
            row = {"strategy": strategy, "n_answers": count}
            row |= {name: scores[name] for name in ("accuracy", "kappa", "macro_f1")}
            row |= {"errors": int(((found != truth) & (truth >= 0)).sum())}
            rows.append(row | _statistics_errors(found, truth, classes))
    return pd.DataFrame(rows)


def pooled_agreement(agreements: Sequence[Review | Mapping[str, float]]) -> dict[str, float]:
    """Pool the audits of several recordings, each of which counts once.

    An audit with fewer than 20 answers counts in proportion, so that none of a few epochs rules.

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
    return pooled(found)


def cohort_statistics(
    reviews: Sequence[Review], subjects: Any = None, epoch_length: float = 30
) -> pd.DataFrame:
    """Give a cohort's minutes of each stage, total sleep and efficiency, corrected by its audits.

    A stager's errors lean one way, and so do those that a review infers: they do not average out
    over nights. The last audit of each night measures that bias, and takes it away. An audit needs
    10 answers to count. One night's corrected figure is too noisy to use, so none is given.

    Parameters
    ----------
    reviews : sequence of Review
        A review of each night, whose classes are sleep stages.
    subjects : array-like, shape (n_nights,), optional
        The person behind each. By default every night is another person's.
    epoch_length : float, default=30
        Seconds in a window.

    Returns
    -------
    DataFrame
        A row for each statistic, named as in :func:`sleep_statistics`. ``uncorrected`` is the mean
        over people of the stages as they stand, and ``mean`` the corrected one, with ``low`` and
        ``high`` of its 95% interval. ``n_checked`` of the ``n_subjects`` have an audit. With
        fewer than two, ``mean`` is uncorrected too, and there is no interval.
    """
    check_epoch_length(epoch_length)
    reviews = list(reviews)
    if not reviews or not all(isinstance(review, Review) for review in reviews):
        raise ValueError("reviews must hold a Review of each night, such as adapter.review gives.")
    if len(set(map(id, reviews))) < len(reviews):
        raise ValueError("reviews holds one Review twice. Give each night once.")
    people = list(range(len(reviews)) if subjects is None else subjects)
    if len(people) != len(reviews) or pd.isna(pd.Series(people, dtype=object)).any():
        raise ValueError(f"subjects must name the person of each of {len(reviews)} reviews.")
    nights = []
    for review, person in zip(reviews, people, strict=True):
        if not all(meanings(names := class_names(review.classes_))):
            raise ValueError(
                f"The classes {list(names)} are no sleep stages. Name them in classes=."
            )
        counts, corrected, n_in_bed = review.counts()
        sums = (
            c if c is None else sums_of(c, names, n_in_bed, epoch_length)
            for c in (counts, corrected)
        )
        nights.append(NightSums(person, *sums))  # type: ignore[arg-type]
    table = cohort_table(nights)
    if table.n_checked.max() < FEWEST_CHECKED:
        warnings.warn(
            f"{UNCORRECTED} Call audit on each review, and tell its labels.", stacklevel=2
        )
    return table


def _played(
    review: Review, strategy: str, answers: np.ndarray, counts: Sequence[int], batch_size: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Give each count with the columns that are predicted then, and the errors expected."""
    start, told = review.predict_proba(), np.zeros(0, int)
    labels = np.array([*review.classes_.tolist(), "unscored"], object)[answers]
    for count in sorted(counts):
        if strategy == "least confident":
            found, worst = start.argmax(1), np.argsort(start.max(1))[:count]
            found[worst] = answers[worst]
            yield count, found
            continue
        if strategy == "no network":
            review.forget(told)
            told = ((np.arange(count) + 0.5) * len(answers) / max(count, 1)).astype(int)
            review.tell(told, labels[told])
        choose = review.audit if strategy == "random" else review.ask
        while len(asked := choose(min(batch_size, count - len(told)))):
            review.tell(asked, labels[asked])
            told = np.r_[told, asked]
        yield count, review.columns()


def _statistics_errors(
    found: np.ndarray, truth: np.ndarray, classes: np.ndarray
) -> dict[str, float]:
    if not all(meanings(names := class_names(classes))):
        return {}
    ours, theirs = (sleep_statistics(np.array([*names, "unscored"])[k]) for k in (found, truth))
    # A night in which one of the two finds no such stage is off by the rest of that night.
    ours, theirs = (
        {k: np.nan_to_num(v, nan=s["time_in_bed"]) for k, v in s.items()} for s in (ours, theirs)
    )
    return {f"error_{name}": float(ours[name] - theirs[name]) for name in _STATISTICS}
