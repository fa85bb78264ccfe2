"""Source recordings as the adapter's ``align`` whitens them: each by its whole self."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from ..utils.alignment import AlignName, whitener_of
from ..utils.shapes import canonical
from .windows import Part, Windows


def aligned(windows: Windows, recordings: Sequence[np.ndarray], kind: AlignName) -> Windows:
    """Give windows that are whitened as they are read."""
    shape, numbers, matrices = canonical(windows.window_shape), np.zeros(len(windows), int), []
    for number, rows in enumerate(recordings):
        blocks = (np.array(x, float).reshape(-1, *shape) for x in windows.take(rows).blocks())
        matrix = whitener_of(map(torch.from_numpy, blocks), kind)
        numbers[rows] = number
        matrices.append(np.eye(shape[-2]) if matrix is None else matrix.numpy())
    read = partial(_read, windows, np.array(matrices), numbers)
    return windows.with_values(Windows([Part(read, len(windows))]))


def _read(
    windows: Windows, matrices: np.ndarray, numbers: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    x = windows.gather(rows)
    channels = x.reshape(len(x), -1, matrices.shape[-1], x.shape[-1])
    return (matrices[numbers[rows], None] @ channels).reshape(x.shape)
