"""The two front doors: to the high-order solver or, given a grid, to the paper's scheme."""

from typing import TYPE_CHECKING, overload

from .arrays import Interval
from .errors import tolerance, whole
from .highorder import refinement
from .highorder.layout import window
from .highorder.solution import Equilibrium, Solution
from .model import Model, check_solvable
from .monotone.grid import Grid, check_grid

if TYPE_CHECKING:
    from .monotone.game import GridEquilibrium
    from .monotone.solution import GridSolution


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
def solve(model: Model, grid: Grid) -> "GridSolution": ...
def solve(
    model: Model,
    grid: Grid | None = None,
    *,
    tol: float | None = None,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
) -> "Solution | GridSolution":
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
        that. If it cannot be reached, an :class:`AccuracyWarning` gives the error that was.
    x_range, y_range
        States to cover beyond those that the model itself suggests.
    """
    check_solvable(model)
    if grid is None:
        view = window(model, x_range, y_range)
        return refinement.solve(model, view, tolerance(tol, 1e-4))._announce()
    _refuse_with_grid(tol=tol, x_range=x_range, y_range=y_range)
    check_grid(model, grid)

    from .monotone.backward import backward
    from .monotone.chain import Chain
    from .monotone.solution import GridSolution

    chain = Chain(model, grid)
    return GridSolution(chain, backward(chain))


@overload
def equilibrium(
    model: Model,
    grid: None = None,
    *,
    tol: float | None = None,
    method: str = "accelerated",
    max_iterations: int = 100,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
) -> Equilibrium: ...
@overload
def equilibrium(
    model: Model,
    grid: Grid,
    *,
    tol: float | None = None,
    method: str = "accelerated",
    max_iterations: int = 100,
) -> "GridEquilibrium": ...
def equilibrium(
    model: Model,
    grid: Grid | None = None,
    *,
    tol: float | None = None,
    method: str = "accelerated",
    max_iterations: int = 100,
    x_range: Interval | None = None,
    y_range: Interval | None = None,
) -> "Equilibrium | GridEquilibrium":
    """The mean field equilibrium: a hedge that is optimal against the population it produces.

    Parameters
    ----------
    model, grid, x_range, y_range
        As for :func:`solve`, with the coupling weights in use.
    tol
        Without a grid, as for :func:`solve`. With one, the residual at which the loop stops,
        1e-6 by default.
    method
        ``"accelerated"``, or with a grid ``"damped"``: the paper's loop, from four starting flows.
    max_iterations
        Best responses allowed to one loop before it raises :class:`ConvergenceError`.
    """
    check_solvable(model)
    limit = whole("max_iterations", max_iterations, at_least=1)
    if method not in ("accelerated", "damped") or (method == "damped" and grid is None):
        raise ValueError(f"method must be 'accelerated', or 'damped' with a grid, not {method!r}")
    if grid is None:
        view = window(model, x_range, y_range)
        return refinement.equilibrium(model, view, tolerance(tol, 1e-4), limit)._announce()
    _refuse_with_grid(x_range=x_range, y_range=y_range)
    tol = tolerance(tol, 1e-6)
    check_grid(model, grid)

    from .monotone import game
    from .monotone.chain import Chain

    loop = game.damped if method == "damped" else game.accelerated
    return loop(Chain(model, grid, copies=5 if method == "damped" else 3), tol, limit)


def _refuse_with_grid(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} = {value!r} has no effect with a grid; give one or the other")
