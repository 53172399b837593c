"""Solve on finer and finer levels until two agree, and report their difference as the error.

The two always differ by one level in every direction, so their difference sees every source of
error. If it is far above the tolerance, each direction is refined alone, to measure which ones are
to blame, and only those are raised. A result that missed its tolerance names that measured cause.

The search stops when the tolerance is met, or when its *work* runs out. Work is the count of
multiplications in ``layout.operations``. Which states are worth it is told in ``comparison``.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import TINY
from .._support.errors import ConvergenceError
from .._support.progress import progress
from .._support.threads import serial_blas
from ..model.calendar import Calendar
from ..model.survey import Survey
from .approximation import Approximation
from .comparison import (
    CIRCLES,
    ESSENTIAL,
    REACHED,
    START,
    Gap,
    Sample,
    compare,
    probes,
    rough_elements,
)
from .layout import GAIN, Hints, Layout, Levels, make_layout, operations
from .scheme import Unstable

#: Limits on the work of one solve at tol = 1e-4, in multiplications; the benchmark takes 1e9. The
#: first is spent on any state, the second on what is essential, and the third on that too, but
#: only while the error is falling fast enough to reach the tolerance within it.
_MODEST_WORK, _FREE_WORK, _MOST_WORK = 5e9, 2e10, 1.2e11
#: The tolerance that levels 0 and 1 are tuned to, and the levels with which a search may begin.
_BASE_TOL, _FIRST_LEVELS = 1e-4, (-2, 4)
#: Levels that differ by more than this share of the usual value have found nothing.
_UNRESOLVED = 0.1
#: With so many events in a table, the steps that they make are too small to tell from a slope.
_MANY_EVENTS = 100
#: The benchmark's error falls as this power of the work.
_BENCHMARK_ORDER = 1.7
#: A remedy has helped if it divided the miss by this much.
_HELPS = 1.3
#: Without a first pair there is no answer at all, so that may take so many times the limit.
_FIRST_PAIR_EXCESS = 4
#: Measuring the blame takes five solves. It is repeated only if so many could still be afforded.
_SOLVES_TO_MEASURE = 15
#: The blame is out of date if the miss is so many times what it can account for.
_STALE_BLAME = 3
#: Each direction may use this share of the tolerance, and rise so many levels before a new look.
_SHARE_OF_DIRECTION, _MOST_RISE = 0.5, 4
_DIRECTIONS = {
    "surplus": "the mesh in surplus",
    "price": "the mesh in the price",
    "time": "the time step",
    "hedge": "the table of hedges",
    "losses": "the rule for the losses",
}

#: Solves each type of insurer on its layout. It also returns the work done, in backward passes.
Solver = Callable[[list[Layout]], tuple[Sequence[Approximation], int]]


class Refined(NamedTuple):
    """For each type its two closest levels and their gap; and why ``tol`` was missed, if it was."""

    fine: list[Approximation]
    coarse: list[Approximation]
    gaps: list[Gap]
    shortcoming: str


def refine(
    surveys: Sequence[Survey], calendar: Calendar, tol: float, solver: Solver, passes: int = 1
) -> Refined:
    """Levels that agree within ``tol``. ``passes`` is a guess at the work of the first solve."""
    with serial_blas(), progress("refining", unit="level") as bar:
        search = _Search(surveys, calendar, tol, solver, passes, bar.update)
        with suppress(_Exhausted):
            search.run()
    best = search.best
    gap = max(best.gaps, key=lambda gap: gap.misses[ESSENTIAL]) if best else None
    if best and gap and gap.misses[ESSENTIAL] <= 1:
        return best
    why = _cause(surveys[0], search.measured, gap)
    if not (best and gap and gap.gross < _UNRESOLVED):
        differ = f": its finest levels differ by {gap.gross:.1e}" if gap else ""
        raise ConvergenceError(
            f"the default solver cannot resolve {surveys[0].model}{differ}. {why} "
            "The monotone scheme, solve(model, Grid.stretched(model)), is always stable.",
            [gap.value] if gap else [],
        )
    return best._replace(
        shortcoming=f"tol = {tol:.0e} was not reached: the estimated error is {gap.value:.1e} in "
        f"the value (relative) and {gap.hedge:.1e} in the hedge. {why}"
    )


class _Trial(NamedTuple):
    """Each type's solution at some levels."""

    levels: Levels
    samples: list[Sample]


