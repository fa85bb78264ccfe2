"""Objects whose state can be rolled back, saved and resumed with no code of their own."""

import copy
from collections.abc import Iterator
from math import isfinite
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

Snapshot = dict[str, dict[str, Any]]
# These change in place, so their state is copied, whatever the attribute is called.
_IN_PLACE = (Optimizer, LRScheduler)


class Stateful:
    """An object whose public attributes are its state.

    They hold tensors, arrays, numbers, ``None``, tuples of these, or other ``Stateful``
    objects made in the constructor. They are reassigned and never changed in place, so
    a snapshot need only keep references. Names that start with an underscore are not saved.
    """

    def restored(self) -> None:
        """Bring whatever derives from the state up to date, after it was put back."""

    def summary(self) -> dict[str, Any]:
        """Give counts and tuples, which are added to those of the objects around it.

        :meta private:
        """
        return {}


class StateTree:
    """Snapshots of a stateful object together with those that it holds."""

    def __init__(self, root: Stateful) -> None:
        self.members = dict(_members("", root))
        self._optimizers = {
            f"{path}:{name}": value
            for path, member in self.members.items()
            for name, value in vars(member).items()
            if isinstance(value, _IN_PLACE)
        }

    def summary(self) -> dict[str, Any]:
        """Add up the members' summaries."""
        total: dict[str, Any] = {}
        for name, value in (
            i for member in self.members.values() for i in member.summary().items()
        ):
            total[name] = total[name] + value if name in total else value
        return total

    def snapshot(self) -> Snapshot:
        """Take references to the present state."""
        snapshot = {path: vars(member).copy() for path, member in self.members.items()}
        for path, item in self._optimizers.items():
            weights = tuple(weight.detach().clone() for weight in _weights(item))
            snapshot[path] = {"state": copy.deepcopy(item.state_dict()), "weights": weights}
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot, or on from the output of :meth:`to_save`."""
        for path, member in self.members.items():
            vars(member).update(snapshot.get(path, {}))
        for path, item in self._optimizers.items():
            if path not in snapshot:
                raise ValueError("The stream was saved without its optimiser. Start a new one.")
            item.load_state_dict(copy.deepcopy(snapshot[path]["state"]))
            with torch.no_grad():
                for weight, saved in zip(_weights(item), snapshot[path]["weights"], strict=True):
                    weight.copy_(saved)
        for member in self.members.values():
            member.restored()

    def to_save(self) -> Snapshot:
        """Take a snapshot of plain values alone."""
        return {
            path: {
                name: value
                for name, value in attributes.items()
                if name[0] != "_" and not (_held(value) or isinstance(value, _IN_PLACE))
            }
            for path, attributes in self.snapshot().items()
        }

    def finite_since(self, snapshot: Snapshot) -> bool:
        """Tell whether every value that changed since a snapshot is finite."""
        changed: list[Any] = [w for item in self._optimizers.values() for w in _weights(item)]
        for path, member in self.members.items():
            before = snapshot[path]
            for name, value in vars(member).items():
                if value is not before.get(name) and name[0] != "_":
                    changed += _new_values(value, before.get(name))
        # One sum for each device, since reading it makes the host wait.
        sums: dict[Any, Any] = {}
        for value in changed:
            place = value.device if isinstance(value, Tensor) else None
            sums[place] = sums.get(place, 0) + (value if isinstance(value, float) else value.sum())
        return all(isfinite(total.item() if place else total) for place, total in sums.items())


def _weights(item: Optimizer | LRScheduler) -> list[nn.Parameter]:
    return [weight for group in getattr(item, "param_groups", ()) for weight in group["params"]]


def _held(value: Any) -> list[Stateful]:
    items = value if isinstance(value, tuple) else (value,)
    return [item for item in items if isinstance(item, Stateful)]


def _members(path: str, owner: Stateful) -> Iterator[tuple[str, Stateful]]:
    yield path, owner
    for name, value in vars(owner).items():
        if not name.startswith("_"):
            for index, member in enumerate(_held(value)):
                yield from _members(f"{path}/{name}{index}", member)


def _new_values(value: Any, old: Any = None) -> list[Any]:
    """List the tensors, arrays and floats in a value that were not in the old one."""
    if isinstance(value, tuple):
        checked = set(map(id, old)) if isinstance(old, tuple) else set()
        return [own for item in value if id(item) not in checked for own in _new_values(item)]
    return [value] if isinstance(value, Tensor | np.ndarray | float) else []
