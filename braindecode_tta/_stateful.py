"""Objects whose state can be rolled back, saved and resumed with no code of their own."""

from collections.abc import Iterator
from math import isfinite
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

_Kind = TypeVar("_Kind")


class Stateful:
    """An object whose public attributes are its state.

    They hold tensors, arrays, numbers, ``None``, tuples of these, or other ``Stateful``
    objects made in the constructor. They are reassigned and never changed in place, so
    a snapshot need only keep references. Names that start with an underscore are not saved.
    """

    def restored(self) -> None:
        """Bring whatever derives from the state up to date, after it was put back."""

    def migrated(self, path: str, saved: dict[str, Any]) -> dict[str, Any]:
        """Bring what an earlier release saved, under this object's path, into today's form.

        :meta private:
        """
        return saved


class Ledger:
    """Snapshots of a stateful object together with those that it holds."""

    def __init__(self, root: Stateful) -> None:
        self._members = dict(_members("", root))

    def find(self, kind: type[_Kind]) -> list[_Kind]:
        """List the members of one class."""
        return [member for member in self._members.values() if isinstance(member, kind)]

    def snapshot(self) -> dict[str, dict[str, Any]]:
        """Take references to the present state."""
        return {path: vars(member).copy() for path, member in self._members.items()}

    def restore(self, snapshot: dict[str, dict[str, Any]]) -> None:
        """Go back to a snapshot."""
        for path, member in self._members.items():
            vars(member).update(snapshot[path])
        for member in self._members.values():
            member.restored()

    def load(self, saved: dict[str, dict[str, Any]]) -> None:
        """Go on from the output of :meth:`to_save`, which an earlier release may have written."""
        for path, member in self._members.items():
            saved = member.migrated(path, saved)
        self.restore({path: saved.get(path, {}) for path in self._members})

    def to_save(self) -> dict[str, dict[str, Any]]:
        """Take a snapshot of plain values alone."""
        return {
            path: {
                name: value
                for name, value in attributes.items()
                if not name.startswith("_") and not _held(value)
            }
            for path, attributes in self.snapshot().items()
        }

    def finite_since(self, snapshot: dict[str, dict[str, Any]]) -> bool:
        """Tell whether every value that changed since a snapshot is finite."""
        for path, member in self._members.items():
            before = snapshot[path]
            for name, value in vars(member).items():
                old = before.get(name)
                if value is not old and name[0] != "_" and not _finite(value, old):
                    return False
        return True


def _held(value: Any) -> list[Stateful]:
    items = value if isinstance(value, tuple) else (value,)
    return [item for item in items if isinstance(item, Stateful)]


def _members(path: str, owner: Stateful) -> Iterator[tuple[str, Stateful]]:
    yield path, owner
    for name, value in vars(owner).items():
        if not name.startswith("_"):
            for index, member in enumerate(_held(value)):
                yield from _members(f"{path}/{name}{index}", member)


def _finite(value: Any, old: Any = None) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return isfinite(value.sum())
    if isinstance(value, tuple):
        checked = set(map(id, old)) if isinstance(old, tuple) else set()
        return all(id(item) in checked or _finite(item) for item in value)
    return not isinstance(value, float) or isfinite(value)
