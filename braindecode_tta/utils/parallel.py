"""Run independent tasks through joblib, on this machine or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


def is_serial(n_tasks: int, n_jobs: int | None) -> bool:
    """Tell whether tasks would run in this process."""
    return n_tasks < 2 or effective_n_jobs(n_jobs) == 1


def in_parallel(tasks: Sequence[Callable[[], _Result]], n_jobs: int | None) -> Iterator[_Result]:
    """Yield the tasks' results in order, as they finish if the backend can say so.

    joblib shares the cores out among its workers, so torch's threads do not oversubscribe them.
    """
    if is_serial(len(tasks), n_jobs):
        return (task() for task in tasks)
    can_stream = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if can_stream else "list", max_nbytes=None)
    return iter(parallel(delayed(_run)(task) for task in tasks))


def cores_left_to_torch() -> AbstractContextManager[Any]:
    """Keep NumPy and SciPy to one thread for a block.

    Between two small products their threads spin, on the cores that the network's then need.
    """
    return _numerical_pools().limit(limits=1)


@cache
def _numerical_pools() -> ThreadpoolController:
    # Their wheels bring a BLAS of their own. One that torch may share is left alone.
    return ThreadpoolController().select(prefix="libscipy_openblas")


def _run(task: Callable[[], _Result]) -> _Result:
    return task()
