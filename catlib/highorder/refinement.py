"""Solve on finer and finer levels until two agree, and report their difference as the error.

The two differ by one level in every direction, so their difference sees every source of error.
While they are too far apart, the search makes the first of these changes that applies:

1. It shortens the longest time steps, if a trial on the coarser level shows that they matter.
2. It splits the elements on which the value is rough, if its last change has helped.
3. It refines surplus, the price or the hedge alone, if a trial shows that this matters.
4. It raises every direction by one level. It comes here directly if that should be enough.

It stops when the tolerance is met, when nothing helps, or when its *work* runs out. Work is a count
of operations and not a time, so that a result does not depend on the machine.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._support.progress import progress
from .._support.threads import serial_blas
from ..model.calendar import Calendar
from ..model.survey import Survey
from .approximation import Approximation
from .comparison import RUIN, Comparison, Misses
from .layout import GAIN, Hints, Layout, Levels, make_layout, operations
from .scheme import Unstable

#: The limit on the work of one solve at the default tolerance. With one forward pass for each
#: pair, which is not counted, it takes up to about 100 times as long as the benchmark.
_MOST_WORK = 6e10
#: Once the essential is met, the other states are worth only a few times the benchmark's work.
_WORK_ON_LIKELY = 7e9
_WORK_ON_RANGE = 4e9
#: A model with very many breaks needs a large first pair, or has no answer at all.
_FIRST_PAIR_EXCESS = 10
#: The tolerance that levels 0 and 1 are tuned to.
_BASE_TOL = 1e-4
_LOWEST_LEVEL = -2
_HIGHEST_FIRST_LEVEL = 4
#: With so many events in a table, the steps that they make are too small to tell from a slope.
_MANY_EVENTS = 100
#: The benchmark's error falls as this power of the work.
_ORDER = 1.7
#: A round has helped if it divided the miss by this much.
_HELPS = 1.3
#: The search gives up after so many rounds that have not.
_PATIENCE = 3
#: A direction is tried so many levels higher, and is kept there if it explains so much of the miss.
_LEAP = 2
_MUCH = 1 / 3
#: The number of jump matrices at level 0 under closure, and its ratio from level to level.
_USUAL_MATRICES = 25.0
_MATRIX_RATIO = 1.45

#: Solves each type of insurer on its layout. It also returns the work done, in backward passes.
Solver = Callable[[list[Layout]], tuple[Sequence[Approximation], int]]


class Budget:
    """The work that one call may do, through all of its searches."""

    def __init__(self, tol: float, passes: int) -> None:
        # A smaller tolerance, and a game, are allowed more work, though less than in proportion.
        self._allowance = max(_BASE_TOL / tol, 1.0) ** 0.25 * math.sqrt(passes)
        self.spent = 0.0

    def left(self, limit: float) -> float:
        return self._allowance * limit - self.spent


class Round(NamedTuple):
    """The coarser ``levels`` of one pair, and the comparison of that pair for each type."""

    levels: Levels
    comparisons: list[Comparison]

    @property
    def misses(self) -> Misses:
        """The largest misses of any type."""
        return Misses(*np.max([own.misses for own in self.comparisons], axis=0))


class _Exhausted(Exception):
    """The next solve would take more work than is left."""


def refine(
    surveys: Sequence[Survey],
    calendar: Calendar,
    tol: float,
    budget: Budget,
    solver: Solver,
    passes: int = 1,
) -> Round | None:
    """The closest pair that the budget allows; None if every pair that it allows is unstable.

    ``passes`` is a guess at the work of the first solve.
    """
    best = None
    search = _Search(surveys, calendar, tol, budget, solver, passes)
    with serial_blas(), progress("refining", unit="pair") as bar, suppress(_Exhausted):
        for latest in search.rounds():
            if best is None or _replaces(latest.misses.essential, best.misses.essential):
                best = latest
            bar.update()
    return best


def _replaces(later: float, earlier: float) -> bool:
    """Whether to keep the later of two pairs. It is the finer, so only a clear loss counts."""
    if earlier <= 1:
        return later <= 1
    return later < 2 * earlier


class _Search:
    """Solves pairs of levels within a budget, with the hints that earlier pairs have given."""

    def __init__(
        self,
        surveys: Sequence[Survey],
        calendar: Calendar,
        tol: float,
        budget: Budget,
        solver: Solver,
        passes: int,
    ) -> None:
        self._surveys = surveys
        self._calendar = calendar
        self._tol = tol
        self._budget = budget
        self._solver = solver
        self._passes = passes
        #: The limit on work for the present aim.
        self._limit = _FIRST_PAIR_EXCESS * _MOST_WORK
        #: How many matrices the jumps compress to at level 0, going by the last solve.
        self._matrices = _USUAL_MATRICES
        self._hints = [Hints()] * len(surveys)
        self._layouts = cache(self._make_layouts)
        #: The solutions on the present elements. The finer of one pair may serve in the next.
        self._solved: dict[Levels, Sequence[Approximation]] = {}

    def rounds(self) -> Iterator[Round]:
        """One pair after another, for as long as they are worth their work."""
        levels = _first_levels(self._surveys[0], self._tol, self._passes > 1)
        latest = self._stable_round(levels, None)
        misses = []
        while True:
            yield latest
            misses.append(latest.misses.first)
            self._limit = self._deserved_work(latest)
            if not self._limit or not _has_helped(misses, _PATIENCE):
                return
            levels = self._next_levels(latest, may_split=_has_helped(misses, 1))
            latest = self._stable_round(levels, latest)

    def _deserved_work(self, latest: Round) -> float:
        """The limit on work that the misses of the ``latest`` pair deserve; 0 if none."""
        misses = latest.misses
        if misses.anywhere <= 1:
            return 0.0
        # The paper's equations converge everywhere, so their whole range is refined.
        if misses.essential > 1 or all(map(_is_like_the_benchmark, self._surveys)):
            return _MOST_WORK
        limit = _WORK_ON_LIKELY if misses.likely > 1 else _WORK_ON_RANGE
        pair_work = self._work(latest.levels) + self._work(latest.levels.raised())
        needed = pair_work * misses.first ** (1 / _ORDER)
        return limit if needed <= self._budget.left(limit) else 0.0

    def _next_levels(self, latest: Round, may_split: bool) -> Levels:
        """The first change that applies, of those in this module's description."""
        levels = latest.levels
        # Steps that are a little too long do not blow up, but leave ripples that bias the value.
        shorter = levels.finer_in("halvings", _LEAP)
        if latest.misses.essential > 1 and self._explains_miss(shorter, latest):
            return shorter
        if latest.misses.likely > 1 and may_split and self._split_rough_elements(latest):
            return levels
        if latest.misses.first > GAIN or not self._fits(levels.raised(2)):
            for direction in "surplus", "price", "hedge":
                finer = levels.finer_in(direction, _LEAP)
                if self._explains_miss(finer, latest):
                    return finer
        return levels.raised()

    def _explains_miss(self, trial: Levels, latest: Round) -> bool:
        """Whether the value moves by much of the miss, from the coarser level to this ``trial``."""
        self._afford(trial)
        try:
            types = zip(latest.comparisons, self._solve(trial), strict=True)
        except Unstable:  # it needs shorter steps, which the next round will find
            return True
        return any(own.share_of_miss(level) > _MUCH for own, level in types)

    def _split_rough_elements(self, latest: Round) -> bool:
        """Add the rough elements of ``latest`` to the hints, and return whether there were any."""
        rough = [own.rough_elements() for own in latest.comparisons]
        if not any(places.size for places in rough):
            return False
        for n, places in enumerate(rough):
            splits = np.union1d(self._hints[n].splits, places)
            self._hints[n] = replace(self._hints[n], splits=splits)
        self._layouts.cache_clear()
        self._solved.clear()
        return True

    def _stable_round(self, levels: Levels, last: Round | None) -> Round:
        """The pair at these ``levels``, or with shorter time steps if theirs blow up.

        If the ``last`` pair had no answer with its longer steps, coarser meshes pay for these.
        """
        halvings = last.levels.halvings if last else 0
        needs_answer = last is None or last.misses.essential > 1
        while True:
            if needs_answer and levels.halvings > halvings:
                self._limit = _MOST_WORK
                while levels.price > _LOWEST_LEVEL and not self._fits(levels, levels.raised()):
                    levels = levels.lowered()
            with suppress(Unstable):
                return self._round(levels)
            levels = levels.finer_in("halvings", 1)

    def _round(self, levels: Levels) -> Round:
        self._afford(levels, levels.raised())
        coarser = self._solve(levels)
        finer = self._solve(levels.raised())
        types = zip(finer, coarser, strict=True)
        latest = Round(levels, [Comparison(fine, coarse, self._tol) for fine, coarse in types])
        if latest.comparisons[0].essential_misses.get(RUIN, 0) > 1:  # at a second forward pass
            self._budget.spent += self._work(levels.raised())
        if latest.misses.anywhere > 1:  # else the search is over
            for n, fine in enumerate(finer):
                self._hints[n] = replace(self._hints[n], policy=fine.usual_policy())
            self._layouts.cache_clear()
        return latest

    def _solve(self, levels: Levels) -> Sequence[Approximation]:
        if levels in self._solved:
            return self._solved[levels]
        try:
            with np.errstate(all="ignore"):
                found, self._passes = self._solver(self._layouts(levels))
        except Unstable:
            self._budget.spent += self._work(levels) / 2  # it stopped part of the way
            raise
        matrices = max(len(level.scheme.hamiltonian.jumps.matrices) for level in found)
        self._matrices = matrices / _MATRIX_RATIO**levels.losses
        self._budget.spent += self._work(levels)
        self._solved[levels] = found
        return found

    def _afford(self, *wanted: Levels) -> None:
        if not self._fits(*wanted):
            raise _Exhausted

    def _fits(self, *wanted: Levels) -> bool:
        needed = sum(self._work(levels) for levels in wanted if levels not in self._solved)
        return needed <= self._budget.left(self._limit)

    def _make_layouts(self, levels: Levels) -> list[Layout]:
        types = zip(self._surveys, self._hints, strict=True)
        return [make_layout(survey, self._calendar, levels, hints) for survey, hints in types]

    def _work(self, levels: Levels) -> float:
        matrices = self._matrices * _MATRIX_RATIO**levels.losses
        types = zip(self._surveys, self._layouts(levels), strict=True)
        return self._passes * sum(operations(survey, layout, matrices) for survey, layout in types)


