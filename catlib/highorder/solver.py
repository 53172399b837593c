"""One solve, from the survey to the result: refine, audit, and if need be survey again."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._support.arrays import within
from .._support.errors import ConvergenceError, warn_caller
from .._support.threads import serial_blas
from ..common.meanfield import Loop
from ..model import Model
from ..model.breaks import HAIR
from ..model.survey import Survey
from . import advice
from .approximation import Approximation
from .audit import Findings, audit
from .comparison import Comparison
from .game import FEWEST_PASSES, LevelByLevel
from .layout import Layout
from .refinement import Budget, Round, refine
from .results import Equilibrium, Game, Pair, Solution
from .scheme import Scheme

S = TypeVar("S", bound=Solution)

#: The audit is good to a small factor, so it must find this many times the tolerance to count.
_AUDIT_MARGIN = 3.0
_MOST_SURVEYS = 3
#: A new survey gets back this share of the work that was spent, so that it can refine a little.
_REFUND = 0.2
#: A break is placed, and its sides are read, only to a hair, which both levels share.
_LEAST_ERROR = 10 * HAIR
#: A domain that was too short is made this many times as wide, which takes a few more elements.
_WIDENING = 30.0
#: Levels that differ by more than this many times the usual value have found nothing.
_UNRESOLVED = 1.0
#: The errors of two directions may cancel at the start. So it is never said to be more accurate
#: than this share of the tolerance, or of the error elsewhere if that is less.
_BEST_AT_START = 0.01
#: Levels that miss the tolerance converge slowly. At first order, about this many times their
#: difference is still to come.
_SLOW_CONVERGENCE = 2.0

#: Fields that, in the benchmark, enter the closed-form surge value alone.
_PRICE_FIELDS = ("zeta", "m", "terminal_zeta", "gamma_d", "terminal_gamma_d")
#: Fields that, in the benchmark, move the hedge in an equilibrium only.
_COUPLING_FIELDS = ("gamma_s", "terminal_gamma_s")
_START_FIELDS = ("x0", "y0", "x0_sd", "y0_sd")


def solve(survey: Survey, tol: float, fixed: float | None = None) -> Solution:
    """The single insurer's problem, or the cost of the constant hedge ``fixed``."""

    def search(surveys: Sequence[Survey], budget: Budget) -> Round | None:
        def solve_on(layouts: list[Layout]) -> tuple[list[Approximation], int]:
            scheme = Scheme(surveys[0], layouts[0], fixed)
            return [Approximation(scheme, scheme.backward())], 1

        return refine(surveys, surveys[0].calendar, tol, budget, solve_on)

    return Solution(*_verified([survey], search, Budget(tol, 1), fixed))


def equilibrium(
    surveys: Sequence[Survey], shares: Sequence[float], tol: float, loop: Loop
) -> list[Equilibrium]:
    """One equilibrium for each type of insurer."""
    residuals: list[float] = []

    def search(surveys: Sequence[Survey], budget: Budget) -> Round | None:
        levels = LevelByLevel(surveys, shares, tol, loop)
        found = refine(surveys, levels.calendar, tol, budget, levels.solve_on, FEWEST_PASSES)
        residuals.extend(levels.residuals)
        return found

    pairs = _verified(surveys, search, Budget(tol, FEWEST_PASSES * len(surveys)))
    # The start may hold functions that cannot be pickled, and the result is a better one.
    game = Game(pairs, shares, replace(loop, start=None), residuals)
    return [Equilibrium(game, own) for own in range(len(pairs))]


def announce(solution: S) -> S:
    """Warn if the tolerance was missed."""
    if solution.shortcoming:
        warn_caller(solution.shortcoming)
    return solution


def _verified(
    surveys: Sequence[Survey],
    search: Callable[[Sequence[Survey], Budget], Round | None],
    budget: Budget,
    fixed: float | None = None,
) -> list[Pair]:
    """Refine, and audit. What the audit finds goes to a new survey, or else into the error."""
    # For each type whose domain has just been widened, the value that the narrower one gave.
    narrower: list[float | None] = [None] * len(surveys)
    for _ in range(_MOST_SURVEYS):
        comparisons = _resolved(search(surveys, budget), surveys[0], fixed)
        findings = list(map(_audit, comparisons, narrower))
        revised = list(map(_revised, comparisons, findings))
        if revised == list(surveys):
            break
        for n, own in enumerate(comparisons):
            widened = revised[n].x_range != surveys[n].x_range
            narrower[n] = own.fine.mean_value() if widened else None
        surveys = revised
        budget.spent *= 1 - _REFUND

    pairs = list(map(_measured, comparisons, findings))
    # The types of an industry share their means, so a miss in one is a miss in all.
    shortcoming = next((pair.shortcoming for pair in pairs if pair.shortcoming), "")
    if shortcoming:
        return [replace(pair, shortcoming=shortcoming, watched=False) for pair in pairs]
    return pairs


def _resolved(found: Round | None, survey: Survey, fixed: float | None) -> list[Comparison]:
    """The comparisons of a pair that has found an answer, however rough."""
    if found is None:
        raise ConvergenceError(advice.no_answer(survey, fixed, "its time steps are unstable"))
    for own in found.comparisons:
        if own.misses.essential > 1 and not own.gross_error < _UNRESOLVED:
            reason = "its two finest levels do not agree on the first digit"
            raise ConvergenceError(advice.no_answer(own.fine.survey, fixed, reason), [own.error])
    return found.comparisons


