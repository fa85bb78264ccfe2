"""The metrics of one recording, and the summary of many."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn import metrics

from ..hypnograms.stages import STAGES, stage_of_word
from ..inputs.arrays import joined, per_window
from ..supervised.labels import UNSCORED, output_numbers, scored
from ..utils.checks import check_choice

METRICS = (
    "accuracy",
    "balanced_accuracy",
    "macro_f1",
    "weighted_f1",
    "kappa",
    "mcc",
    "ece",
    "auroc",
)
PER_CLASS = ("f1", "precision", "recall")
_LOWER_IS_BETTER = ("ece", "ms_per_window")


def calibration_bins(codes: np.ndarray, probabilities: np.ndarray, n_bins: int) -> pd.DataFrame:
    """Give the ``confidence``, ``accuracy`` and ``share`` of each equal-width bin in use."""
    confidence = probabilities.max(1)
    windows = pd.DataFrame({"confidence": confidence, "accuracy": probabilities.argmax(1) == codes})
    bins = windows.groupby(np.ceil(confidence * n_bins).clip(1, n_bins))
    return bins.mean().assign(share=bins.size() / len(windows))


def compute_metrics(y: Any, probabilities: Any, classes: Any = None) -> dict[str, float]:
    """Score one recording.

    Unscored windows are left out. **A class that is absent from y is left out of every mean
    over classes**, and its own F1 is NaN; predicting it still counts against the true class.
    A metric that needs two classes is NaN where ``y`` has one.

    Parameters
    ----------
    y : array-like, shape (n,)
        True labels, with -1 for unscored.
    probabilities : array-like, shape (n, n_classes)
        Predicted probabilities; or labels of shape (n,), which give no ``ece`` or ``auroc``.
    classes : array-like, shape (n_classes,), optional
        The label of each column. By default 0, 1 and so on or, if ``y`` names sleep stages, the
        five in the package's order.

    Returns
    -------
    dict
        As fractions: ``accuracy``, ``balanced_accuracy``, ``macro_f1``, ``weighted_f1``,
        ``kappa``, ``mcc``, ``ece`` (15 bins), ``auroc`` (mean of one against the rest) and
        for each class ``f1_<label>``, ``precision_<label>`` and ``recall_<label>``.
    """
    given = [joined(y), joined(probabilities)] if np.ndim(probabilities) == 1 else [joined(y)]
    labels = {label for values in given for label in values[scored(values)].tolist()}
    names = [label for label in labels if isinstance(label, str)]
    if classes is None and names and all(map(stage_of_word, names)):
        classes = STAGES
    if len(given) == 2:
        classes = np.asarray(sorted(labels) if classes is None else classes)
        predicted = output_numbers(given[1], classes)
        y = np.where(
            predicted < 0, UNSCORED, output_numbers(per_window("y", y, len(predicted)), classes)
        )
        y = np.array([*classes.tolist(), "unscored"], dtype=object)[y]
        scores = compute_metrics(y, np.eye(len(classes))[predicted], classes)
        return scores | {"ece": np.nan, "auroc": np.nan}
    probabilities = np.asarray(probabilities, dtype=float)
    classes = np.arange(probabilities.shape[-1]) if classes is None else np.asarray(classes)
    if probabilities.shape[1:] != classes.shape:
        raise ValueError(
            f"Expected probabilities of shape (n, {len(classes)}), got {probabilities.shape}."
        )
    codes = output_numbers(per_window("y", y, len(probabilities)), classes)
    codes, probabilities = codes[codes != UNSCORED], probabilities[codes != UNSCORED]
    scores = dict.fromkeys(
        [*METRICS, *(f"{m}_{label}" for m in PER_CLASS for label in classes)], np.nan
    )
    if not len(codes):
        return scores
    predicted, present = probabilities.argmax(1), np.unique(codes)
    precision, recall, f1, support = metrics.precision_recall_fscore_support(
        codes, predicted, labels=present, zero_division=0
    )
    bins = calibration_bins(codes, probabilities, 15)
    for metric, values in zip(PER_CLASS, (f1, precision, recall), strict=True):
        scores |= {f"{metric}_{k}": v for k, v in zip(classes[present], values, strict=True)}
    scores |= {
        "accuracy": np.mean(codes == predicted),
        "balanced_accuracy": recall.mean(),
        "macro_f1": f1.mean(),
        "weighted_f1": np.average(f1, weights=support),
        "ece": (bins.share * (bins.accuracy - bins.confidence).abs()).sum(),
    }
    if len(present) > 1:
        areas = [metrics.roc_auc_score(codes == k, probabilities[:, k]) for k in present]
        scores["auroc"] = float(np.mean(areas))
        scores["kappa"] = metrics.cohen_kappa_score(codes, predicted)
        scores["mcc"] = metrics.matthews_corrcoef(codes, predicted)
    return {name: float(value) for name, value in scores.items()}


def with_gains(results: pd.DataFrame, metric: str, against: str = "frozen") -> pd.DataFrame:
    """Add each row's ``gain`` over another method, positive where it is better."""
    check_choice("metric", metric, results.select_dtypes("float").columns)
    keys = ["recording", "shift"]
    reference = results.loc[results.method == against, [*keys, metric]]
    if reference.empty:
        raise ValueError(
            f"results has no {against!r} rows to compare with, only those of "
            f"{results.method.unique().tolist()}. Keep those of compare, or name one in against=."
        )
    paired = results.merge(reference, "left", keys, suffixes=("", "_ref"), validate="many_to_one")
    sign = -1 if metric in _LOWER_IS_BETTER else 1
    return paired.assign(gain=sign * (paired[metric] - paired[f"{metric}_ref"]))


