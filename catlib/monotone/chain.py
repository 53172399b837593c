"""The controlled Markov chain that the scheme puts in place of the jump diffusion.

Drift moves to the neighbour it points at, diffusion to both neighbours, and a jump to the nodes
around its landing point. The drift in x is upwinded together with the compensator. All rates are
non-negative, so the generator L has zero row sums and (1 + delta dt) I - dt L is an M-matrix.
A node at or below a ruin level has no rates: the chain stays there, and its value is the cost at
ruin.

Tables are indexed [u, y, x], and have length one along an axis on which they do not depend.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.arrays import Array
from ..common.meanfield import Flow
from ..model import Means
from ..model.survey import Survey
from .catastrophes import Catastrophes, marks
from .grid import Grid

#: Prices are shared between *rungs* this far apart in log P. That overstates a variance by 0.13%
#: at most. So many rungs are kept in memory.
_RUNG, _RUNGS_KEPT = 0.05, 16


class Unsuited(Exception):
    """The tables of a chain do not have the form that the compiled kernels need."""


class Sweep(NamedTuple):
    """The value [date, y, x] against the ``flow``, and the policy, as indices of controls.

    ``hedges`` is the policy too, but has fractional indices if a mean depends on the hedge.
    """

    values: Array
    policy: np.ndarray
    hedges: np.ndarray
    flow: Flow | None


class Rates(NamedTuple):
    """The rates at one date: of steps in x [u, y, x] and in y, and of catastrophes.

    ``jumps`` has the catastrophes at the nearest rungs of price, each with its weight.
    """

    west: Array
    east: Array
    south: Array
    north: Array
    arrivals: float
    jumps: list[tuple[float, Catastrophes]]


class Chain:
    """The chain of the surveyed model on ``grid``."""

    def __init__(self, survey: Survey, grid: Grid) -> None:
        model, equations = survey.model, survey.equations
        self.survey, self.model, self.equations, self.grid = survey, model, equations, grid
        self.shape = grid.y.size, grid.x.size
        self.dt = model.horizon / grid.nt
        self.times = np.linspace(0.0, model.horizon, grid.nt + 1)
        self.calendar = survey.calendar_for(self.dt)
        #: The mean arrival factor of the step after each date; the last date repeats the last step.
        self.factors = np.pad(survey.arrival_factors(self.times), (0, 1), "edge")
        self.controls = np.linspace(0.0, model.u_max, grid.nu + 1)
        #: x, y and u, each along its own axis.
        self.nodes = grid.x, grid.y[:, None], self.controls[:, None, None]
        #: Whether a firm at each x is still open. A node within rounding of the barrier is on it.
        self.open = grid.x > equations.barrier + 1e-9 * np.diff(grid.x).min()
        self.marks = marks(equations, grid)
        self.drift = equations.drift(*self.nodes)
        self.variance = equations.volatility(*self.nodes) ** 2
        #: The compiled sweeps, if ``runtime.prepare`` has chosen them.
        self.accelerator: Any = None
        #: Explicit steps between two dates, for the forward equation.
        self.substeps = 1
        self._rungs: dict[int, Catastrophes] = {}
        self._last: tuple[tuple[float, float], Rates] | None = None

    def rates(self, n: int = 0, means: Means | None = None) -> Rates:
        """The rates in the step after date n, at the price that ``means`` set."""
        price, factor = key = self.equations.log_scarcity(means) / _RUNG, float(self.factors[n])
        if self._last is None or self._last[0] != key:
            # The price lies between two rungs, and each gets its linear weight.
            below, upper = math.floor(price), price % 1
            weights = (1 - upper, below), (upper, below + 1)
            rungs = [(weight, self.rung(k)) for weight, k in weights if weight]
            drift = self.drift + sum(w * (on.steady_income + factor * on.income) for w, on in rungs)
            variance = self.variance + factor * sum(w * on.variance for w, on in rungs)
            jumps = [(factor * weight, on) for weight, on in rungs]
            in_x, in_y = steps(self.grid.x, drift, variance), self.steps_in_y(factor)
            self._last = key, Rates(*in_x, *in_y, factor * float(self.marks.large[1].sum()), jumps)
        return self._last[1]

    def steps_in_y(self, factor: float) -> tuple[Array, Array]:
        """The rates of a step down and up in y."""
        model, (lift, spread) = self.model, self.equations.price_diffusion(self.marks.small)
        pull = model.kappa * (model.theta - self.grid.y) + factor * lift
        return steps(self.grid.y, pull, model.sigma_i**2 + factor * spread)

    def rung(self, k: int) -> Catastrophes:
        """The catastrophes when log P is k rungs above 0."""
        if k not in self._rungs:
            if len(self._rungs) == _RUNGS_KEPT:
                del self._rungs[max(self._rungs, key=lambda other: abs(other - k))]
            self._rungs[k] = Catastrophes(self.survey, self.grid, self.marks, k * _RUNG)
        return self._rungs[k]

    def cost(self, n: int, means: Means | None) -> Array:
        """f + F in the step after date n. Each part of it between breaks is read where it begins.

        A closed firm pays the interest on its cost at ruin, which keeps its value at that cost.
        """
        equations, (early, late) = self.equations, self.times[n : n + 2]
        if equations.dated:
            dates = self.calendar.with_breaks(self.times)
            dates = dates[(early <= dates) & (dates <= late)]
            parts = zip(np.diff(dates) / (late - early), self.calendar.inside(dates), strict=False)
            cost: Any = sum(share * equations.running(t, *self.nodes, means) for share, t in parts)
        elif means is None:
            cost = self._cost
        else:
            cost = self._cost + equations.coupling(early, *self.nodes, means)
        return self._unless_closed(cost, self.model.delta)

    def terminal(self, means: Means | None) -> Array:
        """The value at the horizon."""
        return self._unless_closed(self.equations.terminal(*self.nodes[:2], means), 1.0)

    def _unless_closed(self, cost: Array, share_of_ruin: float) -> Array:
        if not self.equations.closes:
            return cost
        at_ruin = self.equations.cost_at_ruin(*self.nodes[:2])
        return np.where(self.open, cost, share_of_ruin * at_ruin)

    @cached_property
    def _cost(self) -> Array:
        return self.equations.running(0.0, *self.nodes)

    @cached_property
    def aggregates(self) -> dict[str, Array]:
        """The table of each aggregate."""
        found = self.equations.aggregates(*self.nodes)
        return {name: np.array(values, ndmin=3) for name, values in found.items()}

    @cached_property
    def hedge_is_averaged(self) -> bool:
        """Whether some aggregate depends on the hedge."""
        return any((a != a[0]).any() for a in self.aggregates.values())

    def chosen(self, table: Array, policy: np.ndarray) -> Array:
        """The entries [y, x] of a table that the control indices ``policy`` select."""
        if table.shape != (self.controls.size, *self.shape):
            table = np.broadcast_to(table, (self.controls.size, *self.shape))
        return table[policy, np.arange(self.shape[0])[:, None], np.arange(self.shape[1])]

    def parts(self, rates: Rates, policy: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """L in two parts: the diagonal with the steps to neighbours, and the landings of jumps."""
        moves = np.empty((*self.shape, 5))
        moves[..., 0], moves[..., 4] = rates.south[:, None], rates.north[:, None]
        moves[..., 1], moves[..., 3] = (self.chosen(a, policy) for a in (rates.west, rates.east))
        moves[..., 2] = -rates.arrivals - sum(moves[..., k] for k in (0, 1, 3, 4))
        moves[:, ~self.open] = 0.0
        local = sparse.csr_array((moves.ravel(), *self._stencil))
        first, *others = (on.matrix(policy, weight) for weight, on in rates.jumps)
        jumps = sum(others, first)
        if self.equations.closes:
            jumps.data *= np.repeat(np.tile(self.open, self.shape[0]), np.diff(jumps.indptr))
        return local, jumps

    @cached_property
    def _stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of each state and its neighbours, and where each row of five begins."""
        states, nx = math.prod(self.shape), self.shape[1]
        columns = (np.arange(states)[:, None] + [-nx, -1, 0, 1, nx]) % states
        return columns.ravel().astype(np.int32), 5 * np.arange(states + 1, dtype=np.int32)

    def generator(
        self, policy: ArrayLike, means: Means | None = None, n: int = 0
    ) -> sparse.csr_array:
        """L at date n, for indices into ``controls``. The state (j, i) has the row j * nx + i."""
        local, jumps = self.parts(self.rates(n, means), np.broadcast_to(policy, self.shape))
        return (local + jumps).sorted_indices()

    def top_rate(self, k: int = 0) -> float:
        """The largest rate of leaving any state under any control, at the rung k of price."""
        on, shape, found = self.rung(k), (self.controls.size, *self.shape), []
        for factor in {self.factors.min(), self.factors.max()}:  # the rate is convex in the factor
            income = on.steady_income + factor * on.income
            tables = self.drift, income, self.variance + factor * on.variance
            # One control at a time, since the whole table of rates may not fit in memory.
            by_control = zip(*(np.broadcast_to(table, shape) for table in tables), strict=True)
            x = self.grid.x
            in_x = [np.add(*steps(x, b + more, v)).max(axis=1) for b, more, v in by_control]
            in_y = np.add(*self.steps_in_y(factor))
            found.append(np.max(in_x + in_y) + factor * self.marks.large[1].sum())
        return float(max(found))

    def make_stable(self, flow: Flow | None) -> int:
        """Raise :attr:`substeps` to what any policy needs at the prices of ``flow``, and return it.

        It never falls, so that the flows of one loop come to share one law of Y.
        """
        logs = {self.equations.log_scarcity(means_at(flow, n)) for n in range(self.grid.nt)}
        for k in {end(log / _RUNG) for log in logs for end in (math.floor, math.ceil)}:
            self.substeps = max(self.substeps, math.ceil(self.dt * self.top_rate(k)))
        return self.substeps


def means_at(flow: Flow | None, n: int) -> Means | None:
    """The means at date n."""
    return None if flow is None else {name: float(means[n]) for name, means in flow.items()}


def steps(nodes: Array, drift: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
    """The rates of a step down and up along the last axis. A step off the grid is not taken."""
    gaps = np.diff(nodes)
    span = np.append(gaps[0], gaps) + np.append(gaps, gaps[-1])
    down = (variance / span - np.minimum(drift, 0.0)) * np.append(0.0, 1 / gaps)
    return down, (variance / span + np.maximum(drift, 0.0)) * np.append(1 / gaps, 0.0)
