"""The two front doors: to the high-order solver or, given a grid, to the paper's scheme."""

import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from ._support.arrays import Interval
from ._support.errors import real, tolerance, whole
from .common.industry import Industry
from .common.meanfield import Loop, Start
from .highorder import solver
from .highorder.results import Equilibrium, Solution
from .model import Model
from .model.survey import Survey
from .monotone import game
from .monotone.backward import backward
from .monotone.game import GridEquilibrium
from .monotone.grid import Grid
from .monotone.runtime import prepare
from .monotone.solution import GridSolution

#: The default ``tol`` of the default solver, and that of the mean field loop on a grid.
TOL, _GRID_TOL = 1e-4, 1e-6


@overload
def solve(
    model: Model,
    grid: None = None,
    *,
    tol: float | None = None,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
) -> Solution: ...
@overload
def solve(model: Model, grid: Grid) -> GridSolution: ...
def solve(
    model: Model,
    grid: Grid | None = None,
    *,
    tol: float | None = None,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
) -> Solution | GridSolution:
    """The value and the optimal hedge of one insurer, who ignores the others.

    Parameters
    ----------
    model
        The problem. Its coupling weights are not used.
    grid
        Without one, the unbounded model is solved to ``tol``. With one, the result is that of the
        paper's monotone scheme on that grid, and the other arguments do not apply.
    tol
        The relative error wanted in the value, 1e-4 by default; the hedge is held to ten times
        that. If it cannot be reached at the start or in a named range, or the states that the
        insurer reaches miss it tenfold on average, an :class:`AccuracyWarning` gives the error.
        Any other state that misses it warns when it is read.
    x_range, y_range
        States to cover, and to hold to ``tol``, beyond those that the model itself suggests.
    """
    survey = Survey(model, x_range=x_range, y_range=y_range)
    if grid is None:
        return solver.announce(solver.solve(survey, tolerance(tol, TOL)))
    _refuse_with_grid(tol=tol, x_range=x_range, y_range=y_range)
    chain = prepare(survey, grid)
    return GridSolution(chain, backward(chain))


@overload
def equilibrium(model: Model, grid: None = None, **options: Any) -> Equilibrium: ...
@overload
def equilibrium(model: Model, grid: Grid, **options: Any) -> GridEquilibrium: ...
@overload
def equilibrium(model: Sequence[Model], grid: Grid | None = None, **options: Any) -> Industry: ...
def equilibrium(  # type: ignore[misc]
    model: Model | Sequence[Model],
    grid: Grid | None = None,
    *,
    tol: float | None = None,
    method: str = "accelerated",
    max_iterations: int = 100,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
    shares: Sequence[float] | None = None,
    damping: float | None = None,
    start: Start | None = None,
) -> Equilibrium | GridEquilibrium | Industry:
    """The mean field equilibrium: a hedge that is optimal against the population it produces.

    Parameters
    ----------
    model
        The problem, with its coupling in use. For several types of insurer, a list of models with
        one horizon and the same aggregates; the result is then an ``Industry``.
    grid, x_range, y_range
        As for :func:`solve`.
    tol
        Without a grid, as for :func:`solve`. With one, the residual at which the loop stops,
        1e-6 by default.
    method
        ``"accelerated"``, or with a grid ``"damped"``: the paper's loop, from four starting flows.
    max_iterations
        Best responses allowed to one loop before it raises :class:`ConvergenceError`.
    shares
        The share of each type in the population. They sum to 1.
    damping
        The share of the way, above 0 and at most 1, that a pass moves towards what it has found.
        By default 1 for the accelerated loop, and the paper's 0.25 for the damped one.
    start
        A first guess at some of the means, such as ``{"weak": 0.1}``: for each name a number or a
        function of time. If there are several equilibria, it decides which is found.
    """
    models, weights = _types(model, shares)
    surveys = [Survey(kind, True, x_range, y_range) for kind in models]
    limit = whole("max_iterations", max_iterations, at_least=1)
    if method not in ("accelerated", "damped") or (method == "damped" and grid is None):
        raise ValueError(f"method must be 'accelerated', or 'damped' with a grid, not {method!r}")
    if damping is not None and real("damping", damping, above=0.0) > 1:
        raise ValueError(f"damping must be above 0 and at most 1, not {damping!r}")
    accelerated = method == "accelerated"
    loop = Loop(limit, damping or (1.0 if accelerated else game.DAMPING), accelerated, start)

    found: Sequence[Any]
    if grid is None:
        found = solver.equilibrium(surveys, weights, tolerance(tol, TOL), loop)
        solver.announce(found[0])
    else:
        _refuse_with_grid(x_range=x_range, y_range=y_range)
        found = game.equilibrium(surveys, weights, grid, tolerance(tol, _GRID_TOL), loop)
    return found[0] if isinstance(model, Model) else Industry(found, weights)


def _types(model: Any, shares: Any) -> tuple[list[Model], list[float]]:
    """The types of insurer and their shares, checked."""
    if not isinstance(model, list | tuple):
        if shares is not None:
            raise ValueError("shares has no effect on one model; give a list of models")
        return [model], [1.0]
    if not model or not all(isinstance(kind, Model) for kind in model):
        raise ValueError(f"model must be a catlib.Model or a list of them, not {model!r}")
    if np.shape(shares) != (len(model),):
        raise ValueError(f"shares must be {len(model)} numbers, one for each type, not {shares!r}")
    weights = [real("shares", share, at_least=0.0) for share in shares]
    if not math.isclose(sum(weights), 1.0):
        raise ValueError(f"shares must sum to 1, not {sum(weights):g}")
    if len(horizons := sorted({kind.horizon for kind in model})) > 1:
        raise ValueError(f"all types must have one horizon, not {horizons}")
    return list(model), weights


def _refuse_with_grid(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} = {value!r} has no effect with a grid; give one or the other")
