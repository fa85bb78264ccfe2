"""A bounded sample of the stream, on which corrections are tried."""

import numpy as np
import torch
from torch import Tensor

from ..._stateful import Stateful
from .watch import HORIZON

CAPACITY = 128


class Bank(Stateful):
    """Evenly spaced windows from the last few hundred: every one at first, then ever fewer."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Forget the stream so far."""
        self.windows: tuple[Tensor, ...] = ()
        # For each: its number in the stream, its spectra, and the mean of each channel.
        self.numbers = np.zeros(0, int)
        self.power, self.means = np.zeros((0, 0, 0)), np.zeros((0, 0))
        self.spacing = 1

    def __len__(self) -> int:
        return len(self.numbers)

    def offer(self, x: Tensor, numbers: np.ndarray, power: np.ndarray) -> None:
        """Keep those of the next windows that fall on the spacing."""
        while numbers[-1] >= self.spacing * CAPACITY and self.spacing * CAPACITY < HORIZON:
            self.spacing *= 2
        rows = np.flatnonzero(numbers % self.spacing == 0)
        self.add(x, rows, numbers, power)
        self._keep((self.numbers % self.spacing == 0) & (self.numbers > numbers[-1] - HORIZON))

    def drop_before(self, number: int) -> None:
        """Forget the windows that came before one."""
        self._keep(self.numbers >= number)

    def add(self, x: Tensor, rows: np.ndarray, numbers: np.ndarray, power: np.ndarray) -> None:
        """Keep some rows of ``x``, in the order of their numbers."""
        if not len(rows):
            return
        new = [x[row].detach().clone() for row in rows.tolist()]
        means = torch.stack([w.reshape(-1, *w.shape[-2:]).mean((0, 2)) for w in new]).cpu().numpy()
        fields = numbers[rows], power[rows], means.astype(float)
        if len(self):
            held = self.numbers, self.power, self.means
            fields = tuple(map(np.concatenate, zip(held, fields, strict=True)))  # type: ignore[assignment]
        order, windows = np.argsort(fields[0]), (*self.windows, *new)
        self.windows = tuple(windows[row] for row in order)
        self.numbers, self.power, self.means = (field[order] for field in fields)

    def stacked(self, rows: np.ndarray) -> Tensor:
        """Give some of the windows as a batch."""
        return torch.stack([self.windows[row] for row in rows.tolist()])

    def spread(self, n_rows: int) -> np.ndarray:
        """Choose at most this many rows, from the whole bank."""
        return np.unique(np.linspace(0, len(self) - 1, n_rows).round().astype(int))

    def _keep(self, is_kept: np.ndarray) -> None:
        if not is_kept.all():
            self.windows = tuple(self.windows[row] for row in np.flatnonzero(is_kept))
            self.numbers, self.power = self.numbers[is_kept], self.power[is_kept]
            self.means = self.means[is_kept]
