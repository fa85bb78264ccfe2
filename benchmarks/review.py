"""What answers gain: a review of one night, its audit, and the calibration of a lab.

The reviewer is simulated. Each answer is the stage that the recording's own scorer gave.
"""

import copy
import time
import warnings
from functools import cache
from unittest.mock import patch

import mne
import numpy as np
import pandas as pd
import torch
from _shared import (
    N_FOLDS,
    TABLES,
    folder,
    recordings,
    run_parts,
    show,
    source_network,
    source_profile,
    ucd_network,
    ucd_stages,
)
from sklearn.metrics import cohen_kappa_score, f1_score

from braindecode_tta import Review, TestTimeAdapter, viz
from braindecode_tta.datasets import STAGES, make_sleep_recordings
from braindecode_tta.evaluation import cohort_statistics, review_curve
from braindecode_tta.supervised import gaussian_process as regression

STRATEGIES = ("review", "least confident", "random", "no network")
STAGERS = {"cnn, same lab": "cnn", "cnn, other lab": "ucd cnn", "chambon, other lab": "ucd chambon"}


def smoothed(network, profile):
    return TestTimeAdapter(network, "frozen", mode="offline", smoothing="hmm", profile=profile)


def stager(name, night):
    if name.startswith("ucd"):
        return smoothed(*ucd_network(name.split()[1]))
    fold = night.subjects[0] % N_FOLDS
    return smoothed(source_network(name, fold), source_profile(name, fold))


@cache
def staged():
    """List each stager's nights, as its name, the signal, the probabilities and the stages."""
    raw = mne.io.read_raw_edf(folder() / "files" / "ucddb018.edf")
    nights = [
        ("starter", raw, TestTimeAdapter.pretrained("starter").predict_proba(raw), ucd_stages())
    ]
    for label, name in STAGERS.items():
        nights += [(label, n.X, stager(name, n).predict_proba(n.X), n.y) for n in recordings()]
    return nights


def curves():
    tables = []
    for name, X, probabilities, y in staged():
        options = {"strategies": ["review"], "slips": 0.1, "n_answers": [40]}
        slipping = review_curve(X, probabilities, y, **options).assign(strategy="a tenth wrong")
        curve = review_curve(X, probabilities, y, strategies=STRATEGIES)
        tables.append(pd.concat([curve, slipping]).assign(stager=name, night=len(tables)))
    results = pd.concat(tables, ignore_index=True)
    kappa = results.pivot_table("kappa", ["stager", "night"], ["strategy", "n_answers"], sort=False)
    table = {"start": kappa["review", 0]}
    table |= {f"{n} answers": kappa["review", n] for n in (20, 40, 80)}
    table |= {f"40: {name}": kappa[name, 40] for name in ("a tenth wrong", *STRATEGIES[1:])}
    table = pd.DataFrame(table).groupby("stager", sort=False).mean()
    changes = kappa["review"].sub(kappa["review", 0], axis=0).drop(columns=0).min(axis=1)
    show("review", table.assign(**{"worst change": changes.groupby("stager").min()}), 2)

    reviewed = results[results.strategy == "review"]
    errors = reviewed.set_index("n_answers").filter(like="error_").abs().groupby(level=0).mean()
    show(
        "review_statistics",
        errors.rename(columns=lambda c: c[6:].replace("_", " ")).T.rename_axis("answers"),
    )
    shown = results[(results.stager == "cnn, other lab") & results.strategy.isin(STRATEGIES)]
    viz.plot_review_curve(shown).savefig(TABLES.parent / "_static" / "review.png", dpi=100)


def stopping():
    """Set what ten answers have changed beside the errors that the next twenty remove."""
    rows = []
    for _, X, probabilities, y in staged():
        review, stages = Review(X, probabilities), [probabilities.argmax(1)]
        for _ in range(10):
            stages.append(review.tell(asked := review.ask(10), y[asked]).predict())
        for before, now, later in zip(stages, stages[1:], stages[3:], strict=False):
            rows.append(((now != before).sum(), (now != y).sum() - (later != y).sum()))
    changed, removed = pd.DataFrame(rows).T.to_numpy()
    names = ["up to 20", "21 to 40", "41 to 80", "over 80"]
    groups = pd.Series(removed).groupby(pd.cut(changed, [-1, 20, 40, 80, np.inf], labels=names))
    shares = {"a quarter: up to": 0.25, "median": 0.5, "a quarter: from": 0.75}
    table = pd.DataFrame({name: groups.quantile(q) for name, q in shares.items()})
    show("review_stopping", table.round().astype(int).T.rename_axis("changed by the last 10"))


