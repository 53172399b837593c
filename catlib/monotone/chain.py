"""The controlled Markov chain that stands in for the insurer, as in the chapter "The HJB scheme".

Every term of the generator becomes a rate times the change in the value on moving to another node::

    (L^u V)_p = sum over p' of q_pp' (V_p' - V_p)

Drift hops to the neighbour that it points at, and diffusion to both: see :func:`neighbour_rates`.
A catastrophe is shared between the nodes around its landing point: see :mod:`.catastrophes`. No
rate is negative, so (1 + delta dt) I - dt L is an M-matrix, and the scheme is monotone.

A node at or below a ruin level has no rates. The chain stays there, and its value is the cost at
ruin. Tables are indexed [u, y, x], and have length one along an axis on which they do not depend.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.arrays import Array
from ..common.meanfield import Flow, means_at
from ..model import Means
from ..model.survey import Survey
from .catastrophes import Catastrophes, Marks, ladder, rungs_around
from .grid import Grid


def neighbour_rates(nodes: Array, drift: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
    """The rates of a hop down and up along the last axis, with the drift upwinded."""
    gaps = np.diff(nodes)
    below = np.append(gaps[0], gaps)
    above = np.append(gaps, gaps[-1])
    diffusion = variance / (below + above)
    down = (diffusion - np.minimum(drift, 0.0)) / below
    up = (diffusion + np.maximum(drift, 0.0)) / above
    down[..., 0] = up[..., -1] = 0.0  # no hop leaves the grid
    return down, up


class Rates(NamedTuple):
    """The rates at one date: of hops in x [u, y, x], of hops in y [y], and of catastrophes."""

    x_down: Array
    x_up: Array
    y_down: Array
    y_up: Array
    arrivals: float
    #: Where catastrophes land, as a weighted sum. It has two terms if the industry moves prices.
    landings: list[tuple[float, Catastrophes]]


class Chain:
    """The chain of the surveyed model on ``grid``: its generator L, and its costs f and g."""

    def __init__(self, survey: Survey, grid: Grid) -> None:
        self.survey = survey
        self.model = model = survey.model
        self.equations = equations = survey.equations
        self.grid = grid
        self.shape = grid.y.size, grid.x.size
        self.dt = model.horizon / grid.nt
        self.times = np.linspace(0.0, model.horizon, grid.nt + 1)
        self.calendar = survey.calendar_for(self.dt)
        self.controls = np.linspace(0.0, model.u_max, grid.nu + 1)
        #: x and y, each along its own axis; and those with u.
        self.states = grid.x, grid.y[:, None]
        self.nodes = *self.states, self.controls[:, None, None]
        #: Whether a firm at each x is still open. A node within rounding of the barrier is on it.
        self.open = grid.x > equations.barrier + 1e-9 * np.diff(grid.x).min()

        self.marks = Marks(equations, grid)
        #: The catastrophes on a rung of price. It is rung 0 unless the industry moves prices.
        self.catastrophes = ladder(survey, grid, self.marks, self.open)
        self.drift = equations.drift(*self.nodes)
        self.variance = equations.volatility(*self.nodes) ** 2
        #: The mean arrival factor of the step after each date; the last date repeats the last step.
        self.seasons = np.pad(survey.arrival_factors(self.times), (0, 1), "edge")

        #: The compiled sweeps, if ``runtime.prepare`` has chosen them.
        self.accelerator: Any = None
        #: Explicit steps between two dates, for the forward equation. See :meth:`make_stable`.
        self.substeps = 1
        self._stable_rungs: set[int] = set()
        self._indices = np.indices(self.shape, sparse=True)
        self._latest_rates: dict[tuple[float, float], Rates] = {}

    # The generator

    def generator(self, policy: ArrayLike, means: Means | None = None, n: int = 0) -> Any:
        """L at date n, for indices into ``controls``. The state (j, i) has the row j * nx + i."""
        hops, jumps = self.parts(self.rates(n, means), np.broadcast_to(policy, self.shape))
        return (jumps + hops).sorted_indices()

    def parts(self, rates: Rates, policy: np.ndarray) -> tuple[Any, Any]:
        """L as two sparse matrices: the hops with the diagonal, and the landings of jumps."""
        x_down = self.chosen(rates.x_down, policy)
        x_up = self.chosen(rates.x_up, policy)
        y_down = rates.y_down[:, None]
        y_up = rates.y_up[:, None]
        leaving = x_down + x_up + y_down + y_up + rates.arrivals  # so that each row sums to zero
        moves = np.empty((*self.shape, 5))
        for k, rate in enumerate([y_down, x_down, -leaving, x_up, y_up]):
            moves[..., k] = rate * self.open
        hops = sparse.csr_array((moves.ravel(), *self._stencil))
        first, *others = (part.matrix(policy, weight) for weight, part in rates.landings)
        return hops, sum(others, first)

    @cached_property
    def _stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of each state's five moves, and where each row of five begins."""
        ny, nx = self.shape
        size = ny * nx
        columns = (np.arange(size)[:, None] + [-nx, -1, 0, 1, nx]) % size
        return columns.ravel().astype(np.int32), 5 * np.arange(size + 1, dtype=np.int32)

    def chosen(self, table: Array, policy: np.ndarray) -> Array:
        """The entries [y, x] of a table that ``policy`` selects."""
        return np.broadcast_to(table, (self.controls.size, *self.shape))[policy, *self._indices]

    def rates(self, n: int = 0, means: Means | None = None) -> Rates:
        """The rates in the step after date n, at the price that ``means`` set."""
        key = self.equations.log_scarcity(means), self.seasons[n]
        if key not in self._latest_rates:
            self._latest_rates = {key: self._rates(*key)}
        return self._latest_rates[key]

    def _rates(self, log_price: float, season: float) -> Rates:
        rungs = [(share, self.catastrophes(k)) for k, share in rungs_around(log_price).items()]
        # The income holds the compensator, which is upwinded together with the drift.
        drift = self.drift + sum(share * part.income(season) for share, part in rungs)
        variance = self.variance + season * sum(share * part.variance for share, part in rungs)
        return Rates(
            *neighbour_rates(self.grid.x, drift, variance),
            *self.price_rates(season),
            arrivals=season * self.marks.arrivals,
            landings=[(season * share, part) for share, part in rungs],
        )

    def price_rates(self, season: float) -> tuple[Array, Array]:
        """The rates of a hop down and up in y."""
        model = self.model
        lift, spread = self.equations.price_diffusion(self.marks.small)
        pull = model.kappa * (model.theta - self.grid.y) + season * lift
        return neighbour_rates(self.grid.y, pull, model.sigma_i**2 + season * spread)

    # The costs

    def running_cost(self, n: int, means: Means | None) -> Array:
        """f + F in the step after date n. Each part of it between breaks is read where it begins.

        A closed firm pays the interest on its cost at ruin, which keeps its value at that cost.
        """
        early, late = self.times[n : n + 2]
        cost: Any = 0.0
        if self.equations.dated:
            dates = self.calendar.with_breaks(self.times)
            dates = dates[(early <= dates) & (dates <= late)]
            for length, t in zip(np.diff(dates), self.calendar.inside(dates), strict=False):
                cost = cost + length / self.dt * self.equations.running(t, *self.nodes, means)
        else:
            cost = self.steady_cost
            if means is not None:
                cost = cost + self.equations.coupling(early, *self.nodes, means)
        return self._unless_closed(cost, self.model.delta)

    @cached_property
    def steady_cost(self) -> Array:
        """f, if it does not depend on the date."""
        return self.equations.running(0.0, *self.nodes)

    def terminal_cost(self, flow: Flow | None) -> Array:
        """g + G, the value at the horizon."""
        return self._unless_closed(self.equations.terminal(*self.states, means_at(flow, -1)), 1.0)

    def _unless_closed(self, cost: Array, share_of_ruin: float) -> Array:
        if not self.equations.closes:
            return cost
        return np.where(self.open, cost, share_of_ruin * self.equations.cost_at_ruin(*self.states))

    # What the population needs

    @cached_property
    def aggregates(self) -> dict[str, Array]:
        """The table of each aggregate."""
        found = self.equations.aggregates(*self.nodes)
        return {name: np.array(values, ndmin=3) for name, values in found.items()}

    @cached_property
    def hedge_is_averaged(self) -> bool:
        """Whether some aggregate depends on the hedge."""
        return any((table != table[0]).any() for table in self.aggregates.values())

    def make_stable(self, flow: Flow | None) -> None:
        """Raise :attr:`substeps` to meet the CFL condition for any policy, at the prices of flow.

        It never falls, so that the flows of one loop come to share one law of Y.
        """
        for n in range(self.grid.nt):
            log_price = self.equations.log_scarcity(means_at(flow, n))
            for rung in rungs_around(log_price).keys() - self._stable_rungs:
                self.substeps = max(self.substeps, math.ceil(self.dt * self.top_rate(rung)))
                self._stable_rungs.add(rung)

    def top_rate(self, rung: int = 0) -> float:
        """The largest rate of leaving any state under any control."""
        part = self.catastrophes(rung)
        top = 0.0
        for season in {self.seasons.min(), self.seasons.max()}:  # the rate is convex in it
            others = np.add(*self.price_rates(season)) + season * self.marks.arrivals
            variances = self.variance + season * part.variance
            tables = np.broadcast_arrays(self.drift, part.income(season), variances)
            # One control at a time, since the whole table of rates may not fit in memory.
            for drift, income, variance in zip(*tables, strict=True):
                in_x = np.add(*neighbour_rates(self.grid.x, drift + income, variance))
                top = max(top, np.max(in_x.max(axis=1) + others))
        return top
