"""The adapter's settings: how they are checked, cloned, saved and turned into a run."""

import copy
import os
import traceback
import warnings
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_random_state, column_or_1d
from skorch import NeuralNet
from torch import nn

from . import labels as labelling
from .assessment import run_recording
from .calibration import Calibration
from .engine import Recipe
from .engine.recordings import Results, run_recordings
from .inputs import Layout, Sequences, Signal, Windows, as_windows, per_window
from .inputs.arrays import joined
from .inputs.layout import declared_layout
from .inputs.scaling import scaled
from .inputs.sequences import resolve_sequence
from .inputs.signal import resolve_signal
from .methods import METHODS, Frozen, Method
from .network.copying import Portable, uncompiled
from .network.outputs import Output, check_output
from .network.shapes import declared
from .pretrained import path_of
from .profile import SourceProfile
from .smoothing import HMM, Median, resolve_smoothing
from .source import handover, models
from .source.samplers import sequence_of
from .utils.checks import check_choice, check_parameters
from .utils.storage import PathLike

_JOINED = (
    "scikit-learn passed no groups, so this fold runs as one recording. That is wrong if it holds "
    "several: then leave scoring unset and turn metadata routing on, or use evaluation.compare."
)


class BaseAdapter(ClassifierMixin, BaseEstimator):
    """All of ``TestTimeAdapter`` that takes no data. The parameters are documented there."""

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

    def save(self, path: PathLike) -> None:
        """Write the weights, profile, calibration and settings to one file, atomically.

        The file holds no pickle, and no signal. ``device``, ``n_jobs`` and ``verbose`` belong to
        the machine, and are not kept.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        recipe = self._recipe()
        handover.save(path, recipe, None if recipe.profile else models.own_classes(self.model))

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
        return cls(**handover.load(path, architecture, method))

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
        if self._profile() is not None:
            return self._classes(0)
        module = uncompiled(models.trained_module(self.model))
        own = models.own_classes(self.model)
        n_classes = declared(module, "n_outputs") or (0 if own is None else len(own))
        n_classes += n_classes == 1
        if not n_classes:
            raise AttributeError("classes_ is not known until fit: this network declares none.")
        return self._classes(n_classes)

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
        added = dict.fromkeys(("sequence", "output", "signal", "calibration"))
        super().__setstate__({**added, **state, **held})

    def _settings(self) -> tuple[Method, Median | HMM | None]:
        models.unwrapped(self.model)
        check_choice("mode", self.mode, ("online", "offline"))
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

    def _classes(self, n_classes: int) -> np.ndarray:
        profile = self._profile()
        return models.output_labels(self.model, n_classes) if profile is None else profile.classes

    def _labels(self, windows: Windows, y: Any) -> np.ndarray | None:
        if y is None:
            labels = windows.labels()
            return labels if labels is not None and labelling.scored(labels).any() else None
        y = joined(y)
        y = column_or_1d(y, warn=True) if y.shape == (len(windows), 1) else y
        return per_window("y", y, len(windows))

    def _source_windows(
        self, X: Any, groups: Any, sequence: Sequences | None, signal: Signal | None
    ) -> Windows:
        """Prepare whole source recordings as the network declares, since no profile exists yet."""
        model = models.unwrapped(self.model)
        if not isinstance(self.model, NeuralNet):
            settings: Any = {"sequence": sequence, "output": self.output, "signal": signal}
            recipe = Recipe(models.trained_module(model), Frozen(), offline=True, **settings)
            return recipe.windows(X, groups)
        built: Any = model.module
        layout = declared_layout(built, sequence) if isinstance(built, nn.Module) else Layout()
        return (
            X
            if isinstance(X, Windows)
            else scaled(as_windows(X, layout.under(signal)), groups, True)
        )

    def _recipe(self, X: Any = None) -> Recipe:
        method, smoothing = self._settings()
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
        )

    def _run(
        self, X: Any, groups: Any, run: Any = run_recording, windows: Windows | None = None
    ) -> Results:
        recipe = self._recipe(X)
        windows = recipe.windows(X, groups) if windows is None else windows
        shape, fitted = windows.window_shape, getattr(self, "profile_", None)
        if fitted is not None and len(shape) == 1 and (1, *shape) != fitted.window_shape:
            raise ValueError(
                f"X has {shape[0]} features, but TestTimeAdapter is expecting "
                f"{self.n_features_in_} features as input: the profile has windows of shape "
                f"{fitted.window_shape}, got {shape}."
            )
        results = run_recordings(recipe, windows, groups, self.n_jobs, self.verbose, run)
        is_bare = groups is None and len(results.recordings) == 1 and windows.onsets() is None
        if is_bare and recipe.has_memory and _is_scorer_calling():
            results.messages.insert(0, _JOINED)
        for message in results.messages:
            warnings.warn(message, stacklevel=3)
        return results


def _is_scorer_calling() -> bool:
    """Tell a fold of scikit-learn's cross-validation. Those of MOABB are one session each."""
    callers = " ".join(
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)
    )
    return "sklearn.model_selection._validation" in callers and "moabb." not in callers


def _resolve_method(method: Any) -> Method:
    """Turn the adapter's ``method`` argument into an instance."""
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[method]()
