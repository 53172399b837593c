"""Minimisation over a continuous hedge: scan a row of controls, then polish.

The Hamiltonian is tabulated at equally spaced positions. The best one locates the global minimum,
and Newton's method on the quartic through its five neighbours places it between them. No derivative
of h is needed, so any h will do.
"""

import math

import numpy as np

from ..arrays import Array
from ..model import Model

_OFFSETS = np.arange(-2, 3)
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))


class Controls:
    """Hedges u = unit sinh(step position), which are dense where h changes fastest."""

    def __init__(self, model: Model, step: float, fixed: float | None = None) -> None:
        self._low, self._high = (0.0, model.u_max) if fixed is None else (fixed, fixed)
        trial = model.u_max * np.geomspace(1e-6, 1, 121)
        fallen = model.retention(trial) < model.retention(0.0) / math.e
        self._unit = float(trial[fallen.argmax()]) if fallen.any() else model.u_max or 1.0
        span = math.asinh((self._high - self._low) / self._unit)
        self.count = 5 + math.ceil(span / step)
        self._step = span / (self.count - 1)
        self.values = self.hedge(np.arange(self.count, dtype=float))

    def hedge(self, position: Array) -> Array:
        """The hedge at a position between 0 and ``count - 1``."""
        return np.minimum(self._low + self._unit * np.sinh(self._step * position), self._high)

    def best(self, table: Array) -> Array:
        """The hedge that minimises each row; one within the quartic's own error of 0 is 0."""
        position = self.minimise(table)[1]
        return self.hedge(np.where(position < 10 * self._step**4, 0.0, position))

    def minimise(self, table: Array) -> tuple[Array, Array]:
        """The minimum of each row of ``table``, and its position."""
        best = table.argmin(axis=1)
        centre, flat = self._stencil(best)
        c0, c1, c2, c3, c4 = _TO_POWERS @ table.take(flat)
        v = (best - centre).astype(float)
        low, high = np.maximum(v - 1, -2), np.minimum(v + 1, 2)
        for _ in range(3):
            slope = c1 + v * (2 * c2 + v * (3 * c3 + 4 * v * c4))
            bend = 2 * c2 + v * (6 * c3 + 12 * v * c4)
            v = np.minimum(np.maximum(v - slope / np.where(bend > 0, bend, np.inf), low), high)
        return c0 + v * (c1 + v * (c2 + v * (c3 + v * c4))), centre + v

    def weights(self, position: Array) -> tuple[np.ndarray, Array]:
        """Flat indices into a table, and the weights that interpolate its rows at ``position``."""
        centre, flat = self._stencil(np.rint(position).astype(int))
        v = position - centre
        square = v * v
        return flat, _TO_POWERS.T @ np.array([np.ones_like(v), v, square, square * v, square**2])

    def _stencil(self, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = np.minimum(np.maximum(nearest, 2), self.count - 3)
        return centre, centre + self.count * np.arange(nearest.size) + _OFFSETS[:, None]