class _Exhausted(Exception):
    """The next solve would take more work than is left."""


class _Search:
    """The search for two levels that agree. ``best`` is the closest pair so far.

    Each round of :meth:`run` solves a pair and compares it. :meth:`_aim` then decides whether more
    work is worth it, and :meth:`_remedy` how to spend it.
    """

    def __init__(
        self,
        surveys: Sequence[Survey],
        calendar: Calendar,
        tol: float,
        solver: Solver,
        passes: int,
        tick: Callable[[], Any],
    ) -> None:
        self._surveys, self._tol, self._solver = surveys, tol, solver
        self._calendar, self._passes, self._tick = calendar, passes, tick
        self.best: Refined | None = None
        #: The miss that each direction alone was last seen to cause; "unstable" is a cause too.
        self.measured: dict[str, float] = {}

        # A smaller tolerance, and a game, are allowed more work, though less than in proportion.
        self._allowance = max(_BASE_TOL / tol, 1.0) ** 0.25 * math.sqrt(passes * len(surveys))
        self._spent = 0.0
        # Single events leave kinks all over the value, and its error falls only as the work rises.
        rough = any(s.equations.jumps.atoms is not None or not s.scales.spread for s in surveys)
        self._order = 1.0 if rough else _BENCHMARK_ORDER
        benchmark = all(s.equations.shares_solves and not s.u.all.size for s in surveys)
        #: The paper's equations are known to converge everywhere, so their whole range is refined.
        self._whole_range = benchmark and not rough

        #: For each type, what earlier levels have shown; and the probes and layouts that follow.
        self._hints = [Hints()] * len(surveys)
        self._probes = [probes(survey, np.empty(0)) for survey in surveys]
        self._layouts = cache(self._make_layouts)
        #: Whether a time step has been unstable. A finer mesh then needs shorter ones.
        self._stiff = False
        #: The miss that each direction is expected to cause at the present levels.
        self._blame: dict[str, float] = {}
        #: The work and the gaps of each pair.
        self._history: list[tuple[float, list[Gap]]] = []
        #: The remedy that led to the last pair, and those that have been seen not to help.
        self._last_remedy = ""
        self._failed: set[str] = set()

    def run(self) -> None:
        """Return when no more is to be gained, or raise _Exhausted."""
        coarse = self._attempt(self._first_levels())
        while True:
            fine = self._attempt(coarse.levels.raised())
            gaps = self._gaps(fine, coarse, fine)
            self._keep_if_better(fine, coarse, gaps)
            self._history.append((self._work(coarse.levels) + self._work(fine.levels), gaps))
            if (aim := self._aim(gaps)) is None:
                return
            coarse = self._remedy(fine, coarse, *aim)

    def _aim(self, gaps: list[Gap]) -> tuple[str, float] | None:
        """The widest circle that is worth more work, and the work that it may have."""
        assert self.best is not None
        # Until the essential is met it comes first. After that, the widest that can be afforded.
        unmet = _worst(self.best.gaps, ESSENTIAL) > 1
        for circle in CIRCLES if unmet else reversed(CIRCLES):
            if _worst(gaps, circle) <= 1:
                return None
            misses = [(work, _worst(own, circle)) for work, own in self._history]
            needed = _work_needed(misses, self._order)
            if circle == ESSENTIAL or self._whole_range:
                within_reach = needed <= self._left(_MOST_WORK)
                return circle, self._left(_MOST_WORK if within_reach else _FREE_WORK)
            if needed <= self._left(_MODEST_WORK):
                return circle, self._left(_MODEST_WORK)
        return None

    def _remedy(self, fine: _Trial, coarse: _Trial, circle: str, allowed: float) -> _Trial:
        """The coarser level of the next pair, by the first remedy that applies."""
        pair_work, gaps = self._history[-1]
        miss = _worst(gaps, circle)
        # Shorter steps and split elements are each repeated until they fail to help.
        if self._last_remedy and miss > _worst(self._history[-2][1], circle) / _HELPS:
            self._failed.add(self._last_remedy)
        self._last_remedy = ""

        # 1. Shorter time steps, if a large miss comes with errors that grow from step to step.
        suspect = miss > GAIN and "steady" not in self._failed
        if suspect and not (self._is_stable(fine) and self._is_stable(coarse)):
            self._last_remedy = "steady"
            return self._attempt(self._steadier(coarse.levels))
        self.measured.pop("unstable", None)

        # 2. The same levels again, with the elements split on which W is rough.
        affordable = "split" not in self._failed and 2 * pair_work <= allowed
        if self._learn(fine, gaps, split=affordable and _worst(gaps, REACHED) > 1):
            self._last_remedy = "split"
            return self._attempt(coarse.levels)

        # 3. One more level in all directions, which divides the miss by GAIN if all goes well.
        hope = GAIN / 2 if self._whole_range else GAIN
        if miss <= hope and self._work(fine.levels.raised()) <= allowed:
            return fine

        # 4. Several more levels, in only those directions that are to blame.
        if not self._blame or _SOLVES_TO_MEASURE * self._work(coarse.levels) < allowed:
            self._measure_blame(coarse, fine, circle)
        return self._attempt(self._next_levels(coarse.levels, miss, allowed))

    def _make_layouts(self, levels: Levels) -> list[Layout]:
        types = zip(self._surveys, self._hints, strict=True)
        return [make_layout(survey, self._calendar, levels, hints) for survey, hints in types]

    def _learn(self, fine: _Trial, gaps: list[Gap], split: bool) -> bool:
        """Take hints from ``fine``. Return whether any element is to be split."""
        any_new = False
        for n, (sample, gap) in enumerate(zip(fine.samples, gaps, strict=True)):
            size = max(abs(sample.values[START]), gap.floor)
            rough = rough_elements(sample.level, size, self._tol) if split else np.empty(0)
            splits = np.union1d(self._hints[n].splits, rough)
            any_new |= splits.size > self._hints[n].splits.size
            self._hints[n] = Hints(splits, sample.level.usual_policy())
            self._probes[n] = probes(self._surveys[n], splits)
        self._layouts.cache_clear()
        return any_new

    def _first_levels(self) -> Levels:
        """The levels whose error on the benchmark is the tolerance, or up to 1.6 times that."""
        level = math.ceil(math.log(_BASE_TOL / self._tol, GAIN) - 0.3)  # GAIN^0.3 is 1.6
        level = int(np.clip(level, *_FIRST_LEVELS))
        # A population's law needs the short first steps, which begin at level -1.
        needs_law = self._passes > 1 or self._surveys[0].equations.closes
        levels = Levels(level, level, max(level, -1) if needs_law else level, level, level)
        equations = self._surveys[0].equations
        atoms = equations.jumps.atoms
        if equations.closes and atoms is not None and atoms[0].size < _MANY_EVENTS:
            # Each event is a step in the rate of ruin. Coarser levels may agree on those by chance.
            return levels._replace(surplus=max(level, 2), hedge=max(level, 2))
        return levels

    def _attempt(self, levels: Levels) -> _Trial:
        """Solve at these levels, or with shorter time steps if theirs blow up."""
        while self._can_afford(levels):
            try:
                with np.errstate(all="ignore"):
                    found, self._passes = self._solver(self._layouts(levels))
            except Unstable:
                self._spent += self._work(levels) / 2  # it stopped part of the way
                levels = self._steadier(levels)
                continue
            self._spent += self._work(levels)
            self._tick()
            return _Trial(levels, list(map(Sample, found, self._probes)))
        raise _Exhausted

    def _can_afford(self, levels: Levels) -> bool:
        excess = 1 if self.best or self._stiff else _FIRST_PAIR_EXCESS
        return self._work(levels) <= self._left(excess * _MOST_WORK)

    def _keep_if_better(self, fine: _Trial, coarse: _Trial, gaps: list[Gap]) -> None:
        """A later pair is the finer, so it is kept unless the earlier one was clearly closer."""
        miss = _worst(gaps, ESSENTIAL)
        before = _worst(self.best.gaps, ESSENTIAL) if self.best else math.inf
        if miss <= 1 or 1 < before > miss / 2:
            finer, coarser = ([sample.level for sample in own.samples] for own in (fine, coarse))
            self.best = Refined(finer, coarser, gaps, "")

    def _measure_blame(self, coarse: _Trial, fine: _Trial, circle: str) -> None:
        """The miss that refining each direction alone reveals."""
        for name in Levels._fields:
            alone = self._attempt(self._finer(coarse.levels, name))
            self.measured[name] = _worst(self._gaps(alone, coarse, fine), circle)
        self._blame = {name: self.measured[name] for name in Levels._fields}

    def _next_levels(self, start: Levels, miss: float, allowed: float) -> Levels:
        """Raise the direction most to blame, until none is or the pair would cost too much.

        The blame is updated to the misses that the new levels are expected to leave.
        """
        blame = self._blame
        if miss > _STALE_BLAME * max(blame.values()):  # then any direction may be at fault
            blame.update(dict.fromkeys(blame, miss / 2))
        levels = start
        while max(blame.values()) > _SHARE_OF_DIRECTION or levels == start:
            name = max(blame, key=blame.__getitem__)
            higher = self._finer(levels, name)
            pair_work = self._work(higher) + self._work(higher.raised())
            if pair_work > allowed or max(np.subtract(higher, start)) > _MOST_RISE:
                break
            # Errors that are this large rarely fall at the full order.
            levels, blame[name] = higher, blame[name] / math.sqrt(2 * GAIN)
        if levels == start:
            raise _Exhausted
        return levels

    def _finer(self, levels: Levels, name: str) -> Levels:
        also_time = self._stiff and name == "surplus"
        return levels.raised(name, "time") if also_time else levels.raised(name)

    def _steadier(self, levels: Levels) -> Levels:
        """These levels with shorter time steps, after an instability."""
        self._stiff, self.measured["unstable"] = True, 1.0
        return levels._replace(time=levels.time + 2)

    def _is_stable(self, trial: _Trial) -> bool:
        """Try ``trial`` for errors that grow slowly, at the cost of one more backward pass."""
        self._spent += self._work(trial.levels) / self._passes
        return all(s.level.scheme.is_stable(s.level.solved) for s in trial.samples)

    def _gaps(self, fine: _Trial, coarse: _Trial, best: _Trial) -> list[Gap]:
        """Each type's gap between two trials. The law of ``best`` says which states matter."""
        types = zip(fine.samples, coarse.samples, best.samples, strict=True)
        return [compare(ours, theirs, self._tol, judge.level) for ours, theirs, judge in types]

    def _work(self, levels: Levels) -> float:
        types = zip(self._surveys, self._layouts(levels), strict=True)
        return self._passes * sum(operations(*kind) for kind in types)

    def _left(self, limit: float) -> float:
        return self._allowance * limit - self._spent


