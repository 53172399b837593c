"""The results of the monotone scheme, read by linear interpolation between nodes and dates."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.arrays import Array, scalar_or_array, within
from .catastrophes import share
from .chain import Chain, Sweep, means_at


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

    def __repr__(self) -> str:
        x, y = np.clip(self.model.x0, *self.x_range), np.clip(self.model.y0, *self.y_range)
        return (
            f"{type(self).__name__} of {self.model} on {self.grid}: V = {self.value(x, y):.5g} and "
            f"hedge = {self.hedge(x, y):.2f} at x = {x:g}, y = {y:g}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's least expected discounted cost from surplus x and log cost y at time t."""
        return scalar_or_array(self._read(self._sweep.values, x, y, t))

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The scheme's optimal hedge at surplus x and log cost y at time t."""
        index = self._read(self._sweep.hedges, x, y, t)
        return scalar_or_array(np.minimum(index * self._controls[1], self.model.u_max))

    def generator(self, t: float = 0.0) -> sparse.csr_array:
        """The chain's generator under the optimal hedge at the date nearest to t, on a small grid.

        The state (``grid.x[i]``, ``grid.y[j]``) has the row ``j * grid.x.size + i``.
        """
        date = int(np.abs(self._times - within("t", t, (0.0, self.model.horizon))).argmin())
        policy, means = self._sweep.policy[date], means_at(self._sweep.flow, date)
        return Chain(self.model, self.grid).generator(policy, means)

    def _read(self, table: np.ndarray, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Array:
        axes = ("t", t, self._times), ("y", y, self.grid.y), ("x", x, self.grid.x)
        total = np.zeros(())
        for (n, a), (j, b), (i, c) in itertools.product(*(_ends(*axis) for axis in axes)):
            total = total + a * b * c * table[n, j, i]
        return total


def _ends(name: str, points: ArrayLike, nodes: Array) -> list[tuple[np.ndarray, Array]]:
    """The two nodes around each point, each with its weight."""
    cell, upper = share(nodes, within(name, points, (nodes[0], nodes[-1])))
    upper = np.where(np.abs(upper - upper.round()) < 1e-10, upper.round(), upper)  # on a node
    return [(cell, 1 - upper), (cell + 1, upper)]