def audit():
    rows = []
    for seed, (name, X, probabilities, y) in enumerate(staged() * 4):
        review = Review(X, probabilities, random_state=seed)
        review.tell(asked := review.ask(20), y[asked])
        truth = np.mean(np.asarray(review.predict()) == y)
        found = review.tell(drawn := review.audit(40), y[drawn]).agreement()
        rows.append((name, found["low"] <= truth <= found["high"], found["high"] - found["low"]))
    _, holds, widths = zip(*rows, strict=True)
    print(
        f"Of {len(rows)} audits, {np.mean(holds):.1%} hold the truth; width {np.mean(widths):.2f}"
    )


def cohort():
    """The error of a cohort's mean minutes, with its sign: after 40 answers, and with audits."""
    nights = [night[1:] for night in staged() if night[0] == "cnn, other lab"]
    subjects, names = [n.subjects[0] for n in recordings()], [f"minutes_{s}" for s in STAGES]
    minutes = pd.DataFrame([np.bincount(y, minlength=5) / 2 for *_, y in nights], columns=names)
    truth = minutes.groupby(subjects).mean().mean()
    reviews = [Review(X, P, random_state=seed) for seed, (X, P, _) in enumerate(nights)]

    def statistics():
        return cohort_statistics(reviews, subjects).loc[names]

    errors = {"the stager alone": statistics().uncorrected - truth}
    for review, (*_, y) in zip(reviews, nights, strict=True):
        review.tell(asked := review.ask(40), y[asked])
    errors["after 40 answers a night"] = statistics().uncorrected - truth
    tables = []
    for _ in range(100):
        draws = [review.audit(20) for review in reviews]
        for review, drawn, (*_, y) in zip(reviews, draws, nights, strict=True):
            review.tell(drawn, y[drawn])
        tables.append(statistics())
        for review, drawn in zip(reviews, draws, strict=True):
            review.forget(drawn)
    corrected = pd.DataFrame([table["mean"] - truth for table in tables])
    errors["corrected by checks of 20"] = corrected.mean()
    cells = pd.DataFrame(errors).T.map("{:+.0f}".format)
    cells.loc["spread (SD) of one such correction"] = corrected.std().map("{:.0f}".format)
    show("cohort", cells.set_axis(STAGES, axis=1).rename_axis("error in minutes"))
    holds = np.mean([(table.low <= truth) & (truth <= table.high) for table in tables])
    print(f"{len(nights)} nights of {len(set(subjects))} people; {holds:.1%} of the intervals hold")


def constants():
    """Halve and double each constant of the regression. The trust is a share, and moves by 0.1."""

    def measured():
        kappas = []
        for _, X, probabilities, y in staged()[::2]:
            review = Review(X, probabilities)
            for _ in range(4):
                review.tell(asked := review.ask(10), y[asked])
            kappas.append(cohen_kappa_score(y, review.columns()))
        return {"sleep, 40 answers (kappa x 100)": 100 * np.mean(kappas)}

    rows = {"as they are": measured()}
    for name in ("SOON", "FADING", "NOISE", "TRUST", "TRUST_PRECISION"):
        usual = getattr(regression, name)
        for value in (usual - 0.1, usual + 0.1) if name == "TRUST" else (usual / 2, usual * 2):
            with patch.object(regression, name, value):
                rows[f"{name} = {value:g}"] = measured()
    show("review_constants", pd.DataFrame(rows).T.rename_axis("constants"))


