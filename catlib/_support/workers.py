"""Work on other processes, with a way back to this one for what cannot go there."""

import io
import pickle
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from functools import cached_property
from typing import Any

import numpy as np

from .errors import warn_caller

_ONE_THREAD = dict.fromkeys(
    ["CATLIB_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    + ["BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"],  # the last is Apple's Accelerate
    "1",
)


class _Unsent(Exception):
    """A task did not arrive at a worker as it is here."""


def run(
    work: Callable[[Any], Any],
    fingerprint: Callable[[Any], np.ndarray],
    tasks: Sequence[Any],
    executor: Executor | None,
    workers: int,
) -> Iterator[tuple[Any, Any]]:
    """Each task with the result of ``work`` on it, or the executor's exception, as they finish.

    A worker does a task only if it finds the same ``fingerprint`` of it as this process does.
    """
    if executor is None and min(workers, len(tasks)) <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    executor = executor or _processes(min(workers, len(tasks)))
    pending: dict[Future, Any] = {}
    unsent: list[tuple[Any, Exception]] = []
    try:
        for task in tasks:
            try:
                if isinstance(executor, ThreadPoolExecutor):  # nothing has to be sent
                    pending[executor.submit(work, task)] = task
                else:
                    pending[executor.submit(_unpacked, _packed(work, fingerprint, task))] = task
            except _Unsent as error:
                unsent.append((task, error))
            except Exception as error:  # the executor has been shut down, or is broken
                yield task, error
        for future in as_completed(pending):
            if isinstance(failure := future.exception(), _Unsent):
                unsent.append((pending[future], failure))
            else:  # a task that killed its worker is not tried here
                yield pending[future], failure or future.result()
    finally:
        for future in pending:
            future.cancel()
    if unsent:
        message = f"{len(unsent)} of {len(tasks)} solves run in this process, one after another"
        advice = "Pass workers=1 to do so without a warning"
        warn_caller(f"{message}: {unsent[0][1]}. {advice}", UserWarning)
    yield from ((task, work(task)) for task, _ in unsent)


def _processes(count: int) -> Executor:
    """Unlike the standard pool, loky needs no ``__main__`` guard."""
    from loky import get_reusable_executor

    return get_reusable_executor(count, env=_ONE_THREAD, initializer=_ignore_interrupts)


def _ignore_interrupts() -> None:
    """An interrupt is for the calling process, which then cancels the tasks that are waiting."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _packed(
    work: Callable[[Any], Any], fingerprint: Callable[[Any], np.ndarray], task: Any
) -> bytes:
    """A pickle that includes the classes and functions of a notebook."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, cached_property):  # up to Python 3.11 it holds a lock
                return cached_property, (obj.func,), {"attrname": obj.attrname}
            return super().reducer_override(obj)

    file = io.BytesIO()
    try:
        Pickler(file).dump((work, fingerprint, task, _tried(fingerprint, task)))
    except Exception as error:
        raise _Unsent(f"the model cannot be sent to a worker ({error})") from error
    return file.getvalue()


def _unpacked(package: bytes) -> Any:
    try:
        work, fingerprint, task, expected = pickle.loads(package)
    except Exception as error:
        raise _Unsent(f"a worker cannot load the model ({error})") from None
    found = _tried(fingerprint, task)
    if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-9, atol=0):
        raise _Unsent("the model differs in a worker, as when a module's global has been changed")
    return work(task)


def _tried(fingerprint: Callable[[Any], np.ndarray], task: Any) -> np.ndarray:
    """The fingerprint; an empty one for a faulty task, whose fault the work itself will report."""
    try:
        return fingerprint(task)
    except Exception:
        return np.empty(0)
