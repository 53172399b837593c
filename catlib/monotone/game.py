"""The mean field loop on a grid: freeze the population, find the best response, and move it.

The paper's loop mixes whole laws, a quarter at a time. But a law acts on an insurer only through
the means of the aggregates, so the default loop accelerates on those alone. With several types of
insurer each has its own chain and law, and the means are weighted by their shares.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array
from .._support.errors import ConvergenceError, warn_caller
from .._support.progress import progress
from ..common.meanfield import Flow, Loop, Response, named, pooled
from ..model.survey import Survey
from .backward import backward
from .chain import Chain, Sweep
from .forward import Population, at_time, distance, forward, population_means
from .grid import Grid
from .runtime import prepare
from .solution import GridSolution

DAMPING = 0.25
#: The paper's starting flows, as mixtures of constant hedges given in shares of u_max.
STARTS = {"no hedge": (0.0,), "full hedge": (1.0,), "half hedge": (0.5,), "mixture": (0.0, 1.0)}
_USUAL_SWEEPS = 8  # the work of an accelerated loop


class GridEquilibrium(GridSolution):
    """A mean field equilibrium of the monotone scheme; its value includes the coupling.

    If an aggregate depends on the hedge, the hedge is read between the grid's controls, at the
    lowest point of the Hamiltonian. The chain itself moves under the nearest control.

    Attributes
    ----------
    population
        The law that the equilibrium hedge generates, among insurers of this type.
    iterations, residuals
        The best responses computed, and the residual after each: the largest change in a mean. For
        the damped loop it is the W1 distance from the flow to the one it induces, if that is more.
    starts, disagreement
        For the damped loop, the residuals from each starting flow (``residuals`` is the first),
        and the largest distance from the first one's result to another's.
    exploitability
        What one insurer would save by deviating, averaged over the initial law.
    share
        The share of this type of insurer in the industry.
    """

    def __init__(
        self,
        response: Response,
        own: int,
        share: float,
        residuals: Sequence[float],
        starts: dict[str, tuple[float, ...]],
        disagreement: float | None,
    ) -> None:
        chain, sweep, mass = response.solutions[own]
        super().__init__(chain, sweep)
        self.population = self._population = Population(chain, mass, sweep.hedges)
        self._means, self.share = response.image, share
        self.iterations, self.residuals = len(residuals), tuple(residuals)
        self.starts, self.disagreement = starts, disagreement
        self.exploitability = _exploitability(response.solutions[own], response.image)

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, residual "
            f"{self.residuals[-1]:.0e}, exploitability {self.exploitability:.0e}"
        )

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of the aggregate ``name``, over the whole industry."""
        return at_time(self._times, named(self._means, name), t)

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+ in ``population``."""
        return self.population.weak_moment(t)


def equilibrium(
    surveys: Sequence[Survey], shares: Sequence[float], grid: Grid, tol: float, loop: Loop
) -> list[GridEquilibrium]:
    """The equilibrium of each type."""
    passes = min(1 - math.log(tol) / loop.damping, loop.max_iterations)  # of one damped loop
    sweeps, copies = (_USUAL_SWEEPS, 3) if loop.accelerated else (len(STARTS) * passes, 5)
    chains = [prepare(own, grid, sweeps * len(surveys), copies * len(surveys)) for own in surveys]
    game = _Game(chains, shares, tol, loop)
    first, *others = STARTS
    found, residuals = game.run(first)

    # The paper's loop is run from the other starting flows too, and all must end together.
    starts: dict[str, tuple[float, ...]] = {}
    gaps = []
    for name in () if loop.accelerated else others:
        other, own = game.run(name)
        starts |= {first: tuple(residuals), name: tuple(own)}
        laws = ([mass for *_, mass in response.solutions] for response in (found, other))
        gaps.append(max(game.distance(*laws), _change(found.image, other.image)))
        del other
    if max(gaps, default=0.0) > 2 * tol:  # two flows, each within tol of one equilibrium
        raise ConvergenceError(
            f"the four starting flows end {max(gaps):.1e} apart, more than twice "
            f"tol = {tol:.0e}; use a larger nu or tol, unless there are several equilibria",
            gaps,
        )
    history = residuals, starts, max(gaps, default=None)
    return [GridEquilibrium(found, n, share, *history) for n, share in enumerate(shares)]


class _Game:
    """The mean field loop on ``chains``. The paper's damped one mixes whole laws as well."""

    def __init__(
        self, chains: list[Chain], shares: Sequence[float], tol: float, loop: Loop
    ) -> None:
        self._chains, self._shares, self._tol, self._loop = chains, shares, tol, loop

    def run(self, start: str) -> tuple[Response, list[float]]:
        """Iterate from one of ``STARTS``. Each solution is a chain, its sweep and its law."""
        laws, guess = self._first(STARTS[start])
        loop = self._loop
        if loop.accelerated:  # it mixes the means alone, and keeps no law
            laws = []

        def respond(guess: Flow) -> Response:
            sweeps = [backward(chain, guess) for chain in self._chains]
            induced, image = self._push([sweep.hedges for sweep in sweeps], guess)
            residual = max(_change(guess, image), self.distance(laws, induced))
            for law, new in zip(laws, induced, strict=False):
                for before, after in zip(law, new, strict=True):  # by date, to need no third copy
                    before += loop.damping * (after - before)
            bar.update()
            solutions = list(zip(self._chains, sweeps, induced, strict=True))
            aggregates = [chain.aggregates for chain in self._chains]
            return Response(image, residual, solutions, aggregates)

        name = "the mean field iteration"
        if not loop.accelerated:
            name = f"the damped iteration from '{start}'"
        remedy = "nu if the residual has stopped falling"
        with progress(f"mean field from {start}", unit="pass") as bar:
            return loop.run(
                respond, guess, self._tol, name=name, remedy=remedy, accept_stall=self._good_enough
            )

    def distance(self, laws: list[Array], others: list[Array]) -> float:
        """The W1 distance between two flows, averaged over the types; 0 if one is not kept."""
        types = zip(self._shares, laws, others, strict=False)
        return sum(share * distance(a, b, self._chains[0].grid.x) for share, a, b in types)

    def _first(self, hedges: Sequence[float]) -> tuple[list[Array], Flow]:
        """The laws and the means if equal parts of each type hold these shares of u_max."""
        chain = self._chains[0]
        shape, nu = (chain.times.size, *chain.shape), chain.grid.nu
        policies = ([np.broadcast_to(round(nu * u), shape)] * len(self._chains) for u in hedges)
        laws, flows = zip(*map(self._push, policies), strict=True)
        means = self._loop.first_guess(pooled([1 / len(flows)] * len(flows), flows), chain.times)
        return [np.mean(parts, axis=0) for parts in zip(*laws, strict=True)], means

    def _push(self, hedges: list[np.ndarray], flow: Flow | None = None) -> tuple[list[Array], Flow]:
        """The law of each type under its hedges at the prices of ``flow``, and the means of all."""
        laws = [forward(chain, own, flow) for chain, own in zip(self._chains, hedges, strict=True)]
        return laws, pooled(self._shares, map(population_means, self._chains, laws, hedges))

    def _good_enough(self, response: Response, residuals: list[float]) -> bool:
        """Accept a stall, with a warning, if deviating gains less than ``tol`` of the cost.

        With finitely many hedges the exact equilibrium may mix two of them at some node.
        """
        gain = max(_exploitability(kind, response.image) for kind in response.solutions)
        cost = min(abs((mass[0] * sweep.values[0]).sum()) for _, sweep, mass in response.solutions)
        if accepted := bool(gain <= self._tol * cost):
            warn_caller(
                f"the residual stalls at {residuals[-1]:.1e}, above tol = {self._tol:.0e}, between "
                f"two of the grid's hedges; a deviation gains {gain:.1e}. "
                "A larger nu narrows the gap."
            )
        return accepted


def _exploitability(solution: tuple[Chain, Sweep, Array], means: Flow) -> float:
    chain, sweep, mass = solution
    following = backward(chain, means, sweep.policy).values[0].copy()  # so that the rest is freed
    return abs(float((mass[0] * (following - backward(chain, means).values[0])).sum()))


def _change(means: Flow, image: Flow) -> float:
    return max((float(np.abs(image[name] - means[name]).max()) for name in means), default=0.0)
