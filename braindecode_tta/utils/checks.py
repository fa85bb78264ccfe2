"""Argument checks that say what is wrong and what would be right."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from math import inf
from numbers import Integral, Real
from types import ModuleType
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints


@dataclass(frozen=True)
class Between:
    """The closed range of a numeric parameter, for use inside ``Annotated``."""

    low: float
    high: float = inf


Count = Annotated[int, Between(1)]
NonNegativeCount = Annotated[int, Between(0)]
Fraction = Annotated[float, Between(0, 1)]
NonNegative = Annotated[float, Between(0)]


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices, listing them."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def check_value(name: str, value: Any, annotation: Any) -> None:
    """Refuse a value outside the choices or the range that its annotation gives."""
    if annotation is bool:
        check_choice(name, value, (True, False))
    elif get_origin(annotation) is Literal:
        check_choice(name, value, get_args(annotation))
    elif get_origin(annotation) is Annotated:
        kind, limits = get_args(annotation)
        is_number = isinstance(value, Integral if kind is int else Real)
        if not (is_number and limits.low <= value <= limits.high):
            noun = "a whole number" if kind is int else "a number"
            raise ValueError(
                f"{name} must be {noun} from {limits.low} to {limits.high}, got {value!r}."
            )


@cache
def _annotations(cls: type) -> dict[str, Any]:
    return get_type_hints(cls.__init__, include_extras=True)  # type: ignore[misc]


def check_parameters(estimator: Any) -> None:
    """Check each constructor argument of an estimator against its annotation."""
    annotations = _annotations(type(estimator))  # type: ignore[arg-type]
    for name, annotation in annotations.items():
        if hasattr(estimator, name):
            check_value(name, getattr(estimator, name), annotation)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {module}. Install braindecode-tta with its {extra!r} "
            f'extra: pip install "braindecode-tta[{extra}]".'
        ) from error


def is_tensor(value: object) -> bool:
    """Tell a tensor without importing torch, which whoever has made one has done."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)
