"""The quantities that the experiments report, computed from the default solver's results.

Wrap any of them in ``numerical_error`` for an error bar. Of those that take a solution,
``initial_value``, ``initial_hedge``, ``discounted_expenditure`` and ``finite_market`` take one on a
grid too.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy.optimize import minimize_scalar

from ._support.arrays import TINY, Array, expand
from ._support.errors import real, tolerance
from .api import TOL, equilibrium
from .common import policy
from .highorder import results
from .highorder.results import Equilibrium, Solution, numerical_error
from .highorder.solver import announce, restart, solve
from .model import Model, ou
from .model.breaks import HAIR
from .model.equations import COUPLING, Equations
from .model.survey import Survey
from .monotone.forward import population
from .monotone.solution import GridSolution
from .montecarlo.market import finite_market

__all__ = [
    "best_constant_hedge",
    "constant_hedge",
    "cumulative_exposure",
    "discounted_expenditure",
    "expected",
    "finite_market",
    "first_order_condition",
    "initial_hedge",
    "initial_value",
    "mean_value",
    "numerical_error",
    "planner",
    "restart",
    "social_cost",
    "unhedged_exposure",
]

F = TypeVar("F", bound=Callable)

#: The step of the finite differences: far above rounding, and far below any element.
_STEP = 1e-4


def _start(solution: policy.Solution) -> tuple[float, float]:
    if not isinstance(solution, policy.Solution):
        raise ValueError(f"solution must be the solution of one model, not {solution!r}")
    return solution.model.x0, solution.model.y0


def _default_solver_only(function: F) -> F:
    """``function``, which refuses any other first argument than the default solver's result."""

    @wraps(function)
    def checked(solution: Any, *arguments: Any, **options: Any) -> Any:
        if not isinstance(solution, Solution):
            raise ValueError(
                "this needs the default solver's solution of one model, not a "
                f"{type(solution).__name__}. Solve without a grid, or estimate it with "
                "catlib.simulate; of an industry, choose one type, such as industry[0]"
            )
        return function(solution, *arguments, **options)

    return cast(F, checked)


expected = _default_solver_only(results.expected)
mean_value = _default_solver_only(results.mean_value)
_time_rule = _default_solver_only(results.time_rule)


def initial_value(solution: policy.Solution) -> float:
    """The value at the model's initial state."""
    x, y = _start(solution)
    return solution.value(x, y)


def initial_hedge(solution: policy.Solution) -> float:
    """The hedge at the model's initial state."""
    x, y = _start(solution)
    return solution.hedge(x, y)


def discounted_expenditure(solution: Solution | GridSolution) -> float:
    """The expected discounted spending on the hedge, up to the horizon."""
    if isinstance(solution, GridSolution):  # its hedge is held over each step
        law = population(solution.model, solution, solution.grid)
        t = law.times[:-1]
        weights = np.diff(law.times)
        hedges = (solution.hedge(law.grid.x, law.grid.y[:, None], date) for date in t)
        spending = map(solution.model.hedging_cost, hedges)
        rates = [np.sum(mass * rate) for mass, rate in zip(law.mass, spending, strict=False)]
    else:
        t, weights = _time_rule(solution)
        rates = solution.expenditure(t)
    return float(weights @ (np.exp(-solution.model.delta * t) * rates))


def cumulative_exposure(solution: Solution, p: float = 2) -> float:
    """The integral of A_p over time: the expected sum of the p-th powers of retained losses."""
    t, weights = _time_rule(solution)
    return float(weights @ solution.exposure(t, p))


def unhedged_exposure(model: Model, p: float = 2) -> float:
    """:func:`cumulative_exposure` without any hedge; for the paper's loss, in closed form."""
    survey = Survey(model)
    equations = survey.equations
    if not equations.scaled_loss or equations.prices_may_jump or equations.closes:
        return cumulative_exposure(announce(solve(survey, TOL, fixed=0.0)), p)
    t, weights = survey.calendar.graded_rule()
    exponent = p * ou.mean(model, model.y0, t) + (p * ou.sd(model, t, model.y0_sd)) ** 2 / 2
    price_moment = weights @ (equations.arrival_factor(t) * np.exp(exponent))
    return float(model.jumps.moment(p) * model.retention(0.0) ** p * price_moment)


def constant_hedge(model: Model, u: float, tol: float = TOL) -> Solution:
    """The cost of holding the hedge at u, as a solution whose ``value`` is that cost."""
    survey = Survey(model)
    if real("u", u, at_least=0.0) > model.u_max:
        raise ValueError(f"u must be at most u_max = {model.u_max:g}, not {u!r}")
    return announce(solve(survey, tolerance(tol, TOL), fixed=u))


