"""All surgery on torch modules. Only :class:`Network` is public, for authors of methods."""

from .wrapper import Network

__all__ = ["Network"]
