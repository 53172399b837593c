"""The streams of a simulation, gathered into cohorts that threads run side by side."""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from .._support.arrays import Array
from .._support.progress import progress
from .._support.threads import cores
from .plan import Plan
from .shocks import STREAM, Shocks, Stream

#: Paths in a cohort. With fewer, threads queue for the interpreter between two calls of NumPy.
_COHORT = 50_000


def in_cohorts(plan: Plan, streams: list[Stream], work: Callable[[Shocks], Array]) -> Array:
    """``work`` on the shocks of each cohort of the ``streams``; its results, side by side."""
    paths = sum(stream.size for stream in streams)
    threads = min(cores(), math.ceil(paths / (2 * STREAM)))
    if callable(plan.policy):  # a user's function need not be safe in threads
        threads = 1
    per_thread = max(round(paths / (threads * _COHORT)), 1)
    cohorts = min(threads * per_thread, len(streams))
    cuts = [math.ceil(len(streams) * k / cohorts) for k in range(cohorts + 1)]
    abandoned = False

    def tick() -> None:
        if abandoned:
            raise CancelledError
        bar.update()

    def run(first: int, last: int) -> Array:
        return work(Shocks(plan, streams[first:last], tick))

    total = cohorts * plan.timetable.steps
    with progress("simulating", total) as bar, ThreadPoolExecutor(threads) as pool:
        each = pool.map if threads > 1 else map  # the pool starts no thread unless it is used
        try:
            return np.hstack(list(each(run, cuts, cuts[1:])))
        finally:
            abandoned = True  # after an error or an interrupt, the other threads stop too
