"""The scikit-learn face of the package."""

import copy
import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import mne
import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_random_state
from skorch import NeuralNet
from torch import nn

from .engine import Recipe
from .engine.assessment import assess_recording
from .engine.recordings import Results, run_recordings
from .engine.running import run_recording
from .estimator import adapter_file
from .estimator.calibrating import calibrated
from .estimator.source import models
from .estimator.source.data import SourceData, labels_in
from .estimator.source.profiling import make_profile
from .estimator.source.samplers import sequence_of
from .estimator.source.training import seeded, train
from .inputs import Sequences, Signal, Windows, per_window
from .inputs.sequences import resolve_sequence
from .inputs.signal import resolve_signal
from .methods import METHODS, Frozen, Method
from .models.pretrained import path_of
from .network.copying import Portable, fingerprint, usable_device
from .network.outputs import Output, check_output
from .network.shapes import declared
from .profile import SourceProfile
from .smoothing import HMM, Median, resolve_smoothing
from .stream import Stream
from .supervised import labels as labelling
from .supervised.calibration import Calibration
from .supervised.review import Review
from .supervised.review.given import measured, require_one
from .utils.alignment import ALIGNMENTS, AlignName
from .utils.bands import USUAL_RATE
from .utils.checks import check_choice, check_parameters
from .utils.order import ORDERS, OrderName
from .utils.storage import PathLike


