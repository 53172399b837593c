"""One solve, from the survey to the result: refine, audit, and if need be survey again."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._support.arrays import Array, Interval, within
from .._support.errors import warn_caller
from .._support.threads import serial_blas
from ..common.meanfield import Flow, Loop, Response, pooled
from ..model import Model, ou
from ..model.breaks import HAIR
from ..model.calendar import Calendar
from ..model.survey import Survey
from .approximation import Approximation
from .audit import Findings, audit
from .comparison import RANGE, Gap
from .curves import Curves, exchange_dates
from .layout import Layout
from .refinement import Refined, refine
from .results import Accuracy, Equilibrium, Pair, Solution
from .scheme import Scheme

S = TypeVar("S", bound=Solution)

#: The audit is good to a small factor, so it must find this many times the tolerance to count.
_AUDIT_MARGIN = 3.0
_MOST_SURVEYS = 3
#: A break is placed, and its sides are read, only to a hair, which both levels share.
_LEAST_ERROR = 10 * HAIR
#: A domain that was too short is made this many times as wide, which takes a few more elements.
_WIDENING = 30.0
#: The means of a game must settle to this share of the tolerance, to leave the rest to the levels.
_LOOP_SHARE = 1 / 3
#: A round of the loop is a backward and a forward pass, and a level needs two rounds or more.
_FEWEST_PASSES = 4
#: A mean below this is measured against it.
_SMALL_MEAN = 1e-6
#: A scheme is built for this much more log P than one guess needs, so that the next one fits too.
_ROOM_IN_SCARCITY = 0.05

#: Fields that, in the benchmark, enter the closed-form surge value alone.
_PRICE_FIELDS = ("zeta", "m", "terminal_zeta", "gamma_d", "terminal_gamma_d")
#: Fields that, in the benchmark, move the hedge in an equilibrium only.
_COUPLING_FIELDS, _START_FIELDS = ("gamma_s", "terminal_gamma_s"), ("x0", "y0", "x0_sd", "y0_sd")


def solve(survey: Survey, tol: float, fixed: float | None = None) -> Solution:
    """The single insurer's problem, or the cost of the constant hedge ``fixed``."""

    def refined(surveys: Sequence[Survey]) -> Refined:
        def solve_on(layouts: list[Layout]) -> tuple[list[Approximation], int]:
            scheme = Scheme(surveys[0], layouts[0], fixed)
            level = Approximation(scheme, scheme.backward())
            if surveys[0].equations.closes:  # the law gives the chance of ruin, and may be unstable
                _ = level.laws
            return [level], 1

        return refine(surveys, surveys[0].calendar, tol, solve_on)

    (pair,), (accuracy,) = _verified([survey], tol, refined)
    return Solution(pair, accuracy)


def equilibrium(
    surveys: Sequence[Survey], shares: Sequence[float], tol: float, loop: Loop
) -> list[Equilibrium]:
    """One equilibrium for each type of insurer."""
    residuals: list[float] = []

    def refined(surveys: Sequence[Survey]) -> Refined:
        game = _Game(surveys, shares, tol, loop, residuals)
        return refine(surveys, game.calendar, tol, game.solve_on, _FEWEST_PASSES)

    pairs, accuracies = _verified(surveys, tol, refined)
    return [Equilibrium(pairs, shares, n, own, residuals) for n, own in enumerate(accuracies)]


def announce(solution: S) -> S:
    """Warn if the tolerance was missed."""
    if solution.shortcoming:
        warn_caller(solution.shortcoming)
    return solution


