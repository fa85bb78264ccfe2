"""Run many methods over many recordings and shifts."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from skorch import NeuralNet
from tqdm.auto import tqdm

from ..adapter import TestTimeAdapter
from ..engine import Engine, Recipe
from ..estimator.source.data import SourceData
from ..estimator.source.samplers import sequence_of
from ..inputs import Sequences, Signal, Windows, as_windows, per_window, split_recordings
from ..inputs.recordings import require_sessions, subjects_of
from ..inputs.sequences import resolve_sequence
from ..methods import METHODS, Method
from ..network.outputs import Output
from ..profile import SourceProfile
from ..supervised.labels import output_numbers, scored
from ..utils.alignment import AlignName
from ..utils.checks import check_choice
from ..utils.order import OrderName
from ..utils.parallel import in_parallel
from ..utils.storage import PathLike, as_path
from ._folds import Recordings, folds_of
from ._metrics import METRICS, PER_CLASS
from ._pipelines import steps_of
from ._task import KEYS, Task

_ABOUT_THE_RUN = ("coherence", "ms_per_window", "n_updates", "departures", "error")


def compare(
    model: Any,
    X: Any,
    y: Any = None,
    groups: Any = None,
    methods: Any = ("auto",),
    *,
    shifts: Any = None,
    cv: Any = None,
    n_jobs: int | None = None,
    subjects: Any = None,
    profile: SourceProfile | PathLike | None = None,
    cache: PathLike | None = None,
    random_state: int = 0,
    verbose: bool = True,
    sequence: int | Sequences | None = None,
    output: Output = None,
    signal: Signal | None = None,
    return_predictions: bool = False,
    order: OrderName | None = None,
    mode: Literal["online", "offline"] | None = None,
    align: AlignName | None = None,
    per: Literal["window", "trial"] = "window",
) -> Any:
    """Score methods on the same recordings, against the frozen network.

    Parameters
    ----------
    model : torch.nn.Module, skorch net, EEGClassifier, FrozenEstimator, adapter or Pipeline
        A trained network or, with ``cv``, an estimator to train. An adapter gives its settings
        to every method. A Pipeline's earlier steps transform each recording by itself, before any
        shift; with ``cv``, they are first fitted on each fold's scored training windows.
    X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
        Windows, in time order within each recording.
    y : array-like, shape (n,), optional
        Labels; by default those of the dataset. Windows labelled -1 stay in the stream and
        are left out of the metrics.
    groups : array-like of shape (n,), str or list of str, optional
        The recordings, as in the adapter. One that runs through several people has a row for each.
    methods : list or dict, default=("auto",)
        Names or instances of methods. A dict gives them the names to report, and its values
        may also be dicts of :class:`~braindecode_tta.TestTimeAdapter` arguments, such as
        ``{"smoothed": {"method": "auto", "smoothing": "hmm"}}``. ``frozen`` is always added.
    shifts : list or dict, optional
        Shifts to put on each recording; a dict names them. Each is a :class:`Shift`, a
        :class:`Shuffle`, a function of ``X``, a function of ``X`` and ``y`` that returns both,
        or None for the signal as recorded, which is the default.
    cv : int or splitter, optional
        Folds over subjects. The network is trained and profiled once per fold, on the signal
        as recorded, and serves every method. A sampler of sequences is made anew for each fold.
    n_jobs : int, optional
        Number of recordings to run at once, through joblib.
    subjects : array-like, shape (n,), optional
        The subject of each window. By default the ``subject`` that ``X`` describes;
        failing that, **each recording is taken for another subject**.
    profile : SourceProfile or path-like, optional
        The trained network's source profile.
    cache : path-like, optional
        A folder in which each result is kept, so that an interrupted run goes on where it
        stopped. It holds no pickle.
    random_state : int, default=0
        Seeds training and the methods.
    verbose : bool, default=True
        Show a progress bar.
    sequence : int or Sequences, optional
        The consecutive windows that the network reads, for every method; as in the adapter.
    output : int, str or callable, optional
        Picks the network's scores, for every method; as in the adapter.
    signal : Signal, optional
        The network's input, for every method whose arguments give no other; as in the adapter.
        Shifts are put on the windows once they are prepared.
    return_predictions : bool, default=False
        Also give each window's prediction.
    order : {"interleaved", "runs"}, optional
        The order of the classes, for every method; as in the adapter.
    mode : {"online", "offline"}, optional
        For every method. By default online, or that of an adapter that is given as ``model``.
    align : {"euclid", "riemann"}, optional
        Whitens each recording, in training and for every method, ``frozen`` included.
    per : {"window", "trial"}, default="window"
        What is scored. A trial has the mean of the log-probabilities of its crops.

    Returns
    -------
    results : DataFrame
        A row per ``recording``, ``method`` and ``shift``, with ``subject``, ``fold``, the
        metrics of :func:`compute_metrics`, ``coherence`` (which needs no labels; see
        :ref:`verdicts`), ``ms_per_window``, ``n_updates``, ``departures`` (the settings that
        differ from those of the method's paper), and ``error``, which is missing unless
        the method failed there.
    predictions : DataFrame
        Only with ``return_predictions``. A row per ``window`` of each row of ``results`` that did
        not fail, with its keys, ``y_true``, ``y_pred`` and ``proba_<label>``. ``y_true`` is -1 or,
        among names, ``"unscored"`` where nobody scored.
    """
    steps: list[Any] = []
    if isinstance(model, Pipeline):
        model, steps = model[-1], steps_of(model)
    base = copy.copy(model) if isinstance(model, TestTimeAdapter) else TestTimeAdapter(model)
    settings = {"profile": profile, "output": output, "signal": signal, "sequence": sequence}
    settings |= {"order": order, "mode": mode, "align": align}
    check_choice("per", per, ("window", "trial"))
    base.set_params(
        random_state=random_state, **{k: v for k, v in settings.items() if v is not None}
    )
    if profile is not None and hasattr(base, "profile_"):
        del base.profile_
    base.checked_settings()
    base.sequence = sequence_of(base.model, resolve_sequence(base.sequence), X)
    if steps:  # so far, only its recordings and labels are needed
        windows = as_windows(X)
    elif cv is not None and isinstance(base.model, NeuralNet):
        windows = SourceData(base.model, X, y, groups, base.sequence, base.signal).windows
    else:
        windows = base.recipe().windows(X, groups)
    for message in windows.warnings:
        warnings.warn(message, stacklevel=2)
    recordings = split_recordings(windows, groups)
    labels = windows.labels() if y is None else per_window("y", y, len(windows))
    if labels is None or not scored(labels).any():
        raise ValueError("compare needs scored windows: pass y, or a dataset that holds labels.")
    require_sessions(windows, groups, recordings)
    people, trials = subjects_of(windows, recordings, subjects, may_mix=True), None
    if per == "trial" and (trials := windows.trials()) is None:
        raise ValueError("per='trial' needs X to state its trials: pass a dataset, or Epochs.")
    setups, shifts = _setups(methods, base), _named_shifts(shifts)
    folder = None if cache is None else as_path(cache)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)

    folds, data = (
        folds_of(cv, base.model, labels, people, recordings),
        Recordings(X, windows, recordings),
    )
    rows: list[dict[str, Any]] = []
    n_tasks = sum(len(own) for _, own in folds) * len(shifts)
    with tqdm(total=n_tasks, unit="recording", disable=not verbose) as bar:
        for fold, (training, own) in enumerate(folds):
            source, ready = base, steps
            if training is not None:
                source, ready = data.fitted(base, steps, labels, training, folder)
            recipes = {name: _recipe(source, setup) for name, setup in setups.items()}
            tested = data.tested(recipes, ready, own)
            classes = _classes(recipes["frozen"], next(iter(tested.values()))[None])
            codes = output_numbers(labels, classes)
            tasks = [
                Task(
                    {"recording": name, "fold": fold, "shift": label},
                    tested[name],
                    positions.argsort().argsort(),
                    codes[positions],
                    people[positions],
                    None if trials is None else trials[positions],
                    classes,
                    shift,
                    recipes,
                    folder,
                    return_predictions,
                )
                for name, positions in own.items()
                for label, shift in shifts.items()
            ]
            for finished in in_parallel([task.run for task in tasks], n_jobs):
                rows += finished
                bar.update()
    predictions = [row.pop("predictions") for row in rows if "predictions" in row]
    if not return_predictions:
        return _table(rows)
    return _table(rows), pd.concat(predictions or [pd.DataFrame()], ignore_index=True)


def _classes(frozen: Recipe, windows: Windows) -> np.ndarray:
    """Give the labels of the outputs, and refuse a network that has no frozen answer."""
    network = Engine.of(frozen, windows).network
    network(network.noise())
    return frozen.classes(network.n_classes)


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Put the rows together, and say once for each method what went wrong where."""
    reports: dict[tuple[str, str], list[Any]] = {}
    for row in rows:
        failure = [f"It failed with {row['error']}"] if "error" in row else []
        for note in row.pop("notes", failure):
            reports.setdefault((row["method"], note), []).append(row["recording"])
    for (method, note), names in reports.items():
        names = list(dict.fromkeys(names))
        warnings.warn(f"{method!r} on {len(names)} recordings, {names[:5]}: {note}", stacklevel=3)
    table = pd.DataFrame(rows)
    per_class = [column for column in table if column.startswith(PER_CLASS)]
    return table.reindex(columns=[*KEYS, *METRICS, *per_class, *_ABOUT_THE_RUN])


def _setups(methods: Any, base: TestTimeAdapter) -> dict[str, dict[str, Any]]:
    """Give the adapter's arguments under each name, checked before any work starts."""
    methods = [methods] if isinstance(methods, str | Method) else methods
    if not isinstance(methods, Mapping):
        methods = _by_name(methods, _method_name, "methods")
    if _method_name(methods.get("frozen", "frozen")) != "frozen":
        raise ValueError("The name 'frozen' is kept for the reference. Choose another.")
    setups = {}
    for name, setup in {"frozen": "frozen", **methods}.items():
        setups[name] = dict(setup) if isinstance(setup, Mapping) else {"method": setup}
        copy.copy(base).set_params(**setups[name]).checked_settings()
    return setups


def _method_name(method: Any) -> str:
    names = [name for name, cls in METHODS.items() if repr(method) == f"{cls.__name__}()"]
    return names[0] if names else " ".join(str(method).split())


def _named_shifts(shifts: Any) -> dict[str, Any]:
    shifts = [shifts] if shifts is None or callable(shifts) else shifts
    if not isinstance(shifts, Mapping):
        shifts = _by_name(shifts, _shift_name, "shifts")
    if not shifts or not all(shift is None or callable(shift) for shift in shifts.values()):
        raise TypeError(f"shifts must hold Shift objects, functions or None, got {shifts!r}.")
    return dict(shifts)


def _shift_name(shift: Any) -> str:
    return "none" if shift is None else getattr(shift, "__name__", repr(shift))


def _by_name(items: Any, name_of: Callable[[Any], str], what: str) -> dict[str, Any]:
    items = list(items)
    named = {name_of(item): item for item in items}
    if len(named) < len(items):
        raise ValueError(f"Two {what} have the same name. Pass a dict that names each one.")
    return named


def _recipe(source: TestTimeAdapter, setup: dict[str, Any]) -> Recipe:
    adapter = copy.copy(source).set_params(**setup)
    recipe = adapter.recipe()
    # A fold has a profile of its own, which a set-up may turn down.
    return replace(recipe, profile=None) if setup.get("profile", True) is None else recipe
