"""The file format of profiles, streams and networks: arrays and JSON in a safetensors file."""

import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from .._version import __version__
from .checks import is_tensor

FORMAT_VERSION = 7

PathLike = str | os.PathLike[str]
_Result = TypeVar("_Result")


class Saved(dict[str, Any]):
    """The content of a file, with the format version from which ``migrations`` upgrades it."""

    version = FORMAT_VERSION
    # The release that wrote it, if it says so.
    release: str | None = None


def as_path(path: PathLike) -> Path:
    """Expand a leading tilde, so that doing it again changes nothing."""
    expanded = Path(os.path.expanduser(path))
    return expanded.absolute() if str(expanded).startswith("~") else expanded


def retry_on_permission_error(action: Callable[[], _Result]) -> _Result:
    """Try for two seconds: on Windows, a virus scanner or a viewer locks a file as it reads it."""
    for _ in range(20):
        with suppress(PermissionError):
            return action()
        time.sleep(0.1)
    return action()


@contextmanager
def replacing(path: PathLike, drafts: Path | None = None, private: bool = False) -> Iterator[Path]:
    """Give a path to write to, which takes the place of ``path`` only once it is whole.

    A file keeps its permissions. A new one that is ``private`` is for its owner alone.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    draft = (drafts or path.parent) / f".{uuid.uuid4().hex}{path.suffix}"
    try:
        draft.touch(0o600 if private or path.is_file() else 0o666)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        retry_on_permission_error(lambda: os.replace(draft, path))
        # So that the new name survives a power cut. Windows and some network drives cannot do it.
        with suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:  # it would name the draft, or no file at all
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write(path: PathLike, kind: str, content: dict[str, Any], private: bool = False) -> None:
    """Write nested dicts, tuples, arrays, tensors and plain values atomically."""
    arrays: dict[str, np.ndarray] = {}
    tree = json.dumps(_encode(content, arrays))
    metadata = {
        "format": f"braindecode-tta {kind}",
        "format_version": str(FORMAT_VERSION),
        "release": __version__,
        "content": tree,
        "checksum": _checksum(tree, arrays),
    }
    metadata["header"] = _header_checksum(metadata, arrays)
    with replacing(as_path(path), private=private) as draft:
        draft.write_bytes(safetensors.numpy.save(arrays, metadata))


def read(path: PathLike, kind: str) -> Saved:
    """Read what :func:`write` wrote, in any release, or say why it cannot be trusted."""
    path = as_path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no saved {kind} at {path}.")
    try:
        with safe_open(path, framework="numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            arrays = {name: file.get_tensor(name).copy() for name in names}
    except (SafetensorError, TypeError) as error:
        raise ValueError(
            f"{path} is truncated, or is not a saved {kind} ({error}). Copy or save it again."
        ) from error
    if metadata.get("format") != f"braindecode-tta {kind}":
        found = metadata.get("format", "file of another program")
        raise ValueError(f"{path} is a {found}, not a saved {kind}.")
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade braindecode-tta."
        )
    tree = metadata.get("content", "")
    damaged = ValueError(f"{path} is damaged: its checksum is wrong. Copy or save it again.")
    if not version.isdecimal() or metadata.get("checksum") != _checksum(tree, arrays):
        raise damaged
    if metadata.get("header") not in (None, _header_checksum(metadata, arrays)):
        raise damaged
    try:
        content = Saved(_decode(json.loads(tree), arrays))
    except KeyError as error:  # an array's name, in a file with no checksum of its header
        raise damaged from error
    content.version, content.release = int(version), metadata.get("release")
    return content


def settings_of(estimator: Any) -> dict[str, Any]:
    """Describe an estimator by its class and parameters, for :func:`require_same`."""
    values = {name: plain(value) for name, value in estimator.get_params().items()}
    return {"class": type(estimator).__name__, **values}


def require_same(path: PathLike, name: str, saved: Any, present: Any) -> None:
    """Refuse to resume a stream that was saved with another model, method or the like."""
    detail = ""
    if isinstance(saved, dict) and isinstance(present, dict):
        # Only what was saved counts, so that a parameter added later locks out no older file.
        keys = [key for key in saved if saved[key] != present.get(key)]
        if not keys:
            return
        detail = f" ({keys[0]}={saved[keys[0]]!r}, not {present.get(keys[0])!r})"
    if saved != present:
        raise ValueError(
            f"{path} was saved with another {name}{detail}. Resume it with the same setup."
        )


def plain(value: Any) -> Any:
    """Give equal values one form, which is also the one that they are read back in."""
    if isinstance(value, np.ndarray | np.generic) or is_tensor(value):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return tuple(map(plain, value))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", None) or repr(value)


def _checksum(tree: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(tree.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _header_checksum(metadata: dict[str, str], arrays: dict[str, np.ndarray]) -> str:
    described = [(name, arrays[name].dtype.name, arrays[name].shape) for name in sorted(arrays)]
    header = [metadata.get("format_version"), metadata.get("release"), described]
    return hashlib.sha256(json.dumps(header).encode()).hexdigest()


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if is_tensor(value) or isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = np.array(value.numpy(force=True) if is_tensor(value) else value, order="C")
        return {"tensor" if is_tensor(value) else "array": name}
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):  # JSON would make them text
            return {"pairs": _encode(list(value.items()), arrays)}
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(
        f"Cannot save a {type(value).__name__}. Keep state in tensors, arrays, numbers and tuples "
        "of them, and start the name of anything that need not be saved with an underscore."
    )


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decode(item, arrays) for key, item in value["dict"].items()}
    if "pairs" in value:
        return dict(_decode(value["pairs"], arrays))
    if "tensor" in value:
        import torch  # slow to import, and a folder of results holds no tensor

        return torch.from_numpy(arrays[value["tensor"]])
    return arrays[value["array"]]
