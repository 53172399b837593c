"""The controlled Markov chain that the scheme puts in place of the jump diffusion.

Drift moves to the neighbour it points at, diffusion to both neighbours, and a jump to the nodes
around its landing point. The drift in x is upwinded together with the compensator. All rates are
non-negative, so the generator L has zero row sums and (1 + delta dt) I - dt L is an M-matrix.

Tables are indexed [u, y, x], and have length one along an axis on which they do not depend.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.arrays import Array
from ..model import Means, Model
from ..model.equations import Equations
from .catastrophes import Level, marks
from .grid import Grid

if TYPE_CHECKING:
    from .compiled import Accelerator

#: The population mean of each aggregate, at every date.
Flow = Mapping[str, Array]
#: Sharing a price between two levels this far apart in log P overstates a variance by under 0.13%.
_PRICE_STEP = 0.05
_LEVELS_KEPT = 16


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
    """The rates at one price: of steps in x [u, y, x], and the jumps, each with its weight."""

    west: Array
    east: Array
    jumps: list[tuple[float, Level]]


class Chain:
    """The chain of ``model`` on ``grid``; with ``coupled``, as part of an equilibrium."""

    def __init__(self, model: Model, grid: Grid, coupled: bool = False) -> None:
        self.model, self.grid = model, grid
        self.equations = equations = Equations(model, coupled)
        self.shape = grid.y.size, grid.x.size
        self.dt = model.horizon / grid.nt
        self.times = np.linspace(0.0, model.horizon, grid.nt + 1)
        self.controls = np.linspace(0.0, model.u_max, grid.nu + 1)
        #: x, y and u, each along its own axis.
        self.nodes = grid.x, grid.y[:, None], self.controls[:, None, None]
        self.marks = marks(equations, grid)
        self.arrivals = float(self.marks.large[1].sum())
        self.drift = equations.drift(*self.nodes)
        self.variance = equations.volatility(*self.nodes) ** 2
        lift, spread = equations.price_diffusion(self.marks.small)
        pull = model.kappa * (model.theta - grid.y) + lift
        self.south, self.north = steps(grid.y, pull, model.sigma_i**2 + spread)
        self.accelerator: Accelerator | None = None
        #: Explicit steps between two dates, for the forward equation.
        self.substeps = 1
        self._levels: dict[int, Level] = {}
        self._last: tuple[float, Rates] | None = None

    def rates(self, means: Means | None = None) -> Rates:
        """The rates at the price that ``means`` set: it is shared between two levels of price."""
        price = self.equations.log_scarcity(means) / _PRICE_STEP
        if self._last is None or self._last[0] != price:
            below, upper = math.floor(price), price % 1
            weights = (1 - upper, below), (upper, below + 1)
            mixture = [(weight, self.level(k)) for weight, k in weights if weight]
            drift = self.drift + sum(weight * level.income for weight, level in mixture)
            variance = self.variance + sum(weight * level.variance for weight, level in mixture)
            self._last = price, Rates(*steps(self.grid.x, drift, variance), mixture)
        return self._last[1]

    def level(self, k: int) -> Level:
        """The catastrophes when log P is k steps above 0."""
        if k not in self._levels:
            if len(self._levels) == _LEVELS_KEPT:
                del self._levels[max(self._levels, key=lambda other: abs(other - k))]
            self._levels[k] = Level(self.equations, self.grid, self.marks, k * _PRICE_STEP)
        return self._levels[k]

    def cost(self, n: int, means: Means | None) -> Array:
        """f + F at date n."""
        if self.equations.timed:
            return self.equations.running(self.times[n], *self.nodes, means)
        if means is None:
            return self._cost
        return self._cost + self.equations.coupling(self.times[n], *self.nodes, means)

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
        moves[..., 0], moves[..., 4] = self.south[:, None], self.north[:, None]
        moves[..., 1], moves[..., 3] = (self.chosen(a, policy) for a in (rates.west, rates.east))
        moves[..., 2] = -self.arrivals - sum(moves[..., k] for k in (0, 1, 3, 4))
        local = sparse.csr_array((moves.ravel(), *self._stencil))
        first, *others = (level.matrix(policy, weight) for weight, level in rates.jumps)
        return local, sum(others, first)

    @cached_property
    def _stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of each state and its neighbours, and where each row of five begins."""
        states, nx = math.prod(self.shape), self.shape[1]
        columns = (np.arange(states)[:, None] + [-nx, -1, 0, 1, nx]) % states
        return columns.ravel().astype(np.int32), 5 * np.arange(states + 1, dtype=np.int32)

    def generator(self, policy: ArrayLike, means: Means | None = None) -> sparse.csr_array:
        """L as a sparse matrix, for indices into ``controls``; state (j, i) has row j * nx + i."""
        local, jumps = self.parts(self.rates(means), np.broadcast_to(policy, self.shape))
        return (local + jumps).sorted_indices()

    def top_rate(self, k: int = 0) -> float:
        """The largest rate of leaving any state under any control, at the level k of price."""
        level, shape = self.level(k), (self.controls.size, *self.shape)
        tables = self.drift, level.income, self.variance + level.variance
        by_control = zip(*(np.broadcast_to(table, shape) for table in tables), strict=True)
        in_x = [np.add(*steps(self.grid.x, b + more, v)).max(axis=1) for b, more, v in by_control]
        return float(np.max(in_x + self.south + self.north)) + self.arrivals

    def make_stable(self, flow: Flow | None) -> int:
        """Raise :attr:`substeps` to what any policy needs at the prices of ``flow``, and return it.

        It never falls, so that the flows of one loop come to share one law of Y.
        """
        logs = {self.equations.log_scarcity(means_at(flow, n)) for n in range(self.grid.nt)}
        for k in {end(log / _PRICE_STEP) for log in logs for end in (math.floor, math.ceil)}:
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