class TestTimeAdapter(ClassifierMixin, BaseEstimator):
    """Adapt a trained EEG network to each recording while it predicts, with no labels.

    Every call, and every recording in it, starts from the source model, which is never changed.

    Parameters
    ----------
    model : torch.nn.Module, skorch net, EEGClassifier or FrozenEstimator
        The source network. It may return logits, log-probabilities or probabilities, one of
        these for two classes, or crops of shape (n, n_classes, n_crops). See :doc:`/own_network`.
    method : str or Method, default="auto"
        A name from :data:`braindecode_tta.methods.METHODS`, or an instance. Its parameters
        are reachable as ``method__lr`` and so on.
    mode : {"online", "offline"}, default="online"
        Online is causal. Offline, ``auto``, ``bn``, ``cmmn``, a calibration and the smoothers use
        the whole recording.
    smoothing : {None, "median", "hmm"} or instance, default=None
        Smoothing of the probabilities over time; see :mod:`braindecode_tta.smoothing`.
    profile : SourceProfile or path-like, optional
        A summary of the source data, in place of :meth:`fit`.
    device : str or torch.device, optional
        Where to run. By default, where the model is.
    n_jobs : int, optional
        Number of recordings to run at once, through joblib.
    random_state : int or RandomState, optional
        Seeds the methods that draw random numbers, and training. With ``None``, prediction
        uses the seed 0 and training uses torch's global state without advancing it.
    verbose : bool, default=False
        Show a progress bar.
    sequence : int or Sequences, optional
        The number of consecutive windows that the network reads at once. A skorch net with a
        ``SequenceSampler`` needs none.
    output : int, str or callable, optional
        Picks the scores from what the network returns. By default a tensor, an entry named
        ``logits``, or a tuple's first entry.
    signal : Signal, optional
        The channels, rate, window and preprocessing that the network was trained on. Its fields
        are reachable as ``signal__band`` and so on.
    calibration : object, optional
        What :meth:`calibrate` has learnt, which sets it. ``None`` takes it off again.
    order : {"interleaved", "runs"}, optional
        ``"interleaved"`` for trials whose classes are mixed, and ``"runs"`` for sleep or
        drowsiness, where a class lasts. By default it is guessed from the recording. See
        :ref:`order`.
    align : {"euclid", "riemann"}, optional
        Whiten each recording by its arithmetic or geometric mean covariance: whole in :meth:`fit`
        and offline, and by the windows so far online. The network must be trained on such data.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        The label of each column of :meth:`predict_proba`.
    model_ : object
        After :meth:`fit`: the trained clone, or the model itself if it needed no training.
    profile_ : SourceProfile
        After :meth:`fit`: the summary of the source data.
    sequence_ : Sequences or None
        After :meth:`fit`: ``sequence``, completed from the model's sampler and the labels.
    signal_ : Signal or None
        After :meth:`fit`: ``signal`` or, without it, the steps that a dataset has recorded.
    calibration_ : dict
        After :meth:`calibrate`: what its check found. Macro-F1 on what was ``left_out`` went from
        ``before`` to ``after``, and changed by ``worst`` at worst, with the share ``strength`` of
        the calibration that is used. It had ``n_labels`` in ``n_groups``, of ``n_subjects``.
    n_features_in_ : int
        After :meth:`fit`: the size of the second axis of ``X``.

    Examples
    --------
    >>> stages = TestTimeAdapter(model).predict(X)  # doctest: +SKIP
    """

    __test__ = False  # not a pytest class, whatever its name
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True}  # noqa: RUF012
    __metadata_request__predict_proba = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        model: Any,
        method: str | Method = "auto",
        *,
        mode: Literal["online", "offline"] = "online",
        smoothing: str | Median | HMM | None = None,
        profile: SourceProfile | PathLike | None = None,
        device: str | torch.device | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        sequence: int | Sequences | None = None,
        output: Output = None,
        signal: Signal | None = None,
        calibration: Calibration | None = None,
        order: OrderName | None = None,
        align: AlignName | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self.mode = mode
        self.smoothing = smoothing
        self.profile = profile
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.sequence = sequence
        self.output = output
        self.signal = signal
        self.calibration = calibration
        self.order = order
        self.align = align

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Train the model if it is an estimator that is not frozen, and profile the source.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            **Source** windows, in time order within each recording.
        y : array-like, shape (n,), optional
            Their labels; -1 or -2 marks an unscored window. By default those of the dataset or,
            for a trained model, its own predictions.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`. Transitions are counted within recordings.

        Returns
        -------
        self : TestTimeAdapter
            The fitted adapter.
        """
        self.checked_settings()
        with seeded(None):  # a dataset may draw random numbers as it is read
            sequence = resolve_sequence(self.sequence)
            source = SourceData(
                self.model, X, y, groups, sequence, self.signal, self.output, self.align
            )
        if not len(source.windows):
            raise ValueError("X holds no windows. fit needs source data.")
        if source.windows.window_shape == (1,):
            raise ValueError("X has 1 feature(s) per row, which is no signal. Pass whole windows.")
        for message in source.windows.warnings:
            warnings.warn(message, stacklevel=2)
        model, classes = self.model, None
        if isinstance(model, NeuralNet):
            model, classes = train(
                model, source, None if self.random_state is None else self._seed()
            )
        module = models.trained_module(model)
        # A profile that came with the network says what its outputs stand for.
        given = self._loaded(self.profile) if classes is None else None
        known = given.classes if given and given.fingerprint == fingerprint(module) else None
        if known is not None and source.labels is not None:
            warnings.warn(
                "This adapter is pretrained: fit leaves the weights alone, and only summarises X. "
                "To teach it your own recordings, calibrate is probably what was meant.",
                stacklevel=2,
            )
        frozen = Recipe(
            module,
            Frozen(),
            device=self.device,
            sequence=source.sequence,
            output=self.output,
            signal=source.signal,
            decision=models.decision_of(model),
        )
        with seeded(None):
            self.profile_ = make_profile(model, frozen, source, classes, known)
        self.model_, self.sequence_ = model, source.sequence
        self.signal_ = source.signal and clone(source.signal)
        self.n_features_in_ = source.windows.window_shape[0]
        return self

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict labels, adapting to each recording.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            Windows, in time order within each recording unless they state their times. Channels
            that have names are picked and ordered by them, another rate is resampled, and a
            ``Raw`` is cut into windows.
            A list of arrays, ``Epochs`` or ``Raw`` is a list of recordings.
        groups : array-like of shape (n,), str or list of str, optional
            Recording ids, or columns of a dataset's description or of ``Epochs.metadata``. By
            default, rows with the same ``subject`` and ``session`` are one recording. Without a
            session, each part of a dataset or list is one.

        Returns
        -------
        ndarray, shape (n,)
            Labels, in the order of ``X``.
        """
        results = self._run(X, groups)
        return results.classes[results.outputs()]

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict class probabilities, adapting to each recording.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            As for :meth:`predict`.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.

        Returns
        -------
        ndarray, shape (n, n_classes)
            Probabilities, in the order of ``X``.
        """
        return self._run(X, groups).probabilities()

    def score(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> float:
        """Compute the accuracy over the scored windows. Adaptation never sees ``y``.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            As for :meth:`predict`.
        y : array-like, shape (n,)
            True labels; -1 or -2 marks an unscored window.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.
        sample_weight : array-like, shape (n,), optional
            Weights of the windows.

        Returns
        -------
        float
            The accuracy.
        """
        labels = labels_in(self.recipe(X).windows(X), y)
        if labels is None:
            raise ValueError("score needs labels: pass y, or a dataset that holds them.")
        results = self._run(X, groups)
        classes, outputs = results.classes, results.outputs()
        labels = labelling.spelt_as(labels, classes)
        unknown = labelling.unknown_labels(labels, classes)
        if unknown and isinstance(getattr(self, "model_", None), NeuralNet):
            # A class that the training fold lacked counts as missed, as in scikit-learn.
            warnings.warn(unknown, stacklevel=2)
        else:
            labelling.check_order(classes, labelling.output_numbers(labels, classes), outputs)
        keep = labelling.scored(labels, classes)
        if not keep.any():
            raise ValueError("score needs labels, but every window is marked as unscored.")
        if sample_weight is not None:
            sample_weight = per_window("sample_weight", sample_weight, len(labels))[keep]
        is_right = labels[keep].astype(object) == classes[outputs[keep]].astype(object)
        return float(np.average(is_right, weights=sample_weight))

    def trace(self, X: Any, groups: Any = None) -> pd.DataFrame:
        """Predict, and report for each window what the method did and why.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            As for :meth:`predict`.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            A row per window, in the order of ``X``: ``recording``, ``window`` (its number
            there), its ``onset`` in seconds and its ``trial`` where ``X`` states them,
            ``prediction``, ``confidence``, ``entropy`` (nats), ``proba_<label>``,
            ``bad``, ``updated`` and ``rolled_back``, then the method's own columns.
        """
        return self._run(X, groups, partial(run_recording, tracing=True)).trace()

    def assess(self, X: Any, groups: Any = None) -> pd.DataFrame:
        """Say for each recording whether its predictions can be trusted. It needs no labels.

        The evidence is how much of the signal's lasting changes of spectrum the predicted
        classes explain. See :ref:`verdicts`.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            As for :meth:`predict`.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            A row per ``recording``: ``n_windows``, ``n_bad``, ``coherence`` and
            ``frozen_coherence`` (in nats), ``correction`` (each in words, with its share of the
            time), ``verdict`` (sound, harmed, doubtful or unknown), and ``explained`` and
            ``frozen_explained`` (from 0 to 1). All are taken before smoothing.
        """
        recordings: Any = self._run(X, groups, assess_recording).recordings
        return pd.DataFrame([{"recording": name, **o.summary} for name, _, o in recordings])

    def review(self, X: Any) -> Review:
        """Predict one recording, and open it for a person's answers. The network runs once.

        Parameters
        ----------
        X : array-like, Epochs, Raw or dataset, shape (n, n_chans, n_times)
            One recording, as for :meth:`predict`.

        Returns
        -------
        Review
            With no answers, it predicts as the adapter does.
        """
        recipe = self.recipe(X)
        require_one(windows := recipe.windows(X).loaded())
        results = self._run(X, None, windows=windows)
        ((_, rows, outcome),), classes = results.recordings, results.classes
        measures, _ = measured(windows, recipe.layout.sfreq or USUAL_RATE)
        is_usable = np.isin(np.arange(len(windows)), rows[outcome.answers[0]])
        probabilities = recipe.decision.centred(results.probabilities())
        parts = measures, probabilities, is_usable, windows.links(), classes, self._seed()
        return Review.from_parts(*parts, order=recipe.order)

    def calibrate(self, X: Any, y: Any = None, groups: Any = None, subjects: Any = None) -> Self:
        """Learn a lab, or one person, from recordings that are scored in full or in part.

        It corrects the method's outputs from then on, and leaves the network alone. Only as much
        is kept as helps on people who were left out. See :doc:`/review`.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            Whole recordings, as for :meth:`predict`. A lab takes those of about six people.
        y : array-like, shape (n,), optional
            Labels, with -1 or ``"unscored"`` where nobody scored. By default the dataset's.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.
        subjects : array-like, shape (n,), optional
            The person behind each window. By default the ``subject`` that ``X`` describes;
            failing that, each recording is taken for another person.

        Returns
        -------
        self : TestTimeAdapter
            The adapter, with ``calibration_``. An earlier calibration is replaced.
        """
        recipe = copy.copy(self).set_params(calibration=None).recipe(X)
        if (labels := labels_in(recipe.windows(X), y)) is None:
            raise ValueError("calibrate needs labels: pass y, or a dataset that holds them.")
        windows = {
            mode: replace(recipe, offline=mode == "offline").windows(X, groups)
            for mode in ("online", "offline")
        }
        self.calibration, said = calibrated(recipe, windows, labels, groups, subjects, self.n_jobs)
        for message in said:
            warnings.warn(message, stacklevel=2)
        return self

    def stream(self, resume: PathLike | None = None, *, info: mne.Info | None = None) -> Stream:
        """Open a live stream for one recording.

        Parameters
        ----------
        resume : path-like, optional
            A file written by :meth:`Stream.save`, to go on from.
        info : mne.Info, optional
            The channels and rate of the samples that :meth:`Stream.push_samples` will be given.
            A resumed stream remembers its own.

        Returns
        -------
        Stream
            The stream.
        """
        return Stream(self.recipe(), resume, info)

    def save(self, path: PathLike) -> None:
        """Write the weights, profile, calibration and settings to one file, atomically.

        The file holds no pickle, and no signal but for 16 means a channel of the trials in one
        person's calibration. ``device``, ``n_jobs`` and ``verbose`` are not kept.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        adapter_file.save(path, self.recipe())

    @classmethod
    def load(
        cls,
        path: PathLike,
        architecture: nn.Module | None = None,
        method: type[Method] | Method | str | None = None,
    ) -> Self:
        """Read an adapter that :meth:`save` wrote. Nothing in the file is imported or run.

        Parameters
        ----------
        path : path-like
            The file.
        architecture : torch.nn.Module, optional
            A network built as the saved one was, with any weights; it is not changed.
            braindecode's models and ours need none.
        method : class, Method or str, optional
            The class of a saved method of your own, which gets its saved parameters. An instance
            or a name replaces the saved method.

        Returns
        -------
        TestTimeAdapter
            An adapter that predicts as the saved one did.
        """
        return cls(**adapter_file.load(path, architecture, method))

    @classmethod
    def pretrained(cls, name: str) -> Self:
        """Load an adapter that comes with the package. Nothing is downloaded.

        Parameters
        ----------
        name : {"starter"}
            A sleep stager for one EEG channel; see :doc:`/starter`.

        Returns
        -------
        TestTimeAdapter
            An offline adapter. For a live :meth:`stream`, set ``mode="online"``.
        """
        return cls.load(path_of(name))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including ``method__...`` for a method that was given by name.

        Parameters
        ----------
        **params
            Parameters of the adapter, and of its method, smoother, sequences, signal or model.

        Returns
        -------
        self : TestTimeAdapter
            The adapter.
        """
        resolvers = {
            "method": _resolve_method,
            "smoothing": resolve_smoothing,
            "sequence": resolve_sequence,
            "signal": lambda signal: signal or Signal(),
        }
        for name, resolve in resolvers.items():
            if any(key.startswith(f"{name}__") for key in params):
                # A clone, because one instance may serve several adapters.
                params[name] = clone(resolve(params.get(name, getattr(self, name))))
        return super().set_params(**params)

    @property
    def classes_(self) -> np.ndarray:
        """The label of each output, where that is known without running the network."""
        if (profile := self._profile()) is not None:
            return profile.classes
        module = models.trained_module(self.model)
        own = models.own_classes(self.model)
        n_classes = declared(module, "n_outputs") or (0 if own is None else len(own))
        if not n_classes:
            raise AttributeError("classes_ is not known until fit: this network declares none.")
        return models.output_labels(self.model, max(n_classes, 2))  # one output is two classes

    @property
    def calibration_(self) -> dict[str, Any]:
        """What the check of :meth:`calibrate` found, for the present mode."""
        if self.calibration is None:
            raise AttributeError("calibration_ is not known until calibrate is called.")
        return dict(self.calibration.checks[self.mode])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_") or models.is_trained(self.model)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_clone__(self) -> Self:
        # A module is never changed, so clones can share it. Many cannot be deep-copied.
        is_shared = isinstance(self.model, nn.Module | FrozenEstimator)
        # Its clone would look untrained, and still hold what it has learnt of the test people.
        is_shared |= models.was_trained_in_place(self.model)
        template = copy.copy(self)
        template.model = None if is_shared else self.model
        duplicate = BaseEstimator.__sklearn_clone__(template)
        if is_shared:
            duplicate.model = self.model
        return duplicate

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        held = {name: state.pop(name) for name in ("model", "model_", "output") if name in state}
        return {**state, "_models": Portable(held)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        held = Portable.open(state.pop("_models"))
        super().__setstate__({**state, **held, "device": usable_device(state["device"])})

    def checked_settings(self) -> tuple[Method, Median | HMM | None]:
        """Check the parameters, and give the method and the smoother.

        :meta private:
        """
        models.unwrapped(self.model)
        check_choice("mode", self.mode, ("online", "offline"))
        check_choice("order", self.order, ORDERS)
        check_choice("align", self.align, ALIGNMENTS)
        check_output(self.output)
        resolve_sequence(self.sequence)
        resolve_signal(self.signal)
        if not isinstance(self.calibration, Calibration | None):
            raise TypeError(f"calibration is set by calibrate, got {self.calibration!r:.80}.")
        method = _resolve_method(self.method)
        check_parameters(method)
        return method, resolve_smoothing(self.smoothing)

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, int | np.integer):
            return int(self.random_state or 0)
        return int(copy.deepcopy(check_random_state(self.random_state)).randint(2**31))

    def _profile(self) -> SourceProfile | None:
        return self._loaded(getattr(self, "profile_", self.profile))

    @staticmethod
    def _loaded(profile: Any) -> SourceProfile | None:
        if isinstance(profile, str | os.PathLike):
            return SourceProfile.load(profile)
        if profile is not None and not isinstance(profile, SourceProfile):
            raise TypeError(f"profile must be a SourceProfile or a path, got {profile!r:.80}.")
        return profile

    def recipe(self, X: Any = None) -> Recipe:
        """Give the network with all settings resolved, as the rest of the package takes them.

        :meta private:
        """
        method, smoothing = self.checked_settings()
        model, given = getattr(self, "model_", self.model), resolve_sequence(self.sequence)
        sequence, fitted = sequence_of(model, given, X), getattr(self, "sequence_", None)
        if sequence and fitted and sequence.n_windows == fitted.n_windows:
            # The labels that the network was trained on say which window it answers.
            target = fitted.target if given is None or given.target is None else given.target
            sequence = Sequences(sequence.n_windows, sequence.stride, target)
        return Recipe(
            models.trained_module(model),
            clone(method),
            smoothing,
            self._profile(),
            self.mode == "offline",
            self.device,
            self._seed(),
            sequence,
            self.output,
            clone(signal) if (signal := self.signal or getattr(self, "signal_", None)) else None,
            self.calibration,
            self.order,
            models.decision_of(model),
            self.align,
        )

    def _run(
        self, X: Any, groups: Any, run: Any = run_recording, windows: Windows | None = None
    ) -> Results:
        recipe = self.recipe(X)
        windows = recipe.windows(X, groups) if windows is None else windows
        shape, fitted = windows.window_shape, getattr(self, "profile_", None)
        if fitted is not None and len(shape) == 1 and (1, *shape) != fitted.window_shape:
            raise ValueError(
                f"X has {shape[0]} features, but TestTimeAdapter is expecting "
                f"{self.n_features_in_} features as input: the profile has windows of shape "
                f"{fitted.window_shape}, got {shape}."
            )
        results = run_recordings(recipe, windows, groups, self.n_jobs, self.verbose, run)
        for message in results.messages:
            warnings.warn(message, stacklevel=3)
        return results


def _resolve_method(method: Any) -> Method:
    """Turn the adapter's ``method`` argument into an instance."""
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[method]()
