"""Solve on finer and finer levels until two agree, and report their difference as the error.

The two always differ by one level in every direction, so their difference sees every source of
error. If it is far above the tolerance, each direction is refined alone, to measure which ones are
to blame, and only those are raised. A result that missed its tolerance names that measured cause.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import ConvergenceError
from .._support.progress import progress
from .._support.threads import serial_blas
from ..model.equations import Equations
from .gaps import Gap, Reading, cause, compare
from .layout import GAIN, Levels, effort, probes
from .scheme import Scheme, Unstable
from .solution import S, Solution, is_stable, link
from .window import Window

# Effort, in about the seconds of one core. So much is spent on any problem, and the larger amount
# only while the error is falling fast enough to reach the tolerance within it.
_FREE_EFFORT, _MOST_EFFORT = 2.5, 10.0


def solve(equations: Equations, view: Window, tol: float, fixed: float | None = None) -> Solution:
    """The single insurer's problem, or the cost of the constant hedge ``fixed``."""

    def solve_at(levels: Levels) -> list[Solution]:
        scheme = Scheme(equations, view, levels, fixed)
        return [Solution(scheme, scheme.backward())]

    return refine([(equations, view)], tol, solve_at)[0]


def refine(
    types: Sequence[tuple[Equations, Window]],
    tol: float,
    solve_at: Callable[[Levels], list[S]],
    passes: Callable[[], int] = lambda: 1,
) -> list[S]:
    """Solutions, one a type, with their errors.

    ``passes()`` is the work of the last call of ``solve_at``, in backward passes.
    """
    with serial_blas(), progress("refining", unit="level") as bar:
        search = _Search(types, tol, solve_at, passes, bar.update)
        with suppress(_Exhausted):
            search.run()
    gap = search.gap
    if gap is not None and gap.miss <= 1:
        return search.best
    why = cause(types[0][1], search.measured, gap)
    if gap is None or not gap.gross < 0.1:  # the levels disagree even on the large values
        differ = "" if gap is None else f": its finest levels differ by {gap.value:.1e}"
        raise ConvergenceError(
            f"the default solver cannot resolve {types[0][0].model}{differ}. {why} "
            "The monotone scheme, solve(model, Grid.stretched(model)), is always stable.",
            [] if gap is None else [gap.value],
        )
    for solution in search.best:
        solution.shortcoming = (
            f"tol = {tol:.0e} was not reached: the estimated error is {gap.value:.1e} in the "
            f"value (relative) and {gap.hedge:.1e} in the hedge. {why}"
        )
    return search.best


class _Trial(NamedTuple):
    """Each type's solution at some levels."""

    levels: Levels
    readings: list[Reading]


class _Exhausted(Exception):
    """The next solve would take more effort than is left."""


