"""The scorer's page: a server on loopback, over a folder of staged nights."""

from .server import serve

__all__ = ["serve"]
