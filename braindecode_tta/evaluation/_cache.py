"""Results on disk, under a digest of everything that they depend on."""

import hashlib
import inspect
import pickle
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from torch import Tensor, nn

from .._storage import replacing
from ..network.copying import Portable, fingerprint


def cached(folder: Path | None, ingredients: Callable[[], Any], compute: Callable[[], Any]) -> Any:
    """Give the stored result for these ingredients, or compute and store it."""
    if folder is None:
        return compute()
    path = folder / f"{joblib.hash((_package_digest(), _described(ingredients())))}.pkl"
    if path.exists():
        try:
            return pickle.loads(path.read_bytes())
        except (pickle.UnpicklingError, EOFError) as error:
            warnings.warn(f"{path} is damaged ({error}), and is computed again.", stacklevel=2)
    result = compute()
    with replacing(path) as draft:
        draft.write_bytes(pickle.dumps(Portable(result)))
    return result


def _described(value: Any) -> Any:
    """Reduce a value to what decides its behaviour, in a form that hashes the same each run."""
    if isinstance(value, nn.Module):
        layers = [(type(part), _settings(part)) for part in value.modules()]
        return fingerprint(value), _described(layers)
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
