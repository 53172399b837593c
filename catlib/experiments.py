"""The quantities that the experiments report, computed from the default solver's results.

Wrap any of them in ``numerical_error`` for an error bar.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ._support.arrays import TINY, Array, expand
from ._support.errors import real, tolerance
from .api import TOL, equilibrium
from .common.policy import unwatched
from .highorder.results import (
    Equilibrium,
    Solution,
    expected,
    finest,
    mean_value,
    numerical_error,
    time_rule,
)
from .highorder.solver import announce, restart, solve
from .model import Model, ou
from .model.breaks import HAIR
from .model.equations import COUPLING, Equations
from .model.survey import Survey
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


def initial_value(solution: Solution) -> float:
    """The value at the model's initial state."""
    return solution.value(solution.model.x0, solution.model.y0)


def initial_hedge(solution: Solution) -> float:
    """The hedge at the model's initial state."""
    return solution.hedge(solution.model.x0, solution.model.y0)


def discounted_expenditure(solution: Solution) -> float:
    """The expected discounted spending on the hedge, up to the horizon."""
    t, w = time_rule(solution)
    return float(w @ (np.exp(-solution.model.delta * t) * solution.expenditure(t)))


def cumulative_exposure(solution: Solution, p: float = 2) -> float:
    """The integral of A_p over time: the expected sum of the p-th powers of retained losses."""
    t, w = time_rule(solution)
    return float(w @ solution.exposure(t, p))


def unhedged_exposure(model: Model, p: float = 2) -> float:
    """:func:`cumulative_exposure` without any hedge; for the paper's loss, in closed form."""
    survey = Survey(model)
    equations = survey.equations
    if not equations.scaled_loss or equations.prices_may_jump or equations.closes:
        return cumulative_exposure(announce(solve(survey, TOL, fixed=0.0)), p)
    t, w = survey.calendar.graded_rule()
    exponent = p * ou.mean(model, model.y0, t) + (p * ou.sd(model, t, model.y0_sd)) ** 2 / 2
    price_moment = w @ (equations.arrival_factor(t) * np.exp(exponent))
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


def social_cost(model: Model, outcome: Equilibrium) -> float:
    """The mean cost, at the coupling weights of ``model``, if all insurers act as in ``outcome``.

    ``outcome`` is an equilibrium of the same model with any coupling weights.
    """
    _require_paper_coupling(model, "social_cost")
    solved, end = outcome.model, model.horizon
    # The horizon is one more date, with the weight 1, for the terminal coupling.
    t, w = time_rule(outcome)
    t = np.append(t, end)
    w = np.append(w, 1.0) * np.exp(-model.delta * t)
    # Averaged over the industry, a coupling is its weight times the square of its mean.
    cost = mean_value(outcome)
    for name, mean in ("gamma_s", outcome.mean("weak", t)), ("gamma_d", outcome.mean("surge", t)):
        running = getattr(model, name) - getattr(solved, name)
        final = getattr(model, f"terminal_{name}") - getattr(solved, f"terminal_{name}")
        cost += running * (w[:-1] @ mean[:-1] ** 2) + final * w[-1] * mean[-1] ** 2
    return float(cost)


def _require_paper_coupling(model: Model, caller: str) -> None:
    if own := COUPLING & Equations(model).replaced:
        raise ValueError(
            f"{caller} holds for the paper's coupling only, and {model} overrides "
            f"{' and '.join(sorted(own))}; state the planner's cost as a coupling of its own"
        )


def first_order_condition(solution: Solution, x: float, y: float) -> tuple[float, float]:
    """The marginal cost and the marginal benefit of the hedge at t = 0, from the value alone.

    They are equal at an interior optimum. The integral has its own quadrature, so this checks the
    solver's; landings left of ``x_range`` continue the value as a power.
    """
    model, u, edge = solution.model, solution.hedge(x, y), solution.x_range[0]
    level, value = finest(solution), unwatched(solution).value
    equations, means = level.survey.equations, level.crowd_at(0.0)
    step = 1e-4  # of the differences: far above rounding, and far below any element
    hedges = np.clip([u - step, u + step], 0.0, model.u_max)
    price, factor = y + equations.log_scarcity(means), float(equations.arrival_factor(0.0))

    def slope(points: Array, y: Any) -> Array:
        inside = np.maximum(points, edge + step)
        rise = value(inside + step, y) - value(inside - step, y)
        depth = np.maximum(model.x_crit - points, TINY) / (model.x_crit - edge - step)
        return rise / (2 * step) * np.maximum(depth, 1.0) ** (model.growth - 1)

    def marginal(values: Array) -> Array:
        """The derivative in the hedge of ``values``, whose last axis holds the two ``hedges``."""
        return np.diff(expand(values, hedges))[..., 0] / np.diff(hedges)[0]

    here, behind = slope(np.array([x, x - 10 * step]), y)
    cost = marginal(equations.running(0.0, x, y, hedges, means))
    cost += marginal(equations.drift(x, y, hedges)) * here
    cost += marginal(equations.volatility(x, y, hedges) ** 2 / 2) * (here - behind) / (10 * step)

    # Where a loss meets a ruin level the slope jumps, and only narrow bands of marks see it.
    z, rates = equations.jumps.rule(0.001 if equations.closes else 0.05, equations.order)
    after = slope(x - equations.loss(price, z, u), y + equations.price_jump(z))
    saved = -marginal(equations.loss(price, z[:, None], hedges))
    income = marginal(equations.net_income(price, hedges, factor, level.survey.mean_factor))
    return float(cost), float(factor * rates @ (saved * (here - after)) - income * here)
