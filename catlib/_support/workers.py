"""Work on other processes, with a way back to this one for what cannot go there."""

import io
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from functools import cached_property
from typing import Any

from .errors import warn_caller

_ONE_THREAD = dict.fromkeys(
    [
        "CATLIB_THREADS",
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",  # Apple's Accelerate
    ],
    "1",
)


class _Unsent(Exception):
    """A task did not arrive at a worker as it is here."""


def run(
    work: Callable, fingerprint: Callable, tasks: Sequence, executor: Executor | None, workers: int
) -> Iterator[tuple]:
    """Each task with the result of ``work`` on it, or the executor's exception, as they finish.

    A worker does a task only if it finds the same ``fingerprint`` of it as this process does.
    """
    workers = min(workers, len(tasks))
    if executor is None and workers <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    executor = executor or _processes(workers)
    pending = {}
    unsent = []
    try:
        with warnings.catch_warnings():
            # loky warns when it replaces a worker that was idle or has grown. No task is lost by
            # that, but a filter that makes the warning an error would break the whole pool.
            warnings.filterwarnings("ignore", "A worker (stopped|was restarted)", module="loky")
            for task in tasks:
                pending[_submit(executor, work, fingerprint, task)] = task
            for future in as_completed(pending):
                failure = future.exception()
                if isinstance(failure, _Unsent):
                    unsent.append(future)
                else:  # a task that killed its worker is not tried here
                    yield pending[future], failure or future.result()
    finally:
        for future in pending:
            future.cancel()
    if unsent:
        warn_caller(
            f"{len(unsent)} of {len(tasks)} solves run in this process, one after another: "
            f"{unsent[0].exception()}. Pass workers=1 to do so without a warning",
            UserWarning,
        )
    for future in unsent:
        yield pending[future], work(pending[future])


def _submit(executor: Executor, work: Callable, fingerprint: Callable, task: Any) -> Future:
    """The future of a task. It has failed already if the task or the executor is unfit."""
    try:
        if isinstance(executor, ThreadPoolExecutor):  # nothing has to be sent
            return executor.submit(work, task)
        return executor.submit(_unpack_and_work, _packed(work, fingerprint, task))
    except Exception as error:
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _processes(count: int) -> Executor:
    """Unlike the standard pool, loky needs no ``__main__`` guard."""
    from loky import get_reusable_executor

    return get_reusable_executor(count, env=_ONE_THREAD, initializer=_ignore_interrupts)


def _ignore_interrupts() -> None:
    """An interrupt is for the calling process, which then cancels the tasks that are waiting."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _packed(work: Callable, fingerprint: Callable, task: Any) -> bytes:
    """A pickle that includes the classes and functions of a notebook."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, cached_property):  # up to Python 3.11 it holds a lock
                return cached_property, (obj.func,), {"attrname": obj.attrname}
            return super().reducer_override(obj)

    file = io.BytesIO()
    try:
        Pickler(file).dump((work, fingerprint, task, fingerprint(task)))
    except Exception as error:
        raise _Unsent(f"the model cannot be sent to a worker ({error})") from error
    return file.getvalue()


def _unpack_and_work(package: bytes) -> Any:
    try:
        work, fingerprint, task, expected = pickle.loads(package)
    except Exception as error:
        raise _Unsent(f"a worker cannot load the model ({error})") from None
    if fingerprint(task) != expected:
        raise _Unsent("the model differs in a worker, as when a module's global has been changed")
    return work(task)
