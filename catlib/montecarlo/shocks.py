"""The random numbers of a cohort of paths, step by step."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._support.arrays import Array
from .plan import Plan

#: Paths in a stream. Each stream has its own random numbers, so threads change nothing.
STREAM = 5000
# Random numbers are drawn in batches: few calls, but no more than stays in memory or in the cache.
_MARKS_AT_ONCE = 200_000
_DATES_AT_ONCE = 4


class Stream(NamedTuple):
    """``size`` paths with random numbers of their own; those in ``stressed`` get an added loss."""

    key: tuple
    size: int
    stressed: Sequence[int] = ()


def make_streams(key: tuple, groups: int, size: int, stress: bool) -> tuple[list[Stream], float]:
    """Streams for ``groups`` of ``size`` paths, and the share of the groups that are left plain.

    With ``stress``, the first path of every second group is stressed.
    """
    pair = 2 * size
    most = pair * max(STREAM // pair, 1)
    streams = []
    for index, first in enumerate(range(0, groups * size, most)):
        paths = min(most, groups * size - first)
        streams.append(Stream((*key, index), paths, range(size, paths, pair) if stress else ()))
    return streams, math.ceil(groups / 2) / groups if stress else 1.0


class Shock(NamedTuple):
    """One step's normals for X and Y, and for each event its path, its mark and its age.

    Closure needs more: a normal for each event, and an exponential for each path. They are empty
    if no firm can close.
    """

    normals: Array
    hit: np.ndarray
    marks: Array
    ages: Array  # at the end of the step, as a share of the step
    bridge_normals: Array = np.empty(0)
    patience: Array = np.empty(0)

    def every(self, stride: int) -> "Shock":
        """What happens to the paths 0, ``stride``, 2 ``stride`` and so on."""
        kept = self.hit % stride == 0
        return Shock(
            self.normals[:, ::stride],
            self.hit[kept] // stride,
            self.marks[kept],
            self.ages[kept],
            self.bridge_normals[kept] if self.patience.size else self.bridge_normals,
            self.patience[::stride],
        )


class Shocks:
    """The shocks of several streams side by side, step by step; ``start`` has the first normals.

    ``tick`` is called at each step.
    """

    def __init__(self, plan: Plan, streams: list[Stream], tick: Callable = lambda: None) -> None:
        self._plan = plan
        self._tick = tick
        self._storm_years = plan.timetable.storm_years
        self._noises = []
        self._events = []
        paths = 0
        for stream in streams:
            # Each purpose has a generator of its own, so that none disturbs another.
            noise, *for_events = np.random.default_rng(stream.key).spawn(4)
            self._noises.append((noise, paths, paths + stream.size))
            self._events.append(self._arrivals(stream, paths, *for_events))
            paths += stream.size
        #: For each path, the sum of g / nu over its marks so far.
        self._evidence = np.zeros(paths)
        self._draws = self._normals(paths)
        self.start = next(self._draws)

    def __iter__(self) -> Iterator[Shock]:
        for by_stream in zip(*self._events, strict=True):
            self._tick()
            yield Shock(next(self._draws), *map(np.concatenate, zip(*by_stream, strict=True)))

    def weights(self, plain: float) -> Array:
        """Likelihood ratios after the last step, if a share ``plain`` of paths is not stressed."""
        return 1 / (plain + (1 - plain) * self._evidence / (self._storm_years.sum() or 1.0))

    def _normals(self, paths: int) -> Iterator[Array]:
        """The normals of each date. Several dates are drawn at once, so threads wait less."""
        for dates_left in range(self._storm_years.size + 1, 0, -_DATES_AT_ONCE):
            block = np.empty((min(_DATES_AT_ONCE, dates_left), 2, paths))
            for noise, first, last in self._noises:
                self._plan.loops.normals(noise, block, first, last)
            yield from block

    def _dates(self, rng: Generator, first: int, last: int, count: int) -> np.ndarray:
        """The steps, from ``first`` to before ``last``, in which so many events fall."""
        even = np.ptp(self._storm_years) <= 1e-9 * self._storm_years.max()
        if even or not count:
            return rng.integers(first, last, count)
        shares = self._storm_years[first:last]
        return first + rng.choice(shares.size, count, p=shares / shares.sum())

    def _arrivals(
        self, stream: Stream, offset: int, rng: Generator, clock: Generator, bridge: Generator
    ) -> Iterator[list]:
        """For each step, the parts of one stream's :class:`Shock` that follow the normals."""
        added = self._plan.added
        closes = self._plan.equations.closes
        steps = self._storm_years.size
        stressed = np.array(stream.stressed, int)
        added_at = self._dates(rng, 0, steps, stressed.size)
        added_marks = added.sample(stressed.size, rng) if stressed.size else np.empty(0)
        expected = added.jumps.rate * stream.size * self._storm_years
        batch = math.ceil(_MARKS_AT_ONCE / max(expected.max(), 1.0))
        for first in range(0, steps, batch):
            last = min(first + batch, steps)
            # A Poisson total, scattered at random, is an independent Poisson count in every cell.
            count = rng.poisson(expected[first:last].sum())
            due = (added_at >= first) & (added_at < last)
            step = np.append(self._dates(rng, first, last, count), added_at[due])
            path = offset + np.append(rng.integers(stream.size, size=count), stressed[due])
            marks = np.append(added.jumps.sample(count, rng), added_marks[due])
            if added.exist:
                np.add.at(self._evidence, path, added.ratio(marks))

            order = np.argsort(step, kind="stable")
            path = path[order]
            marks = marks[order]
            ages = clock.random(order.size)
            cuts = np.searchsorted(step[order], range(first, last + 1)).tolist()
            for events in map(slice, cuts, cuts[1:]):
                parts = [path[events], marks[events], ages[events]]
                if closes:
                    parts.append(bridge.standard_normal(parts[0].size))
                    parts.append(bridge.standard_exponential(stream.size))
                yield parts
