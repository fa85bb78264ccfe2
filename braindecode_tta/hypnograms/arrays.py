"""NumPy's .npy and MATLAB's .mat, in which the stages are the only vector."""

import io
import re
import struct
import zlib
from math import prod
from tokenize import TokenError

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from .file import MAX_BYTES, HypnogramFile
from .listing import of_values
from .scoring import Scoring
from .stated import Stated

# What SciPy raises on a damaged file.
MAT_ERRORS = (
    MatReadError, OSError, ValueError, LookupError, TypeError, NotImplementedError, zlib.error,
    ArithmeticError, UnboundLocalError, struct.error,
)  # fmt: skip
_MATRIX, _COMPRESSED, _CELL = 14, 15, 1
# The bytes in a value of each of MATLAB's data types.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}


def is_npy(source: HypnogramFile) -> bool:
    """Tell a NumPy file."""
    return source.data.startswith(b"\x93NUMPY") or source.path.suffix.lower() == ".npy"


def read_npy(source: HypnogramFile) -> Scoring:
    """Read numbers or words. Objects would need a pickle, and are refused."""
    try:
        # Mapped, so that a size in the header that the file does not have allocates nothing.
        values = np.lib.format.open_memmap(source.path, "r")
    except (ValueError, TypeError, SyntaxError, TokenError, OSError, ArithmeticError) as error:
        raise ValueError(
            f"it is damaged, or holds Python objects, which are never unpickled ({error}). Save "
            "an array of numbers or of str"
        ) from error
    return of_values(_vector(values), source, Stated())


def is_mat(source: HypnogramFile) -> bool:
    """Tell a MATLAB file."""
    return source.data.startswith(b"MATLAB ") or source.path.suffix.lower() == ".mat"


def read_mat(source: HypnogramFile) -> Scoring:
    """Read the only vector, or the one that ``column`` names."""
    try:
        _check_elements(source.data[128:], "<" if source.data[126:128] == b"IM" else ">")
        listed = whosmat(io.BytesIO(source.data))
        plain = [
            name
            for name, _, kind in listed
            if kind not in ("struct", "sparse", "object", "function", "opaque", "unknown")
        ]
        variables = loadmat(io.BytesIO(source.data), variable_names=plain)
        found = {name: variables[name] for name in plain if isinstance(variables[name], np.ndarray)}
    except MAT_ERRORS as error:
        raise ValueError(
            f"it is damaged, too large, or of MATLAB's version 7.3 ({error}). Save it with -v7"
        ) from error
    names = [name for name, value in found.items() if max(value.shape, default=0) == value.size > 1]
    chosen = [source.column] if source.column in names else names if source.column is None else []
    if len(chosen) != 1:
        raise ValueError(
            f"the stages must be its only vector, and it has {names}. Name one with column=, or "
            "save the stages alone"
        )
    stated = Stated()
    for name, value in found.items():
        is_length = re.search("(epoch|win).*(len|dur|size|sec)", name.lower())
        if is_length and value.size == 1 and value.dtype.kind in "fiu" and value.item() > 0:
            stated.epoch_length = float(value.item())
    values = found[str(chosen[0])]
    if values.dtype == object:  # a cell array
        values = np.array([str(np.ravel(cell)[0]) if np.size(cell) else "" for cell in values.flat])
    return of_values(_vector(values), source, stated)


def _vector(values: np.ndarray) -> np.ndarray:
    if (
        max(values.shape, default=0) != values.size
        or values.dtype.kind not in "fiuUS"
        or not values.itemsize
    ):
        raise ValueError(
            f"it holds an array of shape {values.shape} and type {values.dtype}. Save the stages "
            "as one row or column"
        )
    if (
        values.dtype.kind == "U"
        and np.asarray(values).ravel().view(values.dtype.byteorder + "u4").max() > 0x10FFFF
    ):
        raise ValueError("its text is damaged. Save it again")
    native = np.array(values, values.dtype.newbyteorder("=")).ravel()
    return np.char.decode(native, "latin-1") if values.dtype.kind == "S" else native


def _check_elements(data: bytes, order: str, depth: int = 0) -> int:
    """Walk the tags of a file before SciPy does, which trusts them; give its unpacked size."""
    position = total = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        is_small = kind >> 16 > 0  # its size and data are then within the tag
        kind, size, begin = (
            (kind & 0xFFFF, kind >> 16, position + 4) if is_small else (kind, size, position + 8)
        )
        body = data[begin : begin + size]
        if (
            len(body) < size
            or depth > 8
            or (kind not in _SIZES and kind not in (_MATRIX, _COMPRESSED))
        ):
            raise ValueError("an element is cut short or of no known type")
        if kind == _COMPRESSED:
            body = zlib.decompressobj().decompress(body, MAX_BYTES + 1)
        total += (
            _check_elements(body, order, depth + 1)
            if kind >= _MATRIX and kind not in _SIZES
            else size
        )
        if max(total, len(body)) > MAX_BYTES:
            raise ValueError("it unpacks to over the limit of 50 MB")
        if kind == _MATRIX and size:
            _check_matrix(body, order)
        position += 8 if is_small else 8 + size + (-size % 8) * (kind != _COMPRESSED)
    return total


def _check_matrix(body: bytes, order: str) -> None:
    """Refuse sizes that a matrix has no room for, and parts that it promises and lacks."""
    flags, _, _, n_bytes = struct.unpack_from(f"{order}4I", body, 8)
    shape = struct.unpack_from(f"{order}{min(n_bytes // 4, 32)}i", body, 24)
    is_dense, is_complex = (
        flags & 0xFF == _CELL or (flags & 0xFF >= 4 and flags & 0xFF != 5),
        flags & 0x800,
    )
    if is_complex or (is_dense and flags & 0xFF < 16 and not 0 <= prod(shape) <= len(body)):
        raise ValueError("a matrix is complex, or larger than its data")
