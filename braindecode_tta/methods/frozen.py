"""The reference that every method is measured against."""

from .base import Context, Method, State


class Frozen(Method):
    """The source network as it is, with the adapter's handling of input and bad windows."""

    adapts = False

    def start(self, context: Context) -> State:
        return State(context)
