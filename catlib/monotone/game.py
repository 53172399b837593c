"""The mean field loop on a grid: freeze the population, find the best response, and move it.

The paper's loop mixes whole laws, a quarter at a time. But a law acts on an insurer only through
the means of the aggregates, so the default loop accelerates on those alone. With several types of
insurer each has its own chain and law, and the means are weighted by their shares.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.acceleration import Anderson
from .._support.arrays import Array
from .._support.errors import ConvergenceError, warn_caller
from .._support.progress import progress
from ..common.industry import Start, named, starting_means
from ..model import Model
from .backward import backward
from .chain import Chain, Flow, Sweep
from .forward import Population, at_time, distance, forward, population_means
from .grid import Grid
from .runtime import prepare
from .solution import GridSolution

DAMPING = 0.25
#: The paper's starting flows, as mixtures of constant hedges given in shares of u_max.
STARTS = {"no hedge": (0.0,), "full hedge": (1.0,), "half hedge": (0.5,), "mixture": (0.0, 1.0)}
_USUAL = 8  # the work of an accelerated loop, in backward sweeps
_PATIENCE = 6  # passes in which the residual must halve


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
    """

    def __init__(
        self, chain: Chain, sweep: Sweep, mass: Array, means: Flow, residuals: list[float]
    ) -> None:
        super().__init__(chain, sweep)
        self.population, self._means = Population(chain, mass, sweep.hedges), means
        self.iterations, self.residuals = len(residuals), tuple(residuals)
        self.starts: dict[str, tuple[float, ...]] = {}
        self.disagreement: float | None = None
        following = backward(chain, means, sweep.policy).values[0].copy()
        saving = following - backward(chain, means).values[0]
        self.exploitability = abs(float((mass[0] * saving).sum()))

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
    models: Sequence[Model],
    shares: Sequence[float],
    grid: Grid,
    tol: float,
    method: str,
    max_iterations: int,
    damping: float | None = None,
    start: Start | None = None,
) -> list[GridEquilibrium]:
    """The equilibrium of each type. The means in ``start`` replace those of the starting flows."""
    damped = method == "damped"
    damping = damping or (DAMPING if damped else 1.0)
    sweeps = len(STARTS) * min(1 - math.log(tol) / damping, max_iterations) if damped else _USUAL
    copies = 5 if damped else 3
    chains = [prepare(m, grid, True, sweeps * len(models), copies * len(models)) for m in models]
    if len(names := {tuple(sorted(chain.aggregates)) for chain in chains}) > 1:
        raise ValueError(f"every type must have the same aggregates, not {sorted(names)}")
    loop = _Loop(chains, shares, start, tol, max_iterations, damping, damped)
    first, *others = STARTS
    results = loop.run(first)
    if not damped:
        return results

    starts, gaps = {first: results[0].residuals}, []
    for name in others:
        other = loop.run(name)
        starts[name] = other[0].residuals
        laws = ([kind.population.mass for kind in found] for found in (results, other))
        means = (_flow(found[0], chains[0]) for found in (results, other))
        gaps.append(max(loop.distance(*laws), _change(*means)))
        del other
    if max(gaps) > 2 * tol:  # two flows, each within tol of one equilibrium
        raise ConvergenceError(
            f"the four starting flows end {max(gaps):.1e} apart, more than twice "
            f"tol = {tol:.0e}; use a larger nu or tol, unless there are several equilibria",
            gaps,
        )
    for result in results:
        result.starts, result.disagreement = starts, max(gaps)
    return results


