"""The mean field loop on a grid: freeze the population, find the best response, and move it.

The paper's loop mixes whole flows, a quarter at a time. But a flow enters the cost only through
M_S(t) and M_D(t), and no policy moves M_D, so the default loop accelerates on M_S alone.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..acceleration import Anderson
from ..arrays import Array
from ..errors import AccuracyWarning, ConvergenceError
from ..progress import progress
from .backward import Sweep, backward
from .chain import Chain
from .forward import Population, distance, forward
from .solution import GridSolution

DAMPING = 0.25
#: The paper's starting flows, as mixtures of constant hedges given in shares of u_max.
STARTS = {"no hedge": (0.0,), "full hedge": (1.0,), "half hedge": (0.5,), "mixture": (0.0, 1.0)}
_PATIENCE = 6


class GridEquilibrium(GridSolution):
    """A mean field equilibrium of the monotone scheme; its value includes the coupling.

    Attributes
    ----------
    population
        The law that the equilibrium hedge generates.
    iterations, residuals
        The best responses computed, and the residual after each: the largest change in M_S, or
        for the damped loop the W1 distance from the flow to the one it induces.
    starts, disagreement
        For the damped loop, the residuals from each starting flow (``residuals`` is the first),
        and the largest W1 distance from the first one's result to another's.
    exploitability
        What one insurer would save by deviating, averaged over the initial law.
    """

    def __init__(self, chain: Chain, sweep: Sweep, mass: Array, residuals: list[float]) -> None:
        super().__init__(chain, sweep)
        self.population = Population(chain, mass)
        self.iterations, self.residuals = len(residuals), tuple(residuals)
        self.starts: dict[str, tuple[float, ...]] = {}
        self.disagreement: float | None = None
        moments = _moments(chain, mass)
        following = backward(chain, *moments, policy=sweep.policy).values[0].copy()
        saving = following - backward(chain, *moments).values[0]
        self.exploitability = abs(float((mass[0] * saving).sum()))

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, residual "
            f"{self.residuals[-1]:.0e}, exploitability {self.exploitability:.0e}"
        )

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the population mean of (x_crit - X)_+."""
        return self.population.weak_moment(t)


def accelerated(chain: Chain, tol: float, max_iterations: int) -> GridEquilibrium:
    """Anderson's method on M_S, from the flow without hedging."""
    guess, surge = _moments(chain, _constant_flow(chain, 0.0))
    mixer, residuals = Anderson(), []
    with progress("mean field", unit="pass") as bar:
        for _ in range(max_iterations):
            sweep = backward(chain, guess, surge)
            mass = forward(chain, sweep.policy)
            image = _moments(chain, mass)[0]
            residuals.append(float(np.abs(image - guess).max()))
            if residuals[-1] <= tol:
                return GridEquilibrium(chain, sweep, mass, residuals)
            if (
                len(residuals) > _PATIENCE
                and min(residuals[-_PATIENCE:]) > min(residuals[:-_PATIENCE]) / 2
            ):
                # With finitely many hedges the exact equilibrium may mix two of them at some node.
                near = GridEquilibrium(chain, sweep, mass, residuals)
                if near.exploitability <= tol * (mass[0] * sweep.values[0]).sum():
                    warnings.warn(
                        f"the residual stalls at {residuals[-1]:.1e}, above tol = {tol:.0e}, "
                        "between two of the grid's hedges; a deviation gains "
                        f"{near.exploitability:.1e}. A larger nu narrows the gap.",
                        AccuracyWarning,
                        stacklevel=3,
                    )
                    return near
            guess = np.maximum(mixer.next(guess, image), 0.0)
            del sweep, mass
            bar.update()
    raise _failure("the mean field iteration", residuals, tol)


def damped(chain: Chain, tol: float, max_iterations: int) -> GridEquilibrium:
    """The paper's iteration from each of its four starting flows, which must agree."""
    first, *others = STARTS
    result = GridEquilibrium(chain, *_damped_from(chain, first, tol, max_iterations))
    result.starts[first], gaps = result.residuals, []
    for start in others:
        mass, residuals = _damped_from(chain, start, tol, max_iterations)[1:]
        result.starts[start] = tuple(residuals)
        gaps.append(distance(mass, result.population.mass, chain.grid.x))
        del mass
    result.disagreement = max(gaps)
    if result.disagreement > 2 * tol:  # two flows, each within tol of one equilibrium
        raise ConvergenceError(
            f"the four starting flows end {result.disagreement:.1e} apart in W1, "
            f"more than twice tol = {tol:.0e}; use a larger nu or tol",
            gaps,
        )
    return result


def _damped_from(
    chain: Chain, start: str, tol: float, max_iterations: int
) -> tuple[Sweep, Array, list[float]]:
    flow = _constant_flow(chain, STARTS[start][0])
    for share in STARTS[start][1:]:
        flow += _constant_flow(chain, share)
    flow /= len(STARTS[start])
    residuals: list[float] = []
    with progress(f"mean field from {start}", unit="pass") as bar:
        for _ in range(max_iterations):
            sweep = backward(chain, *_moments(chain, flow))
            induced = forward(chain, sweep.policy)
            # The paper's other residual, the step between iterates, is DAMPING times this one.
            residuals.append(distance(flow, induced, chain.grid.x))
            if residuals[-1] <= tol:
                return sweep, induced, residuals
            induced -= flow
            induced *= DAMPING
            flow += induced
            del sweep, induced
            bar.update()
    raise _failure(f"the damped iteration from '{start}'", residuals, tol)


def _constant_flow(chain: Chain, share: float) -> Array:
    policy = np.full((chain.grid.nt, *chain.shape), round(share * chain.grid.nu), np.int16)
    return forward(chain, policy)


def _moments(chain: Chain, mass: Array) -> tuple[Array, Array]:
    """M_S and M_D at every date."""
    model, grid = chain.model, chain.grid
    return mass.sum(axis=1) @ model.shortfall(grid.x), mass.sum(axis=2) @ model.surge(grid.y)


def _failure(what: str, residuals: list[float], tol: float) -> ConvergenceError:
    return ConvergenceError(
        f"{what} has residual {residuals[-1]:.1e} after {len(residuals)} iterations, and needs "
        f"{tol:.0e}; raise max_iterations, or nu if the residual has stopped falling",
        residuals,
    )
