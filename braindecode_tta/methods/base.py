"""What a method is: parameters that start a state, and a state that takes windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import Tensor, nn

from ..network import Network
from ..profile import SourceProfile
from ..utils.stateful import Stateful
from ..utils.usable import usable

Trace = dict[str, Any]
# Reads the usable windows of a recording from one position to another, a block at a time.
Reader = Callable[[int, int | None], Iterator[Tensor]]


class NothingToAdaptError(ValueError):
    """The network has no part that the method could change."""


@dataclass
class Context:
    """What a method is given for one recording.

    Attributes
    ----------
    network : Network
        A private copy of the source network, for the method to change.
    generator : torch.Generator
        The only source of randomness that a method may use.
    profile : SourceProfile or None
        The summary of the source data, if there is one.
    offline : bool
        Whether the whole recording may be used.
    tracing : bool
        Whether anyone reads the trace. If not, a method may leave out columns that cost time.
        One that takes gradient steps always gives ``updated``.
    warnings : list of str
        Messages appended here reach the user once, from whichever process runs the method.
    is_aligned : bool
        Whether the adapter has whitened the windows already.
    """

    network: Network
    generator: torch.Generator
    profile: SourceProfile | None = None
    offline: bool = False
    tracing: bool = False
    warnings: list[str] = field(default_factory=list)
    is_aligned: bool = False


class State(Stateful):
    """A method at work on one recording. This base class predicts and changes nothing.

    The public attributes of a subclass are rolled back, saved and resumed for it. They must
    hold tensors, arrays, numbers, ``None`` or tuples of these, be set in the constructor, and
    be reassigned rather than changed in place. So are torch optimisers and schedulers that the
    constructor makes, with their weights. Start the names of constants with an underscore.

    Parameters
    ----------
    context : Context
        The network and what else the method may use.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._network = context.network

    def room(self) -> int:
        """Give the most windows that the next step takes; a method with a delay gets that many.

        Where the network answers for each window of a sequence, it is rounded up to whole ones.
        """
        return self._network.batch_size

    def usable(self, x: Tensor) -> np.ndarray:
        """Flag, with shape (n,), the windows that :meth:`step` may be given."""
        return usable(x)

    def calibrate(self, read: Reader) -> None:
        """Look at the whole recording before the first step, in offline mode only."""

    def step(self, x: Tensor) -> tuple[Tensor, Trace]:
        """Predict the next windows and adapt. Gradients are off unless it turns them on.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            Usable windows in time order. They may be the caller's memory: never change
            them, and clone what you keep.

        Returns
        -------
        logits : Tensor, shape (n, n_classes)
            Logits or log-probabilities.
        trace : dict
            Columns for the trace, each one value or n. ``updated`` marks a change of state.
        """
        return self._network(x), {}

    def export(self) -> nn.Module:
        """Make a frozen copy of the network as adapted so far."""
        return self._network.frozen_copy()

    def inspect(self) -> dict[str, Any]:
        """Give what :meth:`Stream.inspect` shows: tensors, arrays or numbers, by name."""
        return {}


@dataclass_transform(kw_only_default=True, eq_default=False)
class Method(BaseEstimator):
    """Base class of the methods.

    A subclass lists its parameters as annotated class attributes, as a dataclass does, and
    implements :meth:`start`. It holds no state, so one instance serves many recordings.
    """

    # Whether a window's output can depend on the windows before it.
    adapts = True
    # Whether it gains from BatchNorm layers also where there is LayerNorm or GroupNorm to adapt.
    _gains_from_batch_norms = False
    # Whether it filters, aligns or augments windows, and so needs them as channels by time.
    _reads_waveforms = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" not in vars(cls) and vars(cls).get("__annotations__"):
            dataclass(cls, kw_only=True, eq=False, repr=False)

    def __new__(cls, *args: Any, **parameters: Any) -> Self:
        valid = list(signature(cls.__init__).parameters)[1:]
        unknown = [name for name in parameters if name not in valid]
        if unknown:
            raise TypeError(
                f"{cls.__name__} has no parameter {unknown[0]!r}. Valid parameters are: {valid}."
            )
        return super().__new__(cls)

    def __init__(self) -> None:
        pass

    @property
    def delay(self) -> int:
        """How many later windows the output for a window may depend on, online."""
        return 0

    def departures(self) -> str:
        """List the settings that differ from those of the method's paper, if it has one.

        :meta private:
        """
        return ""

    def start(self, context: Context) -> State:
        """Begin a recording.

        Parameters
        ----------
        context : Context
            The network and what else the method may use.

        Returns
        -------
        State
            The object that the stream feeds windows to.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement start(context).")


class Published(Method):
    """A method from a paper, whose defaults may differ from its authors' settings."""

    _published: ClassVar[dict[str, Any]] = {}

    @classmethod
    def as_published(cls, **changes: Any) -> Self:
        """Use the authors' settings, which the class's notes give where they are not the defaults.

        Parameters
        ----------
        **changes
            Parameters to set otherwise.

        Returns
        -------
        Method
            An instance of this class.
        """
        return cls(**{**cls._published, **changes})

    def departures(self) -> str:
        published, own = self.as_published().get_params(), self.get_params()
        own.pop("head", None)  # it only names a layer
        return ", ".join(f"{k}={value!r}" for k, value in own.items() if value != published[k])
