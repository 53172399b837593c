"""The forward equation: the population's law, moved by the transpose of the same generator::

    mu <- (I + dt_F L^T) mu,    dt_F at most one over the top rate

Every entry of that matrix is non-negative and every column sums to one, so the law stays a law
without clipping or renormalising.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._support.arrays import Array, scalar_or_array, within
from .._support.errors import warn_caller
from .._support.progress import progress
from ..common.meanfield import Flow, means_at, named
from ..common.policy import Policy, Solution, as_feedback, is_equilibrium, warn_if_outside
from ..model import Model
from ..model.survey import Survey
from .chain import Chain, Rates
from .grid import Grid, stretched
from .runtime import FORWARD_SWEEP, prepare


def forward(chain: Chain, hedges: np.ndarray, flow: Flow | None = None) -> Array:
    """The law [date, y, x] under the controls nearest to the indices ``hedges`` at each date."""
    model = chain.model
    grid = chain.grid
    mass = np.empty((grid.nt + 1, *chain.shape))
    in_x = _initial_shares("x0", grid.x, model.x0, model.x0_sd)
    in_y = _initial_shares("y0", grid.y, model.y0, model.y0_sd)
    mass[0] = np.outer(in_y, in_x)
    chain.make_stable(flow)
    with progress("forward sweep", grid.nt) as bar:
        for n in range(grid.nt):
            policy = np.rint(hedges[n]).astype(np.int16)
            if chain.accelerator:
                mass[n + 1] = chain.accelerator.spread(mass[n], policy, chain.substeps)
            else:
                mass[n + 1] = _spread(chain, mass[n], policy, chain.rates(n, means_at(flow, n)))
            bar.update()
    _warn_unless_a_law(mass, steps=grid.nt * chain.substeps)
    return mass


def _spread(chain: Chain, mass: Array, policy: np.ndarray, rates: Rates) -> Array:
    """The law one date later."""
    hops, jumps = (part.T for part in chain.parts(rates, policy))
    law = mass.ravel()
    for _ in range(chain.substeps):
        law = law + chain.dt / chain.substeps * (hops @ law + jumps @ law)
    return law.reshape(chain.shape)


def population_means(chain: Chain, mass: Array, hedges: np.ndarray) -> dict[str, Array]:
    """The mean of each aggregate at every date. A closed firm counts as 0."""
    means = {name: np.empty(len(mass)) for name in chain.aggregates}
    tables = {name: table[0] for name, table in chain.aggregates.items()}
    for n, law in enumerate(mass):
        if chain.hedge_is_averaged:
            u = np.minimum(hedges[n] * chain.controls[1], chain.model.u_max)
            tables = chain.equations.aggregates(*chain.states, u)
        for name, table in tables.items():
            means[name][n] = (law * (table * chain.open)).sum()
    return means


def distance(first: Array, second: Array, x: Array) -> float:
    """An upper bound on the largest W1 distance over dates, for flows with one law of Y.

    Moving mass along x only is one way to transport it, and costs the sum over y of the areas
    between the cumulative distributions.
    """
    largest = 0.0
    for one, other in zip(first, second, strict=True):  # by date, since a flow is large
        crossing = np.cumsum(one - other, axis=1)[:, :-1]
        work = np.abs(crossing) @ np.diff(x)
        largest = max(largest, float(work.sum()))
    return largest


class Population:
    """The law of (X, Y) on a grid, at every date.

    Attributes
    ----------
    model, grid, times
        What was solved, and the dates.
    mass
        Probabilities, indexed [date, y, x]. Closed firms are left out, so that the sum at a date
        is the chance of survival.
    substeps
        Explicit steps taken between two dates.
    mass_error
        The largest departure of the total probability, with that of ruin, from one.
    """

    def __init__(self, chain: Chain, mass: Array, hedges: np.ndarray) -> None:
        self.model = chain.model
        self.grid = chain.grid
        self.times = chain.times
        self.substeps = chain.substeps
        self.mass = mass * chain.open if chain.equations.closes else mass
        self._means = population_means(chain, mass, hedges)
        self._surplus = self.mass.sum(axis=1)
        self._ruined = mass[..., ~chain.open].sum(axis=(1, 2))
        self.mass_error = float(np.abs(self._surplus.sum(axis=1) + self._ruined - 1).max())

    def __repr__(self) -> str:
        return (
            f"Population of {self.model} on {self.grid}: {self.substeps} substeps, mass within "
            f"{self.mass_error:.0e} of one"
        )

    def surplus_law(self, t: float) -> Array:
        """The probability of each node of ``grid.x`` at the date nearest to t."""
        return self._surplus[nearest_date(self.times, t)].copy()

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of the aggregate ``name``, one of ``model.aggregates``."""
        return at_time(self.times, named(self._means, name), t)

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+."""
        return at_time(self.times, self._surplus @ self.model.shortfall(self.grid.x), t)

    def ruin_probability(self, t: ArrayLike) -> Any:
        """The share of firms that have been closed by time t; 0 without a ``ruin_level``."""
        return at_time(self.times, self._ruined, t)


def at_time(times: Array, means: Array, t: ArrayLike) -> Any:
    """``means`` at t, between dates."""
    return scalar_or_array(np.interp(within("t", t, (0.0, times[-1])), times, means))


def nearest_date(times: Array, t: float) -> int:
    """The number of the date that is nearest to t."""
    return int(np.abs(times - within("t", t, (0.0, times[-1]))).argmin())


def population(model: Model, policy: Policy, grid: Grid | None = None) -> Population:
    """The law of the state when every insurer follows ``policy``, by the monotone scheme.

    Parameters
    ----------
    model
        The dynamics and the initial law.
    policy
        A solution, a constant hedge, or a function ``policy(x, y, t)`` of arrays. Its hedges are
        rounded to the grid's controls. An equilibrium also sets the prices, if ``model`` has a
        ``scarcity``.
    grid
        By default ``Grid.stretched(model)``. The law is accurate to first order in the mesh.
    """
    survey = Survey(model, coupled=is_equilibrium(policy))
    grid = stretched(survey) if grid is None else grid
    chain = prepare(survey, grid, FORWARD_SWEEP)
    feedback = as_feedback(model, policy)
    x, y = np.meshgrid(grid.x, grid.y)
    hedges = np.empty((grid.nt + 1, *chain.shape), float if chain.hedge_is_averaged else np.int16)
    for n, t in enumerate(chain.times[:-1]):
        index = feedback(x, y, float(t)) / (chain.controls[1] or 1.0)
        hedges[n] = index if chain.hedge_is_averaged else np.rint(index)
    hedges[-1] = hedges[-2]

    flow = None
    if survey.equations.scarce:
        industry: Any = policy
        flow = {name: industry.mean(name, chain.times) for name in chain.aggregates}
    law = Population(chain, forward(chain, hedges, flow), hedges)
    if isinstance(policy, Solution):
        outside = (x != np.clip(x, *policy.x_range)) | (y != np.clip(y, *policy.y_range))
        share = law.mass.mean(axis=0)[outside].sum()
        warn_if_outside(share, f"{share:.0%} of the population is")
    return law


def _initial_shares(name: str, nodes: Array, mean: float, sd: float) -> Array:
    """Each node's expected share of a normal variable. An end node also takes the tail."""
    label = f"{name} +- 3 {name}_sd" if sd else name
    within(label, [mean - 3 * sd, mean + 3 * sd], (nodes[0], nodes[-1]), "use a wider grid")
    # E (X - node)_+ is (mean - node)_+ plus this blur. Its slope on a cell is the chance above.
    score = np.abs(nodes - mean) / max(sd, 1e-100)
    density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    blur = sd * (density - score * ndtr(-score))
    gaps = np.diff(nodes)
    above = np.clip((mean - nodes[:-1]) / gaps, 0.0, 1.0) - np.diff(blur) / gaps
    return -np.diff(above, prepend=1.0, append=0.0)


def _warn_unless_a_law(mass: Array, steps: int) -> None:
    """The paper's checks on mass and sign. Very many steps may each add one rounding error."""
    leak = np.abs(mass.sum(axis=(1, 2)) - 1).max()
    least = mass.min()
    if not (leak <= max(1e-12, steps * np.finfo(float).eps) and least >= -1e-14):
        warn_caller(
            f"the law's mass is off by {leak:.1e} and its least entry is {least:.1e}, "
            f"after {steps} steps"
        )