@dataclasses.dataclass
class _Loop:
    """The iteration on the means: ``damped``, and then on the laws too, or by Anderson's method."""

    chains: list[Chain]
    shares: Sequence[float]
    start: Start | None
    tol: float
    max_iterations: int
    damping: float
    damped: bool

    def run(self, start: str) -> list[GridEquilibrium]:
        """Iterate from one of ``STARTS`` until the residual is below ``tol``."""
        laws, guess = self._first(STARTS[start])
        laws, residuals = laws if self.damped else [], []
        mixer = Anderson(0, self.damping) if self.damped else Anderson(damping=self.damping)
        with progress(f"mean field from {start}", unit="pass") as bar:
            for _ in range(self.max_iterations):
                sweeps = [backward(chain, guess) for chain in self.chains]
                induced, image = self._push([sweep.hedges for sweep in sweeps], guess)
                residuals.append(max(_change(guess, image), self.distance(laws, induced)))
                stalled = min(residuals[-_PATIENCE:]) > min(residuals[:-_PATIENCE] or [np.inf]) / 2
                if residuals[-1] <= self.tol or (stalled and not self.damped):
                    types = zip(self.chains, sweeps, induced, strict=True)
                    results = [GridEquilibrium(*kind, image, residuals) for kind in types]
                    if residuals[-1] <= self.tol or self._good_enough(results):
                        return results
                for k, law in enumerate(laws):
                    induced[k] -= law
                    law += np.multiply(induced[k], self.damping, out=induced[k])
                mixed = mixer.next(*(np.ravel([*flow.values()]) for flow in (guess, image)))
                rows = zip(guess, mixed.reshape(-1, self.chains[0].times.size), strict=True)
                guess = {name: self._possible(name, means) for name, means in rows}
                del sweeps, induced
                bar.update()
        what = f"the damped iteration from '{start}'" if self.damped else "the mean field iteration"
        raise ConvergenceError(
            f"{what} has residual {residuals[-1]:.1e} after {len(residuals)} iterations, and needs "
            f"{self.tol:.0e}; raise max_iterations, or nu if the residual has stopped falling",
            residuals,
        )

    def distance(self, laws: list[Array], others: list[Array]) -> float:
        """The W1 distance between two flows, averaged over the types; 0 if one is not kept."""
        types = zip(self.shares, laws, others, strict=False)
        return sum(share * distance(a, b, self.chains[0].grid.x) for share, a, b in types)

    def _first(self, levels: Sequence[float]) -> tuple[list[Array], dict[str, Array]]:
        """The laws and the means if equal parts of each type hold these shares of u_max."""
        chain = self.chains[0]
        given = starting_means(self.start, chain.aggregates, chain.times)
        shape, nu = (chain.times.size, *chain.shape), chain.grid.nu
        policies = ([np.broadcast_to(round(nu * at), shape)] * len(self.chains) for at in levels)
        laws, flows = zip(*map(self._push, policies), strict=True)
        means = {name: np.mean([flow[name] for flow in flows], axis=0) for name in flows[0]}
        return [np.mean(parts, axis=0) for parts in zip(*laws, strict=True)], means | given

    def _push(
        self, hedges: list[np.ndarray], flow: Flow | None = None
    ) -> tuple[list[Array], dict[str, Array]]:
        """The law of each type under its hedges at the prices of ``flow``, and the means of all."""
        laws = [forward(chain, own, flow) for chain, own in zip(self.chains, hedges, strict=True)]
        parts = list(map(population_means, self.chains, laws, hedges))
        return laws, {name: np.dot(self.shares, [p[name] for p in parts]) for name in parts[0]}

    def _possible(self, name: str, means: Array) -> Array:
        """``means``, which were extrapolated, held within the range of their aggregate."""
        tables = [chain.aggregates[name] for chain in self.chains]
        return np.clip(means, min(a.min() for a in tables), max(a.max() for a in tables))

    def _good_enough(self, results: list[GridEquilibrium]) -> bool:
        """Accept a stall, with a warning, if deviating gains less than ``tol`` of the cost.

        With finitely many hedges the exact equilibrium may mix two of them at some node.
        """
        x, y, _ = self.chains[0].nodes
        gain = max(kind.exploitability for kind in results)
        cost = min(abs((kind.population.mass[0] * kind.value(x, y)).sum()) for kind in results)
        if accepted := bool(gain <= self.tol * cost):
            warn_caller(
                f"the residual stalls at {results[0].residuals[-1]:.1e}, above tol = "
                f"{self.tol:.0e}, between two of the grid's hedges; a deviation gains {gain:.1e}. "
                "A larger nu narrows the gap."
            )
        return accepted


def _flow(result: GridEquilibrium, chain: Chain) -> Flow:
    return {name: result.mean(name, chain.times) for name in chain.aggregates}


def _change(means: Flow, image: Flow) -> float:
    return max((float(np.abs(image[name] - means[name]).max()) for name in means), default=0.0)