def summarize(
    results: pd.DataFrame, metric: str = "macro_f1", against: str = "frozen"
) -> pd.DataFrame:
    """Summarise each method's gain over the frozen network or another method, losses included.

    Parameters
    ----------
    results : DataFrame
        The output of :func:`compare`.
    metric : str, default="macro_f1"
        The column to summarise.
    against : str, default="frozen"
        The method that the gains and tests are against.

    Returns
    -------
    DataFrame
        A row per ``shift`` and ``method``. Each subject counts once, with the mean of their
        recordings.

        ============================== ===========================================================
        ``score``, ``score_sd``        The metric's mean and standard deviation over subjects
        ``gain``                       The mean difference from ``against``, positive if better
        ``ci_low``, ``ci_high``        Its 95% interval, by Student's t
        ``p_value``                    Of Wilcoxon's signed-rank test, two-sided
        ``p_holm``                     The same with Holm's correction for all tests in the table
        ``worst``, ``worst_recording`` The least gain of a recording, and its name
        ``harmed``                     The share of recordings that got worse
        ``n_subjects``, ``n_failed``   What was and was not scored
        ``departures``                 The settings that differ from those of the method's paper
        ============================== ===========================================================
    """
    rows, paired = [], with_gains(results, metric, against)
    for (shift, method), part in paired.groupby(["shift", "method"], sort=False):
        valid = part.dropna(subset="gain")
        subjects = valid.groupby("subject")[[metric, "gain"]].mean()
        gains, margin, p_value = subjects.gain, np.nan, np.nan
        if len(gains) > 1:
            margin = stats.t.ppf(0.975, len(gains) - 1) * gains.sem()
            p_value = stats.wilcoxon(gains).pvalue if gains.any() else 1.0
        rows.append(
            {
                "shift": shift,
                "method": method,
                "score": subjects[metric].mean(),
                "gain": gains.mean(),
                "ci_low": gains.mean() - margin,
                "ci_high": gains.mean() + margin,
                "p_value": p_value,
                "worst": valid.gain.min(),
                "worst_recording": valid.recording[valid.gain.idxmin()] if len(valid) else None,
                "harmed": (valid.gain < 0).mean(),
                "n_subjects": len(gains),
                "n_failed": int(part.error.notna().sum()) if "error" in part else 0,
                "score_sd": subjects[metric].std(),
                "departures": departures_of(part),
            }
        )
    table = pd.DataFrame(rows)
    return table.assign(p_holm=_holm(table.p_value[table.method != against].dropna()))


def departures_of(results: pd.DataFrame) -> str:
    """Give those of one method's rows. A table that was read from a file has NaN for none."""
    return "; ".join(results.get("departures", pd.Series()).dropna().unique())


def _holm(p_values: pd.Series) -> pd.Series:
    """Holm (1979): the i-th least of m values is multiplied by m - i + 1, and they never fall."""
    ordered = p_values.sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
