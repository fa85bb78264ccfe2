"""The default method. :doc:`/auto` gives the reasoning, in the order of these modules.

``watch`` finds changes of device, ``bank`` keeps the evidence, ``settings`` are the proposals
and ``correction`` what they do to a window, ``references`` and ``units`` know the source,
``layers`` measures BatchNorm statistics, ``judge`` chooses, and ``corrector`` runs the stream.
"""

from .method import Auto

__all__ = ["Auto"]
