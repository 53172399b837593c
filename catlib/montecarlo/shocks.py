"""The random numbers of a cohort of paths, and the importance sampler that adds large losses.

The cost grows as a power p of a loss, so its mean is set by marks that few paths ever meet. A
*stressed* path gets the model's own catastrophes and one more, at a date of the same law and with a
mark from a density g that is close to loss(z)^p nu(dz), normalised. If a share ``a`` of all paths
is left plain, and T is the integral of the arrival factor, the mixture has the likelihood ratio::

    1 / weight = a + (1 - a) / T * sum over the path's marks of g(z) / nu(z)

The weight never exceeds 1 / a, and it falls as loss^-p, which cancels the growth of the cost.
Nothing here depends on the policy, so that policies can be compared path by path.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, expand
from ..model.equations import Equations
from ..model.jumps import JumpMeasure
from .loops import Loops

#: Random numbers are drawn in batches: few calls, but no more than stays in memory or in the cache.
_MARKS_AT_ONCE, _DATES_AT_ONCE = 200_000, 4


class AddedMarks:
    """The law g of the added mark: uniform in log z on narrow bands, or on the atoms of nu."""

    def __init__(self, equations: Equations, jumps: JumpMeasure, storm_years: float) -> None:
        self.jumps, model = jumps, equations.model
        if jumps.atoms is None:
            logs = np.log(jumps.edges)
            self._logs = np.append(np.linspace(logs[:-1], logs[1:], 8, endpoint=False).T, logs[-1])
            self._widths = np.diff(self._logs)
            z = np.exp(self._logs[:-1] + self._widths / 2)
            rates = jumps.density(z) * z * self._widths
        else:
            z, rates = jumps.atoms
        # g mixes one law for each of three hedges, and one for the marks that move prices.
        losses = equations.loss(model.theta, z, model.u_max * np.array([[0.0], [0.5], [1.0]]))
        sizes = np.vstack([expand(losses, z), np.abs(equations.price_jump(z))])
        sizes = sizes[sizes @ rates > 0]
        with np.errstate(divide="ignore"):
            scores = np.log(rates) + max(equations.growth[0], 1.0) * np.log(sizes)
        stakes = np.exp(scores - scores.max(axis=1, keepdims=True, initial=-math.inf))
        self._chances = (stakes / stakes.sum(axis=1, keepdims=True) / len(sizes)).sum(axis=0)
        #: False if no mark comes or has any effect, so that there is nothing to add.
        self.exist = bool(len(sizes) and storm_years)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent marks from g."""
        band = rng.choice(self._chances.size, size, p=self._chances)
        if self.jumps.atoms is not None:
            return self.jumps.atoms[0][band]
        return np.exp(self._logs[band] + self._widths[band] * rng.random(size))

    def ratio(self, z: Array) -> Array:
        """g(z) / nu(z), which is infinite at a mark that the model cannot produce."""
        if self.jumps.atoms is not None:
            atoms, rates = self.jumps.atoms
            at = np.minimum(np.searchsorted(atoms, z), atoms.size - 1)
            return np.where(atoms[at] == z, self._chances[at] / rates[at], 0.0)
        with np.errstate(all="ignore"):
            heights = np.concatenate([[0.0], self._chances / self._widths, [0.0]])
            height = heights[np.searchsorted(self._logs, np.log(z), side="right")]
            return np.where(height > 0, height / (z * self.jumps.density(z)), 0.0)


class Stream(NamedTuple):
    """``size`` paths with random numbers of their own; those in ``stressed`` get an added loss."""

    key: tuple[int, ...]
    size: int
    stressed: Sequence[int] = ()


class Shock(NamedTuple):
    """One step's normals for X and Y, and for each event its path, its mark and its age.

    Closure needs more: a normal for each event, and an exponential for each path. They are empty
    if no firm can close.
    """

    normals: Array
    hit: np.ndarray
    marks: Array
    ages: Array  # at the end of the step, as a share of the step
    bridge_normals: Array
    patience: Array

    def every(self, stride: int) -> "Shock":
        """What happens to the paths 0, ``stride``, 2 ``stride`` and so on."""
        kept = self.hit % stride == 0
        events = self.hit[kept] // stride, self.marks[kept], self.ages[kept]
        bridges = self.bridge_normals[kept] if self.patience.size else self.bridge_normals
        return Shock(self.normals[:, ::stride], *events, bridges, self.patience[::stride])


