"""The shape of a window, and the errors about it. They need no torch."""


class ShapeError(ValueError):
    """The network does not take windows of this shape."""


class PerWindowError(ShapeError):
    """The network answers for each window within a row."""


def canonical(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give a window shape in the form (..., n_chans, n_times)."""
    if len(shape) == 1:
        return (1, *shape)
    return shape[:-1] if len(shape) == 3 and shape[-1] == 1 else shape
