"""Run independent tasks through joblib, on this machine or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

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


def _run(task: Callable[[], _Result]) -> _Result:
    return task()