def _audit(comparison: Comparison, narrower: float | None) -> Findings | None:
    """The audit of the finer level. ``narrower`` is the value on a shorter domain, if any."""
    level = comparison.fine
    if level.survey.equations.standard:  # the survey knows these equations, and does not guess
        return None
    value = level.mean_value()
    size = max(abs(value), comparison.floor)
    with serial_blas():
        findings = audit(level, size)
    if narrower is not None:  # what the widening changed bounds what is left
        findings.effects["ends"] = min(findings.effects["ends"], abs(value - narrower) / size)
    return findings


def _revised(comparison: Comparison, findings: Findings | None) -> Survey:
    """A survey that has learnt something from the ``findings``, or else the same one."""
    survey = comparison.fine.survey
    tol = comparison.tol
    if findings is None or findings.total <= _AUDIT_MARGIN * tol:
        return survey
    if findings.effects["ends"] > tol:
        return survey.revised(findings.anchors, _WIDENING)
    # The audit's anchors may show a second survey breaks that the first one missed.
    second = survey.revised(findings.anchors, 1.0)
    for axis in "txyuz":
        if findings.effects[axis] <= tol:
            continue
        if getattr(second, axis).all.size > getattr(survey, axis).all.size:
            return second
    return survey


def _measured(comparison: Comparison, findings: Findings | None) -> Pair:
    """The two levels with their errors, which include what the audit has found."""
    unseen = max(findings.total, _LEAST_ERROR) if findings else 0.0
    counted = findings if findings and findings.total > _AUDIT_MARGIN * comparison.tol else None
    missed = counted is not None or comparison.misses.essential > 1
    start_gap = _start_gap(comparison, missed, unseen)
    return Pair(
        fine=comparison.fine,
        coarse=comparison.coarse,
        tol=comparison.tol,
        error=max(comparison.error, unseen),
        hedge_error=comparison.hedge_error,
        start_gap=start_gap,
        floor=comparison.floor,
        shortcoming=advice.missed_tolerance(comparison, start_gap, counted) if missed else "",
        watched=comparison.misses.anywhere > 1,
    )


def _start_gap(comparison: Comparison, missed: bool, unseen: float = 0.0) -> float:
    """The absolute error at the start. ``unseen`` is the relative error that the levels share."""
    least = max(unseen, _BEST_AT_START * min(comparison.error, comparison.tol))
    gap = max(comparison.start_gap, least * comparison.start_size)
    return _SLOW_CONVERGENCE * max(gap, comparison.uncut_gap) if missed else gap


def harmless_fields(coupled: bool) -> tuple[str, ...]:
    """The weights that cannot move the hedge of a model whose ``Equations.shares_solves``."""
    return _PRICE_FIELDS + (() if coupled else _COUPLING_FIELDS)


def restart(solution: S, model: Model) -> S:
    """The solution of ``model``, which differs only in what cannot move the benchmark's hedge.

    That is the weights on prices, and for a single insurer also the coupling and the initial law.
    Nothing is solved, unless the model overrides a method or has a ruin level: those fields may
    then do anything, and it is solved again. An equilibrium is then sought from its own means, so
    that the same one is found where there are several.
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"restart needs one result of the default solver, not {solution!r}")
    if type(solution.model) is not type(model):
        raise ValueError("a change in the class moves the hedge, so it needs a new solve")
    coupled = isinstance(solution, Equilibrium)
    free = harmless_fields(coupled) + (() if coupled else _START_FIELDS)
    for field in fields(model):
        before = getattr(solution.model, field.name)
        after = getattr(model, field.name)
        if field.name not in free and not (before is after or np.array_equal(before, after)):
            raise ValueError(f"a change in {field.name} moves the hedge, so it needs a new solve")
    if not solution.survey.equations.shares_solves:
        return announce(_solved_again(solution, model))

    scores = np.array([-3, 3])
    within("x0", model.x0 + scores * model.x0_sd, solution.x_range, "solve again")
    within("y0", model.y0 + scores * model.y0_sd, solution.y_range, "solve again")
    return solution.derived(lambda pair: _read_for(model, pair) if pair is solution.pair else pair)


def _read_for(model: Model, pair: Pair) -> Pair:
    """The same levels, read for a ``model`` that differs in nothing that moves the hedge."""
    fine = Approximation(pair.fine.scheme, pair.fine.solved, model)
    coarse = Approximation(pair.coarse.scheme, pair.coarse.solved, model)
    start_gap = pair.start_gap
    if (model.x0, model.y0) != (pair.fine.model.x0, pair.fine.model.y0):
        start_gap = _start_gap(Comparison(fine, coarse, pair.tol), missed=bool(pair.shortcoming))
    return replace(pair, fine=fine, coarse=coarse, start_gap=start_gap)


def _solved_again(solution: Solution, model: Model) -> Any:
    old = solution.survey
    survey = Survey(model, old.equations.coupled, old.named_x, old.named_y)
    tol = solution.pair.tol
    if not isinstance(solution, Equilibrium):
        return solve(survey, tol, solution.pair.fine.scheme.controls.fixed)
    game = solution.game
    surveys = [pair.fine.survey for pair in game.pairs]
    own = surveys.index(old)
    surveys[own] = survey
    start = {name: partial(solution.mean, name) for name in solution.pair.fine.means}
    return equilibrium(surveys, game.shares, tol, replace(game.loop, start=start))[own]
