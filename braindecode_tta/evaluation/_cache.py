"""Results on disk, under a digest of everything that they depend on."""

import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from torch import Tensor, nn

from ..engine.decision import Decision
from ..network.copying import fingerprint
from ..network.outputs import AsEstimator
from ..profile import SourceProfile
from ..utils import storage


def cached(
    folder: Path | None, ingredients: Callable[[], Any], compute: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Give the stored arrays and plain values for these ingredients, or compute and store them."""
    if folder is None:
        return compute()
    path = folder / f"{digest_of(ingredients())}.result"
    if path.exists():
        try:
            return storage.read(path, "result")
        except ValueError as error:
            warnings.warn(f"A cached result is computed again: {error}", stacklevel=2)
    result = compute()
    storage.write(path, "result", result)
    return result


def digest_of(ingredients: Any) -> str:
    """Identify networks, settings and data, together with this package's own code."""
    return joblib.hash((_package_digest(), _described(ingredients)))


def _described(value: Any) -> Any:
    """Reduce a value to what decides its behaviour, in a form that hashes the same each run."""
    if isinstance(value, nn.Module):
        layers = [(type(part), _settings(part)) for part in value.modules()]
        return fingerprint(value), _described(layers)
    if isinstance(value, SourceProfile):
        return _described(value._content())
    if isinstance(value, Decision | AsEstimator):
        return _described(vars(value) | {"own_answers": None})
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, type):
        return [_code_of(base) for base in value.__mro__]
    if inspect.isfunction(value):
        return cloudpickle.dumps(value)
    if hasattr(value, "get_params"):
        return _described((type(value), value.get_params(deep=False)))
    if isinstance(value, dict):
        return {str(key): _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    return value


def _settings(layer: nn.Module) -> dict[str, Any]:
    plain = bool | int | float | str | tuple | list | dict | None
    return {
        name: value
        for name, value in vars(layer).items()
        if isinstance(value, plain) and not name.startswith("_") and name != "training"
    }


def _code_of(cls: type) -> Any:
    """Identify a class by its library's version or, if it is the user's own, by its code."""
    library = sys.modules.get(cls.__module__.partition(".")[0])
    version = getattr(library, "__version__", None)
    if version is not None:
        return cls.__module__, cls.__qualname__, str(version)
    functions = [member for member in vars(cls).values() if inspect.isfunction(member)]
    return cls.__qualname__, [_instructions(function.__code__) for function in functions]


def _instructions(code: Any) -> Any:
    constants = [_instructions(c) if inspect.iscode(c) else repr(c) for c in code.co_consts]
    return code.co_code, code.co_names, constants


@cache
def _package_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
