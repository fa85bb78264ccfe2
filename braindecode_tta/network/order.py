"""What a working copy knows of the order of the classes in its recording."""

import numpy as np

from ..utils.order import OrderName
from ..utils.stateful import Stateful


class Order(Stateful):
    """What the caller and the data state of the order in one recording."""

    def __init__(self, declared: OrderName | None = None) -> None:
        self._declared = declared
        # The numbers, among the usable windows, of the latest that are further crops of a trial.
        # They share its class under either order, so the order is judged without them.
        self.crops = np.zeros(0, int)

    @property
    def declared(self) -> OrderName | None:
        """The caller's word."""
        return self._declared

    @property
    def basis(self) -> str:
        """What the order rests on, for the trace."""
        return "guess" if self._declared is None else "declared"

    def add_crops(self, numbers: np.ndarray, oldest: int) -> None:
        """Note further crops, and forget those before the oldest window that can still come up."""
        self.crops = np.union1d(self.crops[self.crops >= oldest], numbers)

    def are_crops(self, first: int, n_windows: int) -> np.ndarray:
        """Flag them among consecutive usable windows."""
        if not len(self.crops):
            return np.zeros(n_windows, bool)
        return np.isin(first + np.arange(n_windows), self.crops)