def answered(adapter, night, n_answers=40):
    """Give a review's answers alone, and the night as it completes it."""
    review, answers = adapter.review(night.X), np.full(len(night.y), -1)
    for _ in range(n_answers // 10):
        review.tell(asked := review.ask(10), night.y[asked])
        answers[asked] = night.y[asked]
    return answers, review.predict()


def fine_tuned(adapter, nights):
    """Train the last layer alone, and count the transitions again for the smoother."""
    network = copy.deepcopy(adapter.model)
    head = [layer for layer in network.modules() if isinstance(layer, torch.nn.Linear)][-1]
    X, y = (np.concatenate(values) for values in zip(*((n.X, n.y) for n in nights), strict=True))
    features = []
    with head.register_forward_pre_hook(lambda _, x: features.append(x[0])), torch.no_grad():
        network(torch.from_numpy(X))
    optimizer = torch.optim.Adam(head.parameters(), 0.01)
    for _ in range(300):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(head(features[0]), torch.from_numpy(y)).backward()
        optimizer.step()
    groups = np.concatenate([night.recordings for night in nights])
    return smoothed(network, None).fit(X, y, groups)


def lab():
    """Calibrate on a night each of some people, and score the other people's. Twice over."""
    sleepers, table = sorted({night.subjects[0] for night in recordings()}), {}
    for name in ("cnn", "chambon"):
        adapter, gains = smoothed(*ucd_network(name)), {}
        for chosen in (sleepers[:6], sleepers[-6:]):
            scored = [next(n for n in recordings() if n.subjects[0] == p) for p in chosen]
            others = [night for night in recordings() if night.subjects[0] not in chosen]
            answers, completed = zip(*(answered(adapter, n) for n in scored), strict=True)
            labels = {f"{k} scored in full": [n.y for n in scored[:k]] for k in (1, 3, 6)}
            labels["6, every 20th epoch"] = [
                np.where(np.arange(len(n.y)) % 20, -1, n.y) for n in scored
            ]
            labels |= {
                "6, a review's 40 answers": answers,
                "6, as that review completes them": completed,
            }
            taught = {
                label: copy.copy(adapter).calibrate(
                    [n.X for n in scored[: len(y)]], np.concatenate(y)
                )
                for label, y in labels.items()
            }
            taught |= {
                f"{k} in full, last layer fine-tuned": fine_tuned(adapter, scored[:k])
                for k in (1, 6)
            }
            before = scores(adapter, others)
            for label, own in taught.items():
                gains.setdefault(label, []).extend(scores(own, others) - before)
        table[name] = {k: f"{np.mean(v):+.1f} ({min(v):+.0f})" for k, v in gains.items()}
    show("calibration", pd.DataFrame(table).rename_axis("nights"))


def person():
    """Calibrate on a person's first night, and score their second."""
    table = {}
    for label, name in STAGERS.items():
        gains = []
        for first, second in zip(recordings(), recordings()[1:], strict=False):
            if first.subjects[0] == second.subjects[0]:
                before = scores(adapter := stager(name, first), [second])
                gains.extend(scores(adapter.calibrate(first.X, first.y), [second]) - before)
        table[label] = f"{np.mean(gains):+.1f} ({min(gains):+.0f})"
    show(
        "calibration_person", pd.DataFrame([table], [f"{len(gains)} people"]).rename_axis("stager")
    )


def scores(adapter, nights):
    return np.array([100 * f1_score(n.y, adapter.predict(n.X), average="macro") for n in nights])


def seconds(action, n_runs=5):
    runs = []
    for _ in range(n_runs):
        start = time.perf_counter()
        action()
        runs.append(time.perf_counter() - start)
    return np.median(runs)


def speed():
    X, y, _ = make_sleep_recordings(1, 960, random_state=0)
    raw = mne.io.RawArray(1e-6 * X.reshape(1, -1), mne.create_info(["C3-M2"], 100, "eeg"))
    adapter = TestTimeAdapter.pretrained("starter")
    predicting, building = (
        seconds(lambda: adapter.predict(raw)),
        seconds(lambda: adapter.review(raw)),
    )
    print(f"A review of 8 h: {building - predicting:+.2f} s, {building / predicting:.2f}x predict")
    # Two nights in one, so that there are 1,000 windows to answer.
    long, probabilities = np.tile(X, (2, 1, 1)), np.tile(adapter.predict_proba(raw), (2, 1))
    labels, times = np.tile(y, 2), {}
    for n_answers in (40, 100, 1000):
        review = Review(long, probabilities)
        review.tell(asked := review.ask(n_answers), labels[asked]).predict()

        def one_more(review=review):
            review.tell(asked := review.ask(1), labels[asked]).predict()

        times[n_answers] = seconds(one_more, 11)
    table = pd.DataFrame({"milliseconds": times}).rename_axis("answers so far") * 1000
    show("speed_review", table.assign(**{"against 100": table.milliseconds / (1000 * times[100])}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    run_parts(__doc__, [curves, stopping, audit, cohort, constants, lab, person, speed])