def _has_helped(misses: list[float], rounds: int) -> bool:
    """Whether one of the last ``rounds`` has clearly lowered the least of the misses before."""
    return min(misses[-rounds:]) < min(misses[:-rounds], default=math.inf) / _HELPS


def _first_levels(survey: Survey, tol: float, is_game: bool) -> Levels:
    """The levels whose error on the benchmark is the tolerance, or up to 1.6 times that."""
    level = math.ceil(math.log(_BASE_TOL / tol, GAIN) - 0.3)  # GAIN^0.3 is 1.6
    level = min(max(level, _LOWEST_LEVEL), _HIGHEST_FIRST_LEVEL)
    levels = Levels(level, level, level, level, level)
    closes = survey.equations.closes
    if is_game or closes:  # a population's law needs the short first steps, which begin at level -1
        levels = replace(levels, time=max(level, -1))
    atoms = survey.equations.jumps.atoms
    if closes and atoms is not None:
        # Each event is a step in the rate of ruin, at a surplus that moves with the hedge.
        levels = replace(levels, hedge=level + 1, losses=level + 1)
        if atoms[0].size < _MANY_EVENTS:  # coarser levels may agree on so few steps by chance
            levels = replace(levels, surplus=max(level, 2), hedge=max(level, 2))
    return levels


def _is_like_the_benchmark(survey: Survey) -> bool:
    """Whether these are the paper's equations, with diffusion and a density of marks."""
    equations = survey.equations
    is_smooth = equations.jumps.atoms is None and survey.scales.spread > 0
    return equations.shares_solves and is_smooth and not survey.u.all.size
