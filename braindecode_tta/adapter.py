"""The scikit-learn face of the package."""

import copy
import warnings
from functools import partial
from typing import Any, Self

import mne
import numpy as np
import pandas as pd
from sklearn.base import clone
from skorch import NeuralNet

from . import labels as labelling
from .assessment import assess_recording, run_recording
from .engine import Recipe
from .estimator import BaseAdapter
from .inputs import per_window, split_recordings
from .inputs.datasets import signal_of_dataset
from .inputs.sequences import resolve_sequence
from .methods import Frozen
from .network.copying import fingerprint
from .review import Review
from .review.given import require_one
from .source import models
from .source.profiling import make_profile
from .source.samplers import sequence_of
from .source.training import train
from .stream import Stream
from .teaching import calibrated, review_parts
from .utils.storage import PathLike


class TestTimeAdapter(BaseAdapter):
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
        the calibration that is used. It had ``n_labels`` in ``n_groups``.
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
            Recording ids. Transitions are counted within recordings.

        Returns
        -------
        self : TestTimeAdapter
            The fitted adapter.
        """
        self._settings()
        sequence = sequence_of(self.model, resolve_sequence(self.sequence), X)
        signal, said = (self.signal, []) if self.signal is not None else signal_of_dataset(X)
        windows = self._source_windows(X, groups, sequence, signal)
        if not len(windows):
            raise ValueError("X holds no windows. fit needs source data.")
        if windows.window_shape == (1,):
            raise ValueError("X has 1 feature(s) per row, which is no signal. Pass whole windows.")
        for message in windows.warnings + said:
            warnings.warn(message, stacklevel=2)
        recordings = list(split_recordings(windows, groups).values())
        labels = self._labels(windows, y)
        model, classes = self.model, None
        if isinstance(model, NeuralNet):
            seed = None if self.random_state is None else self._seed()
            model, classes = train(model, X, windows, labels, recordings, sequence, seed)
        module = models.trained_module(model)
        settings: dict[str, Any] = {"device": self.device, "output": self.output, "signal": signal}
        frozen = Recipe(module, Frozen(), sequence=sequence, **settings)
        # A profile that came with the network says what its outputs stand for.
        given = self._loaded(self.profile) if classes is None else None
        known = given.classes if given and given.fingerprint == fingerprint(module) else None
        if known is not None and labels is not None:
            warnings.warn(
                "This adapter is pretrained: fit leaves the weights alone, and replaces the "
                "summary of their training data with one of X. To teach it your own recordings, "
                "calibrate is probably what was meant.",
                stacklevel=2,
            )
        profile = make_profile(model, frozen, windows, labels, recordings, classes, known)
        self.model_, self.profile_, self.sequence_ = model, profile, sequence
        self.signal_, self.n_features_in_ = signal and clone(signal), windows.window_shape[0]
        return self

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict labels, adapting to each recording.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            Windows, in time order within each recording. Channels that have names are picked
            and ordered by them, another rate is resampled, and a ``Raw`` is cut into windows.
            A list of arrays, ``Epochs`` or ``Raw`` is a list of recordings.
        groups : array-like, shape (n,), optional
            Recording ids. By default those of the dataset; otherwise ``X`` is one recording.

        Returns
        -------
        ndarray, shape (n,)
            Labels, in the order of ``X``.
        """
        probabilities = self._run(X, groups).probabilities()
        return self._classes(probabilities.shape[1])[probabilities.argmax(1)]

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
        labels = self._labels(self._recipe(X).windows(X), y)
        if labels is None:
            raise ValueError("score needs labels: pass y, or a dataset that holds them.")
        probabilities = self._run(X, groups).probabilities()
        classes, outputs = self._classes(probabilities.shape[1]), probabilities.argmax(1)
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
            there), ``prediction``, ``confidence``, ``entropy`` (nats), ``proba_<label>``,
            ``bad``, ``updated`` and ``rolled_back``, then the method's own columns.
        """
        results = self._run(X, groups, partial(run_recording, tracing=True))
        return results.trace(self._classes(results.probabilities().shape[1]))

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
        recipe = self._recipe(X)
        require_one(windows := recipe.windows(X).loaded())
        ((_, _, outcome),) = self._run(X, None, windows=windows).recordings
        classes = self._classes(outcome.probabilities.shape[1])
        return Review.from_parts(*review_parts(recipe, windows, outcome), classes, self._seed())

    def calibrate(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Learn a lab, or one person, from recordings that are scored in full or in part.

        It corrects the method's outputs from then on, and leaves the network alone. Only as much
        is kept as helps on recordings that were left out. See :doc:`/review`.

        Parameters
        ----------
        X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
            Whole recordings, as for :meth:`predict`. A lab takes those of about six people.
        y : array-like, shape (n,), optional
            Labels, with -1 or ``"unscored"`` where nobody scored. By default the dataset's.
        groups : array-like, shape (n,), optional
            As for :meth:`predict`.

        Returns
        -------
        self : TestTimeAdapter
            The adapter, with ``calibration_``. An earlier calibration is replaced.
        """
        recipe = copy.copy(self).set_params(calibration=None)._recipe(X)
        if (labels := self._labels(recipe.windows(X), y)) is None:
            raise ValueError("calibrate needs labels: pass y, or a dataset that holds them.")
        self.calibration, said = calibrated(
            recipe, lambda own: own.windows(X, groups), labels, groups, self._classes, self.n_jobs
        )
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
        return Stream(self._recipe(), resume, info)