class Shocks:
    """The shocks of several streams side by side, step by step; ``start`` has the first normals.

    ``storm_years`` is each step's length times its arrival factor. ``tick`` is called at each step.
    """

    def __init__(
        self,
        added: AddedMarks,
        storm_years: Array,
        streams: Sequence[Stream],
        loops: Loops,
        closes: bool,
        tick: Callable[[], Any],
    ) -> None:
        self._added, self._storm_years, self._loops, self._tick = added, storm_years, loops, tick
        self._even = np.ptp(storm_years) <= 1e-9 * storm_years.max()
        self._ends = np.cumsum([0, *(stream.size for stream in streams)])
        #: For each path, the sum of g / nu over its marks so far.
        self._evidence = np.zeros(self._ends[-1])
        # Each stream has a generator for each purpose, so that no purpose disturbs another.
        purposes = (np.random.default_rng(stream.key).spawn(4) for stream in streams)
        self._noises, marks, clocks, bridges = zip(*purposes, strict=True)
        self._bridges = bridges if closes else ()
        self._events = list(map(self._arrivals, streams, self._ends, marks, clocks))
        self._draws = self._normals()
        self.start = next(self._draws)

    def __iter__(self) -> Iterator[Shock]:
        for events in zip(*self._events, strict=True):
            self._tick()
            hit, marks, ages = map(np.concatenate, zip(*events, strict=True))
            bridges, patience = [np.empty(0)], [np.empty(0)]
            for rng, own, size in zip(self._bridges, events, np.diff(self._ends), strict=False):
                bridges.append(rng.standard_normal(own[0].size))
                patience.append(rng.standard_exponential(size))
            for_closure = np.concatenate(bridges), np.concatenate(patience)
            yield Shock(next(self._draws), hit, marks, ages, *for_closure)

    def weights(self, plain: float) -> Array:
        """Likelihood ratios after the last step, if a share ``plain`` of paths is not stressed."""
        return 1 / (plain + (1 - plain) * self._evidence / (self._storm_years.sum() or 1.0))

    def _normals(self) -> Iterator[Array]:
        """The normals of each date. Several dates are drawn at once, so threads wait less."""
        dates = self._storm_years.size + 1
        for first in range(0, dates, _DATES_AT_ONCE):
            block = np.empty((min(_DATES_AT_ONCE, dates - first), 2, self._ends[-1]))
            for noise, *columns in zip(self._noises, self._ends, self._ends[1:], strict=False):
                self._loops.normals(noise, block, *columns)
            yield from block

    def _dates(self, rng: np.random.Generator, first: int, last: int, count: int) -> np.ndarray:
        """The steps, from ``first`` to before ``last``, in which so many events fall."""
        if self._even or not count:
            return rng.integers(first, last, count)
        shares = self._storm_years[first:last]
        return first + rng.choice(last - first, count, p=shares / shares.sum())

    def _arrivals(
        self, stream: Stream, offset: int, rng: np.random.Generator, clock: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, Array, Array]]:
        """For each step, the paths, marks and ages of the events of one stream."""
        jumps, steps = self._added.jumps, self._storm_years.size
        stressed = np.array(stream.stressed, int)
        added_at = self._dates(rng, 0, steps, stressed.size)
        added = self._added.sample(stressed.size, rng) if stressed.size else np.empty(0)
        expected = jumps.rate * stream.size * self._storm_years
        span = math.ceil(_MARKS_AT_ONCE / max(expected.max(), 1.0))
        for first in range(0, steps, span):
            last = min(first + span, steps)
            # A Poisson total, scattered at random, is an independent Poisson count in every cell.
            count = rng.poisson(expected[first:last].sum())
            due = (added_at >= first) & (added_at < last)
            step = np.append(self._dates(rng, first, last, count), added_at[due])
            path = offset + np.append(rng.integers(stream.size, size=count), stressed[due])
            marks = np.append(jumps.sample(count, rng), added[due])
            if self._added.exist:
                np.add.at(self._evidence, path, self._added.ratio(marks))
            order = np.argsort(step, kind="stable")
            path, marks, ages = path[order], marks[order], clock.random(order.size)
            cuts = np.searchsorted(step[order], np.arange(first, last + 1)).tolist()
            for events in map(slice, cuts, cuts[1:]):
                yield path[events], marks[events], ages[events]
