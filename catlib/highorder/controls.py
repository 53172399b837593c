"""Minimisation over a continuous hedge: scan a row of controls, then polish.

The Hamiltonian is tabulated at equally spaced positions. The best one locates the global minimum,
and Newton's method on the quartic through its five neighbours places it between them. No derivative
of h is needed, so any h will do.
"""

import math
from functools import lru_cache

import numpy as np

from .._support.arrays import Array
from ..model.equations import Equations

_OFFSETS = np.arange(-2, 3)
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
# From the quartic's coefficients to the last three of its slope and the last two of its bend.
_TO_DERIVATIVES = np.array([2.0, 3, 4, 6, 12])[:, None] * np.eye(5)[[2, 3, 4, 3, 4]]


class Controls:
    """Hedges u = unit sinh(step position), which are dense where the loss changes fastest."""

    def __init__(self, equations: Equations, step: float, fixed: float | None = None) -> None:
        model, mark = equations.model, equations.jumps.cutoff(0, 0.5)
        self._low, self._high = (0.0, model.u_max) if fixed is None else (fixed, fixed)
        trial = model.u_max * np.append(0.0, np.geomspace(1e-6, 1, 121))
        losses = equations.loss(model.theta, mark, trial) + 0 * trial
        fallen = losses < losses[0] / math.e
        self._unit = float(trial[fallen.argmax()]) if fallen.any() else model.u_max or 1.0
        span = math.asinh((self._high - self._low) / self._unit)
        self.count = 5 + math.ceil(span / step)
        self._step = span / (self.count - 1)
        self.values = self.hedge(np.arange(self.count, dtype=float))

    def hedge(self, position: Array) -> Array:
        """The hedge at a position between 0 and ``count - 1``."""
        return np.minimum(self._low + self._unit * np.sinh(self._step * position), self._high)

    def best(self, table: Array) -> Array:
        """The hedge that minimises each row.

        It is 0 if it is within the quartic's own error of 0, or gains no more than rounding.
        """
        least, position = self.minimise(table, iterations=3)
        gains = table[:, 0] - least > 1e-11 * np.abs(table[:, 0]) + 1e-300
        return self.hedge(np.where(gains & (position > 10 * self._step**4), position, 0.0))

    def minimise(self, table: Array, iterations: int = 2) -> tuple[Array, Array]:
        """The minimum of each row of ``table``, and its position.

        The minimum's error is the square of the position's, so two iterations suffice for it.
        """
        best = table.argmin(axis=1)
        centre, entries = self._stencil(best)
        powers = _TO_POWERS @ table.take(entries)
        (c0, c1, c2, c3, c4), (s2, s3, s4, b3, b4) = powers, _TO_DERIVATIVES @ powers
        v = (best - centre).astype(float)
        low, high = np.maximum(v - 1, -2), np.minimum(v + 1, 2)
        for _ in range(iterations):
            slope = c1 + v * (s2 + v * (s3 + v * s4))
            bend = np.maximum(s2 + v * (b3 + v * b4), 1e-200)  # if concave, slide to a neighbour
            v = np.minimum(np.maximum(v - slope / bend, low), high)
        return c0 + v * (c1 + v * (c2 + v * (c3 + v * c4))), centre + v

    def weights(self, position: Array) -> tuple[np.ndarray, Array]:
        """Flat indices into a table, and the weights that interpolate its rows at ``position``."""
        centre, flat = self._stencil(np.rint(position).astype(np.intp))
        v = position - centre
        square = v * v
        return flat, _TO_POWERS.T @ np.array([np.ones_like(v), v, square, square * v, square**2])

    def interpolate(self, table: Array, position: Array) -> Array:
        """The rows of ``table``, which broadcasts, at their ``position``."""
        entries, weights = self.weights(position.ravel())
        columns = (entries % self.count).T.reshape(*position.shape, -1)
        rows = np.broadcast_to(table, (*position.shape, self.count))
        return (np.take_along_axis(rows, columns, -1) * weights.T.reshape(columns.shape)).sum(-1)

    def _stencil(self, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = np.minimum(np.maximum(nearest, 2), self.count - 3)
        return centre, centre + _rows(nearest.size, self.count)


@lru_cache(maxsize=8)
def _rows(rows: int, count: int) -> np.ndarray:
    """Flat indices of the five entries around the start of each row of a table."""
    return count * np.arange(rows) + _OFFSETS[:, None]
