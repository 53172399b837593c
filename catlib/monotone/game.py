"""The mean field loop on a grid: freeze the population, find the best response, and move it.

The paper's loop mixes whole laws, a quarter at a time. But a law acts on an insurer only through
the means of the aggregates, so the default loop accelerates on those alone. With several types of
insurer each has its own chain and law, and the means are weighted by their shares.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array
from .._support.errors import ConvergenceError, warn_caller
from .._support.progress import progress
from ..common.meanfield import Flow, Loop, Response, named, pooled
from ..model.survey import Survey
from .backward import Sweep, backward, follow
from .chain import Chain
from .forward import Population, at_time, distance, forward, population_means
from .grid import Grid
from .runtime import prepare
from .solution import GridSolution

DAMPING = 0.25
#: The paper's starting flows, as mixtures of constant hedges given in shares of u_max.
STARTS = {"no hedge": (0.0,), "full hedge": (1.0,), "half hedge": (0.5,), "mixture": (0.0, 1.0)}


class _Outcome(NamedTuple):
    """One type's best response to a guess, and the law that it induces."""

    chain: Chain
    sweep: Sweep
    mass: Array

    def cost(self, values: Array) -> float:
        """The mean of ``values`` at the start."""
        return float((self.mass[0] * values[0]).sum())

    def exploitability(self, means: Flow) -> float:
        """What one insurer saves by leaving this policy for the best one against ``means``."""
        following = self.cost(follow(self.chain, means, self.sweep.policy))
        best = self.cost(backward(self.chain, means).values)
        return abs(following - best)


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
        outcome = response.solutions[own]
        chain, sweep, mass = outcome
        super().__init__(chain, sweep)
        self.population = self._population = Population(chain, mass, sweep.hedges)
        self.iterations = len(residuals)
        self.residuals = tuple(residuals)
        self.starts = starts
        self.disagreement = disagreement
        self.exploitability = outcome.exploitability(response.image)
        self.share = share
        self._means = response.image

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
    # The work, in sweeps and in the copies of their results that are held at once.
    if loop.accelerated:
        sweeps = 8.0  # a few passes, and the exploitability
        copies = 3
    else:
        passes = min(1 - math.log(tol) / loop.damping, loop.max_iterations)
        sweeps = len(STARTS) * passes
        copies = 5
    types = len(surveys)
    chains = [prepare(survey, grid, types * sweeps, types * copies) for survey in surveys]
    game = _Game(chains, shares, tol, loop)

    first, *others = STARTS
    found, residuals = game.run(first)
    starts = {}
    gaps = []
    if not loop.accelerated:  # the paper's loop must come to the same end from every start
        starts[first] = tuple(residuals)
        laws = [outcome.mass for outcome in found.solutions]
        for name in others:
            other, its_residuals = game.run(name)
            starts[name] = tuple(its_residuals)
            gaps.append(game.gap(found.image, laws, other.image, other.solutions))
            del other  # its laws are large
        if max(gaps) > 2 * tol:  # two flows, each within tol of one equilibrium
            raise ConvergenceError(
                f"the four starting flows end {max(gaps):.1e} apart, more than twice "
                f"tol = {tol:.0e}; use a larger nu or tol, unless there are several equilibria",
                gaps,
            )
    history = residuals, starts, max(gaps, default=None)
    return [GridEquilibrium(found, n, share, *history) for n, share in enumerate(shares)]


@dataclasses.dataclass
class _Game:
    """The mean field loop on ``chains``, one for each type of insurer."""

    chains: list[Chain]
    shares: Sequence[float]
    tol: float
    loop: Loop

    def run(self, start: str) -> tuple[Response, list[float]]:
        """Iterate from one of ``STARTS``. Returns the last response, and every residual."""
        laws, guess = self._starting_flow(STARTS[start])
        name = f"the damped iteration from '{start}'"
        if self.loop.accelerated:  # it mixes the means alone, and keeps no law
            name = "the mean field iteration"
            laws = []

        def respond(guess: Flow) -> Response:
            outcomes = []
            flows = []
            for chain in self.chains:
                sweep = backward(chain, guess)
                mass = forward(chain, sweep.hedges, guess)
                outcomes.append(_Outcome(chain, sweep, mass))
                flows.append(population_means(chain, mass, sweep.hedges))
            image = pooled(self.shares, flows)
            residual = self.gap(guess, laws, image, outcomes)
            # The paper's loop mixes the laws as well; date by date, so as to need no third copy.
            for law, outcome in zip(laws, outcomes, strict=False):
                for before, after in zip(law, outcome.mass, strict=True):
                    before += self.loop.damping * (after - before)
            bar.update()
            return Response(image, residual, outcomes, [chain.aggregates for chain in self.chains])

        remedy = "nu if the residual has stopped falling"
        with progress(f"mean field from {start}", unit="pass") as bar:
            return self.loop.run(
                respond, guess, self.tol, name=name, remedy=remedy, accept_stall=self._good_enough
            )

    def gap(
        self, means: Flow, laws: list[Array], image: Flow, outcomes: Sequence[_Outcome]
    ) -> float:
        """The largest change in a mean, or the W1 distance from any ``laws`` if that is more."""
        changes = [float(np.abs(image[name] - means[name]).max()) for name in means]
        apart = 0.0
        for share, law, outcome in zip(self.shares, laws, outcomes, strict=False):
            apart += share * distance(law, outcome.mass, outcome.chain.grid.x)
        return max([apart, *changes])

    def _starting_flow(self, mixture: Sequence[float]) -> tuple[list[Array], Flow]:
        """The laws and the means if equal parts of each type hold these shares of u_max."""
        laws = []
        flows: list[Flow] = []
        for chain in self.chains:
            shape = chain.times.size, *chain.shape
            policies = [np.broadcast_to(round(chain.grid.nu * u), shape) for u in mixture]
            masses = [forward(chain, policy) for policy in policies]
            laws.append(np.mean(masses, axis=0))
            flows += map(partial(population_means, chain), masses, policies)
        weights = np.repeat(self.shares, len(mixture)) / len(mixture)
        return laws, self.loop.first_guess(pooled(list(weights), flows), chain.times)

    def _good_enough(self, response: Response) -> bool:
        """Accept a stall, with a warning, if deviating gains less than ``tol`` of the cost.

        With finitely many hedges the exact equilibrium may mix two of them at some node.
        """
        gain = max(own.exploitability(response.image) for own in response.solutions)
        cost = min(abs(own.cost(own.sweep.values)) for own in response.solutions)
        if gain > self.tol * cost:
            return False
        warn_caller(
            f"the residual stalls at {response.residual:.1e}, above tol = {self.tol:.0e}, between "
            f"two of the grid's hedges; a deviation gains {gain:.1e}. A larger nu narrows the gap."
        )
        return True