def _verified(
    surveys: Sequence[Survey], tol: float, refined: Callable[[Sequence[Survey]], Refined]
) -> tuple[list[Pair], list[Accuracy]]:
    """Refine, and audit. What the audit finds goes to a new survey, or else into the error."""
    # For each type whose domain has just been widened, the value that the narrower one gave.
    narrower: list[float | None] = [None] * len(surveys)
    for _ in range(_MOST_SURVEYS):
        result = refined(surveys)
        findings = list(map(_audit, result.fine, result.gaps, narrower))
        revised = [_revised(old, found, tol) for old, found in zip(surveys, findings, strict=True)]
        if revised == list(surveys):
            break
        for n, level in enumerate(result.fine):
            widened = revised[n].x_range != surveys[n].x_range
            narrower[n] = level.mean_value() if widened else None
        surveys = revised

    shortcoming = result.shortcoming
    worst = max(filter(None, findings), key=lambda found: found.total, default=None)
    if worst is not None and worst.total > _AUDIT_MARGIN * tol:
        missed = f"tol = {tol:.0e} was not reached:"
        shortcoming = (
            f"{missed} the model has detail {worst.place} that the solver "
            f"does not resolve, and that moves the value by about {worst.total:.0e} (relative). A "
            "step or kink that shifts with another variable does that; smooth it, or check the "
            f"result by simulation. {shortcoming.replace(missed, 'Besides,')}"
        ).strip()
    accuracies = []
    for gap, found in zip(result.gaps, findings, strict=True):
        unseen = max(found.total, _LEAST_ERROR) if found else 0.0
        error, start = max(gap.value, unseen), max(gap.start, unseen)
        # If no warning is due now, a state that misses the tolerance gives one when it is read.
        watched = gap.misses[RANGE] > 1 and not shortcoming
        accuracies.append(Accuracy(error, gap.hedge, shortcoming, tol, watched, gap.floor, start))
    return list(map(Pair, result.fine, result.coarse)), accuracies


def _audit(level: Approximation, gap: Gap, narrower: float | None) -> Findings | None:
    """The audit of ``level``. ``narrower`` is the value that a shorter domain gave, if one did."""
    if level.survey.equations.standard:  # the survey knows these equations, and does not guess
        return None
    value = level.mean_value()
    size = max(abs(value), gap.floor)
    with serial_blas():
        findings = audit(level, size)
    if narrower is not None:  # what the widening changed bounds what is left
        findings.effects["ends"] = min(findings.effects["ends"], abs(value - narrower) / size)
    return findings


def _revised(survey: Survey, findings: Findings | None, tol: float) -> Survey:
    """A survey that has learnt something from the ``findings``, or else the same one."""
    if findings is None or findings.total <= _AUDIT_MARGIN * tol:
        return survey
    if findings.effects["ends"] > tol:
        return survey.revised(findings.anchors, _WIDENING)
    # The audit's anchors may show a second survey breaks that the first one missed.
    second = survey.revised(findings.anchors, 1.0)
    axes = [axis for axis in "txyuz" if findings.effects[axis] > tol]
    learnt = any(getattr(second, a).all.size > getattr(survey, a).all.size for a in axes)
    return second if learnt else survey


