"""The results of the monotone scheme, read by linear interpolation between nodes and dates."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.arrays import Array, Interval, cells, scalar_or_array, within
from ..common.plotting import plot
from .chain import Chain, Sweep, means_at
from .forward import Population, forward
from .runtime import prepare


class GridSolution:
    """The value and the hedge of the monotone scheme on one grid.

    Attributes
    ----------
    model, grid
        What was solved.
    x_range, y_range
        The grid's extent. Outside it the solution raises.
    error
        None: one grid says nothing about its own error.
    """

    error = None

    def __init__(self, chain: Chain, sweep: Sweep) -> None:
        self.model, self.grid = chain.model, chain.grid
        self.x_range = float(self.grid.x[0]), float(self.grid.x[-1])
        self.y_range = float(self.grid.y[0]), float(self.grid.y[-1])
        self._times, self._controls, self._sweep = chain.times, chain.controls, sweep
        self._survey = chain.survey

    def __repr__(self) -> str:
        x, y = np.clip(self.model.x0, *self.x_range), np.clip(self.model.y0, *self.y_range)
        return (
            f"{type(self).__name__} of {self.model} on {self.grid}: V = {self.value(x, y):.5g} and "
            f"hedge = {self.hedge(x, y):.2f} at x = {x:g}, y = {y:g}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's least expected discounted cost from surplus x and log cost y at time t."""
        values, equations = self._read(self._sweep.values, x, y, t), self._survey.equations
        if equations.closes:
            closed = np.less_equal(x, equations.barrier)
            values = np.where(closed, equations.cost_at_ruin(x, y), values)
        return scalar_or_array(values)

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's optimal hedge at surplus x and log cost y at time t."""
        index = self._read(self._sweep.hedges, x, y, t)
        return scalar_or_array(np.minimum(index * self._controls[1], self.model.u_max))

    def ruin_probability(self, t: ArrayLike) -> Any:
        """The chance that the chain has been closed by time t; 0 without a ``ruin_level``."""
        return self._population.ruin_probability(t)

    def plot(self, t: float = 0.0, x_range: Interval | None = None) -> Any:
        """Draw the hedge and the value against surplus at time t, and return the figure.

        It shows three prices, and by default the surpluses around the start. It needs matplotlib.
        """
        return plot(self, t, x_range)

    def generator(self, t: float = 0.0) -> sparse.csr_array:
        """The chain's generator under the optimal hedge at the date nearest to t, on a small grid.

        The state (``grid.x[i]``, ``grid.y[j]``) has the row ``j * grid.x.size + i``.
        """
        date = int(np.abs(self._times - within("t", t, (0.0, self.model.horizon))).argmin())
        policy, means = self._sweep.policy[date], means_at(self._sweep.flow, date)
        return Chain(self._survey, self.grid).generator(policy, means, date)

    @cached_property
    def _population(self) -> Population:
        chain, sweep = prepare(self._survey, self.grid, sweeps=0.4), self._sweep
        return Population(chain, forward(chain, sweep.hedges, sweep.flow), sweep.hedges)

    def _read(self, table: np.ndarray, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Array:
        axes = ("t", t, self._times), ("y", y, self.grid.y), ("x", x, self.grid.x)
        total = np.zeros(())
        for (n, a), (j, b), (i, c) in itertools.product(*(_ends(*axis) for axis in axes)):
            total = total + a * b * c * table[n, j, i]
        return total


def _ends(name: str, points: ArrayLike, nodes: Array) -> list[tuple[np.ndarray, Array]]:
    """The two nodes around each point, each with its weight."""
    cell, upper = cells(nodes, within(name, points, (nodes[0], nodes[-1])))
    upper = np.where(np.abs(upper - upper.round()) < 1e-10, upper.round(), upper)  # on a node
    return [(cell, 1 - upper), (cell + 1, upper)]
