"""A test for a model: three engines that share its equations, and none of their numerics."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from . import api
from ._support.errors import warn_caller, whole
from ._support.quadrature import normal_rule
from .highorder.comparison import LOOSER
from .highorder.results import Solution, mean_value, numerical_error
from .model import Model
from .model.survey import Survey
from .monotone.grid import stretched
from .monotone.solution import GridSolution
from .montecarlo.simulation import simulate

_TOL = 1e-3  # of the default solver, and of the loop on a grid: far below the other margins
#: As shares of the value: the least margin of the grid, and the allowance for a simulation's step.
_LEAST_MARGIN = 0.01
_STEP_BIAS = 0.005
_STANDARD_ERRORS = 4
_QUANTILES = 4000  # of an initial law; they miss a three-thousandth of its variance
#: If a scheme is at its first order, halving its steps divides its change by about two.
_FIRST_ORDER = (1.5, 3.0)


@dataclasses.dataclass(frozen=True)
class Answer:
    """One engine's ``value`` at the start, the ``margin`` that it allows itself, and its hedge.

    ``doubt`` is the reason, if any, why that margin cannot be trusted.
    """

    value: float
    margin: float
    hedge: float | None
    doubt: str = ""


@dataclasses.dataclass(frozen=True, repr=False)
class CrossCheck:
    """The answers of the three engines.

    Attributes
    ----------
    default, monotone, simulation
        Each has a ``value``, a ``margin`` and, but for the simulation, a ``hedge``.
    verdicts
        For each of the last two, ``"cannot tell"`` if it has a ``doubt``. Else ``"agrees"`` if it
        is within the sum of its own margin and the default solver's, and ``"disagrees"`` if not.
        It is about the values: the grid's hedge moves in steps of ``u_max / 20``.
    agree
        Whether one engine agrees, and none disagrees.
    """

    default: Answer
    monotone: Answer
    simulation: Answer

    @property
    def verdicts(self) -> dict[str, str]:
        def verdict(other: Answer) -> str:
            allowed = other.margin + self.default.margin + 1e-12
            if other.doubt:
                return "cannot tell"
            return "agrees" if abs(other.value - self.default.value) <= allowed else "disagrees"

        return {"monotone": verdict(self.monotone), "simulation": verdict(self.simulation)}

    @property
    def agree(self) -> bool:
        return "agrees" in self.verdicts.values() and "disagrees" not in self.verdicts.values()

    def __repr__(self) -> str:
        return f"CrossCheck(agree={self.agree})"


def cross_check(
    model: Model, *, equilibrium: bool = False, effort: int = 1, seed: int = 42
) -> CrossCheck:
    """Run the three engines on ``model``, and print their answers side by side.

    The value is the expected cost from the initial law. The margin of the default solver is its
    error there. The monotone scheme is extrapolated from two stretched grids, and its margin is
    half of what the finer one changed, or 1% if that is more. The simulation follows the default
    solver's hedge; its margin is four standard errors, and 0.5% for the bias of its step.

    An engine that misses may be too coarse to judge: a grid, if the model has steps between its
    nodes or if a third grid shows that it is not yet at its first order; a simulation, if a few
    paths carry its variance or if a longer step moves it. It then *cannot tell*, and neither can
    one whose margin exceeds the value. Unless the result's ``agree`` holds, there is an
    :class:`AccuracyWarning`. Agreement shows that the equations were solved, not that they are the
    ones meant.

    Parameters
    ----------
    model
        The problem, usually of a subclass.
    equilibrium
        Solve the mean field game, and so use the coupling, the aggregates and the scarcity.
    effort
        Multiplies the paths, the steps and each axis of the grids; 2 takes about ten times as long.
    seed
        For the simulation.
    """
    effort = whole("effort", effort, at_least=1)
    best: Any = (api.equilibrium if equilibrium else api.solve)(model, tol=_TOL)
    size, error = _size_and_error(best)
    default = Answer(mean_value(best), error, best.hedge(model.x0, model.y0))
    years = max(model.horizon / 5, 1.0)  # the sizes below suit five years
    others = (
        _on_grids(best.survey, default, size, years, effort),
        _simulated(best, default, size, years, effort, seed),
    )
    result = CrossCheck(default, *(_unless_vague(answer, size) for answer in others))
    _print_table(result)

    advice = f"try effort={2 * effort}"
    if "disagrees" in result.verdicts.values():
        warn_caller(f"the engines disagree on {model} by more than their margins; {advice}")
    elif not result.agree:
        warn_caller(f"neither other engine can tell whether {model} is solved; {advice}")
    return result


def _size_and_error(best: Solution) -> tuple[float, float]:
    """The size of the value at the start, and its absolute error.

    A value that cannot be told from 0 takes the size against which small values are measured.
    """
    size = abs(mean_value(best))
    error = max(best.pair.start_gap, numerical_error(mean_value, best))
    if size <= LOOSER * error:
        size = max(size, best.pair.floor)
    return size, error


def _unless_vague(answer: Answer, size: float) -> Answer:
    """A margin above the ``size`` of the value would agree with anything."""
    if answer.doubt or answer.margin <= size or not size:
        return answer
    return dataclasses.replace(answer, doubt="its margin exceeds the value")


def _print_table(result: CrossCheck) -> None:
    print(f"{'engine':<17}{'value':>10}{'margin':>9}{'hedge':>7}")
    names = "default solver", "monotone scheme", "simulation"
    answers = result.default, result.monotone, result.simulation
    for name, answer, verdict in zip(names, answers, ["", *result.verdicts.values()], strict=True):
        hedge = "" if answer.hedge is None else f"{answer.hedge:.2f}"
        verdict += f": {answer.doubt}" if verdict == "cannot tell" else ""
        print(f"{name:<17}{answer.value:#10.4g}{answer.margin:9.0e}{hedge:>7}  {verdict}".rstrip())


def _on_grids(survey: Survey, default: Answer, size: float, years: float, effort: int) -> Answer:
    """The monotone scheme, extrapolated."""
    model = survey.model
    # The coarser grid's intervals in t, x and y. They are few, so that a check is quick.
    counts = effort * np.array([math.ceil(12 * years), 100, 10])

    def solved(scale: float) -> GridSolution:
        nt, nx, ny = np.ceil(scale * counts).astype(int)
        grid = stretched(survey, nt, nx, ny, nu=20 * effort)
        if survey.equations.coupled:
            return api.equilibrium(model, grid, tol=_TOL)
        return api.solve(model, grid)

    coarse = _initial_mean(solved(1))
    solution = solved(2)
    fine = _initial_mean(solution)
    change = fine - coarse  # first order: as much again is left
    margin = max(abs(change) / 2, _LEAST_MARGIN * size)
    answer = Answer(fine + change, margin, solution.hedge(model.x0, model.y0))
    if abs(answer.value - default.value) <= margin + default.margin:
        return answer
    if doubt := _unseen(survey):
        return dataclasses.replace(answer, doubt=doubt)
    earlier_change = coarse - _initial_mean(solved(0.5))
    least, most = _FIRST_ORDER  # for the ratio of the two changes, here multiplied out
    if least * change**2 < earlier_change * change < most * change**2:
        return answer
    return dataclasses.replace(answer, doubt="its grids do not yet converge at first order")


def _unseen(survey: Survey) -> str:
    """What the model has that all grids may miss alike, so that their difference hides it."""
    axes = {"surplus": survey.x, "the price": survey.y, "the hedge": survey.u, "the mark": survey.z}
    for name, breaks in axes.items():
        if breaks.steps.size or breaks.knots.size or breaks.moving:
            return f"the model has steps or fine detail in {name} between the grid's nodes"
    return ""


def _simulated(
    best: Any, default: Answer, size: float, years: float, effort: int, seed: int
) -> Answer:
    """The cost of the default solver's hedge."""
    paths = 20_000 * effort
    steps = math.ceil(200 * years) * effort
    run = simulate(best.model, best, paths, seed, steps=steps)
    margin = _STANDARD_ERRORS * run.cost.se + _STEP_BIAS * size
    answer = Answer(run.cost.mean, margin, None)
    miss = abs(answer.value - default.value) - default.margin
    if miss <= margin:
        return answer
    squares = np.sort((run.outcomes.weight * (run.outcomes.cost - run.cost.mean)) ** 2)
    if squares[-10:].sum() > squares.sum() / 2:
        return dataclasses.replace(answer, doubt="ten paths carry most of its variance")
    # A first-order bias is a third of what steps four times as long add to it.
    longer = simulate(best.model, best, paths, seed, steps=steps // 4).cost
    if miss <= margin + abs(longer.mean - answer.value) / 3:
        return dataclasses.replace(answer, doubt="its step is too long")
    return answer


def _initial_mean(solution: GridSolution) -> float:
    """A grid's value at t = 0, averaged over the initial law."""
    model = solution.model
    scores, weights = normal_rule(24)
    # In surplus the value may jump, as at a ruin level, so many quantiles serve better than Gauss.
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    x = np.clip(model.x0 + model.x0_sd * quantiles, *solution.x_range)
    y = np.clip(model.y0 + model.y0_sd * scores, *solution.y_range)
    return float(solution.value(x[:, None], y).mean(axis=0) @ weights)