class _Game:
    """The mean field loop at each level that the refinement asks for.

    Each level starts from the means that the one before has found, and adds to ``residuals``.
    """

    def __init__(
        self,
        surveys: Sequence[Survey],
        shares: Sequence[float],
        tol: float,
        loop: Loop,
        residuals: list[float],
    ) -> None:
        self._surveys, self._shares, self._tol = surveys, shares, _LOOP_SHARE * tol
        self._loop, self._residuals = loop, residuals
        # A break of any type's makes the means jump, and so is a break for all.
        self.calendar = Calendar.joined(*(survey.calendar for survey in surveys))
        self._dates = exchange_dates(self.calendar)
        own = pooled(shares, map(self._standing_still, surveys))
        self._means: Flow = loop.first_guess(own, self._dates)

    def solve_on(self, layouts: list[Layout]) -> tuple[Sequence[Approximation], int]:
        """The equilibrium on these layouts, and the passes that the next one should take."""
        schemes: dict[int, Scheme] = {}

        def respond(guess: Flow) -> Response:
            crowd, levels = Curves(self.calendar, self._dates, guess), []
            for n, (survey, layout) in enumerate(zip(self._surveys, layouts, strict=True)):
                schemes[n] = self._scheme(survey, layout, crowd, schemes.get(n))
                levels.append(Approximation(schemes[n], schemes[n].backward(crowd)))
            flows = ({name: f(self._dates) for name, f in own.means.items()} for own in levels)
            image = pooled(self._shares, flows)
            residual = 0.0
            for name, means in image.items():
                size = max(np.abs(means).max(), _SMALL_MEAN)
                residual = max(float(np.abs(means - guess[name]).max() / size), residual)
            return Response(image, residual, levels, [level.aggregates for level in levels])

        response, residuals = self._loop.run(respond, self._means, self._tol)
        self._means = response.image
        self._residuals += residuals
        return response.solutions, max(2 * len(residuals), _FEWEST_PASSES)

    def _standing_still(self, survey: Survey) -> Flow:
        """The aggregates of insurers who stay where they start, with a middling hedge."""
        equations, model = survey.equations, survey.model
        own = equations.aggregates(model.x0, model.y0, equations.middling_hedge)
        means: dict[str, Array] = {name: np.full(self._dates.size, own[name]) for name in own}
        if survey.closed_form:  # then this mean is known
            means["surge"] = ou.surge_moment(model, self._dates)
        return means

    def _scheme(self, survey: Survey, layout: Layout, crowd: Curves, last: Scheme | None) -> Scheme:
        """A scheme for the range of log P under ``crowd``: the ``last`` one, if that covers it."""
        needed: Interval = 0.0, 0.0
        if survey.equations.scarce:
            logs = [survey.equations.log_scarcity(means) for means in crowd.at(self._dates)]
            needed = min(logs), max(logs)
        if last is not None and last.scarcities[0] <= needed[0] <= needed[1] <= last.scarcities[1]:
            return last
        room = _ROOM_IN_SCARCITY if any(needed) else 0.0
        return Scheme(survey, layout, scarcities=(needed[0] - room, needed[1] + room))


def harmless_fields(coupled: bool) -> tuple[str, ...]:
    """The weights that cannot move the hedge of a model whose ``Equations.shares_solves``."""
    return _PRICE_FIELDS + (() if coupled else _COUPLING_FIELDS)


def restart(solution: S, model: Model) -> S:
    """The solution of ``model``, which differs only in what cannot move the benchmark's hedge.

    That is the weights on prices, and for a single insurer also the coupling and the initial law.
    Nothing is solved, unless the model overrides a method or has a ruin level: those fields may
    then do anything, and it is solved again.
    """
    old, survey, coupled = solution.model, solution._survey, isinstance(solution, Equilibrium)
    if type(old) is not type(model):
        raise ValueError("a change in the class moves the hedge, so it needs a new solve")
    free = harmless_fields(coupled) + (() if coupled else _START_FIELDS)
    for field in dataclasses.fields(model):
        before, after = getattr(old, field.name), getattr(model, field.name)
        if field.name not in free and not (before is after or np.array_equal(before, after)):
            raise ValueError(f"a change in {field.name} moves the hedge, so it needs a new solve")
    if not survey.equations.shares_solves:
        return _solved_again(solution, model)
    for name, ends in ("x0", solution.x_range), ("y0", solution.y_range):
        spread = np.array([-3, 3]) * getattr(model, f"{name}_sd")
        within(name, getattr(model, name) + spread, ends, "solve again")
    moved: Any = solution._for_model(model)
    return moved


def _solved_again(solution: Solution, model: Model) -> Any:
    old, tol = solution._survey, solution._accuracy.tol
    survey = Survey(model, old.equations.coupled, old.named_x, old.named_y)
    if not isinstance(solution, Equilibrium):
        return announce(solve(survey, tol, solution._level.scheme.controls.fixed))
    surveys = [survey if kind is solution._pair else kind.fine.survey for kind in solution._types]
    return announce(equilibrium(surveys, solution._shares, tol, Loop())[solution._own])