def _worst(gaps: Sequence[Gap], circle: str) -> float:
    """The largest miss of any type of insurer in this circle."""
    return max(gap.misses[circle] for gap in gaps)


def _work_needed(history: list[tuple[float, float]], order: float) -> float:
    """The work of a pair that would just meet the tolerance, from the work and miss of each so far.

    The miss falls as a power of the work: as it has, or until there is a trend as ``order`` says.
    """
    (first_work, first_miss), (last_work, last_miss) = history[0], history[-1]
    if last_work > 2 * first_work:
        order = math.log((first_miss + TINY) / last_miss) / math.log(last_work / first_work)
    return last_work * min(last_miss, 1e12) ** (1 / max(order, 0.1))  # the limits prevent overflow


def _cause(survey: Survey, measured: dict[str, float], gap: Gap | None) -> str:
    """What was measured about a miss: its place, and the direction in which it is largest."""
    words, scales = [], survey.scales
    if gap is not None:
        x, y, t = gap.state
        words.append(f"The miss matters most at x = {x:.3g}, y = {y:.2g}, t = {t:.3g};")
        words.append(f"at the start the value's is {gap.start:.0e}.")
    if "unstable" in measured:
        words.append("The shortest time step that the limit on work allows is unstable.")
    elif measured:
        direction = _DIRECTIONS[max(measured, key=measured.__getitem__)]
        words.append(f"On a coarser level, refining {direction} changed the result most.")
    else:
        words.append("The limit on work left no room to measure the cause.")
    # A likely reason, if there is one. These thresholds choose words, and change no result.
    travel = max(map(abs, scales.travel))
    distances = np.abs((gap.state[0] if gap else scales.centre) - survey.x.sharp)
    if distances.min(initial=np.inf) <= 1.5 * travel:  # the miss is in the wake of a kink
        if scales.spread == 0:
            words.append("There is no diffusion in surplus to smooth the kink of the cost.")
        elif travel > 30 * scales.spread:
            words.append(
                f"The drift carries the kink of the cost by {travel:.3g}, and volatility smooths "
                f"it over only {scales.spread:.2g}; are surplus, sigma_x and the losses in the "
                "same unit?"
            )
    return " ".join(words)