class _Search:
    """The search for two levels that agree. ``best`` is the finer of the closest pair so far."""

    def __init__(
        self,
        types: Sequence[tuple[Equations, Window]],
        tol: float,
        solve_at: Callable[[Levels], list[Any]],
        passes: Callable[[], int],
        tick: Callable[[], Any],
    ) -> None:
        self._types, self._tol, self._solve_at = types, tol, solve_at
        self._passes, self._tick = passes, tick
        self._effort = cache(lambda levels: sum(effort(*kind, levels) for kind in types))
        self._probes = [probes(equations.model, view) for equations, view in types]
        scale = max(1e-4 / tol, 1.0) ** 0.25 * math.sqrt(passes() * len(types))
        self._left, self._reserve = scale * _MOST_EFFORT, scale * (_MOST_EFFORT - _FREE_EFFORT)
        #: Whether a time step has been unstable. A finer mesh then needs shorter ones.
        self._stiff = False
        self.best: list[Any] = []
        self.gap: Gap | None = None
        #: The miss that each direction alone was last seen to cause.
        self.measured: dict[str, float] = {}

    def run(self) -> None:
        """Return once a pair agrees, or raise _Exhausted."""
        first = int(np.clip(math.ceil(math.log(1e-4 / self._tol, GAIN) - 0.3), -2, 4))
        # A population's law needs the short first steps, which begin at level -1.
        time = max(first, -1) if self._passes() > 1 else first
        coarse = self._attempt(Levels(*[first] * 5)._replace(time=time))
        history: list[tuple[float, float]] = []  # the effort and the miss of each pair
        blame: dict[str, float] = {}
        while True:
            fine = self._attempt(coarse.levels.raised())
            miss = self._record(fine, coarse)
            if miss <= 1:
                return
            if miss > GAIN and not (self._is_stable(fine) and self._is_stable(coarse)):
                coarse = self._attempt(self._steadier(coarse.levels))
                continue
            self.measured.pop("unstable", None)
            history.append((self._cost(coarse.levels) + self._cost(fine.levels), miss))
            allowed = self._left - (0 if _needed(history) <= self._left else self._reserve)
            if miss <= GAIN / 2 and self._cost(fine.levels.raised()) <= allowed:
                coarse = fine  # one more level in all directions should do
                continue
            if not blame or 15 * self._cost(coarse.levels) < allowed:
                for name in Levels._fields:
                    alone = self._attempt(self._finer(coarse.levels, name))
                    self.measured[name] = max(gap.miss for gap in self._gaps(alone, coarse))
                blame = {name: self.measured[name] for name in Levels._fields}
            coarse = self._attempt(self._next_levels(coarse.levels, blame, miss, allowed))

    def _attempt(self, levels: Levels) -> _Trial:
        """Solve at these levels, or with shorter time steps if theirs blow up."""
        while self._cost(levels) <= self._left:
            try:
                with np.errstate(all="ignore"):
                    found = self._solve_at(levels)
            except Unstable:
                self._left -= self._cost(levels) / 2
                levels = self._steadier(levels)
                continue
            self._left -= self._cost(levels)
            self._tick()
            return _Trial(levels, list(map(Reading, found, self._probes)))
        raise _Exhausted

    def _record(self, fine: _Trial, coarse: _Trial) -> float:
        """Keep this pair unless an earlier one was clearly closer, and return its miss."""
        gaps = self._gaps(fine, coarse)
        worst = max(gaps, key=lambda gap: gap.miss)
        if self.gap is None or worst.value < 2 * self.gap.value or worst.miss <= 1:
            self.best, self.gap = [reading.solution for reading in fine.readings], worst
            for solution, other, gap in zip(self.best, coarse.readings, gaps, strict=True):
                solution.error, solution.hedge_error = gap.value, gap.hedge
                link(solution, other.solution)
        return worst.miss

    def _next_levels(
        self, start: Levels, blame: dict[str, float], miss: float, allowed: float
    ) -> Levels:
        """Raise the direction most to blame, until none is or the pair would cost too much.

        ``blame`` is updated with the misses that the new levels are expected to leave.
        """
        if miss > 3 * max(blame.values()):  # it is out of date, and any direction may be at fault
            blame.update(dict.fromkeys(blame, miss / 2))
        levels = start
        while blame[name := max(blame, key=blame.__getitem__)] > 0.5 or levels == start:
            higher = self._finer(levels, name)
            pair = self._cost(higher) + self._cost(higher.raised())
            if pair > allowed or max(np.subtract(higher, start)) > 4:
                break
            # Errors that are this large rarely fall at the full order.
            levels, blame[name] = higher, blame[name] / math.sqrt(2 * GAIN)
        if levels == start:
            raise _Exhausted
        return levels

    def _finer(self, levels: Levels, name: str) -> Levels:
        return (
            levels.raised(name, "time")
            if self._stiff and name == "surplus"
            else levels.raised(name)
        )

    def _steadier(self, levels: Levels) -> Levels:
        self._stiff, self.measured["unstable"] = True, 1.0
        return levels._replace(time=levels.time + 2)

    def _is_stable(self, trial: _Trial) -> bool:
        self._left -= self._cost(trial.levels) / self._passes()
        return all(is_stable(reading.solution) for reading in trial.readings)

    def _gaps(self, fine: _Trial, coarse: _Trial) -> list[Gap]:
        pairs = zip(fine.readings, coarse.readings, self._types, strict=True)
        return [compare(ours, theirs, view, self._tol) for ours, theirs, (_, view) in pairs]

    def _cost(self, levels: Levels) -> float:
        return self._passes() * self._effort(levels)


def _needed(history: list[tuple[float, float]]) -> float:
    """The effort of a pair that would just meet the tolerance, if the miss falls as it has."""
    (first_effort, first_miss), (last_effort, last_miss) = history[0], history[-1]
    if last_effort <= first_effort:  # no trend yet: the benchmark's miss falls as effort^-1.7
        return last_effort * last_miss
    power = math.log(first_miss / last_miss) / math.log(last_effort / first_effort)
    return last_effort * last_miss ** (1 / max(power, 0.1))