def best_constant_hedge(model: Model) -> Solution:
    """:func:`constant_hedge` at the level that costs least from the initial state."""
    survey = Survey(model)

    @cache
    def held(u: float, tol: float = TOL) -> Solution:
        return solve(survey, tol, fixed=u)

    # A rough scan, with both sides of each break, finds the valley; a search then finds its floor.
    sides = survey.u.all[:, None] + HAIR * model.u_max * np.array([-1, 1])
    trials = np.union1d(np.linspace(0.0, model.u_max, 5), sides.clip(0.0, model.u_max))
    best = int(np.argmin([initial_value(held(u, tol=1e-2)) for u in trials]))
    found = minimize_scalar(
        lambda u: initial_value(held(float(u))),
        bounds=(trials[max(best - 1, 0)], trials[min(best + 1, trials.size - 1)]),
        options={"xatol": TOL},
    )
    return announce(min(held(float(found.x)), held(trials[best]), key=initial_value))


def planner(model: Model) -> Equilibrium:
    """The hedge that minimises the industry's total cost: the equilibrium of doubled weights."""
    _require_paper_coupling(model, "planner")
    names = "gamma_d", "gamma_s", "terminal_gamma_d", "terminal_gamma_s"
    return equilibrium(model.replace(**{name: 2 * getattr(model, name) for name in names}))


def social_cost(model: Model, outcome: Solution) -> float:
    """The mean cost, at the coupling weights of ``model``, if all insurers act as in ``outcome``.

    ``outcome`` is an equilibrium of the same model with any coupling weights, or the solution of
    one insurer who ignores the others.
    """
    _require_paper_coupling(model, "social_cost")
    cost = mean_value(outcome)
    t, weights = _time_rule(outcome)

    def unpaid(field: str, aggregate: str, t: Any) -> Any:
        """Averaged over the industry, a coupling is its weight times the square of its mean."""
        paid = getattr(outcome.model, field) if isinstance(outcome, Equilibrium) else 0.0
        weight = getattr(model, field) - paid
        return np.exp(-model.delta * t) * weight * outcome.mean(aggregate, t) ** 2

    for field, aggregate in ("gamma_s", "weak"), ("gamma_d", "surge"):
        cost += weights @ unpaid(field, aggregate, t)
        cost += unpaid(f"terminal_{field}", aggregate, model.horizon)
    return float(cost)


def _require_paper_coupling(model: Model, caller: str) -> None:
    own = COUPLING & Equations(model).replaced
    if own:
        raise ValueError(
            f"{caller} holds for the paper's coupling only, and {model} overrides "
            f"{' and '.join(sorted(own))}; state the planner's cost as a coupling of its own"
        )


@_default_solver_only
def first_order_condition(solution: Solution, x: float, y: float) -> tuple[float, float]:
    """The marginal cost and the marginal benefit of the hedge at t = 0, from the value alone.

    They are equal at an interior optimum. With ``u_max=0`` they are those of a first small hedge.
    The integral has its own quadrature, so this checks the solver's; landings left of ``x_range``
    continue the value as a power.
    """
    model = solution.model
    equations = solution.survey.equations
    value = solution.unwatched().value
    means = solution.pair.fine.crowd_at(0.0)
    price = y + equations.log_scarcity(means)
    factor = float(equations.arrival_factor(0.0))
    edge = solution.x_range[0] + _STEP
    u = solution.hedge(x, y)
    hedges = np.clip([u - _STEP, u + _STEP], 0.0, max(model.u_max, _STEP))

    def slope(points: Array, y: Any) -> Array:
        inside = np.maximum(points, edge)
        rise = value(inside + _STEP, y) - value(inside - _STEP, y)
        depth = np.maximum(model.x_crit - points, TINY) / (model.x_crit - edge)
        return rise / (2 * _STEP) * np.maximum(depth, 1.0) ** (model.growth - 1)

    def marginal(values: Array) -> Array:
        """The derivative in the hedge of ``values``, whose last axis holds the two ``hedges``."""
        return np.diff(expand(values, hedges))[..., 0] / np.ptp(hedges)

    here, behind = slope(np.array([x, x - 10 * _STEP]), y)
    curvature = (here - behind) / (10 * _STEP)
    cost = marginal(equations.running(0.0, x, y, hedges, means))
    cost += marginal(equations.drift(x, y, hedges)) * here
    cost += marginal(equations.volatility(x, y, hedges) ** 2 / 2) * curvature

    # Where a loss meets a ruin level the slope jumps, and only narrow bands of marks see it.
    z, rates = equations.jumps.rule(0.001 if equations.closes else 0.05, equations.order)
    after = slope(x - equations.loss(price, z, u), y + equations.price_jump(z))
    saved = -marginal(equations.loss(price, z[:, None], hedges))
    income = marginal(equations.net_income(price, hedges, factor, solution.survey.mean_factor))
    return float(cost), float(factor * rates @ (saved * (here - after)) - income * here)
