"""The results of the monotone scheme, read by linear interpolation between nodes and dates."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from .._support.arrays import Array, Interval, scalar_or_array, within
from ..common.meanfield import means_at
from ..common.plotting import plot
from .backward import Sweep
from .chain import Chain
from .forward import Population, forward, nearest_date
from .runtime import FORWARD_SWEEP, prepare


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
        self.model = chain.model
        self.grid = chain.grid
        self.survey = chain.survey
        self.x_range = float(self.grid.x[0]), float(self.grid.x[-1])
        self.y_range = float(self.grid.y[0]), float(self.grid.y[-1])
        self._times = chain.times
        self._hedge_step = chain.controls[1]
        self._sweep = sweep

    def __repr__(self) -> str:
        x = np.clip(self.model.x0, *self.x_range)
        y = np.clip(self.model.y0, *self.y_range)
        return (
            f"{type(self).__name__} of {self.model} on {self.grid}: V = {self.value(x, y):.5g} and "
            f"hedge = {self.hedge(x, y):.2f} at x = {x:g}, y = {y:g}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's least expected discounted cost from surplus x and log cost y at time t."""
        values = self._read(self._sweep.values, x, y, t)
        equations = self.survey.equations
        if equations.closes:
            closed = np.less_equal(x, equations.barrier)
            values = np.where(closed, equations.cost_at_ruin(x, y), values)
        return scalar_or_array(values)

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's optimal hedge at surplus x and log cost y at time t."""
        index = self._read(self._sweep.hedges, x, y, t)
        return scalar_or_array(np.minimum(index * self._hedge_step, self.model.u_max))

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
        n = nearest_date(self._times, t)
        chain = Chain(self.survey, self.grid)
        return chain.generator(self._sweep.policy[n], means_at(self._sweep.flow, n), n)

    @cached_property
    def _population(self) -> Population:
        chain = prepare(self.survey, self.grid, FORWARD_SWEEP)
        hedges = self._sweep.hedges
        return Population(chain, forward(chain, hedges, self._sweep.flow), hedges)

    def _read(self, table: np.ndarray, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Array:
        indices = np.broadcast_arrays(
            _index("t", t, self._times), _index("y", y, self.grid.y), _index("x", x, self.grid.x)
        )
        points = np.reshape(indices, (3, -1))
        found = ndimage.map_coordinates(table, points, output=float, order=1, mode="nearest")
        return found.reshape(indices[0].shape)


def _index(name: str, points: ArrayLike, nodes: Array) -> Array:
    """The fractional index of each point. A point within rounding of a node is on it."""
    index = np.interp(within(name, points, (nodes[0], nodes[-1])), nodes, np.arange(nodes.size))
    return np.where(np.abs(index - index.round()) < 1e-10, index.round(), index)
